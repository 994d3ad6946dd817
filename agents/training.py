"""`train`: run a built-in agent, and record its exact learning curve."""

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..mdp.scoring.evaluation import evaluate
from ..mdp.scoring.policies import tabulate
from ..mdp.systems import as_system
from ..mdp.tables import PolicyTable
from .catalogue import agent_named
from .learning import Task

__all__ = ["Run", "train"]

# The curve is drawn on a logarithmic axis, so it is sampled at 1,000 × 10^(k/4) steps.
_FIRST_POINT, _POINTS_A_DECADE = 1000, 4


@dataclass(frozen=True)
class Run:
    """A finished run: the final `policy`, the CPU `seconds` of learning, and (steps, gap) pairs."""

    policy: PolicyTable
    steps: int
    seed: int
    settings: dict[str, Any]
    seconds: float
    curve: tuple[tuple[int, float], ...]


def train(
    agent: str,
    system: Any,
    *,
    steps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    on_progress: Callable[[int, float | None], None] | None = None,
) -> Run:
    """Train one of `AGENTS`. On one machine, the same seed gives the same policy.

    Args:
        agent: A key of `AGENTS`.
        system: A system, or an environment to take it from.
        steps: The environment steps to learn from, over all copies; by default, the agent's own.
        settings: Changes to the agent's settings.
        on_progress: Called often, with the steps so far and the latest exact gap.
    """
    chosen, base = agent_named(agent), as_system(system)
    seed, budget, full = chosen.checked_run(base, seed, steps, settings)
    learn = chosen.load()
    curve: list[tuple[int, float]] = []
    scoring, marks = 0.0, _marks(budget)

    def report(done: int, current: Callable[[], Any]) -> None:
        nonlocal scoring
        if marks and marks[0] <= done < budget:
            marks[:] = [mark for mark in marks if mark > done]
            began = time.thread_time()
            curve.append((done, evaluate(current(), base).gap))
            scoring += time.thread_time() - began
        if on_progress:
            on_progress(done, curve[-1][1] if curve else None)

    began = time.thread_time()
    policy = tabulate(learn(Task(base, budget, seed, full, report)), base)
    seconds = time.thread_time() - began - scoring
    curve.append((budget, evaluate(policy, base).gap))
    if on_progress:
        on_progress(*curve[-1])
    return Run(policy, budget, seed, full, seconds, tuple(curve))


def _marks(budget: int) -> list[int]:
    """The steps before the end of a run at which its curve gets a point."""
    marks = (round(_FIRST_POINT * 10 ** (k / _POINTS_A_DECADE)) for k in itertools.count())
    return list(itertools.takewhile(lambda mark: mark < budget, marks))
