"""`ServerAllocShaped-v0`, single and vector: any system, ready to learn from."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ..mdp.systems import System
from .features import feature_space, features
from .single import ServerAllocEnv
from .vector import ServerAllocVectorEnv

EPISODE_LENGTH = 250
"""The events after which the registered environment is truncated."""

# Chosen for Stable-Baselines3's PPO with its defaults. The memory is in events.
REWARD_SCALE, MEAN_WINDOW = 0.5, 1000


class _Centring:
    """Turns the reward of a tick into that of a step, centred and of about the same size anywhere.

    A step counts for its mean length and not its real one, whose spread is noise to a learner.
    """

    def __init__(self) -> None:
        self._reward = self._ticks = self._steps = 0.0

    def __call__(self, rewards: Any, mean_ticks: Any, steps: int = 1) -> Any:
        keep = MEAN_WINDOW / (MEAN_WINDOW + steps)
        sums = (rewards * mean_ticks, mean_ticks)
        reward, ticks = sums if np.ndim(rewards) == 0 else map(np.sum, sums)
        self._reward = keep * self._reward + reward
        self._ticks = keep * self._ticks + ticks
        self._steps = keep * self._steps + steps
        if not self._reward:
            return 0.0 * rewards
        size = abs(self._reward) / self._steps
        return REWARD_SCALE * (rewards - self._reward / self._ticks) * mean_ticks / size


def _holds_actions(chain: Any) -> bool:
    return not chain.dynamics.model.phases


class ServerAllocShapedEnv(ServerAllocEnv):
    """`ServerAllocShaped-v0`: any system, in a form that a standard agent learns from quickly.

    It poses the same problem as the system's *plain* environment, which is `ServerAlloc-v0`,
    `ServerAllocTwoSite-v0` or `ServerAllocBursty-v0`. It uses nothing from the optimum.

    ## Actions

    As in the plain environment, but a step repeats the action until a tick holds an event. With a
    `BurstySite` a step is one tick, since a tick with no arrival is evidence of a calm phase.

    ## Observation

    The `Features` of the counts. The attribute `state` has the counts themselves.

    ## Reward

    The plain reward minus its mean over about the last 1,000 steps, multiplied by the expected
    number of ticks in the step, and scaled to about the same size in every system. A reset with a
    seed restarts that mean.

    This reward averages about zero under any policy. To judge a policy, use `evaluate` or
    `info["plain_reward"]`.

    ## Start and end

    As in the plain environment, but `gym.make` truncates an episode after 250 steps.

    ## Info

    The keys of the plain environment, and these two:

    - `ticks`: the number of ticks that the step lasted.
    - `plain_reward`: the sum of the plain rewards of those ticks.

    Args:
        system: A system of any kind, or a dict of its fields. The default is `SingleSite()`.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: The keywords of any one kind of system. They change that kind's defaults or
            the `scenario`, and cannot be combined with `system`.

    Raises:
        TypeError: A keyword is unknown.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = gym.make("ServerAllocShaped-v0", scenario="pool")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(sa.Action.IA)
        >>> observation.shape, info["ticks"], info["plain_reward"]
        ((22,), 3, -3.0)
    """

    _kind = None

    def __init__(
        self,
        system: System | None = None,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__(system, render_mode, scenario=scenario, **parameters)
        self.observation_space = feature_space(self.observation_space, self)
        self._centre = _Centring()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        counts, info = super().reset(seed=seed, options=options)
        if seed is not None:
            self._centre = _Centring()
        return features(counts), info | {"ticks": 0, "plain_reward": 0.0}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        chain = self._chain
        counts, reward, info = chain.step(action, self._np_random, _holds_actions(chain))
        self.total_ticks += chain.ticks
        info |= {"ticks": chain.ticks, "plain_reward": reward * chain.ticks}
        mean_ticks = 1 / chain.dynamics.event_probability.item(chain.afterstate)
        return features(counts), self._shaped_reward(reward, mean_ticks), False, False, info

    def _shaped_reward(self, reward: float, mean_ticks: float) -> float:
        return self._centre(reward, mean_ticks)


class ServerAllocShapedVectorEnv(ServerAllocVectorEnv):
    """Many copies of `ServerAllocShaped-v0`, stepped together.

    Each copy follows `ServerAllocShapedEnv`, but all share one running mean of the reward. Seeds
    and restarts are as in `ServerAllocVectorEnv`. The info holds `action_mask`, `action_allowed`,
    `ticks` and `plain_reward`.

    Args:
        num_envs: The number of copies.
        system: A system of any kind, or a dict of its fields. The default is `SingleSite()`.
        max_episode_steps: The steps after which a copy is truncated. None or -1 means no limit.
        autoreset_mode: When a truncated copy restarts: "NextStep", "SameStep" or "Disabled".
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: The keywords of any one kind of system.

    Raises:
        TypeError: A keyword is unknown.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("serveralloc:ServerAllocShaped-v0", num_envs=4)
        >>> observations, info = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = envs.step([1, 1, 0, 0])
        >>> info["ticks"].tolist()  # each copy ran until its own next event
        [2, 1, 1, 1]
    """

    _kind = None

    def __init__(
        self,
        num_envs: int = 1,
        system: System | None = None,
        max_episode_steps: int | None = EPISODE_LENGTH,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        **parameters: Any,
    ) -> None:
        shared = num_envs, system, max_episode_steps, autoreset_mode, render_mode
        super().__init__(*shared, scenario=scenario, **parameters)
        self.single_observation_space = feature_space(self.single_observation_space, self)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._centre = _Centring()

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if seed is not None:
            self._centre = _Centring()
        return super().reset(seed=seed, options=options)

    def _observations(self) -> np.ndarray:
        return features(super()._observations())

    def _info(self, allowed: np.ndarray, which: np.ndarray) -> dict[str, Any]:
        return super()._info(allowed, which) | {
            "ticks": np.zeros(self.num_envs, dtype=np.int64),
            "_ticks": which.copy(),
            "plain_reward": np.zeros(self.num_envs),
            "_plain_reward": which.copy(),
        }

    def _advance(self, actions: Any) -> tuple[np.ndarray, dict[str, Any]]:
        chain = self._chain
        sums, ticks, allowed = chain.step(actions, self.np_random, _holds_actions(chain))
        info = self._info(allowed, self._everyone) | {"ticks": ticks.copy(), "plain_reward": sums}
        # A step that only resets has no ticks.
        has_ticks = ticks > 0
        mean_ticks = has_ticks / chain.dynamics.event_probability_of(chain.afterstates)
        rewards = sums / np.maximum(ticks, 1)
        return self._shaped_reward(rewards, mean_ticks, int(has_ticks.sum())), info

    def _shaped_reward(self, rewards: np.ndarray, mean_ticks: np.ndarray, steps: int) -> np.ndarray:
        return self._centre(rewards, mean_ticks, steps)
