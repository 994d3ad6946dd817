"""Stable-Baselines3's `VecEnv`, on the chain of the native vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ..envs.base import BaseEnv, start_states
from ..envs.dynamics import dynamics_of
from ..envs.features import feature_space, features
from ..envs.vector import TIME_LIMIT
from ..envs.vector_chain import VectorChain
from ..envs.wrappers import RewardCentring
from ..mdp.checks import warn
from ..mdp.systems import as_system
from ..scoring import is_plain

_FINAL = "terminal_observation"


class ServerAllocVecEnv(BaseEnv, VecEnv):
    """Many copies of a system's environment, as a fast `VecEnv` for Stable-Baselines3.

    The copies are stepped together in NumPy, in one process. They have the observations, actions
    and rewards of the plain environment, and give sb3-contrib's `MaskablePPO` its action masks.

    Args:
        system: A system, or an environment to take the system from.
        num_envs: The number of copies.
        max_episode_steps: The number of steps after which an episode is truncated, or None for no
            limit.
        hold_actions: Whether to repeat each action until the observation changes, and return the
            sum of the rewards. The agent then decides once for each event rather than for each
            tick, and the time limit counts decisions. On a `BurstySite`, an action is held for at
            most 50 ticks.
        stagger: Whether to cut each copy's first episode short by a different amount, so that the
            copies do not all restart together. It needs `hold_actions`. It helps training, but it
            biases episode returns, so pass False for `evaluate_policy`. If it is left unset with
            `hold_actions`, it is on, with a warning.

    Attributes:
        ticks: For each copy, the number of ticks that the last step lasted.
        total_ticks: The number of ticks so far, over all copies. The leaderboard counts these.
        render_mode: Always None, since the copies cannot be rendered.

    Raises:
        ValueError: If `system` is an environment whose wrappers change its observations or actions,
            or `stagger` is True without `hold_actions`.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> env = sa.agents.ServerAllocVecEnv(sa.SingleSite(), num_envs=4)
        >>> env.reset().shape
        (4, 3)
        >>> observations, rewards, dones, infos = env.step(np.full(4, sa.Action.IA))
        >>> rewards.tolist(), env.total_ticks
        ([-1.0, -1.0, -1.0, -1.0], 4)
    """

    def __init__(
        self,
        system: Any,
        num_envs: int = 256,
        max_episode_steps: int | None = TIME_LIMIT,
        hold_actions: bool = False,
        stagger: bool | None = None,
    ) -> None:
        self._system = as_system(system)
        if not is_plain(system):
            raise ValueError(
                "ServerAllocVecEnv copies only the system, not its wrappers; pass the system, "
                "and wrap the result in VecEnv wrappers such as VecFeatures"
            )
        self.render_mode = None
        if stagger and not hold_actions:
            raise ValueError("stagger=True needs hold_actions=True")
        if (
            stagger is None
            and hold_actions
            and max_episode_steps not in (None, -1)
            and num_envs > 1
        ):
            warn(
                "with hold_actions, each copy's first episode is cut short, so episode returns, "
                "such as those of evaluate_policy, are biased towards zero; pass stagger=False "
                "for full episodes, or stagger=True to keep this for training"
            )
        dynamics, is_staggered = (
            dynamics_of(self.system),
            hold_actions and (stagger is None or stagger),
        )
        self._chain = VectorChain(dynamics, num_envs, max_episode_steps, is_staggered)
        self._holds, self._rng = hold_actions, np.random.default_rng()
        self.ticks = np.ones(num_envs, dtype=np.int64)
        self.total_ticks = 0
        super().__init__(num_envs, *dynamics.spaces())

    def reset(self) -> np.ndarray:
        """Start a new episode in every copy, with any seed and options that were set before.

        Returns:
            The observations, with a row for each copy.
        """
        self._report("reset")
        space = self._chain.dynamics.model.space
        starts = np.concatenate([start_states(space, options) for options in self._options])
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        self._chain.reset(self._rng, starts)
        return self._chain.observations()

    def step_async(self, actions: np.ndarray) -> None:
        """Store the actions that the next `step_wait` plays.

        Args:
            actions: One action for each copy.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play the stored actions, and restart each copy that reaches its time limit.

        Returns:
            The observations, rewards, dones and infos, each with an entry for each copy. The info
                of a copy that restarted has `terminal_observation` and `TimeLimit.truncated`.
        """
        rewards, self.ticks, _ = self._chain.step(self._actions, self._rng, self._holds)
        self.total_ticks += self._chain.ticks
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        dones = self._chain.expired()
        if dones is None:
            dones = np.zeros(self.num_envs, dtype=bool)
        else:
            final = self._chain.observations()
            for i in np.flatnonzero(dones):
                # Stable-Baselines3 bootstraps past a time limit only if it finds both keys.
                infos[i] = {_FINAL: final[i], "TimeLimit.truncated": True}
            self._chain.restart(self._rng, dones)
        return self._chain.observations(), rewards.astype(np.float32), dones, infos

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call `action_masks` for some copies, as sb3-contrib does. No other method is supported.

        Args:
            method_name: It must be `"action_masks"`.
            *args: Ignored.
            indices: The copies to answer for. The default is all of them.
            **kwargs: Ignored.

        Returns:
            The action mask of each of those copies.

        Raises:
            AttributeError: If any other method is named.
        """
        if method_name != "action_masks":
            raise AttributeError(
                "the copies of a ServerAllocVecEnv are not separate objects, and have no "
                f"{method_name}(); env_method supports only action_masks"
            )
        masks = self.action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of this environment, which all copies share.

        Args:
            attr_name: The name of the attribute.
            indices: The copies to answer for. The default is all of them.

        Returns:
            The attribute's value, repeated for each of those copies.
        """
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse to set an attribute, since the copies are not separate objects.

        Args:
            attr_name: The name of the attribute.
            value: Ignored.
            indices: Ignored.

        Raises:
            AttributeError: Always.
        """
        raise AttributeError(
            "the copies of a ServerAllocVecEnv are not separate objects, and have no attributes "
            f"of their own; to change {attr_name}, make a new environment"
        )

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Say whether each copy has a Gymnasium wrapper, which it never has.

        Args:
            wrapper_class: The wrapper to look for.
            indices: The copies to answer for. The default is all of them.

        Returns:
            False for each of those copies.
        """
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """Do nothing, since the copies hold no processes or files."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_chain" not in state:
            # In pickles of release 0.1, one of two other objects holds the copies.
            native, held = state.pop("_native"), state.pop("_held")
            chain = native._chain
            state |= {"_chain": chain, "_holds": bool(held), "_rng": native.np_random}
            if held:
                state["_rng"], chain.states, chain.is_reset = held._rng, held._states, True
                chain.deadlines = (held._ends_at - held._clock - 1) % chain.limit + 1
                chain.next_deadline = int(chain.deadlines.min())
                chain.stagger = bool(held._ends_at.any())
        vars(self).update(state)


