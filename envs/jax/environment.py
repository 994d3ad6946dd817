"""The gymnax environment: any kind of system, plain or shaped."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment, spaces

from ...mdp.actions import action_index
from ...mdp.systems import System, phases_of
from ..features import feature_space, features
from ..shaped import MEAN_WINDOW, REWARD_SCALE
from .checks import call_where, check_float32, shared_caps, warn_if_caps_are_small
from .params import Params, as_float32, flattened, params_of, with_values
from .tables import Tables

# Far from the small numbers that callers and `split` fold into a key, in case it is used again.
_DRAW_STREAM, _RESET_STREAM = 2**31 - 1, 2**31 - 2


@struct.dataclass
class State(environment.EnvState):
    """The state of one copy. It includes any hidden phase, so a policy must not read it.

    Attributes:
        time: The number of steps so far in this episode.
        index: The number of the state in the model.
        last_params: The parameters of the last step, as one vector. A step checks any others.
        sums: The running sums of rewards, ticks and steps that centre a shaped reward.

    Examples:
        >>> import jax
        >>> from serveralloc.envs import jax as sajax
        >>> env, params = sajax.make("dual")
        >>> observation, state = env.reset(jax.random.key(0), params)
        >>> int(state.time), env.get_obs(state).tolist()
        (0, [0.0, 0.0, 0.0])
    """

    time: jax.Array
    index: jax.Array
    last_params: jax.Array
    sums: jax.Array


class ServerAlloc(environment.Environment):
    """A gymnax environment for any kind of system, plain or shaped. Build it with `make`.

    ## Actions, observation and reward

    These are as in the system's Gymnasium environment, or in `ServerAllocShaped-v0`, but in
    float32. Each copy centres a shaped reward on a running mean of its own.

    ## Start and end

    An episode starts empty and never terminates. It is truncated after
    `params.max_steps_in_episode` steps, so bootstrap from `info["final_observation"]`.

    ## Info

    - `action_mask`: the actions allowed in the returned observation, even after an automatic reset.
    - `event`: an index into `events`.
    - `action`, `action_allowed`, `ticks` and `plain_reward`: as in `ServerAllocShapedEnv`.
    - `final_observation`, `terminated`, `truncated` and `discount`: as in gymnax.

    Args:
        systems: The systems that the caps must be large enough for. The first gives
            `default_params`.
        shaped: Whether to follow `ServerAllocShaped-v0`.
        check: Whether `step` checks its action and its parameters, as described for `make`.

    Attributes:
        caps: The caps of the model, which are the same for all parameters.
        events: The names of the events.

    Raises:
        ValueError: The systems differ in their kind or their limits, or their rates are too extreme
            for float32.

    Examples:
        >>> import jax
        >>> from serveralloc.envs import jax as sajax
        >>> env, params = sajax.make("dual")
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> observations, states = jax.vmap(env.reset, in_axes=(0, None))(keys, params)
        >>> observations.shape, env.action_masks(states).shape
        ((100, 3), (100, 4))
    """

    def __init__(self, systems: Sequence[System], *, shaped: bool, check: bool) -> None:
        self.caps = shared_caps(systems)
        self._system, self._systems = systems[0], frozenset(systems)
        self._shaped, self._check = shaped, check
        self._has_phases = phases_of(self._system) is not None
        self._tables = Tables(self._system, self.caps)
        self.events = self._tables.events
        for system in self._systems:
            check_float32(system, self._tables.busiest)
        counts = self._tables.dynamics.counts
        self._observations = features(counts) if shaped else counts.astype(np.float32)

    @property
    def default_params(self) -> Params:
        """The parameters of the first system, with the Gymnasium environment's time limit."""
        spec = gym.spec("ServerAllocShaped-v0" if self._shaped else "ServerAlloc-v0")
        assert spec.max_episode_steps is not None
        return params_of(self._system, spec.max_episode_steps)

    @property
    def name(self) -> str:
        return "ServerAllocShaped" if self._shaped else "ServerAlloc"

    @property
    def num_actions(self) -> int:
        return self._tables.dynamics.n_actions

    def action_space(self, params: Params | None = None) -> spaces.Discrete:
        return spaces.Discrete(self.num_actions)

    def observation_space(self, params: Params | None = None) -> spaces.Box:
        box = self._tables.dynamics.spaces()[0]
        box = feature_space(box, self._system) if self._shaped else box
        return spaces.Box(box.low, box.high, box.shape, jnp.float32)

    def state_space(self, params: Params) -> spaces.Dict:
        start = self._start(0)
        return spaces.Dict(
            {
                "time": spaces.Discrete(params.max_steps_in_episode),
                "index": spaces.Discrete(len(self._observations)),
                "last_params": spaces.Box(0, np.inf, start.last_params.shape),
                "sums": spaces.Box(-np.inf, np.inf, start.sums.shape),
            }
        )

    def action_masks(self, state: Any) -> jax.Array:
        """Tell which actions are allowed.

        Args:
            state: A state or a batch of states. It may come from one of gymnax's wrappers.

        Returns:
            A boolean for each action, along the last axis.
        """
        while hasattr(state, "env_state"):
            state = state.env_state
        return jnp.asarray(self._tables.dynamics.masks, bool)[state.index]

    def observe(self, key: Any, state: State, action: Any, params: Any) -> jax.Array:
        return self.get_obs(state)

    def get_obs(self, state: State, params: Any = None, key: Any = None) -> jax.Array:
        return jnp.asarray(self._observations)[state.index]

    def is_terminated(self, state: State, params: Any) -> jax.Array:
        return jnp.zeros((), bool)

    def reset_env(self, key: jax.Array, params: Params) -> tuple[jax.Array, State]:
        arrays = as_float32(params, self._system)
        starts, _ = self._tables.dynamics.model.starts
        index = starts[0]
        if self._has_phases:
            calm_share = arrays.phase_times[0] / arrays.phase_times.sum()
            index = jnp.where(_two_uniforms(key)[1] < calm_share, *starts)
        state = self._start(index)
        return self.observe(key, state, None, params), state

    @partial(jax.jit, static_argnames=("self",))
    def step(
        self, key: jax.Array, state: State, action: Any, params: Params | None = None
    ) -> tuple[Any, ...]:
        """Take a step, and start a new episode if that step was the last.

        Args:
            key: A random key that no other step uses.
            state: The state of one copy.
            action: One whole number. For many copies, use `jax.vmap`.
            params: The parameters, or None for `default_params`.

        Returns:
            The observation, the new state, the reward, `terminated`, `truncated` and the info.
        """
        # gymnax's own `step` would lose the running mean of the reward at each reset, and return
        # the old episode's mask with the new episode's observation.
        params = self.default_params if params is None else params
        final_observation, stepped, reward, terminated, info = self.step_env(
            key, state, action, params
        )
        truncated = self.is_truncated(stepped, params)
        _, start = self.reset_env(jax.random.fold_in(key, _RESET_STREAM), params)
        start = dataclasses.replace(start, last_params=stepped.last_params, sums=stepped.sums)
        state = jax.tree.map(partial(jnp.where, terminated | truncated), start, stepped)
        info |= {
            "action_mask": self.action_masks(state),
            "terminated": terminated,
            "truncated": truncated,
            "final_observation": final_observation,
        }
        return self.observe(key, state, action, params), state, reward, terminated, truncated, info

    def step_env(
        self, key: jax.Array, state: State, action: Any, params: Params
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, dict[str, Any]]:
        tables, dynamics = self._tables, self._tables.dynamics
        params, action = as_float32(params, self._system), _as_action(action)
        values = flattened(params, self._system)
        is_new = (values != state.last_params).any()
        is_action = (action >= 0) & (action < self.num_actions)
        if self._check:
            action += call_where(is_new | ~is_action, self._check_on_host, action, values)

        afterstate = jnp.asarray(dynamics.afterstates)[state.index, action]
        taken = jnp.asarray(dynamics.taken)[state.index, action].astype(jnp.int32)
        event, ticks, mean_ticks = self._draw(key, afterstate, params)
        index = jnp.asarray(dynamics.successors).at[afterstate, event].get(mode="clip")
        # With bursts an empty tick has a successor too, and so it commits the action.
        index = jnp.where(event < dynamics.n_events, index, state.index)

        tick_reward = jnp.where(is_action, -tables.cost(afterstate, params), jnp.nan)
        reward, sums = tick_reward, state.sums
        if self._shaped:
            # The mean of another system would be far off.
            sums = jnp.where(is_new & (state.time == 0), 0, sums)
            reward, sums = _centred(tick_reward, mean_ticks, sums)

        state = dataclasses.replace(
            state,
            time=state.time + 1,
            index=index,
            last_params=values,
            sums=jax.lax.stop_gradient(sums),
        )
        info = {
            "action_mask": self.action_masks(state),
            "event": jnp.asarray(tables.shown_events)[event],
            "action": taken,
            "action_allowed": taken == action,
            "ticks": ticks,
            "plain_reward": tick_reward * ticks,
            "discount": jnp.ones((), jnp.float32),
        }
        observation = self.observe(key, state, action, params)
        return observation, state, reward, self.is_terminated(state, params), info

    def _start(self, index: Any) -> State:
        return State(
            time=jnp.zeros((), jnp.int32),
            index=jnp.asarray(index, jnp.int32),
            # These are known to be sound, so the first step checks any others.
            last_params=flattened(self._system, self._system),
            sums=jnp.zeros(3 if self._shaped else 0, jnp.float32),
        )

    def _draw(self, key: jax.Array, afterstate: jax.Array, params: Params) -> tuple[Any, Any, Any]:
        """The event that ends a step, the ticks that it takes, and the mean of that number."""
        thresholds = list(accumulate(self._tables.rates(afterstate, params)))
        tick_rate = self._tables.tick_rate(params)
        for_event, for_wait = _two_uniforms(key)
        if self._shaped and not self._has_phases:
            # The action is held. The wait for a real event is geometric, so it needs no loop.
            probability = jnp.minimum(thresholds[-1] / tick_rate, 1)
            empty_ticks = jnp.log1p(-for_wait) / jnp.log1p(-probability)
            draw = for_event * thresholds[-1]
            ticks, mean_ticks = 1 + empty_ticks.astype(jnp.int32), 1 / probability
        else:
            draw = for_event * tick_rate
            ticks, mean_ticks = jnp.ones((), jnp.int32), jnp.ones((), jnp.float32)
        return sum((x <= draw).astype(jnp.int32) for x in thresholds), ticks, mean_ticks

    def _check_on_host(self, actions: np.ndarray, values: np.ndarray) -> None:
        for action in (actions.min(initial=0), actions.max(initial=0)):
            action_index(int(action), self.num_actions)
        systems = (with_values(self._system, row) for row in np.unique(values, axis=0))
        others = [system for system in systems if system not in self._systems]
        for system in others:
            check_float32(system, self._tables.busiest)
        warn_if_caps_are_small(others, self.caps)


