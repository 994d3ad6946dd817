"""Wrappers that make the environments easier to learn from, and `RecordRegret`.

Given a vector environment, each public class returns an instance of its `Vector` counterpart.
"""

from typing import Any, ClassVar, SupportsFloat, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ..mdp.checks import positive
from ..mdp.solver.optimum import model_of
from ..mdp.systems import as_system
from .features import feature_space, features

Step = tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


class _VectorObservationWrapper(VectorWrapper):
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


class VectorFeatures(_VectorObservationWrapper):
    """`Features`, for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env, feature_space(env.single_observation_space, env))

    def _observe(self, observations: Any, masks: Any) -> np.ndarray:
        return features(observations)


class VectorStateIndex(_VectorObservationWrapper):
    """`StateIndex`, for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        self._space = model_of(as_system(env)).space
        self.states = self._space.states
        super().__init__(env, gym.spaces.Discrete(self._space.n_states))

    def _observe(self, observations: Any, masks: Any) -> np.ndarray:
        if not self._space.contains(observations).all():
            raise ValueError(f"a state lies beyond {self._space.caps}")
        return self._space.index(observations)


class VectorMaskInObservation(_VectorObservationWrapper):
    """`MaskInObservation`, for a vector environment."""

    def __init__(self, env: Any) -> None:
        space = _masked_space(env.single_observation_space, env.single_action_space)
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


def _masked_space(observations: gym.Space, actions: Any) -> gym.spaces.Dict:
    """The space of an observation with its mask."""
    return gym.spaces.Dict(obs=observations, mask=gym.spaces.MultiBinary(int(actions.n)))


class RewardCentring:
    """Subtracts the running mean reward per tick, and divides by its size."""

    def __init__(self, scale: float, memory: float) -> None:
        self._scale, self._memory = positive("scale", scale), positive("memory", memory)
        self._total = self._ticks = 0.0

    def __call__(self, rewards: Any, ticks: Any) -> Any:
        """Centre rewards that were each summed over `ticks` ticks."""
        elapsed = float(np.sum(ticks))
        if not elapsed:
            return 0.0 * rewards
        keep = self._memory / (self._memory + elapsed)
        self._total = keep * self._total + float(np.sum(rewards))
        self._ticks = keep * self._ticks + elapsed
        mean = self._total / self._ticks
        return self._scale * (rewards - mean * ticks) / (abs(mean) or 1.0)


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


class _RegretInInfo:
    """Adds to each info the regret since the last one.

    The environment itself adds the regret up, so that no wrapper in between can hide a tick.
    """

    env: Any
    _before: Any

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | self._since_last()

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | self._since_last()

    def _total(self) -> np.ndarray:
        base = self.env.unwrapped
        try:
            is_ours = hasattr(base, "_total_regret")
            return np.array(base._total_regret() if is_ours else base.call("_total_regret"))
        except AttributeError:
            raise TypeError(
                "RecordRegret needs an environment whose optimum is known; use any of this "
                "package's environments except ServerAllocTrace-v0"
            ) from None

    def _since_last(self) -> dict[str, Any]:
        before, self._before = self._before, self._total()
        regret = self._before - before
        if regret.ndim == 0:
            return {"regret": float(regret)}
        return {"regret": regret, "_regret": np.ones(len(regret), dtype=bool)}