class VecFeatures(VecEnvWrapper):
    """Replace a `VecEnv`'s raw observations with bounded features, which suit a neural network.

    It gives the same features as `envs.Features` does for a Gymnasium environment.

    Args:
        venv: A `VecEnv` with raw observations, such as a `ServerAllocVecEnv`.

    Raises:
        ValueError: If the observations of `venv` are not the raw counts.

    Examples:
        >>> import serveralloc as sa
        >>> env = sa.agents.ServerAllocVecEnv(sa.SingleSite(), num_envs=4)
        >>> sa.agents.VecFeatures(env).reset().shape
        (4, 22)
    """

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv, observation_space=feature_space(venv.observation_space, venv))

    def observations(self, raw: Any) -> np.ndarray:
        """Compute the features of some raw observations.

        Args:
            raw: An array with one raw observation, or with a row for each of several.

        Returns:
            The features, with as many rows as `raw` has.
        """
        return features(raw)

    def reset(self) -> np.ndarray:
        """Start a new episode in every copy.

        Returns:
            The features of the first observations, with a row for each copy.
        """
        return self.observations(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        """Finish a step of the wrapped environment.

        Returns:
            Its observations, rewards, dones and infos. The observations are replaced with their
                features, and so is any `terminal_observation` in an info.
        """
        observations, rewards, dones, infos = self.venv.step_wait()
        ended = np.flatnonzero(dones)
        finals = [infos[i][_FINAL] for i in ended]
        rows = self.observations(np.vstack([np.asarray(observations), *finals]))
        for i, final in zip(ended, rows[self.num_envs :], strict=True):
            infos[i][_FINAL] = final
        return rows[: self.num_envs], rewards, dones, infos


class VecCentredReward(VecEnvWrapper):
    """Subtract the running mean from a `VecEnv`'s rewards, and scale them.

    The task never ends, so all discounted values share a large constant that says nothing about the
    actions. Centring removes it. A reward `r` becomes `scale * (r - mean) / abs(mean)`, as in
    `envs.CentredReward`, with one mean for all copies. If a `ServerAllocVecEnv` holds an action
    for several ticks, the mean is subtracted once for each tick.

    Args:
        venv: The `VecEnv` to wrap.
        scale: The factor by which the centred reward is multiplied.
        memory: Roughly how many of the latest ticks, over all copies, the mean is taken over.

    Raises:
        ValueError: If `scale` or `memory` is not positive.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> env = sa.agents.ServerAllocVecEnv(sa.SingleSite(), num_envs=2)
        >>> env = sa.agents.VecCentredReward(env, scale=1.0)
        >>> observations = env.reset()
        >>> observations, rewards, dones, infos = env.step(np.array([sa.Action.NC, sa.Action.IA]))
        >>> rewards.tolist()  # the raw rewards are 0 and -1
        [1.0, -1.0]
    """

    def __init__(self, venv: VecEnv, scale: float = 0.03, memory: float = 100_000) -> None:
        super().__init__(venv)
        self._centre = RewardCentring(scale, memory)

    def reset(self) -> Any:
        """Start a new episode in every copy. The running mean is kept.

        Returns:
            The observations of the wrapped environment.
        """
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        """Finish a step of the wrapped environment, and update the running mean.

        Returns:
            Its observations, rewards, dones and infos, with the rewards centred and scaled.
        """
        observations, rewards, dones, infos = self.venv.step_wait()
        base = self.unwrapped
        ticks = base.ticks if isinstance(base, ServerAllocVecEnv) else np.ones(self.num_envs)
        return observations, self._centre(rewards, ticks).astype(np.float32), dones, infos
