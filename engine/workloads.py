"""Where the simulator's times come from: distributions, traces, and a bursty synthetic load.

The streams are plain objects rather than generators, so that a running simulation can be copied.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..logs import Trace
from ..logs.counts_trace import CountsTrace
from ..mdp.checks import warn
from ..mdp.policy_interfaces import Cluster
from ..mdp.systems import System, phases_of, sites_of
from .bursty_traffic import BurstyGaps, PhaseTimeline
from .event_simulator import Arrivals, Engine
from .kernels.state_arrays import BLOCK as _BLOCK

Distribution = str | Callable[[np.random.Generator, int], np.ndarray] | Any
"""How a time varies: "exponential", "deterministic", "bursty", a frozen SciPy distribution, or a
function `(rng, size) -> array`. A name takes its mean from the system; the others keep their own.
"""


def _bursty(rng: np.random.Generator, size: int) -> np.ndarray:
    """Bursts of 20 on average, at four times the mean rate, and a silence after each."""
    silences = rng.exponential(15, size) * (rng.random(size) < 1 / 20)
    return rng.exponential(1 / 4, size) + silences


_WITH_MEAN_ONE: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "exponential": lambda rng, size: rng.standard_exponential(size),
    "deterministic": lambda rng, size: np.ones(size),
    "bursty": _bursty,
}


def start_engine(
    system: System,
    rng: np.random.Generator,
    arrivals: Distribution | Trace,
    service: Distribution,
    setup: Distribution,
    requests: float = math.inf,
    cluster: Cluster | None = None,
) -> Engine:
    """An empty system, with `requests` arrivals to come, or those of a trace.

    Each source of chance has a generator of its own, and a request's service time is drawn with it.
    So from equal generators, all policies meet the same requests, and the same k-th setup time.
    """
    sites = sites_of(system)
    for_service, for_setup, for_policy, *for_sites = rng.spawn(3 + len(sites))
    works = _works(system, for_service, arrivals, service)
    gaps: list[Callable[[], np.ndarray]]
    timeline = None
    if phases := phases_of(system):
        if not (isinstance(arrivals, str) and arrivals == "exponential"):
            raise ValueError(
                "a BurstySite brings its own arrivals; to use a trace or another distribution of "
                "arrivals, pass a SingleSite"
            )
        for_phases, for_traffic = for_sites[0].spawn(2)
        timeline = PhaseTimeline(phases, for_phases)
        gaps = [BurstyGaps(timeline, for_traffic)]
    elif isinstance(arrivals, Trace):
        if len(sites) > 1:
            raise ValueError("a trace holds the arrivals of one site, and this system has two")
        warn_if_unspread(arrivals)
        is_held = not isinstance(arrivals, CountsTrace)
        gaps = [_Gaps(arrivals.times) if is_held else _ChunkGaps(arrivals)]
        requests = len(arrivals)
    else:
        sources = arrivals if isinstance(arrivals, tuple) else (arrivals,) * len(sites)
        if len(sources) != len(sites):
            raise ValueError("arrivals must be one distribution, or a tuple with one for each site")
        gaps = [
            _Draws("arrivals", source, 1 / site.arrival_rate, generator)
            if site.arrival_rate
            else _Listed(np.array([math.inf]))
            for source, site, generator in zip(sources, sites, for_sites, strict=True)
        ]
    setups = _Draws("setup", setup, system.setup_time, for_setup)
    engine = Engine(
        system, _Arrivals(gaps, works), requests, setups, for_policy, cluster or Cluster()
    )
    engine.timeline = timeline
    return engine


def requests_in_chunks(
    system: System, seed: int, trace: Trace, service: Distribution
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Arrival times and service times, as a replay with this seed draws them."""
    works = _works(system, np.random.default_rng(seed).spawn(1)[0], trace, service)
    chunks: Iterator[np.ndarray]
    if isinstance(trace, CountsTrace):
        chunks = map(trace.chunk, range(trace.n_chunks))
    else:
        chunks = (trace.times[i : i + 16 * _BLOCK] for i in range(0, len(trace), 16 * _BLOCK))
    drawn = np.empty(0)
    for times in chunks:
        drawn = np.concatenate([drawn, *(works() for _ in range(len(drawn), len(times), _BLOCK))])
        yield times, drawn[: len(times)]
        drawn = drawn[len(times) :]


def warn_if_unspread(trace: Trace) -> None:
    """Warn of a log in whole seconds or minutes that is about to be simulated as it is."""
    if trace.facts and trace.facts.resolution and not np.diff(trace.times).all():
        warn(
            "The log's times are whole seconds or minutes, so its requests arrive in false "
            "bursts. Pass trace.spread(), as the commands do."
        )


