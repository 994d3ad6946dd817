"""The single environments `ServerAlloc-v0`, `ServerAllocTwoSite-v0` and `ServerAllocBursty-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np

from ..mdp.checks import plain_number
from ..mdp.systems import BurstySite, System, TwoSite
from .base import BaseEnv, step_info
from .chain import Chain
from .dynamics import dynamics_of
from .rendering import METADATA, Scene, check_render_mode, render


class ServerAllocEnv(BaseEnv, gym.Env[np.ndarray, Any]):
    """`ServerAlloc-v0`: start and stop the servers of one site, at the least long-run cost.

    ## Actions

    An `Action`: 0 changes nothing, 1 starts a setup, 2 cancels a setup, and 3 releases a server. An
    action that is not allowed changes nothing, except at the cap on requests (see `Action`).

    A step is one *tick* of a clock that runs at the system's highest total rate of events. A tick
    holds an arrival, a departure, the end of a setup, or no event. An action lasts only if its tick
    holds an event. After an empty tick, the state is as it was before the action.

    ## Observation

    `[n, m, a]` as float32: the requests present, the ready servers, and the setups in progress.

    ## Reward

    −(ωn + μ(m + a)), where m and a are counted after the action. The long-run mean reward per step
    is exactly minus the objective.

    ## Start and end

    An episode starts empty, or in the state given by `reset(options={"state": [n, m, a]})`. It
    never terminates, and `gym.make` truncates it after 10,000 steps.

    ## Info

    - `action_mask`: the actions that are allowed next, as int8.
    - `event`: "arrival", "departure", "setup" or "none".
    - `action`: the action that was taken in the end.
    - `action_allowed`: whether that is the action that was asked for.

    Args:
        system: A `SingleSite`, or a dict of its fields. The default is `SingleSite()`.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `SingleSite`. They change the default system or the `scenario`,
            and cannot be combined with `system`.

    Attributes:
        total_ticks: The ticks of all episodes so far. The leaderboard counts these as steps.

    Raises:
        TypeError: A keyword is unknown, or the system is of another kind.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = gym.make("ServerAlloc-v0", arrival_rate=1.5)
        >>> observation, info = env.reset(seed=0, options={"state": [2, 1, 0]})
        >>> observation, reward, terminated, truncated, info = env.step(sa.Action.IA)
        >>> reward  # two requests, one server and the new setup
        -4.0
        >>> info["event"], observation.tolist()
        ('departure', [1.0, 1.0, 1.0])
    """

    metadata = METADATA
    _chain_type = Chain
    total_ticks = 0

    def __init__(
        self,
        system: System | None = None,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        **parameters: Any,
    ) -> None:
        self._system = self._chosen_system(system, scenario, parameters)
        self.render_mode = check_render_mode(render_mode)
        self._chain = self._new_chain()
        self.observation_space, self.action_space = self._chain.dynamics.spaces()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: A seed for the environment's random generator, or None to keep using it.
            options: `{"state": counts}` starts in that state, and not in the empty one.

        Returns:
            The first observation, and an info with the same keys as that of a step.
        """
        self._report("reset")
        super().reset(seed=plain_number(seed))
        self._chain.reset(self.np_random, options)
        return self._chain.counts().astype(np.float32), step_info(self._chain.masks())

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Take an action, and advance by one step.

        Args:
            action: A whole number in the action space.

        Returns:
            The observation, the reward, `terminated`, `truncated` and the info.
        """
        observation, reward, info = self._chain.step(action, self._np_random)
        self.total_ticks += 1
        return observation, reward, False, False, info

    def render(self) -> Any:
        """Draw the queue, the servers and the setups.

        Returns:
            Text or an RGB array, according to `render_mode`, or None if that is not set.
        """
        return render(self.render_mode, self._scene())

    def _new_chain(self) -> Chain:
        return Chain(dynamics_of(self.system))

    def _scene(self) -> Scene:
        return Scene(self.system, self.state, self._chain.event, self._chain.action)


class ServerAllocTwoSiteEnv(ServerAllocEnv):
    """`ServerAllocTwoSite-v0`: run the servers of two sites, and route site 1's arrivals.

    ## Actions

    One of the 26 values of `TwoSiteAction`. A step is one tick, as in `ServerAllocEnv`.

    ## Observation

    `[n1, m1, a1, n2, m2, a2]` as float32: the requests, ready servers and setups at each site.

    ## Reward

    −(ωn + μ(m + a)), summed over both sites. While site 1 sends its arrivals to site 2, the reward
    is lower by ωλ₁D_R, which is the cost of their transfer time.

    ## Start and end

    An episode starts empty, or in the six counts given by the option `state`. It never terminates,
    and `gym.make` truncates it after 10,000 steps.

    ## Info

    As in `ServerAllocEnv`, but an `event` ends with its site, as in "arrival1" or "setup2".

    Args:
        system: A `TwoSite`, or a dict of its fields. The default is `TwoSite()`.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `TwoSite`. They change the default system or the `scenario`, and
            cannot be combined with `system`.

    Raises:
        TypeError: A keyword is unknown, or the system is of another kind.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = gym.make("ServerAllocTwoSite-v0", arrival_rates=(0.5, 0.1), transfer_time=4)
        >>> observation, info = env.reset(seed=0)
        >>> env.step(sa.TwoSiteAction.R12_IA2)[1]  # 1 for the setup, and 0.5 × 4 for transfers
        -3.0
    """

    _kind = TwoSite


class ServerAllocBurstyEnv(ServerAllocEnv):
    """`ServerAllocBursty-v0`: run one site whose arrivals alternate between calm and bursts.

    ## Actions

    An `Action`. A step is one tick, as in `ServerAllocEnv`, but here an action lasts even if its
    tick holds no event. A tick with no arrival is evidence of a calm phase, so the agent may act on
    it. This also lets it implement a timer.

    ## Observation

    `[n, m, a]` as float32. If the system has `phase_visible`, the phase follows: 0 for calm, and 1
    for a burst. Otherwise nothing shows the phase, and a good policy needs memory.

    ## Reward

    −(ωn + μ(m + a)), where m and a are counted after the action.

    ## Start and end

    An episode starts empty, or in the counts given by the option `state`. The first phase is drawn
    in proportion to `phase_times`. An episode never terminates, and `gym.make` truncates it after
    10,000 steps.

    ## Info

    As in `ServerAllocEnv`. The `event` of a change of phase is "phase" if the phase is visible, and
    "none" if it is hidden.

    Args:
        system: A `BurstySite`, or a dict of its fields. The default is `BurstySite()`.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `BurstySite`. They change the default system or the `scenario`,
            and cannot be combined with `system`.

    Raises:
        TypeError: A keyword is unknown, or the system is of another kind.
        ValueError: A value is out of range, or the model would be too large for `solve`.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = gym.make("ServerAllocBursty-v0", scenario="bursty-single")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(sa.Action.IA)
        >>> info["event"], observation.tolist()  # the setup stays, though nothing happened
        ('none', [0.0, 0.0, 1.0])
    """

    _kind = BurstySite


def plain_env(system: System) -> ServerAllocEnv:
    """A system's environment, with no time limit."""
    kinds = ServerAllocEnv, ServerAllocTwoSiteEnv, ServerAllocBurstyEnv
    return next(kind for kind in kinds if kind._kind and isinstance(system, kind._kind))(system)
