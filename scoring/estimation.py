"""`estimate_gap`: a gap with an interval for any policy, by playing it or replaying its run."""

import hashlib
import warnings
from array import array
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..envs.dynamics import dynamics_of
from ..mdp.checks import confidence_level, count
from ..mdp.model import Model
from ..mdp.policy_interfaces import Timed
from ..mdp.progress import progress_bar
from ..mdp.solver.optimum import solved, warn_if_unreliable
from ..mdp.systems import as_system
from .environment.comparison import warn_if_wrappers_matter
from .environment.controlled_chain import ControlledChain
from .gap_estimate import GapEstimate, estimate_from, steps_of
from .policy_runner import PolicyRunner, running
from .reading import Reading, gap_figure, measure_each_reading
from .recorded_runs import RecordedRun
from .tabulation import is_explicit, policy_and_source, read_policy

_RECORDED_TICKS, _CONFIDENCE = 200_000, 0.95
_LEAST_STEPS, _MOST_STEPS = 1000, 10**8
# Each copy starts empty, so it has to run long enough to forget that.
_LEAST_STEPS_A_COPY, _BARE_COPIES = 10_000, 20


def estimate_gap(
    policy: Any,
    env: Any = None,
    steps: int = 200_000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    confidence: float = 0.95,
    progress: bool | None = None,
    masked: bool | None = None,
    batched: bool | None = None,
    scores: str | None = None,
) -> GapEstimate:
    """Estimate a policy's gap to the optimum by playing it, and give a confidence interval.

    Use this for a policy that has no exact score, such as a recurrent network, a policy on stacked
    frames, a timer, or an agent that keeps learning. The estimate is the mean *regret* of a tick:
    how much worse the action taken was than the best one, by the solver's values. That has far less
    noise than the mean reward, and the noise shrinks with the gap.

    The run starts from the empty system, and is one long episode. Time limits are lifted, unless
    `TimeAwareObservation` shows them to the policy, and a reset leaves the queue as it is. The
    first 5% of the run is left out as a warm-up.

    A finite run can miss rare states that the policy never leaves once it is in them. `evaluate`
    finds those, so prefer it for a policy without memory.

    Args:
        policy: A policy in any form that `evaluate` takes, which here may have memory or draw
            random numbers. A recurrent model's state is carried from step to step. A recorded run
            from the leaderboard is replayed, with its own length and seed.
        env: The environment that the policy plays in, with its wrappers, or a system. It is
            restored afterwards. If the policy takes batches, the copies of a vector environment
            run side by side, with at least 10,000 steps each. The default is as in `evaluate`.
        steps: The number of decisions to play, over all copies, from 1,000 to 100,000,000.
        seed: The seed of the events, and of the actions that `deterministic=False` samples.
        deterministic: False plays the policy as it samples its actions, as in `evaluate`.
        confidence: The confidence level of the interval.
        progress: Whether to show progress on standard error. By default it is shown on a terminal,
            or if the run is long.
        masked: Whether forbidden actions are left out of the policy's scores, as in `evaluate`. If
            this or one of the next two is unset and matters, the policy is played a second time,
            and a warning gives both gaps.
        batched: Whether the policy takes a batch of observations, as in `evaluate`.
        scores: Whether the policy's scores are `"logits"` or `"probabilities"`, as in `evaluate`.

    Returns:
        A `GapEstimate`.

    Raises:
        TypeError: If the policy has no known form, or there is no system to play it on.
        ValueError: If an argument is out of range, the policy does not fit the environment, or a
            recorded run does not replay as it was recorded.

    Examples:
        >>> import serveralloc as sa
        >>> policy, system = sa.baselines.OffWhenIdle(), sa.SingleSite()
        >>> low, high = sa.estimate_gap(policy, system).gap_interval
        >>> print(f"{low:.1%} to {high:.1%}; exactly {sa.evaluate(policy, system).gap:.1%}")
        22.7% to 23.6%; exactly 23.1%
    """
    policy, env = policy_and_source(policy, env)
    best = solved(as_system(env))
    warn_if_unreliable(best.solution)
    confidence = confidence_level(confidence)
    reading = Reading(deterministic, masked, batched, scores)
    if isinstance(policy, RecordedRun):
        if policy.system != best.model.system:
            raise ValueError(
                "a recorded run belongs to the system that it was played on, and cannot be "
                "replayed on another; leave out env"
            )
        notes = ("The recorded run was replayed, with its own length and seed.",)
        return replace(rescore(policy, confidence), notes=notes)
    runs = play(policy, env, best.model, steps, seed, reading, progress)
    estimate = estimate_from(best, steps_of(best, runs), confidence)
    if best.model.phases:
        best.model.phases.warn_if_few_in(estimate.ticks / best.model.tick_rate)
    copies = "one episode" if len(runs) == 1 else f"{len(runs)} episodes side by side"
    return replace(estimate, notes=(*reading.notes, f"The run was {copies}, with no time limit."))


