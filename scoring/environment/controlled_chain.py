"""The chains that replace an environment's own while a policy is scored.

The scorer can put them in any state, of any system with as many sites, and they record every tick
that the wrappers cause. They have no time limit, and a reset leaves them where they are.
"""

import copy
import math
from array import array
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from ...envs.base import requested_state, step_info
from ...envs.chain import Chain
from ...envs.dynamics import Dynamics
from ...mdp.actions import action_index
from ..run_loops import states_along

_MOST_FROZEN_STEPS = 10_000
_SALT = 7919


class Mode(Enum):
    """What a controlled chain does with an action."""

    PLAY = "It takes a step."
    FREEZE = "It stays put, so that a wrapper which steps during a reset cannot move it."
    INTERCEPT = "It raises `InterceptedActions`."


class InterceptedActions(BaseException):
    """Carries the actions that reached the environment back out, past any wrapper's `except`."""

    def __init__(self, actions: list[int]) -> None:
        self.actions = actions


class Move(NamedTuple):
    """The `ticks` spent in a `state` under one `action`, and whether the last held an event."""

    state: int
    action: int
    ticks: int
    has_event: bool


class ControlledChain(Chain):
    """A `Chain` with a generator of its own.

    Attributes:
        moves: What has happened since this list was last emptied.
        time: The ticks so far, in the system's unit of time.
    """

    is_reset, is_finished = True, False

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.mode, self.time = Mode.PLAY, 0.0
        self.moves: list[Move] = []
        self._n_visible = dynamics.model.n_states
        # The draw that gives an empty tick. With bursts that is the last event, and else no event.
        self._empty_draw = math.nextafter(1, 0) if dynamics.model.phases else math.inf
        self.seed(0)
        self.set_state(0)

    @property
    def visible_state(self) -> int:
        """The index of the state that a policy sees."""
        return self.state % self._n_visible

    def clone(self) -> "ControlledChain":
        """Another chain in the same state. Seed it before it plays."""
        other = copy.copy(self)
        other.moves, other.draws = [], []
        return other

    def seed(self, seed: int | Sequence[int]) -> None:
        """Start the draws again."""
        self.drawn_from, self.draws = np.random.default_rng(seed), []

    def start_run(self, seed: int, copy: int) -> None:
        """Seed one copy of a run, and empty it. NumPy pads a seed with zeros, so without the last
        number the first copy would draw the very numbers of a policy's `default_rng(seed)`.
        """
        self.seed([seed, copy, _SALT])
        self.set_state(0)
        super().reset(self.drawn_from, None)

    def set_state(self, state: int) -> None:
        """Move to a visible state. A hidden phase stays as it is."""
        self.state += state - self.state % self._n_visible
        self.event, self._frozen_steps = None, 0
        self._beyond_caps: tuple[np.ndarray, np.ndarray] | None = None
        while self.draws and self.draws[-1] == self._empty_draw:
            self.draws.pop()

    def set_counts(self, counts: np.ndarray, mask: np.ndarray) -> None:
        """Show a state that may lie beyond the caps. No tick can start from it."""
        self._beyond_caps, self._frozen_steps = (counts, mask), 0

    def suppress_events(self, ticks: int) -> None:
        """Make the next ticks empty, until the state is set again."""
        self.draws += [self._empty_draw] * ticks

    def counts(self) -> np.ndarray:
        return self._beyond_caps[0].copy() if self._beyond_caps else super().counts()

    def masks(self) -> np.ndarray:
        return self._beyond_caps[1].astype(np.int8) if self._beyond_caps else super().masks()

    def reset(self, rng: Any, options: Mapping[str, Any] | None) -> None:
        # A policy may reset a copy of its environment to a state, in order to look ahead.
        if self.mode is Mode.PLAY and requested_state(options) is not None:
            super().reset(self.drawn_from, options)

    def step(
        self, action: Any, rng: Any = None, hold: bool = False
    ) -> tuple[np.ndarray, float, dict[str, Any]]:
        dynamics, state = self.dynamics, self.state % self._n_visible
        chosen = action_index(action, dynamics.n_actions)
        if self.mode is Mode.PLAY:
            result = super().step(chosen, self.drawn_from, hold)
            has_event = self.state != state or bool(dynamics.model.phases)
            self.moves.append(Move(state, chosen, self.ticks, has_event))
            self.time += self.ticks / dynamics.model.tick_rate
            return result
        if self.mode is Mode.INTERCEPT:
            raise InterceptedActions([chosen])
        self._frozen_steps, self.ticks = self._frozen_steps + 1, 1
        if self._frozen_steps > _MOST_FROZEN_STEPS:
            raise ValueError(
                "a wrapper's reset() steps until the state changes; score without that wrapper"
            )
        info = step_info(self.masks(), dynamics.events[0], chosen)
        return self.counts().astype(np.float32), 0.0, info

    def run(self, act: Callable[[int], int], ticks: int, seed: int) -> np.ndarray:
        """Play a run under a function of the state, twice as fast as by `step`.

        Returns rows of (state, action, 1).
        """
        self.start_run(seed, 0)
        _, afterstates, _, thresholds, successors, n_actions, width = self.dynamics.flat
        log, state, n_visible = array("q"), self.state, self._n_visible
        for draw in self.drawn_from.random(ticks).data:
            action = act(state % n_visible)
            log.extend((state % n_visible, action, 1))
            first = afterstates[state * n_actions + action] * width
            if (place := bisect_right(thresholds, draw, first, first + width)) < first + width:
                state = successors[place]
        return np.frombuffer(log, dtype=np.int64).reshape(-1, 3)

    def replay(self, actions: np.ndarray, seed: int, copy: int) -> np.ndarray:
        """What `run` returns for a policy that takes these actions in turn."""
        self.start_run(seed, copy)
        draws = self.drawn_from.random(len(actions))
        states = states_along(self.dynamics, self.state, actions, draws) % self._n_visible
        return np.column_stack([states, actions, np.ones_like(states)])

    def total_regret(self) -> float:
        return 0.0


