"""The contexts of `ServerAllocContextual-v0`: which are drawn, and how one is shown.

A context is the array [λ, Δ, ω]. Where there are many copies, it has a row for each.
"""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..mdp.checks import positive
from ..mdp.scenarios import CONTEXT_RANGES, MIDDLE_CONTEXT
from ..mdp.solver.caps import first_caps
from ..mdp.states import Caps
from ..mdp.systems import ManySystems, SingleSite, System, describe
from .base import chosen_system

MOST_SHOWN = 10.0
"""The bound on a scaled parameter. It is over 400,000 times the middle of a range, either way."""

_NAMES = tuple(CONTEXT_RANGES)
_LOG_LOW, _LOG_HIGH = np.log([*CONTEXT_RANGES.values()]).T
_CENTRE, _RADIUS = (_LOG_HIGH + _LOG_LOW) / 2, (_LOG_HIGH - _LOG_LOW) / 2
# The shared cap on requests, over the largest that the solver would start from.
_CAP_MARGIN = 2


class Context(NamedTuple):
    """Some parameters, and what follows from them.

    Attributes:
        values: [λ, Δ, ω].
        shown: Their logarithms, scaled so that the default ranges span −1 to 1. No argument of an
            environment changes that scale, so a policy reads one context alike in all of them.
        cost_unit: λ(1 + ω) + 0.5, which is near the cost of a sensible policy.
    """

    values: np.ndarray
    shown: np.ndarray
    cost_unit: Any

    @staticmethod
    def of(values: np.ndarray, service_rate: float) -> "Context":
        """With μ ≠ 1, the context shown is that of the same system in units of 1 / μ."""
        scaled = values
        if service_rate != 1:
            scaled = values * [1 / service_rate, service_rate, 1 / service_rate]
        shown = ((np.log(scaled) - _CENTRE) / _RADIUS).astype(np.float32)
        load, _, weight = scaled.T if values.ndim > 1 else scaled.tolist()
        return Context(values, shown, service_rate * (load * (1 + weight) + 0.5))


@lru_cache(maxsize=64)
def context_of(system: System) -> Context:
    """The context of one system, or a ValueError if it has none."""
    if not isinstance(system, SingleSite):
        raise ValueError(
            f"the contextual environment plays a SingleSite, and not a {type(system).__name__}"
        )
    context = Context.of(np.array([getattr(system, name) for name in _NAMES]), system.service_rate)
    if np.abs(context.shown).max() > MOST_SHOWN:
        raise ValueError(
            f"the system ({describe(system)}) is too far from the default ranges: its context "
            "would lie outside the observation space"
        )
    return context


