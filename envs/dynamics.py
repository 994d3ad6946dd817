"""The uniformised chain as lookup tables, which every Markov environment samples from."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ..mdp.model import EVENTS
from ..mdp.optimum import model_of
from ..mdp.systems import System, make_system

__all__ = ["NO_EVENT", "Dynamics", "Row", "chosen_system", "dynamics_of"]

NO_EVENT = "none"


class Row(NamedTuple):
    """One state in plain Python objects, which a single environment reads faster than arrays."""

    observation: np.ndarray
    mask: np.ndarray
    by_action: list[tuple[int, float, list[float], list[int]]]
    """The action that takes effect, its reward, and its `thresholds` and `successors`."""


class Dynamics:
    """One tick draws u from [0, 1). The number of thresholds at or below u is the event; past the
    last threshold nothing happens, and the state stays as it was before the action.

    Attributes:
        taken: states × actions; the action that takes effect.
        settings: states × actions; the model's setting under that action.
        rewards: by setting.
        thresholds: events × settings; the running sum of the events' probabilities.
        successors: settings × events; the state after each event.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.model = model = model_of(system)
        self.n_actions = model.n_actions
        self.events = (*EVENTS[model.space.sites], NO_EVENT)
        self.observations = model.space.states.astype(np.float32)
        self.masks = model.masks.astype(np.int8)
        self.taken = np.empty(self.masks.shape, dtype=np.int8)
        self.settings = np.empty(self.masks.shape, dtype=np.int32)
        for action in range(self.n_actions):
            resolved = model.resolve(np.arange(model.n_states), np.array(action))
            self.taken[:, action], self.settings[:, action] = resolved
        self.rewards = -model.cost
        self.thresholds = np.cumsum(model.rates.T / model.tick_rate, axis=0).copy(order="C")
        self.successors = model.targets
        self.rows: dict[int, Row] = {}

    def spaces(self) -> tuple[spaces.Box, spaces.Discrete]:
        """Fresh observation and action spaces."""
        high = self.observations.max(axis=0)
        return spaces.Box(np.zeros_like(high), high), spaces.Discrete(self.n_actions)

    def row(self, state: int) -> Row:
        """The row of a state, built on first use and kept in `rows`."""
        if state not in self.rows:
            settings = self.settings[state]
            by_action = zip(
                self.taken[state].tolist(),
                self.rewards[settings].tolist(),
                self.thresholds[:, settings].T.tolist(),
                ([*after, state] for after in self.successors[settings].tolist()),
                strict=True,
            )
            self.rows[state] = Row(self.observations[state], self.masks[state], list(by_action))
        return self.rows[state]

    def slots(self, states: np.ndarray, actions: Any) -> np.ndarray:
        """Flat indices into the states × actions tables, after checking a batch of actions."""
        actions = np.asarray(actions)
        if actions.shape != states.shape or actions.dtype.kind not in "iu":
            raise ValueError(
                f"expected {len(states)} whole-number actions, "
                f"not an array of {actions.dtype} with shape {actions.shape}"
            )
        actions = actions.astype(np.int64, copy=False)
        # Seen as unsigned, a negative action is a huge one.
        if actions.view(np.uint64).max() >= self.n_actions:
            raise ValueError(f"an action is a whole number from 0 to {self.n_actions - 1}")
        return states * self.n_actions + actions

    def advance(
        self, states: np.ndarray, settings: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next states and the events, for one uniform draw each."""
        passed = self.thresholds.take(settings, axis=1) <= draws
        events = np.add.reduce(passed.view(np.int8), axis=0, dtype=np.int8)
        width = len(self.thresholds)
        moved = self.successors.take(settings * width + events, mode="clip")
        # Arithmetic, because np.where is slow on a random condition.
        return moved + (states - moved) * passed[-1], events

    @cached_property
    def event_chance(self) -> np.ndarray:
        """By setting, the probability that a tick holds a real event."""
        return np.minimum(self.thresholds[-1], 1)

    def __reduce__(self) -> tuple[Any, tuple[System]]:
        # The tables never change, so copies share them and pickles carry the system alone.
        return dynamics_of, (self.system,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Dynamics":
        return self


@lru_cache(maxsize=4)
def dynamics_of(system: System) -> Dynamics:
    """The tables of a system, shared between its environments."""
    return Dynamics(system)


def chosen_system(kind: type[System], system: Any, keywords: dict[str, Any]) -> System:
    """The system that an environment was asked for, by `system=` or by keywords."""
    if system is None:
        return make_system(kind, keywords)
    if keywords:
        raise TypeError(
            f"pass either system= or keywords such as {next(iter(keywords))}=, not both"
        )
    if not isinstance(system, kind):
        raise TypeError(
            f"this environment takes a {kind.__name__}, not {type(system).__name__}; "
            "ServerAlloc-v0 is for a SingleSite and ServerAllocTwoSite-v0 for a TwoSite"
        )
    return system
