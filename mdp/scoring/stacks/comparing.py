"""Whether two stacks of wrappers show a policy the same, and do the same with its actions."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...model import Model
from ...solver.caps import first_caps
from ...states import Caps
from ...systems import System, as_system
from .batches import same, stacked
from .layers import is_bypassed, kind_of, layers_of
from .rigs import BareRig, Rig, borrowed

__all__ = [
    "Conduct",
    "action_sampler",
    "conduct_of",
    "is_plain",
    "small_model",
    "warn_if_actions_change",
    "warn_if_copies_differ",
]

_STATES, _STEPS = 16, 3


class Conduct(NamedTuple):
    """A stack's observations and masks in some states, and the ticks that some actions caused."""

    observations: list[Any]
    masks: list[np.ndarray]
    actions: list[tuple[set[int], bool]]

    def matches(self, other: "Conduct") -> bool:
        """Whether a deterministic policy could not tell the two stacks apart."""
        return (
            all(map(same, self.observations, other.observations))
            and all(map(same, self.masks, other.masks))
            and self.actions == other.actions
        )


def conduct_of(rig: Rig) -> Conduct:
    """How a stack behaves in a fixed sample of states, under a fixed sample of actions."""
    conduct, sample = Conduct([], [], []), action_sampler(rig)
    for state in np.random.default_rng(0).integers(rig.model.n_states, size=_STATES).tolist():
        rig.show([state])
        (walk,) = rig.walks
        walk.seed(state)
        conduct.observations.append(stacked([rig.one]))
        conduct.masks.append(rig.masks())
        for _ in range(_STEPS):
            rig.step([sample()])
            acts_past_an_event = any(move.has_event for move in walk.moves[:-1])
            conduct.actions.append(({move.action for move in walk.moves}, acts_past_an_event))
    return conduct


def action_sampler(rig: Rig) -> Callable[[], Any]:
    """Gives seeded random actions of the outermost action space."""
    if rig.n_actions is None:
        space = copy.deepcopy(rig.action_space)
        space.seed(0)
        return space.sample
    rng, n_actions = np.random.default_rng(0), rig.n_actions
    return lambda: rig.first_action + rng.integers(n_actions)


def small_model(system: System) -> Model:
    """A few states of a system, to try wrappers in without solving it."""
    caps = first_caps(system)
    servers, setups = (tuple(min(cap, 3) for cap in x) for x in (caps.servers, caps.setups))
    return Model(system, Caps(min(caps.requests, 12), servers, setups))


def is_plain(source: Any) -> bool:
    """Whether this is a system, or an environment that shows raw counts and takes raw actions."""
    if isinstance(source, System):
        return True
    model = small_model(as_system(source))
    with borrowed(source, model) as rig:
        return conduct_of(rig).matches(conduct_of(BareRig(model)))


def warn_if_actions_change(source: Any) -> None:
    """A table or a baseline is scored on the system. Say so, if a rollout would differ."""
    if not kind_of(source):
        return
    *wrappers, base = layers_of(source)
    if hasattr(type(base), "_walks") and all(map(is_bypassed, wrappers)):
        return
    model, differs = small_model(as_system(source)), False
    with suppress(ValueError), borrowed(source, model) as rig:
        if rig.n_actions == model.n_actions:
            differs = conduct_of(rig).actions != conduct_of(BareRig(model)).actions
    if differs:
        warnings.warn(
            "this environment's wrappers change actions, and a table, an array or a baseline is "
            "scored on the system without them; to play it behind them, pass it as a function",
            stacklevel=4,
        )


def warn_if_copies_differ(rig: Rig) -> None:
    """Each copy of a container may have a normaliser of its own."""
    rig.show([min(1, rig.model.n_states - 1)])
    seen = rig.each_copy()
    if not all(same(observation, seen[0]) for observation in seen):
        warnings.warn(
            "the copies of this vector environment show one state differently, as they do when "
            "each has its own normaliser; this is the score in the first copy",
            stacklevel=6,
        )