@dataclass(frozen=True)
class ContextDistribution(ManySystems):
    """What each reset draws from.

    Attributes:
        template: A system with everything that the contexts share.
        ranges: The bounds on λ, Δ and ω, each drawn uniformly in its logarithm.
        listed: If there are any, one of these systems is drawn instead.
    """

    template: SingleSite = MIDDLE_CONTEXT
    ranges: tuple[tuple[float, float], ...] = tuple(CONTEXT_RANGES.values())
    listed: tuple[SingleSite, ...] = ()

    def draw(self, rng: np.random.Generator, *copies: int) -> np.ndarray:
        """One context, or a row for each of some copies."""
        if self.listed:
            return self._extremes[rng.integers(len(self.listed), size=copies or None)]
        low, ratio = self._low_and_ratio
        return low * ratio ** rng.random((*copies, len(_NAMES)))

    def system_in(self, values: Iterable[float]) -> SingleSite:
        """The system of one context."""
        changes: dict[str, Any] = dict(zip(_NAMES, values, strict=True))
        return replace(self.template, **changes)

    def arguments(self) -> dict[str, Any]:
        """The keywords of an environment that draws from this, as plain data."""
        if self.listed:
            return {"contexts": [asdict(system) for system in self.listed]}
        return {} if self == _DEFAULT else {"ranges": dict(zip(_NAMES, self.ranges, strict=True))}

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The least and the greatest λ, Δ and ω that can be drawn."""
        return [(min(values), max(values)) for values in self._extremes.T.tolist()]

    @cached_property
    def caps(self) -> Caps:
        """Caps for all the contexts, high enough that dropping work at the cap never pays."""
        each = [first_caps(self.system_in(values)) for values in self._extremes]
        requests = self.template.max_requests or _CAP_MARGIN * max(x.requests for x in each)
        if self.template.max_requests is None and self != _DEFAULT:
            requests = max(requests, _DEFAULT.caps.requests)
        return Caps(requests, max(x.servers for x in each), max(x.setups for x in each))

    def requested(self, context: Any, copies: int | None = None) -> np.ndarray:
        """The option `context` of a reset, checked: one context, or one for each of some copies."""
        is_list = isinstance(context, list | tuple | np.ndarray) and np.iterable(context)
        if copies is None or not is_list or all(map(_is_number, context)):
            return self._values_of(context)
        if len(context) != copies:
            raise ValueError(f"a list of contexts needs {copies} of them, not {len(context)}")
        return np.array([self._values_of(each) for each in context])

    def _values_of(self, context: Any) -> np.ndarray:
        system = _as_context(context, self.template)
        _check_shared(system, self.template)
        needed, caps = first_caps(system), self.caps
        if needed.requests > caps.requests or needed.servers > caps.servers:
            raise ValueError(
                f"the context ({describe(system)}) needs {needed}, but this environment has only "
                f"{caps}, so dropping work at the cap could pay; make the environment with "
                "ranges= or contexts= that include this context"
            )
        return context_of(system).values

    @cached_property
    def _low_and_ratio(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.transpose(self.ranges)
        return low, high / low

    @cached_property
    def _extremes(self) -> np.ndarray:
        """The listed contexts, or the corners of the ranges. Each is checked as a system."""
        systems = self.listed or map(self.system_in, product(*self.ranges))
        return np.array([context_of(system).values for system in systems])


_DEFAULT = ContextDistribution()


def distribution_for(ranges: Any, contexts: Any) -> ContextDistribution:
    """From an environment's arguments, of which at most one is given."""
    if contexts is not None:
        is_list = isinstance(contexts, Iterable) and not isinstance(contexts, str | Mapping)
        listed = tuple(_as_context(x, MIDDLE_CONTEXT) for x in contexts) if is_list else ()
        if not listed:
            raise ValueError(f"contexts must be a list of systems, not {contexts!r:.80}")
        for system in listed:
            _check_shared(system, listed[0])
        return ContextDistribution(listed[0], listed=listed)
    if ranges is None:
        return _DEFAULT
    if not isinstance(ranges, Mapping):
        raise ValueError(
            f"ranges must be a dict such as {{'arrival_rate': (1, 2)}}, not {ranges!r:.80}"
        )
    for name in ranges.keys() - set(_NAMES):
        near = difflib.get_close_matches(str(name), _NAMES, n=1)
        hint = f"did you mean {near[0]!r}? " if near else ""
        raise ValueError(f"ranges has no {name!r}; {hint}it takes {', '.join(_NAMES)}")
    bounds = (_checked_range(name, x) for name, x in {**CONTEXT_RANGES, **ranges}.items())
    return ContextDistribution(ranges=tuple(bounds))


def _checked_range(name: str, bounds: Any) -> tuple[float, float]:
    if not np.iterable(bounds) or isinstance(bounds, str) or len(pair := tuple(bounds)) != 2:
        raise ValueError(f"the range of {name} must be a pair (low, high), not {bounds!r:.60}")
    low, high = (positive(f"a bound on {name}", x) for x in pair)
    if low > high:
        raise ValueError(f"the range of {name} must have its lower bound first, not {bounds!r}")
    return low, high


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)


def _as_context(given: Any, template: SingleSite) -> SingleSite:
    """A system, a scenario's name, [λ, Δ, ω], or a dict that has those three by name."""
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) == 3:
        given = dict(zip(_NAMES, given, strict=True))
    system: Any = given
    if isinstance(given, str):
        system = chosen_system(None, None, given, {})
    elif isinstance(given, Mapping) and given.keys() >= set(_NAMES):
        system = chosen_system(SingleSite, None, None, vars(template) | dict(given))
    if not isinstance(system, SingleSite):
        raise ValueError(
            "a context is a SingleSite, the name of such a scenario, or a list or dict of "
            f"{', '.join(_NAMES)}, not {given!r:.80}"
        )
    return system


def _check_shared(system: SingleSite, template: SingleSite) -> None:
    for name, value in vars(template).items():
        if name not in _NAMES and getattr(system, name) != value:
            raise ValueError(
                f"contexts differ only in {', '.join(_NAMES)}, but one has "
                f"{name}={getattr(system, name)} where the others have {value}"
            )
