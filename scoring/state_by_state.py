"""Calling a policy in every state, with its own environment in that state."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..envs.dynamics import dynamics_of
from ..mdp.model import Model
from ..mdp.progress import Progress
from .adapters.outputs import PolicyOutput
from .audit import audit_policy
from .environment.batches import ObservationBatch, each, joined
from .environment.comparison import max_action_repeat_of, warn_if_copies_differ
from .environment.env_adapter import EnvAdapter
from .environment.wrapper_audit import audit_wrappers
from .errors import NoExactScore
from .fingerprint import preserving
from .policy_runner import PolicyRunner, running
from .reading import Reading

_BATCH = 16_384


def call_in_every_state(policy: Any, source: Any, model: Model, reading: Reading) -> np.ndarray:
    """The action in each state, or the probability of each action at each tick. It is audited."""
    with (
        running(policy, source, dynamics_of(model.system), reading) as runner,
        # A refused policy goes on to an estimate, so the audit must leave no trace in it.
        preserving(runner.policy.user_code, only_on_error=True),
    ):
        _refuse_memory(runner)
        if not reading.deterministic and runner.env.all_actions is None:
            raise NoExactScore("the policy samples from more actions than can be listed")
        if reading.is_alternative:
            return _by_tick(_outputs_by_state(runner, in_batches=True), runner.env)
        audit_wrappers(runner.env)
        warn_if_copies_differ(runner.env)
        # A module that keeps its last outputs may not take another number of rows next time.
        keeps_rows = runner.policy.is_network and runner.policy.changes_when_called(
            runner.env, False
        )
        decisions = _outputs_by_state(runner, in_batches=not keeps_rows)
        try:
            audit_policy(runner, decisions)
        except NoExactScore:
            if not runner.policy.takes_batches:
                raise
            # A batch rounds differently, which can tip a near tie. So call it as a real run does.
            decisions = _outputs_by_state(runner, in_batches=False)
            audit_policy(runner, decisions)
        return _by_tick(decisions, runner.env)


def _refuse_memory(runner: PolicyRunner) -> None:
    if runner.policy.has_memory:
        raise NoExactScore("a recurrent policy depends on history")


def _outputs_by_state(runner: PolicyRunner, in_batches: bool) -> np.ndarray:
    env = runner.env
    actions: list[int] = []
    probabilities: list[np.ndarray] = []
    with Progress() as progress:
        for states, choice, is_shown in _choices(runner, in_batches):
            _refuse_memory(runner)
            if choice.probabilities is None:
                actions += _map_actions(env, states, choice.actions, is_shown)
            else:
                probabilities.append(choice.probabilities)
            progress.report(f"Scoring: called in {states[-1]:,} of {env.model.n_states:,} states")
    if actions and probabilities:
        raise ValueError(
            "the policy gives an action in some states, and scores in others; return the same "
            "kind of output in every state"
        )
    if actions:
        return np.array(actions)
    return np.concatenate(probabilities)


def _choices(
    runner: PolicyRunner, in_batches: bool
) -> Iterator[tuple[Sequence[int], PolicyOutput, bool]]:
    """Runs of states, the choice in each, and whether the environment still shows them."""
    env, policy, done = runner.env, runner.policy, 0
    while done < env.model.n_states:
        # The first output tells what form the policy has.
        is_batch = in_batches and done and policy.takes_batches
        if is_batch and policy.is_network and not runner.reads_env:
            states = range(done, min(done + _BATCH, env.model.n_states))
            choice = runner.choose(_gather(env, states))
            if runner.reads_env:
                continue
            yield states, choice, False
        else:
            states = range(done, min(done + (env.width if is_batch else 1), env.model.n_states))
            env.set_state(*states)
            yield states, runner.choose(), True
        done = states.stop


def _gather(env: EnvAdapter, states: range) -> ObservationBatch:
    batches, masks = [], []
    for low in range(0, len(states), env.width):
        env.set_state(*states[low : low + env.width])
        batches.append(each(lambda part: part[: len(env.chains)].copy(), env.shown.batch))
        masks.append(env.masks())
    batch, allowed, starts = joined(batches), np.concatenate(masks), np.ones(len(states), bool)
    return env.shown._replace(batch=batch, size=len(states), starts=starts, masks=lambda: allowed)


def _map_actions(
    env: EnvAdapter, states: Sequence[int], actions: Any, is_shown: bool = False
) -> list[int]:
    """What the action for each state reaches the environment as."""
    mapped = []
    for low in range(0, len(states), env.width):
        rows = slice(low, low + env.width)
        if not is_shown and not env.passes_actions:
            env.set_state(*states[rows])
        try:
            mapped += env.map_actions(actions[rows])
        except ValueError as error:
            counts = env.model.space.states[states[low]].tolist()
            place = f"in state {counts}: " if len(states[rows]) == 1 else ""
            raise ValueError(f"{place}{error}") from None
    return mapped


def _by_tick(decisions: np.ndarray, env: EnvAdapter) -> np.ndarray:
    """Convert the policy's probabilities at each decision to the environment's at each tick."""
    if decisions.ndim == 1:
        return decisions
    model = env.model
    probabilities = np.zeros((model.n_states, model.n_actions))
    assert env.all_actions is not None
    for index, column in enumerate(decisions.T):
        taken = np.flatnonzero(column)
        actions = env.all_actions[np.full(len(taken), index)]
        mapped = actions if env.passes_actions else _map_actions(env, taken.tolist(), actions)
        probabilities[taken, mapped] += column[taken]
    repeat = max_action_repeat_of(env)
    if repeat > 1 and model.phases:
        raise NoExactScore(
            "the policy samples an action that the environment then holds for several ticks, "
            "which on a bursty system is a kind of memory"
        )
    return weighed_by_ticks(probabilities, model, repeat)


def weighed_by_ticks(probabilities: np.ndarray, model: Model, repeat: float) -> np.ndarray:
    """An action that is held, for `repeat` ticks at most, counts for each tick that it lasts."""
    if repeat > 1:
        states, actions = np.arange(model.n_states)[:, None], np.arange(model.n_actions)
        event = np.minimum(model.total_rate[model.resolve(states, actions)[1]] / model.tick_rate, 1)
        outlasts = 0.0 if math.isinf(repeat) else (1 - event) ** repeat
        probabilities = probabilities * ((1 - outlasts) / event)
    return probabilities / probabilities.sum(axis=1, keepdims=True)