class ControlledVectorChain:
    """The methods of a `VectorChain`, on a list of chains. Any further copies repeat those."""

    ticks = 0

    def __init__(self, chains: list[ControlledChain], num_envs: int) -> None:
        self.dynamics, self._chains = chains[0].dynamics, chains
        self._rows = np.arange(num_envs) % len(chains)

    @property
    def afterstates(self) -> np.ndarray:
        return self._by_copy(chain.afterstate for chain in self._chains)

    def counts(self) -> np.ndarray:
        return self._by_copy(chain.counts() for chain in self._chains)

    def observations(self) -> np.ndarray:
        return self.counts().astype(np.float32)

    def masks(self) -> np.ndarray:
        return self._by_copy(chain.masks() for chain in self._chains)

    def reset(self, rng: Any, asked: np.ndarray, which: Any = ...) -> None:
        if self._chains[0].mode is Mode.PLAY:
            for chain, state in zip(self._chains, asked.tolist(), strict=False):
                chain.set_state(chain.visible_state if state < 0 else state)

    def step(self, actions: Any, rng: Any = None, hold: bool = False) -> tuple[np.ndarray, ...]:
        chosen = np.asarray(actions)[: len(self._chains)].tolist()
        if self._chains[0].mode is Mode.INTERCEPT:
            raise InterceptedActions([action_index(x, self.dynamics.n_actions) for x in chosen])
        results = []
        for chain, action in zip(self._chains, chosen, strict=True):
            _, reward, info = chain.step(action, hold=hold)
            results.append((reward * chain.ticks, chain.ticks, info["action_allowed"]))
        rewards, ticks, allowed = map(self._by_copy, zip(*results, strict=True))
        self.ticks = int(ticks.sum())
        return rewards, ticks, allowed

    def expired(self) -> None:
        return None

    def last_step_of(self, copy: int) -> tuple[str | None, int]:
        chain = self._chains[self._rows[copy]]
        return chain.event, chain.action

    def total_regret(self) -> np.ndarray:
        return np.zeros(len(self._rows))

    def _by_copy(self, values: Any) -> np.ndarray:
        return np.array([*values]).take(self._rows, axis=0)
