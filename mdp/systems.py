"""The systems, as frozen and validated parameter sets: the paper's two, and one with bursts."""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .checks import count, optional_count, positive, warn

# Products of a few parameters must stay far inside the range of a float.
_SMALLEST, _LARGEST = 1e-30, 1e30
_FEWEST_BURSTS = 30


@dataclass(frozen=True)
class SingleSite:
    """One queue, served by identical servers that take time to set up.

    Arrivals are Poisson, and service and setup times are exponential. A policy minimises ωλR + C,
    where R is the mean response time and C is μ times the mean number of servers and setups.

    Attributes:
        arrival_rate: λ, the requests that arrive in one unit of time.
        service_rate: μ, the requests that one busy server completes in one unit of time.
        setup_time: Δ, the mean time from asking for a server to having it.
        delay_weight: ω, the cost of keeping one request in the system for one unit of time.
        max_servers: The limit on ready servers plus setups. None is unlimited.
        max_setups: The limit on setups in progress at once. With None, only `max_servers` applies.
        max_requests: The model's cap on requests, at which it drops arrivals. With None, the solver
            chooses a cap too high to affect the optimum.

    Raises:
        ValueError: A parameter is out of range, or the servers cannot carry the load.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.solve(sa.SingleSite(arrival_rate=2, max_servers=None)).objective, 3)
        5.544
    """

    arrival_rate: float = 0.6
    service_rate: float = 1.0
    setup_time: float = 2.0
    delay_weight: float = 1.0
    max_servers: int | None = 2
    max_setups: int | None = None
    max_requests: int | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        _store(self, "arrival_rate", _parameter("arrival_rate", self.arrival_rate))
        for name in ("max_servers", "max_setups"):
            _store(self, name, optional_count(name, getattr(self, name)))
        _check_load("arrival_rate", self.arrival_rate, self.service_rate, self.max_servers)


@dataclass(frozen=True)
class TwoSite:
    """Two sites with a queue each, where site 1 may send its arrivals to site 2.

    Each site is like a `SingleSite` that sets up one server at a time.

    Attributes:
        arrival_rates: (λ₁, λ₂), the rates from each site's own clients. One of them may be zero.
        service_rate: μ, the requests that one busy server completes in one unit of time.
        setup_time: Δ, the mean time from asking for a server to having it.
        delay_weight: ω, the cost of keeping one request in the system for one unit of time.
        max_servers: The limit on ready servers plus setups at each site. None is unlimited.
        transfer_time: D_R, the time added to the response of a request that is sent to site 2.
        max_requests: The model's cap on requests at both sites together. None chooses one.

    Raises:
        ValueError: A parameter is out of range, or the servers cannot carry the load.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.solve(sa.TwoSite((0.3, 0.3), transfer_time=1)).objective, 3)
        2.493
    """

    arrival_rates: tuple[float, float] = (0.8, 0.04)
    service_rate: float = 1.0
    setup_time: float = 2.0
    delay_weight: float = 1.0
    max_servers: tuple[int | None, int | None] = (1, 1)
    transfer_time: float = 4.0
    max_requests: int | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        rates = _rates(self, "site")
        limits = _pair(self, "max_servers", "site")
        first, second = (optional_count("max_servers", x) for x in limits)
        _store(self, "arrival_rates", rates)
        _store(self, "max_servers", (first, second))
        _store(self, "transfer_time", _parameter("transfer_time", self.transfer_time, True))
        both = None if first is None or second is None else first + second
        _check_load("the sum of arrival_rates", sum(rates), self.service_rate, both)
        # Requests travel one way only, so site 2 must carry its own.
        _check_load("site 2's entry in arrival_rates", rates[1], self.service_rate, second)


@dataclass(frozen=True)
class BurstySite:
    """One site whose arrivals alternate between a calm phase and a burst.

    Unless `phase_visible` is set, a policy cannot see the phase, and so it gains from memory.

    Attributes:
        arrival_rates: λ in the calm phase and in a burst. One of them may be zero.
        phase_times: T, the mean lengths of a calm phase and of a burst. Lengths are exponential.
        service_rate: μ, the requests that one busy server completes in one unit of time.
        setup_time: Δ, the mean time from asking for a server to having it.
        delay_weight: ω, the cost of keeping one request in the system for one unit of time.
        max_servers: K, the limit on ready servers plus setups. A burst may overload them.
        phase_visible: Whether the observation ends with the phase: 0 for calm, 1 for a burst.
        max_requests: The model's cap on requests. None chooses one too high to affect the optimum.

    Raises:
        ValueError: A parameter is out of range, or the servers cannot carry the mean load.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.solve(sa.BurstySite(phase_visible=True)).objective, 2)
        3.3
    """

    arrival_rates: tuple[float, float] = (0.3, 2.8)
    phase_times: tuple[float, float] = (60, 20)
    service_rate: float = 1.0
    setup_time: float = 4.0
    delay_weight: float = 1.0
    max_servers: int = 4
    phase_visible: bool = False
    max_requests: int | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        _store(self, "arrival_rates", _rates(self, "phase"))
        times = _pair(self, "phase_times", "phase")
        _store(self, "phase_times", tuple(_parameter("phase_times", x) for x in times))
        if self.max_servers is None:
            raise ValueError("a BurstySite needs a finite max_servers, which sets its tick rate")
        _store(self, "max_servers", count("max_servers", self.max_servers))
        if not isinstance(self.phase_visible, bool | np.bool_):
            raise ValueError(f"phase_visible must be True or False, not {self.phase_visible!r}")
        _store(self, "phase_visible", bool(self.phase_visible))
        load = sites_of(self)[0].arrival_rate
        _check_load("the mean of arrival_rates", load, self.service_rate, self.max_servers)


