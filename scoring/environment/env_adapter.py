"""One way to put an environment in any state and play it, whatever its interface."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from ...envs.base import BaseEnv
from ...envs.dynamics import Dynamics
from ...mdp.actions import action_index
from ...mdp.systems import ManySystems, System, shows_phase, sites_of
from .batches import ObservationBatch, repeated, rows_of, stacked
from .controlled_chain import ControlledChain, ControlledVectorChain, InterceptedActions, Mode
from .snapshot import restoring
from .vector_containers import ContainerPatch, copies_in, may_run_users_code
from .wrapper_stack import (
    check_parameters,
    is_sb3,
    layers_of,
    normalisers_in,
    only_records,
    passes_actions,
    prepare,
    steppable,
)

_MOST_LISTED, _SAMPLES = 4096, 12


@contextmanager
def controlling(source: Any, dynamics: Dynamics) -> Iterator["EnvAdapter"]:
    """Make a user's environment follow controlled chains of `dynamics`, and then restore it."""
    if isinstance(source, System):
        yield SystemAdapter(dynamics)
        return
    outer, system = (
        layers_of(steppable(source)),
        dynamics.system,
    )
    envs = [] if isinstance(outer[-1], BaseEnv) else copies_in(outer[-1])
    stacks = [*map(layers_of, envs), outer]
    bases = [stack[-1] for stack in stacks if isinstance(stack[-1], BaseEnv)]
    if len(bases) != max(1, len(envs)):
        raise ValueError(
            f"no serveralloc environment was found inside {type(outer[-1]).__name__}; make that "
            "class a gymnasium.Wrapper, or pass the system and let the policy take raw "
            "observations"
        )
    own = [system if isinstance(x._system, ManySystems) else x.system for x in bases]
    if any(len(sites_of(x)) != len(sites_of(system)) for x in own):
        raise ValueError("the policy's environment has another number of sites than this system")
    if any(shows_phase(x) != shows_phase(system) for x in own):
        raise ValueError(
            "the phase is visible in only one of the policy's environment and the system to be "
            "scored; give both the same phase_visible"
        )

    for stack in stacks:
        check_parameters(stack, own[0])
    with restoring(layer for stack in stacks for layer in stack):
        container = ContainerPatch(outer[-1], envs) if envs else None
        for stack in stacks:
            prepare(stack)
        for base in bases:
            base._system = system
        yield EnvAdapter(outer + (stacks[0] if envs else []), _ChainSet(dynamics, bases, container))


class _ChainSet:
    """The controlled chains, and the environments at the bottom of a stack that follow them."""

    def __init__(
        self, dynamics: Dynamics, bases: list[Any], container: ContainerPatch | None = None
    ) -> None:
        self.dynamics, self.bases, self.container = dynamics, bases, container
        self._all = [ControlledChain(dynamics)]
        self.chains: list[ControlledChain] = []
        self.use(1)

    def use(self, count: int) -> None:
        """Play this many copies apart. The others repeat them."""
        if count == len(self.chains):
            return
        self._all += [self._all[0].clone() for _ in range(count - len(self._all))]
        self.chains = self._all[:count]
        if self.container:
            self.container.active = count
        for i, base in enumerate(self.bases):
            is_single = isinstance(base, gym.Env)
            base._chain = (
                self.chains[i % count]
                if is_single
                else ControlledVectorChain(self.chains, base.num_envs)
            )


