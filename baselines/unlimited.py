"""Policies for unlimited servers (the paper's section IV-C)."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..engine.event_simulator import Engine
from ..mdp.actions import toward
from ..mdp.checks import count
from ..mdp.policy_interfaces import Controller, Rule, Timed
from ..mdp.systems import SingleSite, System
from . import formulas
from .base import SingleSiteBaseline, minimise


@dataclass(frozen=True)
class ServerPerRequest(SingleSiteBaseline, Timed):
    """Set up a new server for each request, and release it when that request is done.

    It is for a system with no limit on servers or setups (the paper's section IV-C).

    Examples:
        >>> import serveralloc as sa
        >>> system = sa.SingleSite(1, setup_time=2, max_servers=None)
        >>> sa.baselines.ServerPerRequest().performance(system).response_time  # Δ + 1 / μ
        3.0
    """

    servers_used = math.inf

    def check_playable(self, system: System) -> None:
        super().check_playable(system)
        if (limit := self.single_site(system).max_setups) is not None:
            raise self.misfit(f"it needs any number of setups at once, but max_setups={limit}")

    def controller(self, plant: Engine, system: System) -> Controller:
        pool = plant.pools[0]

        def control(event: str, site: int) -> None:
            if event == "arrival":
                pool.start_dedicated()
            elif event == "departure":
                pool.stop()

        return control

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return lam * (1 / mu + delta), lam * (1 + delta * mu)


@dataclass(frozen=True)
class Reactive(SingleSiteBaseline, Rule):
    """Keep a setup going for each waiting request, up to a limit, and keep no idle server.

    It is for a system with `max_servers=None` (the paper's section IV-C).

    Attributes:
        max_setups: The most setups that it runs at once.

    Raises:
        ValueError: `max_setups` is not a whole number of at least 1.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.baselines.Reactive(max_setups=2)
        >>> [sa.Action(policy([5, 0, a])).name for a in (0, 1, 2)]  # five requests wait
        ['IA', 'IA', 'NC']
    """

    max_setups: int

    servers_used = math.inf

    def __post_init__(self) -> None:
        count("max_setups", self.max_setups)

    @classmethod
    def best(cls, system: Any) -> Self:
        site = cls(1).single_site(system)
        # More requests than this all but never wait at once.
        enough = int(8 * math.sqrt(site.arrival_rate * site.setup_time)) + 20
        most = min(enough, site.max_setups or enough)
        (more,) = minimise(lambda k: cls(1 + k).performance(site).objective, [most - 1])
        return cls(1 + more)

    def check_playable(self, system: System) -> None:
        super().check_playable(system)
        limit = self.single_site(system).max_setups
        if limit is not None and limit < self.max_setups:
            raise self.misfit(f"it runs {self.max_setups} setups at once, but max_setups={limit}")

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        return toward(np.minimum(n, m + self.max_setups), m, a)

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.reactive(lam, mu, delta, self.max_setups)

    def state_probability(self, system: Any, i: int, k: int) -> float:
        """Compute the long-run probability of one state, from the paper's product form.

        Args:
            system: A system with unlimited servers, or an environment that plays one.
            i: The number of waiting requests.
            k: The number of requests in service.

        Returns:
            The probability.
        """
        site = self.single_site(system)
        self.check_playable(site)
        probabilities, beyond = formulas.reactive_waiting(
            site.arrival_rate, site.setup_time, self.max_setups
        )
        listed = min(count("i", i, least=0), len(probabilities) - 1)
        waiting = float(probabilities[listed]) * (beyond / (1 + beyond)) ** (i - listed)
        return waiting * _poisson(k, site.arrival_rate / site.service_rate)


@dataclass(frozen=True)
class Proactive(SingleSiteBaseline, Rule):
    """Keep one server more than there are requests, and set up one server at a time.

    It is for a system with `max_servers=None` (the paper's section IV-C).

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.baselines.Proactive()
        >>> [sa.Action(policy([2, m, 0])).name for m in (2, 3, 4)]  # with two requests
        ['IA', 'NC', 'D']
    """

    servers_used = math.inf

    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        return toward(np.minimum(n, m) + 1, m, a)

    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        return formulas.proactive(lam, mu, delta)

    def state_probability(self, system: Any, i: int, k: int) -> float:
        """Compute the long-run probability of one state, from the paper's product form.

        Args:
            system: A system with unlimited servers, or an environment that plays one.
            i: The number of requests, minus `k`.
            k: The number of ready servers, minus one.

        Returns:
            The probability of `k + 1` ready servers and `k + i` requests.
        """
        site = self.single_site(system)
        self.check_playable(site)
        r, gap, mean = formulas.proactive_terms(
            site.arrival_rate, site.service_rate, site.setup_time
        )
        return r ** count("i", i, least=0) * gap * _poisson(k, mean)


def _poisson(k: int, mean: float) -> float:
    return math.exp(count("k", k, least=0) * math.log(mean) - mean - math.lgamma(k + 1))
