"""`ServerAllocContextual-v0`, single and vector: the shaped id, with a new system at each reset."""

from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ..mdp.checks import warn
from ..mdp.scenarios import CONTEXT_RANGES, MIDDLE_CONTEXT
from ..mdp.systems import SingleSite, System, check_keywords
from .base import BaseEnv, chosen_system
from .context_chains import ContextChain, ContextVectorChain
from .contexts import MOST_SHOWN, Context, ContextDistribution, context_of, distribution_for
from .rendering import Scene
from .shaped import EPISODE_LENGTH, ServerAllocShapedEnv, ServerAllocShapedVectorEnv


class ContextualBase(BaseEnv):
    """What the single and the vector environment share.

    While contexts are drawn, `_system` is their distribution. Where it is a system, because that
    was pinned or because a scorer has put it there, that system is the context.
    """

    _distribution: ContextDistribution | None
    _is_visible: bool
    _centre: Any

    def _configure(self, ranges: Any, contexts: Any, visible: Any, is_pinned: bool) -> None:
        if not isinstance(visible, bool | np.bool_):
            raise ValueError(f"context_visible must be True or False, not {visible!r:.60}")
        if (ranges is not None) + (contexts is not None) + is_pinned > 1:
            raise TypeError("pass only one of ranges=, contexts=, and a system or scenario to pin")
        self._is_visible = bool(visible)
        self._distribution = None if is_pinned else distribution_for(ranges, contexts)

    @property
    def context_visible(self) -> bool:
        """Whether the observation ends with the context."""
        return self._is_visible

    @property
    def context(self) -> np.ndarray:
        """This episode's [λ, Δ, ω], read-only. A vector environment has a row for each copy."""
        self._report("read")
        if self._is_drawing() and not self._chain.is_reset:
            raise AttributeError("this environment has no system until reset() has drawn one")
        return self._for_each_copy(self._context().values)

    def _chosen_system(self, system: Any, scenario: str | None, keywords: dict[str, Any]) -> Any:
        if self._distribution:
            return self._distribution
        if system is None and scenario is None:
            if missing := [name for name in CONTEXT_RANGES if name not in keywords]:
                raise TypeError(
                    f"to pin a system by keywords, give {' and '.join(missing)} too; to fix one "
                    "parameter and draw the others, pass ranges={'arrival_rate': (2, 2)}"
                )
            keywords = vars(MIDDLE_CONTEXT) | keywords
        pinned = chosen_system(SingleSite, system, scenario, keywords)
        context_of(pinned)
        return pinned

    def _is_drawing(self) -> bool:
        return isinstance(self._system, ContextDistribution)

    def _context(self) -> Context:
        return self._chain.dynamics.context if self._is_drawing() else context_of(self._system)

    def _for_each_copy(self, values: np.ndarray) -> np.ndarray:
        return values.copy()

    def _with_context(self, space: Any) -> gym.spaces.Box:
        high = np.append(space.high, [MOST_SHOWN] * len(CONTEXT_RANGES) * self._is_visible)
        return gym.spaces.Box(-high.astype(np.float32), high.astype(np.float32))

    def _split_options(self, options: Any, copies: int | None) -> tuple[Any, dict[str, Any]]:
        """The context that a reset asks for or None, and the other options."""
        others = dict(options or {})
        context = others.pop("context", None)
        for key in [key for key in others if key not in ("state", "reset_mask")]:
            warn(f"reset() ignores the option {key!r}; it takes 'context' and 'state'")
            del others[key]
        if context is None:
            return None, others
        if not self._distribution:
            raise ValueError(
                "this environment is pinned to one system, so reset() cannot set its context; "
                "make it without system= and scenario="
            )
        self._report("context")
        # While a policy is scored, the scorer chooses the system, and not a user's curriculum.
        return self._distribution.requested(context, copies) if self._is_drawing() else None, others

    def _shaped_reward(self, rewards: Any, mean_ticks: Any, steps: int = 1) -> Any:
        """Measure cost in the context's `cost_unit`, and time in mean times between arrivals."""
        context = self._context()
        arrivals = mean_ticks * context.values.T[0] / self._chain.dynamics.tick_rate
        return self._centre(rewards / context.cost_unit, arrivals, steps)

    def _captioned(self, scene: Scene, values: np.ndarray) -> Scene:
        # The picture's font has no Greek letters.
        caption = "arrival rate {:.3g}, setup time {:.3g}, delay weight {:.3g}".format(*values)
        return scene._replace(caption=caption) if self._is_visible else scene


