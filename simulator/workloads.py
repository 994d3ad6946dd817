"""Where the simulator's times come from: distributions, traces, and a bursty synthetic load.

The streams are plain objects rather than generators, so that a running simulation can be copied.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..logs import Trace
from ..mdp.systems import System, sites_of
from .engine import Arrival, Engine

__all__ = ["Distribution", "start_engine"]

Distribution = str | Callable[[np.random.Generator, int], np.ndarray] | Any
"""How a time varies: "exponential", "deterministic", "bursty", a frozen SciPy distribution, or a
function `(rng, size) -> array`. A name takes its mean from the system; the others keep their own.
"""

_BLOCK = 4096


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
) -> Engine:
    """An empty system, with `requests` arrivals to come, or those of a trace.

    Each source of chance has a generator of its own, and a request's service time is drawn with it.
    So from equal generators, all policies meet the same requests, and the same k-th setup time.
    """
    sites = sites_of(system)
    for_service, for_setup, for_policy, *for_sites = rng.spawn(3 + len(sites))
    works: _Stream = _Draws("service", service, 1 / system.service_rate, for_service)
    gaps: list[_Stream]
    if isinstance(arrivals, Trace):
        if len(sites) > 1:
            raise ValueError("a trace holds the arrivals of one site, and this system has two")
        if arrivals.facts and arrivals.facts.resolution and not np.diff(arrivals.times).all():
            warnings.warn(
                "The log's times are whole seconds or minutes, so its requests arrive in false "
                "bursts. Pass trace.spread(), as the commands do.",
                stacklevel=3,
            )
        if arrivals.sizes is not None:
            works = _Listed(arrivals.sizes / arrivals.sizes.mean() / system.service_rate)
        gaps, requests = (
            [_Listed(np.diff(arrivals.times, prepend=0, append=math.inf))],
            len(arrivals),
        )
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
    return Engine(system, _Arrivals(gaps, works, requests), setups, for_policy)


class _Stream:
    """Times, handed out one by one from blocks."""

    def __init__(self) -> None:
        self._ready = self._block()[::-1].tolist()

    def _block(self) -> np.ndarray:
        raise NotImplementedError

    def __call__(self) -> float:
        if not self._ready:
            self._ready = self._block()[::-1].tolist()
        return self._ready.pop()


class _Listed(_Stream):
    def __init__(self, values: np.ndarray) -> None:
        self._rest = values
        super().__init__()

    def _block(self) -> np.ndarray:
        block, self._rest = self._rest[:_BLOCK], self._rest[_BLOCK:]
        return block


class _Draws(_Stream):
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
            raise ValueError(f"{self._name} must give `size` times, finite and not negative")
        if self._name == "arrivals" and times.max() == 0:
            raise ValueError("the gaps between arrivals are all zero")
        return times


class _Arrivals:
    """The requests of all sites in order of time, and then None."""

    def __init__(self, gaps: list[_Stream], works: _Stream, requests: float) -> None:
        self._gaps, self._works, self._left = gaps, works, requests
        self._due = [stream() for stream in gaps]

    def __call__(self) -> Arrival | None:
        if self._left == 0:
            return None
        self._left -= 1
        due = self._due
        origin = int(due[-1] < due[0])
        time = due[origin]
        due[origin] += self._gaps[origin]()
        return time, origin, self._works()