def _works(
    system: System, rng: np.random.Generator, arrivals: Distribution | Trace, service: Distribution
) -> "_TimeSource":
    drawn = _Draws("service", service, 1 / system.service_rate, rng)
    if isinstance(arrivals, Trace) and arrivals.sizes is not None:
        return _Listed(arrivals.sizes / arrivals.sizes.mean() / system.service_rate)
    return drawn


class _TimeSource:
    """Times, handed out in blocks. The first is made at once, so that a bad source fails early."""

    def __init__(self) -> None:
        self._first: np.ndarray | None = self._block()

    def _block(self) -> np.ndarray:
        """The next times. Gaps may come in any number; the others, `_BLOCK` at a time."""
        raise NotImplementedError

    def __call__(self) -> np.ndarray:
        first, self._first = self._first, None
        return self._block() if first is None else first


class _Listed(_TimeSource):
    def __init__(self, values: np.ndarray) -> None:
        self._rest = values
        super().__init__()

    def _block(self) -> np.ndarray:
        block, self._rest = self._rest[:_BLOCK], self._rest[_BLOCK:]
        return block


class _Gaps(_Listed):
    """The gaps between listed times."""

    _last = 0.0

    def _block(self) -> np.ndarray:
        times = super()._block()
        gaps = times - np.concatenate([[self._last], times[:-1]])
        self._last = times[-1]
        return gaps


class _ChunkGaps:
    """The gaps between the arrivals of a `CountsTrace`, a chunk at a time."""

    def __init__(self, trace: Any) -> None:
        self._trace, self._index, self._last = trace, 0, 0.0

    def __call__(self) -> np.ndarray:
        times = self._trace.chunk(self._index)
        gaps = np.diff(times, prepend=self._last)
        self._index, self._last = self._index + 1, times[-1]
        return gaps


class _Draws(_TimeSource):
    def __init__(self, name: str, source: Any, mean: float, rng: np.random.Generator) -> None:
        is_named = isinstance(source, str) and source in _WITH_MEAN_ONE
        if not (is_named or hasattr(source, "rvs") or callable(source)):
            raise ValueError(
                f"{name} must be {', '.join(map(repr, _WITH_MEAN_ONE))}, a frozen SciPy "
                f"distribution, or a function (rng, size) -> array, not {source!r:.60}"
            )
        self._name, self._source, self._mean, self._rng = name, source, mean, rng
        super().__init__()

    def _block(self) -> np.ndarray:
        source, rng = self._source, self._rng
        if isinstance(source, str):
            return self._mean * _WITH_MEAN_ONE[source](rng, _BLOCK)
        drawn = (
            source(rng, _BLOCK)
            if not hasattr(source, "rvs")
            else source.rvs(size=_BLOCK, random_state=rng)
        )
        times = np.asarray(drawn, dtype=float)
        if times.shape != (_BLOCK,) or not 0 <= times.min() <= times.max() < math.inf:
            raise ValueError(
                f"{self._name} must give an array of `size` times that are finite and not negative"
            )
        if self._name == "arrivals" and times.max() == 0:
            raise ValueError("the gaps between arrivals are all zero")
        return times


class _Arrivals:
    """The requests of all sites in order of time, a block at a time."""

    def __init__(self, gaps: list[Callable[[], np.ndarray]], works: _TimeSource) -> None:
        self._gaps, self._works = gaps, works
        self._clocks = [0.0] * len(gaps)
        self._times = [np.empty(0)] * len(gaps)
        self._ready_works = np.empty(0)

    def __call__(self) -> Arrivals:
        for site, stream in enumerate(self._gaps):
            while not len(self._times[site]):
                # Starting the sum from the clock rounds as adding the gaps one by one would.
                sums = np.concatenate([[self._clocks[site]], stream()]).cumsum()
                self._times[site], self._clocks[site] = sums[1:], sums[-1]
        if not len(self._ready_works):
            self._ready_works = self._works()
        times, origins = self._take(len(self._ready_works))
        works, self._ready_works = self._ready_works[: len(times)], self._ready_works[len(times) :]
        return times, origins, works

    def _take(self, most: int) -> tuple[np.ndarray, np.ndarray | int]:
        if len(self._times) == 1:
            times, self._times[0] = self._times[0][:most], self._times[0][most:]
            return times, 0
        first, second = self._times
        both = np.concatenate(self._times)
        order = np.argsort(both, kind="stable")
        # Once one site's times run out, its next one may come before the other's.
        ends = np.flatnonzero((order == len(first) - 1) | (order == len(both) - 1))
        order = order[: min(most, ends[0] + 1)]
        origins = order >= len(first)
        self._times = [first[len(order) - origins.sum() :], second[origins.sum() :]]
        return both[order], origins