System = SingleSite | TwoSite | BurstySite
KINDS: tuple[type[System], ...] = (SingleSite, TwoSite, BurstySite)
_Kind = TypeVar("_Kind", bound=System)


class ManySystems:
    """What an environment holds in place of a system, if it draws a new one at each reset."""


class Site(NamedTuple):
    """What differs between the sites of a system. A limit of infinity is no limit."""

    arrival_rate: float
    max_servers: float
    max_setups: float


def sites_of(system: System) -> tuple[Site, ...]:
    """The sites of any kind of system, each with its mean arrival rate."""
    if isinstance(system, BurstySite):
        mean = np.average(system.arrival_rates, weights=system.phase_times)
        return (Site(float(mean), system.max_servers, math.inf),)
    if isinstance(system, SingleSite):
        servers, setups = system.max_servers or math.inf, system.max_setups or math.inf
        return (Site(system.arrival_rate, servers, setups),)
    pairs = zip(system.arrival_rates, system.max_servers, strict=True)
    return tuple(Site(rate, servers or math.inf, 1) for rate, servers in pairs)


class Phases(NamedTuple):
    """The arrival rate and the mean length of each phase, and whether the phase is hidden."""

    arrival_rates: tuple[float, float]
    times: tuple[float, float]
    is_hidden: bool

    @property
    def shares(self) -> np.ndarray:
        """The long-run fraction of time in each phase."""
        return np.array(self.times) / sum(self.times)

    def warn_if_few_in(self, time: float) -> None:
        """A run that meets few bursts has a narrow interval around the wrong value."""
        if (bursts := time / sum(self.times)) < _FEWEST_BURSTS:
            warn(
                f"a run of this length meets about {bursts:.2g} bursts, so its estimate and its "
                f"interval may both be far off; make it long enough for {_FEWEST_BURSTS} or more"
            )


def phases_of(system: System) -> Phases | None:
    """The phases of a system's traffic, or None if its rates are constant."""
    if not isinstance(system, BurstySite):
        return None
    return Phases(system.arrival_rates, system.phase_times, not system.phase_visible)


def shows_phase(system: System) -> bool:
    """Whether an observation ends with the phase."""
    return isinstance(system, BurstySite) and system.phase_visible


def with_phase_visible(system: System) -> System:
    """The system with nothing hidden."""
    if not isinstance(system, BurstySite):
        return system
    return dataclasses.replace(system, phase_visible=True)


def steady(system: System) -> SingleSite | TwoSite:
    """The paper's system with the same mean rates."""
    if not isinstance(system, BurstySite):
        return system
    shared = system.service_rate, system.setup_time, system.delay_weight, system.max_servers
    return SingleSite(sites_of(system)[0].arrival_rate, *shared, max_requests=system.max_requests)


def kind_for(keywords: Mapping[str, Any]) -> type[System]:
    """The kind of system that some keywords describe."""
    if keywords.keys() & {"phase_times", "phase_visible"}:
        return BurstySite
    has_pair = np.size(keywords.get("max_servers", 0)) > 1
    has_two = has_pair or keywords.keys() & {"arrival_rates", "transfer_time"}
    return TwoSite if has_two else SingleSite


def make_system(kind: type[_Kind], keywords: Mapping[str, Any]) -> _Kind:
    """Build a system from keywords."""
    check_keywords(kind, keywords)
    return kind(**keywords)


def check_keywords(kind: type, keywords: Iterable[str]) -> None:
    """Raise a TypeError that names an unknown keyword, and its nearest match."""
    known = [field.name for field in dataclasses.fields(kind)]
    for name in keywords:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=1)
            hint = f"did you mean {near[0]!r}? " if near else ""
            # Python's own words, which libraries look for when they try a keyword of theirs.
            raise TypeError(
                f"{kind.__name__} got an unexpected keyword argument {name!r}; "
                f"{hint}it takes {', '.join(known)}"
            )