def play(
    policy: Any,
    env: Any,
    model: Model,
    steps: int,
    seed: int,
    reading: Reading,
    progress: bool | None = None,
    in_ticks: bool = False,
    least_steps: int | None = None,
) -> list[np.ndarray]:
    """For each copy, rows of (state, action, ticks).

    With `in_ticks`, `steps` counts ticks and not decisions. Each copy takes `least_steps` or more.
    """
    steps = count("steps", steps, least=_LEAST_STEPS, most=_MOST_STEPS)
    seed = count("seed", seed, least=0, most=2**64)
    if is_explicit(policy):
        warn_if_wrappers_matter(env)
        chain = ControlledChain(dynamics_of(model.system))
        return [
            chain.run(_actor_by_state(policy, env, model, reading, _rng_of(seed, 1)), steps, seed)
        ]

    def measure(reading: Reading) -> list[np.ndarray]:
        with running(policy, env, dynamics_of(model.system), reading) as runner:
            copies = _copies_for(runner, steps // (least_steps or _LEAST_STEPS_A_COPY))
            runner.env.set_state(*[0] * copies)
            for i, chain in enumerate(runner.env.chains):
                chain.start_run(seed, i)
            if any(starts := [chain.visible_state for chain in runner.env.chains]):
                runner.env.set_state(*starts)
            runner.policy.reset()
            label = "Trying another reading" if reading.is_alternative else "Estimating the gap"
            with progress_bar(label, progress) as report:
                return _run(runner, steps // copies, in_ticks, _rng_of(seed, copies), report)

    def figure(runs: list[np.ndarray]) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            best = solved(model.system)
            return gap_figure(estimate_from(best, steps_of(best, runs), _CONFIDENCE).gap)

    return measure_each_reading(measure, reading, figure)


def _rng_of(seed: int, copies: int) -> np.random.Generator:
    """For the policy's own draws."""
    return np.random.default_rng([seed, copies, 1])


def _actor_by_state(
    policy: Any, env: Any, model: Model, reading: Reading, rng: np.random.Generator
) -> Callable[[int], int]:
    """An explicit policy as a function of the state's index. It needs no environment."""
    if isinstance(policy, Timed) and (act := policy.at_ticks(model.system, rng)):
        counts = [*map(tuple, model.space.states.tolist())]
        return lambda state: act(counts[state])
    table = read_policy(policy, model, env, reading)
    if table.ndim == 1:
        return table.item
    sums = table.cumsum(axis=1)
    return lambda state: bisect_right(sums[state], rng.random() * sums[state, -1])


def _copies_for(runner: PolicyRunner, most: int) -> int:
    env = runner.env
    most = min(_BARE_COPIES if env.is_bare else env.size, most)
    if most < 2 or (env.is_bare and not runner.policy.is_network):
        return 1
    env.set_state(*[0] * most)
    runner.choose()
    return most if runner.policy.takes_batches else 1


def _run(
    runner: PolicyRunner,
    length: int,
    in_ticks: bool,
    rng: np.random.Generator,
    report: Callable[[int, int], None],
) -> list[np.ndarray]:
    env, chains = runner.env, runner.env.chains
    logs, ticks = [array("q") for _ in chains], [0] * len(chains)
    steps = done = 0
    while done < length:
        env.step(runner.draw(runner.choose(), rng))
        for i, chain in enumerate(chains):
            for move in chain.moves:
                logs[i].extend(move[:3])
                ticks[i] += move.ticks
        steps += 1
        if steps % _LEAST_STEPS == 0 and min(ticks) < steps // 100:
            raise ValueError(
                f"the wrappers hardly ever step the environment under this policy: {steps:,} "
                f"steps took only {min(ticks):,} ticks, which is too few to estimate a gap from"
            )
        done = min(ticks) if in_ticks else steps
        if steps % 100 == 0 or done >= length:
            report(min(done, length), length)
    return [np.frombuffer(log, dtype=np.int64).reshape(-1, 3) for log in logs]


def record(policy: Any, env: Any, seed: int, reading: Reading) -> RecordedRun:
    """Play a policy as `estimate_gap` does, and keep its actions."""
    model = solved(as_system(env)).model
    runs = play(policy, env, model, _RECORDED_TICKS, seed, reading, in_ticks=True)
    ticks = [
        np.repeat(run[:, :2], run[:, 2], axis=0)[: _RECORDED_TICKS // len(runs)] for run in runs
    ]
    letters = ((x[:, 1] + ord("a")).astype(np.uint8).tobytes().decode() for x in ticks)
    return RecordedRun(model.system, model.caps, seed, tuple(letters), _digest(ticks))


def rescore(run: RecordedRun, confidence: float = _CONFIDENCE) -> GapEstimate:
    """Play a run again, and estimate its gap."""
    best = solved(run.system)
    if best.model.phases:
        best.model.phases.warn_if_few_in(sum(map(len, run.actions)) / best.model.tick_rate)
    return estimate_from(best, steps_of(best, replayed(run)), confidence)


def replayed(run: RecordedRun) -> list[np.ndarray]:
    """Each copy's rows of (state, action, 1). A replay that differs is a ValueError."""
    best = solved(run.system)
    if run.caps != best.model.caps:
        raise ValueError("its run was made for other caps than its system has")
    chain, replays = ControlledChain(dynamics_of(run.system)), []
    for i, letters in enumerate(run.actions):
        actions = np.frombuffer(letters.encode(), np.uint8) - ord("a")
        replays.append(chain.replay(actions, run.seed, i))
    if _digest(replays) != run.digest:
        raise ValueError(
            "THE REPLAY DIVERGED: its seed and actions do not give the run that was recorded. "
            "Either the file was changed, or NumPy's random generator has changed; submit the "
            "policy again"
        )
    return replays


def _digest(runs: list[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(run[:, :2].astype("<i4").tobytes() for run in runs)).hexdigest()
