"""The paper's measures of a policy."""

from dataclasses import dataclass

from .systems import System, sites_of

__all__ = ["Performance", "measures"]


@dataclass(frozen=True)
class Performance:
    """Long-run measures.

    Attributes:
        objective: ωλR + C. Lower is better.
        response_time: R, the mean time from a request's arrival to its response.
        cost: C, μ times the mean number of servers that are ready or in setup.
    """

    objective: float
    response_time: float
    cost: float


def measures(system: System, requests: float, cost: float) -> tuple[float, float, float]:
    """The fields of a `Performance`, from the mean number of requests and C, by Little's law."""
    arrival_rate = sum(site.arrival_rate for site in sites_of(system))
    objective = system.delay_weight * requests + cost
    return float(objective), float(requests / arrival_rate), float(cost)
