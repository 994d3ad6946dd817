"""State-oblivious routing (the paper's VII): a fixed split, with each site optimal alone."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..checks import positive
from ..performance import Performance, measures
from ..systems import SingleSite, TwoSite, as_system
from .caps import without_generous_limit
from .optimum import Solution, solved

_MOST_SPLITS = 10_000


@dataclass(frozen=True)
class Split(Performance):
    """A fixed split of site 1's arrivals between two sites, and its long-run averages.

    Attributes:
        objective: ωλR + C for both sites together. Lower is better.
        response_time: R, the mean response time of all requests, including any transfer time.
        cost: C, which is μ times the mean number of servers that are ready or in setup.
        remote_rate: The requests that site 1 sends to site 2 in one unit of time.

    Examples:
        >>> import serveralloc as sa
        >>> split = sa.baselines.AllToSite2().performance(sa.TwoSite((0.3, 0.3)))
        >>> split.remote_rate, round(split.objective, 3)
        (0.3, 3.7)
    """

    remote_rate: float


def solve_oblivious(system: Any, step: float = 0.01) -> Split:
    """Find the best routing between two sites that ignores their state.

    Site 1 sends each arrival to site 2 with a fixed probability. Each site then allocates its
    servers optimally for the load that it gets, with one setup at a time and no cap on requests.

    Args:
        system: A `TwoSite`, or an environment that plays one.
        step: The spacing of the rates to try sending to site 2, in requests per unit of time.
            Sending all of site 1's arrivals is tried too.

    Returns:
        The best rate to send, and its long-run averages.

    Raises:
        ValueError: The system has one site, `step` gives more than 10,000 rates, or none of the
            rates leaves both sites with a load that they can carry.

    Examples:
        >>> import serveralloc as sa
        >>> split = sa.solve_oblivious(sa.TwoSite((0.3, 0.3), transfer_time=1))
        >>> split.remote_rate, round(split.objective, 3)
        (0.23, 2.757)
    """
    sites = as_two_site(system, "solve_oblivious")
    local, step = sites.arrival_rates[0], positive("step", step)
    if local / step > _MOST_SPLITS:
        raise ValueError(
            f"step={step:g} cuts site 1's rate of {local:g} into more than {_MOST_SPLITS:,} "
            "splits; pass a larger step"
        )
    rates = [_tidy(k * step) for k in range(math.ceil(_tidy(local / step)))] + [local]
    best = None
    for bound, rate in sorted((_lower_bound(sites, rate), rate) for rate in rates):
        if bound == math.inf or (best and bound >= best.objective):
            break
        split = split_at(sites, rate)
        if best is None or split.objective < best.objective:
            best = split
    if best is None:
        raise ValueError(f"no multiple of step={step:g} leaves both sites stable; lower step")
    return best


def split_at(system: TwoSite, remote_rate: float) -> Split:
    """The measures of one split."""
    requests, cost = remote_rate * system.transfer_time, 0.0
    for load, solution in zip(
        _loads(system, remote_rate), site_solutions(system, remote_rate), strict=True
    ):
        if solution:
            requests += load * solution.response_time
            cost += solution.cost
    return Split(*measures(system, requests, cost), remote_rate)


def site_solutions(system: TwoSite, remote_rate: float) -> list[Solution | None]:
    """Each site's optimum under one split. A site with no load has none, and costs nothing."""
    solutions = []
    loads = _loads(system, remote_rate)
    for site, (load, servers) in enumerate(zip(loads, system.max_servers, strict=True), 1):
        if servers is not None and load >= servers * system.service_rate:
            raise ValueError(
                f"site {site} would get a rate of {load:g}, and its servers carry only "
                f"{servers * system.service_rate:g}"
            )
        shared = (system.service_rate, system.setup_time, system.delay_weight)
        solutions.append(_alone(SingleSite(load, *shared, servers, max_setups=1)) if load else None)
    return solutions


def as_two_site(source: Any, user: str) -> TwoSite:
    """Like `as_system`, for something that needs two sites."""
    system = as_system(source)
    if not isinstance(system, TwoSite):
        raise ValueError(f"{user} routes between two sites, and this system has one")
    return system


@lru_cache(maxsize=1024)
def _alone(system: SingleSite) -> Solution:
    # Past `solved`'s own cache, which holds whole models and would be flushed by a search.
    return solved.__wrapped__(without_generous_limit(system)).solution


def _tidy(rate: float) -> float:
    """Drop rounding noise, so that 1.7 − 0.7 is a full load of 1 and not just under it."""
    return float(f"{rate:.12g}")


def _loads(system: TwoSite, remote_rate: float) -> tuple[float, float]:
    first, second = system.arrival_rates
    return _tidy(first - remote_rate), _tidy(second + remote_rate)


def _lower_bound(system: TwoSite, remote_rate: float) -> float:
    """No site beats one server as fast as all of its own, paid for only while it works."""
    requests = remote_rate * system.transfer_time
    for load, servers in zip(_loads(system, remote_rate), system.max_servers, strict=True):
        spare = (servers or math.inf) * system.service_rate - load
        requests += max(load / spare, load / system.service_rate) if spare > 0 else math.inf
    return system.delay_weight * requests + sum(system.arrival_rates)