class ServerAllocContextualEnv(ContextualBase, ServerAllocShapedEnv):
    """`ServerAllocContextual-v0`: train one agent on many systems, with a new one at each reset.

    Each is a `SingleSite` with μ = 1 and up to eight servers. Its *context* is [λ, Δ, ω]. By
    default, the arrival rate λ is drawn from 0.3 to 4, the setup time Δ from 0.5 to 8, and the
    delay weight ω from 0.2 to 3, each uniformly in its logarithm.

    ## Actions

    An `Action`, which is repeated until the next event, as in `ServerAllocShapedEnv`.

    ## Observation

    The `Features` of the counts, followed by the logarithms of λ, Δ and ω. Those are scaled so that
    the default ranges span −1 to 1, even if you choose other ranges.

    ## Reward

    As in `ServerAllocShapedEnv`, after the cost is divided by λ(1 + ω) + 0.5 and time is multiplied
    by λ. That makes the rewards of all contexts about the same size.

    ## Start and end

    An episode starts empty and never terminates. `gym.make` truncates it after 250 steps.
    `reset(options={"context": ...})` sets the context of one episode, as for a curriculum. It takes
    a system, a scenario's name, or a list or dict of the three parameters.

    ## Info

    The keys of `ServerAllocShapedEnv` and, if the context is visible, these two:

    - `context`: [λ, Δ, ω], unscaled.
    - `duration`: the length of the step in units of time.

    Args:
        system: One `SingleSite` to play in every episode. Nothing is drawn then.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        ranges: New bounds `(low, high)` for any of `arrival_rate`, `setup_time` and `delay_weight`.
        contexts: A list of contexts to draw from, in place of the ranges.
        context_visible: False leaves the context out of the observation, the info and the render.
        **parameters: Keywords of `SingleSite`, which fix the system as `system` does. Without a
            `scenario`, they must include all three parameters of a context.

    Raises:
        TypeError: More than one of `ranges`, `contexts` and a fixed system is given.
        ValueError: A range or a context is not valid.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("serveralloc:ServerAllocContextual-v0", ranges={"arrival_rate": (1, 2)})
        >>> observation, info = env.reset(seed=0)
        >>> info["context"].round(2).tolist()
        [1.56, 1.06, 0.22]
        >>> observation, info = env.reset(options={"context": [4, 0.5, 3]})
        >>> observation[-3:].tolist()  # the ends of the default ranges
        [1.0, -1.0, 1.0]
    """

    def __init__(
        self,
        system: System | None = None,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        contexts: Iterable[Any] | None = None,
        context_visible: bool = True,
        **parameters: Any,
    ) -> None:
        self._configure(ranges, contexts, context_visible, _pins(system, scenario, parameters))
        super().__init__(system, render_mode, scenario=scenario, **parameters)
        self.observation_space = self._with_context(self.observation_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        asked, others = self._split_options(options, None)
        observation, info = super().reset(seed=seed, options=others)
        if asked is not None:
            self._chain.set_context(asked)
        return self._show(observation, info), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        return self._show(observation, info), float(reward), terminated, truncated, info

    def _current_system(self) -> System:
        if self._distribution and self._is_drawing():
            return self._distribution.system_in(self.context)
        return self._system

    def _new_chain(self) -> Any:
        return ContextChain(self._distribution) if self._distribution else super()._new_chain()

    def _show(self, features: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        """Add the context to the info, and give the observation."""
        if not self._is_visible:
            return features
        context = self._context()
        info["context"] = context.values.copy()
        info["duration"] = info["ticks"] / float(self._chain.dynamics.tick_rate)
        return np.concatenate((features, context.shown))

    def _scene(self) -> Scene:
        return self._captioned(super()._scene(), self.context)


class ServerAllocContextualVectorEnv(ContextualBase, ServerAllocShapedVectorEnv):
    """Many copies of `ServerAllocContextual-v0`. Each draws a new context whenever it restarts.

    Each copy follows `ServerAllocContextualEnv`. Seeds and restarts are as in
    `ServerAllocVectorEnv`. The option `context` of `reset` takes one context for all copies, or a
    list with one for each.

    Args:
        num_envs: The number of copies.
        system: One `SingleSite` to play in every episode. Nothing is drawn then.
        max_episode_steps: The steps after which a copy is truncated. None or -1 means no limit.
        autoreset_mode: When a truncated copy restarts: "NextStep", "SameStep" or "Disabled".
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        ranges: New bounds `(low, high)` for any of `arrival_rate`, `setup_time` and `delay_weight`.
        contexts: A list of contexts to draw from, in place of the ranges.
        context_visible: False leaves the context out of the observation, the info and the render.
        **parameters: Keywords of `SingleSite`, which fix the system as `system` does. Without a
            `scenario`, they must include all three parameters of a context.

    Raises:
        TypeError: More than one of `ranges`, `contexts` and a fixed system is given.
        ValueError: A range or a context is not valid.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("serveralloc:ServerAllocContextual-v0", num_envs=2)
        >>> observations, info = envs.reset(options={"context": ["context-1", "context-3"]})
        >>> info["context"].tolist()
        [[0.5, 1.0, 2.0], [1.5, 2.0, 1.0]]
    """

    def __init__(
        self,
        num_envs: int = 1,
        system: System | None = None,
        max_episode_steps: int | None = EPISODE_LENGTH,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        contexts: Iterable[Any] | None = None,
        context_visible: bool = True,
        **parameters: Any,
    ) -> None:
        self._configure(ranges, contexts, context_visible, _pins(system, scenario, parameters))
        shared = num_envs, system, max_episode_steps, autoreset_mode, render_mode
        super().__init__(*shared, scenario=scenario, **parameters)
        self.single_observation_space = self._with_context(self.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        asked, others = self._split_options(options, self.num_envs)
        observations, info = super().reset(seed=seed, options=others)
        if asked is None:
            return observations, info
        which = info["_action_mask"]
        self._chain.set_context(self._for_each_copy(asked)[which], which)
        return self._observations(), self._info(info["action_allowed"], which)

    def _current_system(self) -> System:
        if self._is_drawing():
            raise AttributeError(
                "each copy of this environment has a system of its own; `context` has their "
                "parameters"
            )
        return self._system

    def _new_chain(self, num_envs: int, max_episode_steps: int | None) -> Any:
        if self._distribution:
            return ContextVectorChain(self._distribution, num_envs, max_episode_steps)
        return super()._new_chain(num_envs, max_episode_steps)

    def _for_each_copy(self, values: np.ndarray) -> np.ndarray:
        return values.copy() if values.ndim == 2 else values[None].repeat(self.num_envs, axis=0)

    def _observations(self) -> np.ndarray:
        features = super()._observations()
        if not self._is_visible:
            return features
        return np.concatenate((features, self._for_each_copy(self._context().shown)), axis=1)

    def _info(self, allowed: np.ndarray, which: np.ndarray) -> dict[str, Any]:
        info = super()._info(allowed, which)
        if self._is_visible:
            info["context"] = self._for_each_copy(self._context().values)
            info["duration"] = np.zeros(self.num_envs)
            info["_context"], info["_duration"] = which.copy(), which.copy()
        return info

    def _advance(self, actions: Any) -> tuple[np.ndarray, dict[str, Any]]:
        rewards, info = super()._advance(actions)
        if self._is_visible:
            info["duration"] = info["ticks"] / self._chain.dynamics.tick_rate
        return rewards, info

    def _scenes(self) -> Iterable[Scene]:
        return map(self._captioned, super()._scenes(), self.context)


def _pins(system: Any, scenario: str | None, keywords: dict[str, Any]) -> bool:
    """Whether these arguments name one system. An unknown keyword is refused first."""
    check_keywords(SingleSite, keywords)
    return system is not None or scenario is not None or bool(keywords)