def system_from_dict(fields: Mapping[str, Any]) -> System:
    """Undo `dataclasses.asdict`, for any kind of system."""
    return make_system(kind_for(fields), fields)


def as_system(source: Any) -> System:
    """The system itself, or the one behind an environment or vector environment."""
    base = getattr(source, "unwrapped", None)
    # The private name, since anyone can put an attribute called `system` on a wrapper.
    system = getattr(base, "_system", source)
    if not isinstance(system, System) and hasattr(base, "get_attr"):
        system, *others = _systems_of_copies(base)
        if any(other != system for other in others):
            raise ValueError(
                "the copies of this vector environment have different systems; "
                "pass one of the copies, or a system"
            )
    if isinstance(system, ManySystems):
        raise ValueError(
            "this environment draws a new system at each reset. To score a policy on the test "
            'systems, call evaluate_suite(policy, env, "contextual"). To pin it to one system, '
            "pass scenario= or system=, as in "
            'gym.make("ServerAllocContextual-v0", scenario="context-3")'
        )
    if not isinstance(system, System):
        # An environment of the user's own may name its system.
        system = getattr(base, "system", None)
    if not isinstance(system, System):
        hint = ""
        if isinstance(source, str):
            hint = "; leaderboard.SCENARIOS has the scenarios by name"
        elif hasattr(source, "get_env_attr"):
            hint = (
                "; for Tianshou, pass one Gymnasium environment. If the policy was trained with "
                "VectorEnvNormObs, wrap that in TransformObservation(env, envs.obs_rms.norm, None)"
            )
        raise TypeError(
            "expected a SingleSite, a TwoSite, a BurstySite or one of their environments, "
            f"not {type(source).__name__}{hint}"
        )
    return system


def _systems_of_copies(vector: Any) -> Any:
    if getattr(vector, "closed", False) and not hasattr(vector, "envs"):
        raise ValueError("the environment's processes are closed; pass an open one")
    return vector.get_attr("_system")


def describe(system: System) -> str:
    """A short line in the paper's symbols."""
    sites = sites_of(system)
    rates = ", ".join(f"{site.arrival_rate:.4g}" for site in sites)
    if phases := phases_of(system):
        pairs = zip(phases.arrival_rates, phases.times, strict=True)
        rates = ", ".join(f"{rate:.4g} for {time:.4g}" for rate, time in pairs)
        rates += " (hidden)" if phases.is_hidden else " (visible)"
    servers = " + ".join(f"{site.max_servers:g}".replace("inf", "unlimited") for site in sites)
    text = (
        f"λ = {rates}; μ = {system.service_rate:.4g}; Δ = {system.setup_time:.4g}; "
        f"ω = {system.delay_weight:.4g}; servers: {servers}"
    )
    if isinstance(system, TwoSite):
        text += f"; D_R = {system.transfer_time:.4g}"
    elif isinstance(system, SingleSite) and system.max_setups is not None:
        text += f"; setups: {system.max_setups}"
    if system.max_requests is not None:
        text += f"; requests: {system.max_requests}"
    return text


def _store(system: System, name: str, value: object) -> None:
    object.__setattr__(system, name, value)


def _parameter(name: str, value: object, or_zero: bool = False) -> float:
    number = positive(name, value, or_zero=or_zero)
    if number and not _SMALLEST <= number <= _LARGEST:
        raise ValueError(
            f"{name} must lie between {_SMALLEST:g} and {_LARGEST:g}, not {number:g}; "
            "choose another unit of time"
        )
    return number


def _rates(system: System, each: str) -> tuple[float, ...]:
    pair = _pair(system, "arrival_rates", each)
    rates = tuple(_parameter("arrival_rates", x, True) for x in pair)
    if not any(rates):
        raise ValueError("one of arrival_rates may be zero, but not both")
    return rates


def _pair(system: System, name: str, each: str) -> tuple[Any, Any]:
    value = getattr(system, name)
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair, one for each {each}, not {value!r}") from None
    return first, second


def _check_shared(system: System) -> None:
    for name in ("service_rate", "setup_time", "delay_weight"):
        _store(system, name, _parameter(name, getattr(system, name)))
    _store(system, "max_requests", optional_count("max_requests", system.max_requests))


def _check_load(name: str, rate: float, service_rate: float, servers: int | None) -> None:
    if servers is not None and rate >= servers * service_rate:
        raise ValueError(
            f"{name} is {rate:g}, but max_servers × service_rate carries only "
            f"{servers} × {service_rate:g}, so the queue would grow without end; lower the load, "
            f"or raise service_rate, or raise max_servers to {math.floor(rate / service_rate) + 1}"
        )
