"""Many copies of a Markov environment, stepped at once: what `gym.make_vec` returns."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..mdp.checks import plain_number
from ..mdp.systems import BurstySite, System, TwoSite
from .base import BaseEnv, start_states
from .dynamics import dynamics_of
from .rendering import METADATA, Scene, check_render_mode, render
from .vector_chain import VectorChain

TIME_LIMIT = 10_000
"""The steps after which a registered Markov environment is truncated."""


class ServerAllocVectorEnv(BaseEnv, VectorEnv):
    """Many copies of `ServerAlloc-v0`, stepped together. `gym.make_vec` returns one.

    Each copy follows `ServerAllocEnv`. The copies are truncated and restarted as in Gymnasium's
    `SyncVectorEnv`. However, they share one random generator, so a seed gives other trajectories
    than it does there. The info holds `action_mask` and `action_allowed`.

    In the default mode, "NextStep", the step after a truncation only restarts the copy. Its reward
    is 0, so leave it out of a mean reward.

    Args:
        num_envs: The number of copies.
        system: A `SingleSite`, or a dict of its fields. The default is `SingleSite()`.
        max_episode_steps: The steps after which a copy is truncated. None or -1 means no limit.
        autoreset_mode: When a truncated copy restarts: "NextStep", "SameStep" or "Disabled".
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `SingleSite`, which change the default system or the `scenario`.

    Attributes:
        total_ticks: The ticks so far, summed over the copies. The leaderboard counts these as
            steps.

    Raises:
        TypeError: A keyword is unknown, or the system is of another kind.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> envs = gym.make_vec("ServerAlloc-v0", num_envs=1000)
        >>> observations, info = envs.reset(seed=0)
        >>> actions = sa.solve(envs).policy.actions_in(observations)
        >>> observations, rewards, terminated, truncated, info = envs.step(actions)
        >>> observations.shape, rewards.shape
        ((1000, 3), (1000,))
    """

    _chain_type = VectorChain
    total_ticks = 0

    def __init__(
        self,
        num_envs: int = 1,
        system: System | None = None,
        max_episode_steps: int | None = TIME_LIMIT,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        **parameters: Any,
    ) -> None:
        self._system = self._chosen_system(system, scenario, parameters)
        self.render_mode = check_render_mode(render_mode)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self._chain = self._new_chain(num_envs, max_episode_steps)
        self.num_envs = len(self._chain.states)
        self.single_observation_space, self.single_action_space = self._chain.dynamics.spaces()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._everyone = np.ones(num_envs, dtype=bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode in every copy, or in some of them.

        Args:
            seed: A seed for the shared random generator. A list with a seed for each copy is
                combined into one seed.
            options: `state` holds the counts to start in, as one row or a row for each copy.
                `reset_mask` is a boolean array that selects the copies to restart.

        Returns:
            The observations of all copies, and the info.

        Raises:
            ValueError: The seeds or an option do not fit the number of copies, or a state lies
                beyond the caps.
        """
        self._report("reset")
        asked = start_states(self._chain.dynamics.model.space, options, self.num_envs)
        if isinstance(seed, list | tuple):
            if len(seed) != self.num_envs:
                raise ValueError(f"a list of seeds needs {self.num_envs} of them, not {len(seed)}")
            given = [x for x in seed if x is not None]
            seed = int(np.random.SeedSequence(given).generate_state(1)[0]) if given else None
        if seed is not None:
            self._np_random, self._np_random_seed = seeding.np_random(plain_number(seed))
        which = np.asarray((options or {}).get("reset_mask", self._everyone))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise ValueError(f"reset_mask must be a bool array of shape ({self.num_envs},)")
        self._chain.reset(self.np_random, np.where(which, asked, -1), which)
        return self._observations(), self._info(self._everyone.copy(), which)

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Take one action in each copy, and advance by one step.

        Args:
            actions: An integer array with an action for each copy.

        Returns:
            The observations, the rewards, `terminated`, `truncated` and the info. The arrays are
                new at each step, but may not be contiguous.

        Raises:
            ValueError: The actions have the wrong shape or type, or are out of range.
            gymnasium.error.ResetNeeded: A copy has to be reset first.
        """
        if self._chain.expired() is not None and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                "a copy was truncated; call reset(options={'reset_mask': truncated}) first"
            )
        rewards, info = self._advance(actions)
        self.total_ticks += self._chain.ticks
        truncated = self._chain.expired()
        if truncated is None:
            truncated = np.zeros(self.num_envs, dtype=bool)
        elif self.autoreset_mode == AutoresetMode.SAME_STEP:
            info = self._restart_in_step(truncated, info)
        return self._observations(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """Draw the queue, the servers and the setups of each copy.

        Returns:
            A tuple of texts or RGB arrays, according to `render_mode`, or None if that is not set.
        """
        if self.render_mode is None:
            return None
        return tuple(render(self.render_mode, scene) for scene in self._scenes())

    def _new_chain(self, num_envs: int, max_episode_steps: int | None) -> VectorChain:
        return VectorChain(dynamics_of(self.system), num_envs, max_episode_steps)

    def _scenes(self) -> Iterable[Scene]:
        system, last_step_of = self._chain.dynamics.model.system, self._chain.last_step_of
        return (Scene(system, state, *last_step_of(i)) for i, state in enumerate(self.state))

    def _advance(self, actions: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """Step the chain, and give the rewards and the info."""
        rewards, _, allowed = self._chain.step(actions, self.np_random)
        return rewards, self._info(allowed, self._everyone)

    def _observations(self) -> np.ndarray:
        return self._chain.observations()

    def _info(self, allowed: np.ndarray, which: np.ndarray) -> dict[str, Any]:
        """The info of a reset or a step, for the copies in `which`."""
        return {
            "action_mask": self._chain.masks(),
            "_action_mask": which.copy(),
            "action_allowed": allowed,
            "_action_allowed": which.copy(),
        }

    def _restart_in_step(self, ended: np.ndarray, info: dict[str, Any]) -> dict[str, Any]:
        """Restart some copies. Their last observation and info move to `final_` keys."""
        final, observations = np.full(self.num_envs, None), self._observations()
        for i in np.flatnonzero(ended):
            final[i] = observations[i]
        last = {key: (ended if key[0] == "_" else value).copy() for key, value in info.items()}
        self._chain.restart(self.np_random, ended)
        for key, value in self._info(self._everyone, self._everyone).items():
            info[key][ended] = value[ended]
        return {
            **info,
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": last,
            "_final_info": ended.copy(),
        }


class ServerAllocTwoSiteVectorEnv(ServerAllocVectorEnv):
    """Many copies of `ServerAllocTwoSite-v0`, stepped together.

    Each copy follows `ServerAllocTwoSiteEnv`. Seeds, restarts and the info are as in
    `ServerAllocVectorEnv`.

    Args:
        num_envs: The number of copies.
        system: A `TwoSite`, or a dict of its fields. The default is `TwoSite()`.
        max_episode_steps: The steps after which a copy is truncated. None or -1 means no limit.
        autoreset_mode: When a truncated copy restarts: "NextStep", "SameStep" or "Disabled".
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `TwoSite`, which change the default system or the `scenario`.

    Raises:
        TypeError: A keyword is unknown, or the system is of another kind.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("serveralloc:ServerAllocTwoSite-v0", num_envs=8)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape, info["action_mask"].shape
        ((8, 6), (8, 26))
    """

    _kind = TwoSite


class ServerAllocBurstyVectorEnv(ServerAllocVectorEnv):
    """Many copies of `ServerAllocBursty-v0`, stepped together.

    Each copy follows `ServerAllocBurstyEnv`, and has a phase of its own. Seeds, restarts and the
    info are as in `ServerAllocVectorEnv`.

    Args:
        num_envs: The number of copies.
        system: A `BurstySite`, or a dict of its fields. The default is `BurstySite()`.
        max_episode_steps: The steps after which a copy is truncated. None or -1 means no limit.
        autoreset_mode: When a truncated copy restarts: "NextStep", "SameStep" or "Disabled".
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `BurstySite`, which change the default system or the `scenario`.

    Raises:
        TypeError: A keyword is unknown, or the system is of another kind.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("serveralloc:ServerAllocBursty-v0", num_envs=8, phase_visible=True)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape  # the phase is the fourth column
        (8, 4)
    """

    _kind = BurstySite
