"""What all the environments share: their system, their chain, and their start."""

import dataclasses
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np

from ..mdp.checks import warn
from ..mdp.model import NO_EVENT
from ..mdp.scenarios import scenario_named
from ..mdp.states import StateSpace, layout_of
from ..mdp.systems import (
    KINDS,
    ManySystems,
    SingleSite,
    System,
    check_keywords,
    kind_for,
    make_system,
    system_from_dict,
)

_PARAMETERS = {field.name for kind in KINDS for field in dataclasses.fields(kind)}

ACCESS_HOOK: ContextVar[Callable[[Any, str], None] | None] = ContextVar("access", default=None)
"""Lets the scorer watch environments. If set, it is called with the environment and "read" when the
state is read, "reset" at a reset, and "context" when a reset asks for a context."""


class BaseEnv:
    """The base of all the environments. Its `_chain` holds the state, and takes the steps.

    While a policy is scored, another object with the same methods replaces the chain.
    """

    _system: System
    _chain: Any
    _chain_type: ClassVar[type]
    _kind: ClassVar[type[System] | None] = SingleSite

    @property
    def system(self) -> System:
        """The system that this environment plays. It is read-only."""
        return self._current_system()

    @system.setter
    def system(self, value: object) -> None:
        raise _read_only("system")

    @property
    def state(self) -> np.ndarray:
        """The current counts, like a raw observation. A vector environment has a row per copy."""
        self._report("read")
        return self._chain.counts()

    def action_masks(self) -> np.ndarray:
        """Tell which actions are allowed now. sb3-contrib's `MaskablePPO` calls this.

        Returns:
            A boolean for each action. A vector environment has a row for each copy.
        """
        self._report("read")
        return self._chain.masks().view(bool)

    def _chosen_system(self, system: Any, scenario: str | None, keywords: dict[str, Any]) -> Any:
        return chosen_system(self._kind, system, scenario, keywords)

    def _current_system(self) -> System:
        return self._system

    def _report(self, access: str) -> None:
        if hook := ACCESS_HOOK.get():
            hook(self, access)

    def _total_regret(self) -> Any:
        return self._chain.total_regret()

    def _apply(self, function: Callable[[Any], Any]) -> Any:
        """Lets a parent process run a function on an environment that lives in a worker."""
        return function(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_chain" not in state:
            # In pickles of release 0.1, the environment itself holds what its chain now does.
            chain: Any = object.__new__(self._chain_type)
            vars(chain).update({x[1:]: value for x, value in state.items() if x[0] == "_"})
            state["_chain"] = chain
        vars(self).update(state)


def _read_only(name: str) -> AttributeError:
    return AttributeError(
        f"an environment's {name} is read-only, since its dynamics are built from it; "
        f"make another environment, as with gym.make(id, {name}=...)"
    )


def _parameter(name: str) -> property:
    """A read-only parameter. Without it, `set_attr` would succeed and change nothing."""

    def read(env: BaseEnv) -> Any:
        return vars(env)[name] if name in vars(env) else getattr(env._current_system(), name)

    def write(env: BaseEnv, value: Any) -> None:
        # A subclass may keep a copy of its own, if it does so first or with the same value.
        system = getattr(env, "_system", None)
        if isinstance(system, ManySystems):
            raise AttributeError(
                f"an environment's {name} is read-only; to choose it for an episode, call "
                "reset(options={'context': ...})"
            )
        held = getattr(system, name, value)
        if not np.array_equal(held, value):
            raise _read_only(name)
        vars(env)[name] = value

    return property(read, write, doc=f"The `{name}` of the system, if it has one. It is read-only.")


for _name in _PARAMETERS:
    setattr(BaseEnv, _name, _parameter(_name))


def step_info(
    mask: np.ndarray, event: str = NO_EVENT, action: int = 0, action_allowed: bool = True
) -> dict[str, Any]:
    """The info of a single environment. The defaults are for `reset`, which has the same keys."""
    return {"action_mask": mask, "event": event, "action": action, "action_allowed": action_allowed}


def chosen_system(
    kind: type[System] | None, system: Any, scenario: str | None, keywords: dict[str, Any]
) -> System:
    """The system that an environment was asked for. A `kind` of None takes any kind."""
    if system is not None and (keywords or scenario is not None):
        other = next(iter(keywords), "scenario")
        # Libraries try keywords of their own, and drop those that are refused in these words.
        check_keywords(kind or SingleSite, keywords.keys() - _PARAMETERS)
        raise TypeError(f"pass either system= or keywords such as {other}=, not both")
    if isinstance(system, Mapping):
        # A spec that was stored as JSON holds the system as a dict.
        system = system_from_dict(system)
    if scenario is not None:
        system = scenario_named(scenario)
    if system is None:
        return make_system(kind or kind_for(keywords), keywords)
    if not isinstance(system, kind or System):
        hint = "; a name goes in scenario=" if isinstance(system, str) else ""
        raise TypeError(
            f"this environment takes a {kind.__name__ if kind else 'system'}, not "
            f"{type(system).__name__}{hint}; ServerAlloc-v0 is for a SingleSite, "
            "ServerAllocTwoSite-v0 for a TwoSite, and ServerAllocBursty-v0 for a BurstySite"
        )
    return make_system(type(system), dataclasses.asdict(system) | keywords) if keywords else system


def start_states(
    space: StateSpace, options: Mapping[str, Any] | None, copies: int = 1
) -> np.ndarray:
    """The index of the state in which each copy starts: that in `options`, or else -1."""
    state = requested_state(options)
    if state is None:
        return np.full(copies, -1)
    width = space.width
    try:
        rows = np.broadcast_to(np.asarray(state, dtype=float), (copies, width))
        is_valid = np.shape(state)[-1:] == (width,) and ((rows >= 0) & (rows == rows.round())).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        each = ", or one such row for each copy" if copies > 1 else ""
        raise ValueError(
            f"the option 'state' takes {width} counts, {layout_of(width)}{each}, not {state!r:.80}"
        )
    if not (inside := space.contains(rows)).all():
        raise ValueError(f"the state {rows[~inside][0].tolist()} lies beyond {space.caps}")
    return space.index(rows)


def requested_state(options: Mapping[str, Any] | None) -> Any:
    """The state that `reset` was asked for, or None. Other options draw a warning."""
    if unknown := [key for key in options or () if key not in ("state", "reset_mask")]:
        warn(f"reset() ignores the option {unknown[0]!r}; it takes 'state'")
    return (options or {}).get("state")
