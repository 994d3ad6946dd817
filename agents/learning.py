"""What every learner is given."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..mdp.systems import System

__all__ = ["Task"]


class Task(NamedTuple):
    """One training run. A learner uses `system` only to make environments.

    It calls `report(steps so far, a function that returns its current policy)` as it goes. Nothing
    comes back, so the exact evaluator cannot steer it.
    """

    system: System
    steps: int
    seed: int
    settings: Mapping[str, Any]
    report: Callable[[int, Callable[[], Any]], None]
