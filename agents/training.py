"""`train`: run a built-in agent, and record its learning curve."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..mdp.scenarios import SUITES
from ..mdp.solver.optimum import solved
from ..mdp.stateful_policies import StatefulPolicy
from ..mdp.systems import System, as_system
from ..scoring.estimation import play
from ..scoring.evaluation import quick_score
from ..scoring.gap_estimate import estimate_from, steps_of
from ..scoring.reading import Reading
from ..scoring.suites import drawing_envs_in
from ..scoring.tabulation import tabulate
from .catalogue import Task, agent_named

# The curve is drawn on a logarithmic axis, so it is sampled at 1,000 × 10^(k/4) steps.
_FIRST_POINT, _POINTS_A_DECADE = 1000, 4
# A policy with memory gets each point from a short run of some copies.
_POINT_TICKS, _TICKS_A_COPY = 20_000, 1000


@dataclass(frozen=True)
class Run:
    """The result of `train`: the learned policy, and its learning curve.

    Attributes:
        policy: The final policy, which takes its best action. For most agents it is a
            `PolicyTable`. For an agent with memory, call it with each observation in turn, and
            call its `reset()` between episodes. For a contextual agent it is a torch module that
            maps the contextual environment's observations to logits; score it with `masked=True`.
        steps: The budget of the run, in ticks over all copies of the environment.
        seed: The seed of the run.
        settings: All the settings that were used, including the defaults.
        seconds: The CPU seconds spent on learning, without the time spent on scoring the curve.
        curve: The learning curve, as (steps, gap) pairs. From 1,000 steps on, it has four points
            for each tenfold increase in steps, and one at the end. The gaps are exact, except for
            an agent with memory. A point is left out if it would take more than a few seconds to
            compute. For a contextual agent, each gap is the mean over the test systems.
        curves: For a contextual agent, the learning curve on each test system, by scenario name.
            For other agents it is None.

    Examples:
        >>> import serveralloc as sa
        >>> run = sa.agents.train("q-learning", sa.SingleSite(), steps=2000, seed=1)
        >>> run.steps, run.seed, run.settings["exploration"]
        (2000, 1, 0.2)
        >>> run.curve[-1] == (2000, sa.evaluate(run.policy).gap)
        True
    """

    policy: Any
    steps: int
    seed: int
    settings: dict[str, Any]
    seconds: float
    curve: tuple[tuple[int, float], ...]
    curves: Mapping[str, tuple[tuple[int, float], ...]] | None = field(default=None, repr=False)


def train(
    agent: str,
    system: Any,
    *,
    steps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    on_progress: Callable[[int, float | None], None] | None = None,
) -> Run:
    """Train one of the built-in agents, and record its learning curve.

    The agent never sees the gaps on its curve. On one machine, the same seed gives the same policy.
    All agents but `q-learning` and `planner` need the `agents` extra.

    Args:
        agent: The agent's name, which is a key of `AGENTS`.
        system: A system, or an environment to take the system from. The agent builds its own
            environments, so wrappers are ignored. A contextual agent takes `"contextual"` instead,
            or a contextual environment, whose `ranges` or `contexts` it then trains on.
        steps: The budget, in ticks (steps of the plain environment) over all copies of the
            environment. The default is `AGENTS[agent].steps`.
        seed: The seed of the environments and of the agent, from 0 to 2**32 - 1.
        settings: New values for some of `AGENTS[agent].settings`, such as `{"gamma": 0.99}`.
        on_progress: A function that is called often with the steps so far and the latest gap. The
            gap is None until the curve has its first point.

    Returns:
        A `Run`, with the final policy and the learning curve.

    Raises:
        ValueError: If the agent or a setting is unknown, a value is out of range, or the agent
            cannot learn this kind of system.
        TypeError: If `system` is neither a system nor one of this package's environments.
        ModuleNotFoundError: If the agent needs the `agents` extra, and that is not installed.

    Examples:
        >>> import serveralloc as sa
        >>> run = sa.agents.train("planner", sa.SingleSite(), steps=20_000)
        >>> print(f"{sa.evaluate(run.policy).gap:.1%} above the optimum")
        0.0% above the optimum
    """
    chosen = agent_named(agent)
    base: Any = _contextual_arguments(system) if chosen.is_contextual else as_system(system)
    tests = SUITES["contextual"] if chosen.is_contextual else {"": base}
    seed, budget, full = chosen.checked_run(next(iter(tests.values())), seed, steps, settings)
    learn = chosen.load()
    curve: list[tuple[int, float]] = []
    curves: dict[str, list[tuple[int, float]]] = {name: [] for name in tests}
    scoring, marks = 0.0, _marks(budget)

    def add_points(done: int, policy: Any) -> None:
        gaps = []
        for name, test in tests.items():
            point = _point(done, policy.actions_on(test) if chosen.is_contextual else policy, test)
            curves[name] += point
            gaps += [gap for _, gap in point]
        if len(gaps) == len(tests):
            curve.append((done, statistics.fmean(gaps)))

    def report(done: int, current: Callable[[], Any]) -> None:
        nonlocal scoring
        if marks and marks[0] <= done < budget:
            marks[:] = [mark for mark in marks if mark > done]
            began = time.thread_time()
            add_points(done, current())
            scoring += time.thread_time() - began
        if on_progress:
            on_progress(done, curve[-1][1] if curve else None)

    began = time.thread_time()
    policy = learn(Task(base, budget, seed, full, report))
    if not (chosen.is_contextual or isinstance(policy, StatefulPolicy)):
        policy = tabulate(policy, base)
    seconds = time.thread_time() - began - scoring
    add_points(budget, policy)
    if on_progress:
        on_progress(budget, curve[-1][1] if curve else None)
    by_test = {name: tuple(x) for name, x in curves.items()} if chosen.is_contextual else None
    return Run(policy, budget, seed, full, seconds, tuple(curve), by_test)


def _contextual_arguments(source: Any) -> dict[str, Any]:
    """The keywords of the environment that a contextual agent is to train in."""
    if isinstance(source, str) and source == "contextual":
        return {}
    envs = drawing_envs_in(source)
    if not envs or not envs[0].context_visible:
        raise ValueError(
            'this agent learns many systems at once; pass "contextual", or a contextual '
            "environment that is not pinned to one system and has context_visible=True"
        )
    return envs[0]._distribution.arguments()


def _point(steps: int, policy: Any, system: System) -> list[tuple[int, float]]:
    """A point of the curve, or none if the policy is too slow to score."""
    if not isinstance(policy, StatefulPolicy):
        score = quick_score(policy, system)
        return [(steps, score.gap)] if score else []
    best = solved(system)
    runs = play(
        policy, system, best.model, _POINT_TICKS, 0, Reading(), False, least_steps=_TICKS_A_COPY
    )
    return [(steps, estimate_from(best, steps_of(best, runs), 0.95).gap)]


def _marks(budget: int) -> list[int]:
    """The steps before the end of a run at which its curve gets a point."""
    marks = (round(_FIRST_POINT * 10 ** (k / _POINTS_A_DECADE)) for k in itertools.count())
    return list(itertools.takewhile(lambda mark: mark < budget, marks))
