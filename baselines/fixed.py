"""Policies that keep a fixed number of servers."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..mdp.actions import Action, toward
from ..mdp.checks import count
from ..mdp.policy_interfaces import Rule
from ..mdp.systems import SingleSite, System, as_system, phases_of, sites_of, steady
from . import formulas
from .base import MOST_TERMS, SingleSiteBaseline, minimise


@dataclass(frozen=True)
class AlwaysOn(SingleSiteBaseline, Rule):
    """Start all `max_servers` servers, and never release one. This is the M/M/c queue.

    Examples:
        >>> import serveralloc as sa
        >>> system = sa.SingleSite(0.5, max_servers=1)
        >>> sa.baselines.AlwaysOn().performance(system).response_time  # 1 / (μ − λ)
        2.0
    """

    def check_playable(self, system: System) -> None:
        if self.single_site(system).max_servers is None:
            raise self.misfit("it would start unlimited servers; set max_servers, or use FixedPool")

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        # Once all are allocated, IA is not allowed and acts as NC.
        return np.full(len(n), Action.IA)

    def standing_servers(self, system: System) -> int:
        return self.single_site(system).max_servers or 0

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.mmc(lam, mu, count("max_servers", system.max_servers, most=MOST_TERMS))


@dataclass(frozen=True)
class FixedPool(SingleSiteBaseline, Rule):
    """Keep a fixed number of servers, as a service with no autoscaler does.

    Attributes:
        servers: The number of servers to keep.

    Raises:
        ValueError: `servers` is not a whole number from 1 to 10,000,000.

    Examples:
        >>> import serveralloc as sa
        >>> sa.baselines.FixedPool.best(sa.SingleSite(10, max_servers=None))
        FixedPool(servers=13)
    """

    servers: int

    in_paper = False

    def __post_init__(self) -> None:
        count("servers", self.servers, most=MOST_TERMS)

    @classmethod
    def best(cls, system: Any) -> Self:
        site = cls(1).single_site(system)
        load = site.arrival_rate / site.service_rate
        least = math.floor(load) + 1
        if phases_of(as_system(system)):
            return cls._best_from_above(as_system(system), least)
        spare = int(min(sites_of(site)[0].max_servers - least, 15 * math.sqrt(load) + 60))
        (extra,) = minimise(lambda k: cls(least + k).performance(site).objective, [spare])
        return cls(least + extra)

    @classmethod
    def _best_from_above(cls, system: System, least: int) -> Self:
        """Under bursts, a pool that barely carries the load has a queue too long to score."""
        best, mean_rate = cls(int(sites_of(system)[0].max_servers)), steady(system)
        objective = best.performance(system).objective
        while best.servers > least:
            fewer = cls(best.servers - 1)
            # Bursts only add to the wait, so the cheap formula can rule a pool out.
            if fewer.performance(mean_rate).objective >= objective:
                break
            if (found := fewer.performance(system).objective) >= objective:
                break
            best, objective = fewer, found
        return best

    def check_playable(self, system: System) -> None:
        site = self.single_site(system)
        if self.servers > sites_of(site)[0].max_servers:
            raise self.misfit(
                f"it keeps {self.servers} servers, more than max_servers={site.max_servers}"
            )
        if site.arrival_rate >= self.servers * site.service_rate:
            raise self.misfit(
                f"{self.servers} server(s) cannot carry the load of {site.arrival_rate:g} requests "
                f"per unit of time at service_rate={site.service_rate:g}"
            )

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        return toward(self.servers, m, a)

    def standing_servers(self, system: System) -> int:
        return self.servers

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.mmc(lam, mu, self.servers)