class VectorRecordRegret(_RegretInInfo, VectorWrapper):
    """`RecordRegret`, for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._before = self._total()


class _SingleOrVector(RecordConstructorArgs):
    """A wrapper of single environments that hands a vector environment to its `_vector_class`."""

    _vector_class: ClassVar[type]

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(env, VectorEnv):
            if "_vector_class" not in vars(cls):
                raise TypeError(f"{cls.__name__} wraps single environments, not vector ones")
            return cls._vector_class(env, *args, **kwargs)
        if hasattr(env, "step_wait"):
            raise TypeError(
                f"{cls.__name__} wraps Gymnasium environments; for a VecEnv of Stable-Baselines3, "
                "wrap each copy, or use serveralloc.agents.VecFeatures and VecCentredReward"
            )
        return super().__new__(cls)

    def __init__(self, env: gym.Env, **arguments: Any) -> None:
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(cast(gym.Wrapper, self), env)


class StateIndex(_SingleOrVector, gym.ObservationWrapper):
    """Replace the observation by the number of its state, for tabular methods.

    Args:
        env: A single or vector environment whose observations are raw counts.

    Attributes:
        states: The counts of each state. `evaluate` takes an array of actions in this order.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = sa.envs.StateIndex(gym.make("ServerAlloc-v0"))
        >>> index, info = env.reset(options={"state": [3, 0, 0]})
        >>> index, env.states[index].tolist()
        (3, [3, 0, 0])
    """

    _vector_class = VectorStateIndex

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._space = model_of(as_system(env)).space
        self.states = self._space.states
        self.observation_space = gym.spaces.Discrete(self._space.n_states)

    def observation(self, observation: np.ndarray) -> int:
        """Number a state.

        Args:
            observation: Its raw counts.

        Returns:
            Its row in `states`.

        Raises:
            ValueError: The state lies beyond the caps of the model.
        """
        index = self._space.find(observation.tolist())
        if index is None:
            raise ValueError(f"the state {observation.tolist()} lies beyond {self._space.caps}")
        return index


class Features(_SingleOrVector, gym.ObservationWrapper):
    """Replace the counts by bounded features, from which a neural network learns more easily.

    Each site has 22 features between −4 and 4, such as log(1 + n), a clipped n − m, and whether n
    is 0. A visible phase follows as −1 or 1. The shaped environment already shows these features.

    Args:
        env: A single or vector environment whose observations are raw counts.

    Raises:
        ValueError: The observations of `env` do not have the shape of raw counts.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> sa.envs.Features(gym.make("ServerAlloc-v0")).observation_space
        Box(-4.0, 4.0, (22,), float32)
    """

    _vector_class = VectorFeatures

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = feature_space(env.observation_space, env)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return features(observation)


class MaskInObservation(_SingleOrVector, gym.ObservationWrapper):
    """Observe `{"obs": the observation, "mask": the allowed actions}`, as Tianshou expects.

    Args:
        env: A single or vector environment of this package, with or without wrappers.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> observation, info = sa.envs.MaskInObservation(gym.make("ServerAlloc-v0")).reset()
        >>> observation["mask"].tolist()
        [1, 1, 0, 0]
    """

    _vector_class = VectorMaskInObservation

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = _masked_space(env.observation_space, env.action_space)

    def observation(self, observation: Any) -> dict[str, Any]:
        mask = self.env.get_wrapper_attr("action_masks")()
        return {"obs": observation, "mask": np.asarray(mask, dtype=np.int8)}


class CentredReward(_SingleOrVector, gym.Wrapper):
    """Replace each reward r by `scale * (r - mean) / abs(mean)`, where the mean is a running one.

    The task never ends, so all discounted values share one large constant that says nothing about
    the actions. Subtracting the mean reward removes that constant.

    Args:
        env: A single or vector environment. The copies of a vector environment share one mean.
        scale: The size of the new rewards.
        memory: Roughly how many of the latest steps the mean covers.

    Raises:
        ValueError: `scale` or `memory` is not above zero.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = sa.envs.CentredReward(gym.make("ServerAlloc-v0"), scale=1)
        >>> observation, info = env.reset(seed=0)
        >>> rewards = [env.step(action)[1] for action in (sa.Action.NC, sa.Action.IA)]
        >>> round(rewards[1], 2)  # the plain rewards are 0 and -1, so their mean is -0.5
        -1.0
    """

    _vector_class = VectorCentredReward

    def __init__(self, env: gym.Env, scale: float = 0.03, memory: float = 100_000) -> None:
        super().__init__(env, scale=scale, memory=memory)
        self._centre = RewardCentring(scale, memory)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(self._centre(reward, 1)), terminated, truncated, info


class RecordRegret(_SingleOrVector, _RegretInInfo, gym.Wrapper):
    """Add `info["regret"]`, which is how much worse the step's action is than an optimal one.

    The regret is never negative, and is zero for an optimal action. Its long-run mean per tick is
    the policy's objective minus the optimum. With a hidden phase it is measured from the lower
    bound on the optimum, so even the best policy has a little.

    The regret comes from the solver, so an agent that learns from it is not model-free.

    Args:
        env: A single or vector environment with one fixed system, with or without wrappers.

    Raises:
        TypeError: The environment is `ServerAllocTrace-v0`, whose optimum is not known.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = sa.envs.RecordRegret(gym.make("ServerAlloc-v0"))
        >>> for action in (sa.Action.IA, sa.Action.NC):
        ...     observation, info = env.reset(options={"state": [3, 0, 0]})
        ...     print(action.name, round(env.step(action)[-1]["regret"], 2))
        IA 0.0
        NC 4.89
    """

    _vector_class = VectorRecordRegret

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._before = self._total()