def _as_action(action: Any) -> jax.Array:
    array = jnp.asarray(action)
    if array.shape or not jnp.issubdtype(array.dtype, jnp.integer):
        raise ValueError(
            f"an action is one whole number, not an array of {array.dtype} with shape "
            f"{array.shape}; for many copies at once, use jax.vmap"
        )
    return array.astype(jnp.int32)


def _two_uniforms(key: jax.Array) -> jax.Array:
    """Two independent multiples of 2⁻²⁴ in [0, 1). Hashing the key is most of a step's time."""
    key = jax.random.fold_in(key, _DRAW_STREAM)
    # A key of the default generator, Threefry, is itself two words of that generator's output.
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    return (words >> 8).astype(jnp.float32) / 2**24


def _centred(
    tick_reward: jax.Array, mean_ticks: jax.Array, sums: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The shaped id's reward for a step, and the new sums."""
    sums = MEAN_WINDOW / (MEAN_WINDOW + 1) * sums + jnp.array(
        [tick_reward * mean_ticks, mean_ticks, 1]
    )
    reward, ticks, steps = sums
    # Until some cost is paid, the reward and its mean are both zero, and any size will do.
    size = jnp.where(reward == 0, 1, jnp.abs(reward) / steps)
    return REWARD_SCALE * (tick_reward - reward / ticks) * mean_ticks / size, sums
