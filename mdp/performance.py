"""The paper's measures of a policy."""

from dataclasses import dataclass

import numpy as np

from .model import Model
from .systems import System, sites_of


@dataclass(frozen=True)
class Performance:
    """The long-run averages of a policy on a system.

    Attributes:
        objective: ωλR + C, the total cost per unit of time. Lower is better.
        response_time: R, the mean time from a request's arrival to its response.
        cost: C, which is μ times the mean number of servers that are ready or in setup.

    Examples:
        >>> import serveralloc as sa
        >>> sa.baselines.AlwaysOn().performance(sa.SingleSite(0.5, max_servers=1))
        Performance(objective=2.0, response_time=2.0, cost=1.0)
    """

    objective: float
    response_time: float
    cost: float


@dataclass(frozen=True)
class Capped(Performance):
    """Measures from a chain with a cap on requests, and the fraction of time at that cap."""

    cap_probability: float


def measures(system: System, requests: float, cost: float) -> tuple[float, float, float]:
    """The fields of a `Performance`, from the mean number of requests and C, by Little's law."""
    arrival_rate = sum(site.arrival_rate for site in sites_of(system))
    objective = system.delay_weight * requests + cost
    return float(objective), float(requests / arrival_rate), float(cost)


def measures_in(
    model: Model, afterstates: np.ndarray, time: np.ndarray
) -> tuple[float, float, float]:
    """The fields of a `Performance`, from the fraction of time in each of some afterstates."""
    requests, cost = time @ model.requests[afterstates], time @ model.server_cost[afterstates]
    return measures(model.system, requests, cost)
