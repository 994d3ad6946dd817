"""Routing that ignores the state, with optimal allocation at each site (the paper's VII)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

from ..engine.event_simulator import Engine
from ..mdp.checks import positive
from ..mdp.policy_interfaces import Controller, Timed, order_for
from ..mdp.solver.oblivious import Split, as_two_site, site_solutions, solve_oblivious, split_at
from ..mdp.systems import System, TwoSite
from .base import Baseline


class _FixedSplit(Baseline, Timed):
    """Sends each of site 1's requests to site 2 with a fixed probability.

    Each site acts on its own events alone, which the two-site decision model cannot express.
    """

    @abstractmethod
    def rate_sent(self, system: TwoSite) -> float:
        """Compute how much of site 1's load this policy sends to site 2.

        Args:
            system: The two sites.

        Returns:
            The requests sent in one unit of time.

        Raises:
            ValueError: The policy does not fit the system.
        """

    def check_playable(self, system: System) -> None:
        self.performance(system)

    def performance(self, system: Any) -> Split:
        sites = as_two_site(system, type(self).__name__)
        rate = self.rate_sent(sites)
        try:
            return split_at(sites, rate)
        except ValueError as error:
            raise self.misfit(str(error)) from None

    def controller(self, plant: Engine, system: System) -> Controller:
        sites = as_two_site(system, type(self).__name__)
        rate = self.rate_sent(sites)
        tables = [x and cache(x.policy.__call__) for x in site_solutions(sites, rate)]

        def control(event: str, site: int) -> None:
            if event in ("start", "arrival"):
                plant.remote = plant.rng.random() * sites.arrival_rates[0] < rate
            for i in (0, 1) if event == "start" else (site,):
                if table := tables[i]:
                    pool = plant.pools[i]
                    order_for(table((pool.n, pool.m, pool.a)), pool)()

        return control


@dataclass(frozen=True)
class AllLocal(_FixedSplit):
    """For a `TwoSite`: serve every request at the site where it arrives.

    Each site allocates its servers optimally for its own load.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.baselines.AllLocal().performance(sa.TwoSite()).objective, 3)
        5.233
    """

    def rate_sent(self, system: TwoSite) -> float:
        return 0.0


@dataclass(frozen=True)
class AllToSite2(_FixedSplit):
    """For a `TwoSite`: serve every request at site 2.

    That site allocates its servers optimally for the whole load.

    Examples:
        >>> import serveralloc as sa
        >>> sa.baselines.AllToSite2().performance(sa.TwoSite((0.8, 0.04))).remote_rate
        0.8
    """

    def rate_sent(self, system: TwoSite) -> float:
        return system.arrival_rates[0]


@dataclass(frozen=True)
class Balanced(_FixedSplit):
    """For a `TwoSite`: route at random, so that both sites get the same load per server.

    The load is divided in proportion to `max_servers`, and each site allocates its servers
    optimally for its part. Requests travel only to site 2, so that must not be the busier site.

    Examples:
        >>> import serveralloc as sa
        >>> round(sa.baselines.Balanced().performance(sa.TwoSite((0.8, 0.04))).remote_rate, 2)
        0.38
    """

    def rate_sent(self, system: TwoSite) -> float:
        (first, second), (here, there) = system.arrival_rates, system.max_servers
        if (here is None) != (there is None):
            raise self.misfit(
                "it splits the load in proportion to max_servers, but only one site has a limit"
            )
        here, there = here or 1, there or 1
        rate = (first * there - second * here) / (here + there)
        if rate < -1e-12 * first:
            raise self.misfit("site 2 is the busier one, and requests travel only to site 2")
        return max(rate, 0.0)


@dataclass(frozen=True)
class Oblivious(_FixedSplit):
    """For a `TwoSite`: send a fixed, randomly chosen part of site 1's requests to site 2.

    Each site allocates its servers optimally for the load that it gets. `best` finds the rate with
    `solve_oblivious`.

    Attributes:
        remote_rate: The requests to send in one unit of time. It is a rate, and not a fraction.

    Raises:
        ValueError: `remote_rate` is negative.

    Examples:
        >>> import serveralloc as sa
        >>> sa.baselines.Oblivious.best(sa.TwoSite((0.3, 0.3), transfer_time=1))
        Oblivious(remote_rate=0.23)
    """

    remote_rate: float

    def __post_init__(self) -> None:
        positive("remote_rate", self.remote_rate, or_zero=True)

    @classmethod
    def best(cls, system: Any) -> Self:
        sites = as_two_site(system, cls.__name__)
        # The paper's step is for μ near 1, so it follows the unit of time.
        step = 0.01 * 10 ** round(math.log10(sites.service_rate))
        return cls(solve_oblivious(sites, step).remote_rate)

    def rate_sent(self, system: TwoSite) -> float:
        if self.remote_rate > system.arrival_rates[0]:
            raise self.misfit(f"remote_rate is above site 1's rate of {system.arrival_rates[0]:g}")
        return self.remote_rate
