"""`RecordRegret`: each step's regret in its info."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from .wrappers import EitherWrapper

__all__ = ["RecordRegret"]


def _total_regret(env: Any) -> np.ndarray:
    """The environment itself adds it up, so that no wrapper in between can hide a tick."""
    base = env.unwrapped
    if hasattr(base, "_total_regret"):
        return np.array(base._total_regret())
    try:
        return np.array(base.call("_total_regret"))
    except AttributeError:
        raise TypeError(
            "regret needs one of the ids whose optimum is known, which ServerAllocTrace-v0 is not"
        ) from None


class VectorRecordRegret(VectorWrapper):
    """`RecordRegret`, for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._before = _total_regret(env)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | self._since_last()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        return observations, rewards, terminated, truncated, info | self._since_last()

    def _since_last(self) -> dict[str, np.ndarray]:
        before, self._before = self._before, _total_regret(self.env)
        return {"regret": self._before - before, "_regret": np.ones(self.num_envs, dtype=bool)}


class RecordRegret(EitherWrapper, gym.Wrapper):
    """Put in `info["regret"]` the advantage that the step's action gave up, summed over its ticks.

    It is in the units of the objective, zero for an optimal action, and never negative. Its sum is
    the cumulative regret, and its mean per tick is the policy's objective less the optimum. It
    comes from the solver, so an agent that reads it is no longer model-free. With a hidden
    phase it is measured from the lower bound, so the optimum keeps a trace of it.
    """

    _twin = VectorRecordRegret

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._before = float(_total_regret(env))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | self._since_last()

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | self._since_last()

    def _since_last(self) -> dict[str, float]:
        before, self._before = self._before, float(_total_regret(self.env))
        return {"regret": self._before - before}
