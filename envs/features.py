"""The bounded features of the counts, which the wrappers and the shaped environment share."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from ..mdp.systems import as_system, shows_phase

READY_COLUMN, SETUPS_COLUMN = 4, 15
"""Where the features of a site hold m / 4 − 1 and a / 2."""


def _feature_tables() -> list[np.ndarray]:
    """The features of n, of m, of a, of n − m and of n − m − a, by the clipped count."""
    n, m, a = np.arange(65), np.arange(17), np.arange(9)
    backlog, unmet = np.arange(-12, 13), np.arange(-4, 5)
    columns: list[list[np.ndarray]] = [
        [np.log1p(n) - 1, n / 16, n == 0],
        [np.log1p(m) - 1, m / 4 - 1, m == 0, *(m > k for k in range(1, 10))],
        [a / 2, a == 0],
        [backlog / 3, np.clip(backlog, -2, 2) / 2, backlog < 0, backlog > 0],
        [unmet / 2],
    ]
    return [np.stack(group, axis=1, dtype=np.float32) for group in columns]


_TABLES = _feature_tables()


def features(observations: np.ndarray) -> np.ndarray:
    """Bounded inputs for a network, from the counts alone. Works on one observation or a batch.

    They are differences and indicators, because good policies are thresholds on those, and they
    level off, so that what is learned for a long queue holds for any longer one. A visible phase
    comes last, as ±1.
    """
    counts = observations.astype(np.int64)
    end = counts.shape[-1] // 3 * 3
    n, m, a = counts[..., 0:end:3], counts[..., 1:end:3], counts[..., 2:end:3]
    rows = n, m, a, n - m + 12, n - m - a + 4
    parts = [table.take(row, axis=0, mode="clip") for table, row in zip(_TABLES, rows, strict=True)]
    if end < counts.shape[-1]:
        parts.append(2 * counts[..., None, end:].astype(np.float32) - 1)
    return np.concatenate(parts, axis=-1).reshape(*observations.shape[:-1], -1)


def feature_space(observation_space: gym.Space, env: Any) -> gym.spaces.Box:
    """The space of `features`, which is the same for all systems that show as many counts."""
    has_phase, shape = False, observation_space.shape or ()
    with suppress(TypeError):
        has_phase = shape == (4,) and shows_phase(as_system(env))
    if not has_phase and shape not in ((3,), (6,)):
        raise ValueError(
            f"features are made from raw counts, not from {observation_space}; apply Features "
            "before any other observation wrapper, and not to a shaped environment"
        )
    return gym.spaces.Box(-4, 4, features(np.zeros(shape)).shape, np.float32)
