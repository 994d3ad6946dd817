"""What every learner is given, and what the tabular ones share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..mdp.systems import System

__all__ = ["Task", "pick_allowed"]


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


def pick_allowed(masks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One allowed action for each row, uniformly."""
    return (rng.random(masks.shape, dtype=np.float32) + masks).argmax(axis=1)
