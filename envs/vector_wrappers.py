"""The wrappers of `wrappers.py` for vector environments, in every mode of autoreset."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ..mdp.solver.optimum import model_of
from ..mdp.systems import as_system
from .shaping import RewardCentring, feature_space, features

__all__ = [
    "VectorCentredReward",
    "VectorFeatures",
    "VectorMaskInObservation",
    "VectorStateIndex",
    "masked_space",
]

Step = tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


class _Observing(VectorWrapper):
    """Unlike Gymnasium's base class, this one also maps the final observations of `SameStep`."""

    def __init__(self, env: VectorEnv, space: gym.Space) -> None:
        super().__init__(env)
        self.single_observation_space = space
        self.observation_space = batch_space(space, env.num_envs)

    def _observe(self, observations: Any, masks: Any) -> Any:
        """Maps one observation and its mask, or a batch of each."""
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self._observe(observations, info.get("action_mask")), info

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for i in np.flatnonzero(info.get("_final_obs", ())):
            mask = info["final_info"]["action_mask"][i]
            info["final_obs"][i] = self._observe(info["final_obs"][i], mask)
        observations = self._observe(observations, info.get("action_mask"))
        return observations, rewards, terminated, truncated, info


class VectorFeatures(_Observing):
    """`Features`, for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env, feature_space(env.single_observation_space, env))

    def _observe(self, observations: Any, masks: Any) -> np.ndarray:
        return features(observations)


class VectorStateIndex(_Observing):
    """`StateIndex`, for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        self._space = model_of(as_system(env)).space
        self.states = self._space.states
        super().__init__(env, gym.spaces.Discrete(self._space.n_states))

    def _observe(self, observations: Any, masks: Any) -> np.ndarray:
        if not self._space.contains(observations).all():
            raise ValueError(f"a state lies beyond {self._space.caps}")
        return self._space.index(observations)


class VectorMaskInObservation(_Observing):
    """`MaskInObservation`, for a vector environment."""

    def __init__(self, env: Any) -> None:
        space = masked_space(env.single_observation_space, env.single_action_space)
        super().__init__(env, space)
        self._masks = np.ones((env.num_envs, int(env.single_action_space.n)), dtype=np.int8)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        # After a partial reset, the info holds the masks of those copies alone.
        masks = np.where(info["_action_mask"][:, None], info["action_mask"], self._masks)
        return self._observe(observations, masks), info

    def _observe(self, observations: Any, masks: Any) -> dict[str, Any]:
        if masks.ndim == 2:
            self._masks = masks.astype(np.int8)
        return {"obs": observations, "mask": masks.astype(np.int8)}


def masked_space(observations: gym.Space, actions: Any) -> gym.spaces.Dict:
    """The space of an observation with its mask."""
    return gym.spaces.Dict(obs=observations, mask=gym.spaces.MultiBinary(int(actions.n)))


class VectorCentredReward(VectorWrapper):
    """`CentredReward`, with one mean for all copies. A step that only resets keeps its zero."""

    def __init__(self, env: VectorEnv, scale: float = 0.03, memory: float = 100_000) -> None:
        super().__init__(env)
        self._centre = RewardCentring(scale, memory)
        self._is_resetting = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._is_resetting[(options or {}).get("reset_mask", ...)] = False
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        rewards = self._centre(rewards, ~self._is_resetting)
        if self.metadata.get("autoreset_mode") == AutoresetMode.NEXT_STEP:
            self._is_resetting = terminated | truncated
        return observations, rewards, terminated, truncated, info