class EnvAdapter:
    """What a policy would see now, and the means to change that.

    Attributes:
        layers: The wrappers from the outermost in, down to the first copy's environment.
        size: The rows of a batch. Those past the chains in use repeat the first ones.
        width: How many states it pays to set at once.
        shown: What the policy sees, once a state is set.
        n_actions, all_actions: As in `shown`.
        passes_actions: Whether the code of every layer is known to leave actions alone.
        has_other_info_mask: Whether a wrapper has put a mask into an info that `masks` lacks.
    """

    is_bare = has_other_info_mask = False
    shown: ObservationBatch

    def __init__(self, layers: list[Any], chain_set: _ChainSet) -> None:
        self.layers, self._chain_set, self.model = layers, chain_set, chain_set.dynamics.model
        self._top = top = layers[0]
        self._is_single, self._is_sb3 = isinstance(top, gym.Env), is_sb3(top)
        self.size = 1 if self._is_single else int(top.num_envs)
        self.width = 1 if chain_set.container else self.size
        prefix = "single_" if isinstance(top, VectorEnv) else ""
        self.observation_space = getattr(top, f"{prefix}observation_space")
        self.action_space = space = getattr(top, f"{prefix}action_space")
        self.n_actions = int(space.n) if isinstance(space, spaces.Discrete) else None
        self.all_actions = _enumerated(space)
        self.passes_actions = all(map(passes_actions, layers))

    @property
    def chains(self) -> list[ControlledChain]:
        """The chains in use."""
        return self._chain_set.chains

    def masks(self) -> np.ndarray:
        """chains × actions; the masks as the wrappers give them to sb3-contrib."""
        return np.array(self._read_masks(), dtype=bool).reshape(len(self.chains), -1)

    def set_state(self, *states: int) -> None:
        """Start an episode with one copy in each of these states."""
        self._chain_set.use(len(states))
        for chain, state in zip(self.chains, states, strict=True):
            chain.set_state(state)
        self._reset()

    def sample_states(self) -> list[int]:
        """A few states to try a policy or a wrapper in, spread over all of them."""
        return np.linspace(0, self.model.n_states - 1, _SAMPLES).astype(int).tolist()

    def show_samples(self) -> Iterator[ObservationBatch]:
        """Set each of those states, every second one with a short queue, and give what is shown."""
        short = np.flatnonzero(self.model.space.queues.sum(axis=1) < 4)
        for i, state in enumerate(self.sample_states()):
            fleet = state - state % self.model.space.shape[1]
            self.set_state(state if i % 2 else fleet + int(short[i // 2 % len(short)]))
            yield self.shown

    def describe(self) -> str:
        """A sentence on what the policy played in."""
        names = ", ".join(type(x).__name__ for x in self.layers if not only_records(x))
        text = f"It played in {names}" if names else "It saw the raw counts, with no environment"
        return text + (", with normalisers frozen." if any(normalisers_in(self.layers)) else ".")

    def set_counts(self, counts: np.ndarray, mask: np.ndarray) -> None:
        """Start an episode in one state, which may lie beyond the caps."""
        self._chain_set.use(1)
        self.chains[0].set_counts(counts, mask)
        self._reset()

    def map_actions(self, actions: Any) -> list[int]:
        """What a batch of actions would reach the environment as. Set a state again afterwards."""
        if self.passes_actions:
            return [action_index(action, self.model.n_actions) for action in actions]
        try:
            self._in_mode(Mode.INTERCEPT, lambda: self._send(actions))
        except InterceptedActions as intercepted:
            return intercepted.actions
        raise ValueError(
            "a wrapper took this action without stepping the environment that it wraps, so there "
            "is no next state; pass the environment inside that wrapper, with a policy that "
            "returns the action that finally reaches it"
        )

    def step(self, actions: Any) -> None:
        """Play a batch of actions. Each chain's `moves` then holds what this step did."""
        for chain in self.chains:
            chain.moves.clear()
        observations, _, *flags, info = self._send(actions)
        ends = np.array(flags[0] | flags[-1], dtype=bool, ndmin=1)
        if not ends[0]:
            self._compare_info_mask(info)
        if self._is_single and ends[0]:
            self._reset()
        else:
            self._show(observations, ends)

    def inner(self) -> Iterator["EnvAdapter"]:
        """An adapter for each part of the stack, from the outside in."""
        return (EnvAdapter(self.layers[i:], self._chain_set) for i in range(len(self.layers)))

    def each_copy(self) -> list[Any]:
        """What each single environment of a container shows, in the first one's state."""
        envs = self._chain_set.container.envs if self._chain_set.container else []
        return self._in_mode(Mode.FREEZE, lambda: [stacked([x.reset(seed=None)[0]]) for x in envs])

    def _reset(self) -> None:
        if self._is_sb3:
            given = self._in_mode(Mode.FREEZE, self._top.reset)
        else:
            given, info = self._in_mode(Mode.FREEZE, lambda: self._top.reset(seed=None))
            self._compare_info_mask(info)
        self._show(given, np.ones(self.size, dtype=bool))

    def _compare_info_mask(self, info: Any) -> None:
        if not self._may_edit_infos or self.has_other_info_mask:
            return
        info = info[0] if isinstance(info, list | tuple) and info else info
        if isinstance(info, dict) and (mask := info.get("action_mask")) is not None:
            first = np.atleast_2d(mask)[0] != 0
            is_edited = not np.array_equal(first, self.chains[0].masks() != 0)
            self.has_other_info_mask = is_edited and not np.array_equal(first, self.masks()[0])

    @cached_property
    def _may_edit_infos(self) -> bool:
        return any(map(may_run_users_code, self.layers))

    def _show(self, given: Any, starts: np.ndarray) -> None:
        both = (given, stacked([given])) if self._is_single else (rows_of(given, 0), given)
        actions = self.n_actions, self.all_actions
        self.shown = ObservationBatch(*both, len(starts), starts, self.masks, *actions)

    def _send(self, actions: Any) -> Any:
        if self._is_single:
            return self._top.step(actions[0])
        rows = actions if isinstance(actions, np.ndarray) else stacked(actions)
        return self._top.step(repeated(rows, self.size))

    def _in_mode(self, mode: Mode, call: Callable[[], Any]) -> Any:
        for chain in self.chains:
            chain.mode = mode
        try:
            return call()
        finally:
            for chain in self.chains:
                chain.mode = Mode.PLAY

    @cached_property
    def _read_masks(self) -> Callable[[], Any]:
        if self._is_single:
            return next(x.action_masks for x in self.layers if hasattr(x, "action_masks"))
        if self._is_sb3:
            return lambda: self._top.env_method("action_masks", indices=range(len(self.chains)))
        for layer in self.layers:
            if isinstance(layer, VectorEnv) and hasattr(layer, "action_masks"):
                return lambda: layer.action_masks()[: len(self.chains)]
        return lambda: self._top.unwrapped.call("action_masks")[: len(self.chains)]


def _enumerated(space: gym.Space) -> np.ndarray | None:
    first: Any
    if isinstance(space, spaces.MultiDiscrete):
        sizes, first = space.nvec, space.start
    elif isinstance(space, spaces.MultiBinary):
        sizes, first = np.full(space.shape, 2), 0
    elif isinstance(space, spaces.Discrete):
        sizes, first = np.array(space.n), space.start
    else:
        return None
    if math.prod(np.ravel(sizes).tolist()) > _MOST_LISTED:
        return None
    return first + np.array([*np.ndindex(*np.ravel(sizes))]).reshape(-1, *sizes.shape)


class SystemAdapter(EnvAdapter):
    """For a system with no environment: raw counts, and actions as they are."""

    is_bare = True

    def __init__(self, dynamics: Dynamics) -> None:
        self.layers, self._chain_set, self.model = [], _ChainSet(dynamics, []), dynamics.model
        self._is_single, self.size, self.width = False, 1, 4096
        self.observation_space = self.action_space = None
        self.n_actions, self.all_actions = dynamics.n_actions, np.arange(dynamics.n_actions)
        self.passes_actions = True

    def masks(self) -> np.ndarray:
        return np.array([chain.masks() for chain in self.chains], dtype=bool)

    def _reset(self) -> None:
        counts = np.array([chain.counts() for chain in self.chains], dtype=np.float32)
        self._show(counts, np.ones(len(counts), dtype=bool))

    def _send(self, actions: Any) -> Any:
        pairs = zip(self.chains, np.asarray(actions).tolist(), strict=False)
        shown = np.array([chain.step(action)[0] for chain, action in pairs])
        return shown, None, np.zeros(len(shown), dtype=bool), None
