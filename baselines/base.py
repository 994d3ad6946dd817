"""What the single-site baselines share: fitting a system, naming, and searching parameters."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, ClassVar, Self

from ..mdp.performance import Performance, measures
from ..mdp.policy_interfaces import Policy, Rule
from ..mdp.systems import SingleSite, System, as_system, phases_of, sites_of, steady
from ..scoring import rule_performance

MOST_TERMS = 10**7
"""The largest threshold or number of servers: the closed forms sum that many terms."""


class Baseline(Policy):
    """A named policy. Each subclass is a frozen dataclass of its parameters.

    Attributes:
        in_paper: Whether the paper defines this policy.
    """

    in_paper: ClassVar[bool] = True

    @classmethod
    def best(cls, system: Any) -> Self:
        """Choose the parameters that give a system its lowest objective.

        The choice is exact for `Batching` and the timers, if the arrival rate is constant. Other
        parameters are found by a search on a geometric grid, and then near its best point. An
        autoscaler keeps its defaults; use `tune` to choose its settings.

        Args:
            system: A system, or an environment that plays one.

        Returns:
            The policy with those parameters.

        Raises:
            ValueError: The policy does not fit the system.
        """
        policy = cls()
        policy.check_playable(as_system(system))
        return policy

    def is_in_paper_for(self, system: System) -> bool:
        """Tell whether the paper defines this policy for a system's number of servers.

        Args:
            system: The system.

        Returns:
            True if it does.
        """
        return self.in_paper

    def __str__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {
            x.name: getattr(self, x.name) for x in fields if getattr(self, x.name) != x.default
        }
        listed = ", ".join(f"{name}={_short(value)}" for name, value in values.items())
        return type(self).__name__ + (f"({listed})" if listed else "")

    def misfit(self, reason: str) -> ValueError:
        """Make the error for a system that this policy does not fit.

        Args:
            reason: Why it does not fit.

        Returns:
            An error that names the policy and the reason, for the caller to raise.
        """
        return ValueError(f"{type(self).__name__} does not fit this system: {reason}")

    def single_site(self, source: Any) -> SingleSite:
        """Get the one-site system that this policy's formulas apply to.

        Args:
            source: A system, or an environment that plays one.

        Returns:
            The system itself or, for a `BurstySite`, a `SingleSite` with its mean arrival rate.

        Raises:
            ValueError: The system has two sites.
        """
        system = steady(as_system(source))
        if not isinstance(system, SingleSite):
            raise self.misfit("it runs one site, and the system has two")
        return system


class SingleSiteBaseline(Baseline):
    """A policy for one site, with exact measures."""

    servers_used: ClassVar[float | None] = None
    """The servers that the policy is defined for, or None for any number."""

    def check_playable(self, system: System) -> None:
        site, used = self.single_site(system), self.servers_used
        if used and sites_of(site)[0].max_servers < used:
            raise self._wrong_servers(site)
        if used and site.arrival_rate >= used * site.service_rate:
            raise self.misfit(
                f"it uses {used} server(s), too few for arrival_rate={site.arrival_rate:g}"
            )

    def performance(self, system: Any) -> Performance:
        site = self.single_site(system)
        self.check_playable(as_system(system))
        if self.servers_used not in (None, sites_of(site)[0].max_servers):
            raise self._wrong_servers(site)
        if phases_of(as_system(system)):
            return self.under_bursts(as_system(system))
        lam, mu, delta = site.arrival_rate, site.service_rate, site.setup_time
        return Performance(*measures(site, *self.closed_form(lam, mu, delta, site)))

    def under_bursts(self, system: System) -> Performance:
        """Score the policy on a `BurstySite`, by its Markov chain. `performance` calls this.

        Args:
            system: The system.

        Returns:
            The exact long-run averages.

        Raises:
            ValueError: The policy needs a timer or memory, so only `simulate` can score it.
        """
        if not isinstance(self, Rule):
            raise self.misfit("under bursts it has no exact score; simulate() gives an estimate")
        return rule_performance(self, system)

    @abstractmethod
    def closed_form(
        self, lam: float, mu: float, delta: float, system: SingleSite
    ) -> tuple[float, float]:
        """Evaluate the policy's formula. `performance` calls this, after checking the system.

        Args:
            lam: λ, the arrival rate.
            mu: μ, the service rate.
            delta: Δ, the mean setup time.
            system: The system, for its limits on servers and setups.

        Returns:
            The mean number of requests in the system, and the cost C of the servers.
        """

    def _wrong_servers(self, system: SingleSite) -> ValueError:
        wanted = str(self.servers_used).replace("inf", "None (unlimited)")
        return self.misfit(f"it is a policy for max_servers={wanted}, not {system.max_servers}")


def minimise(objective: Callable[..., float], limits: Iterable[int]) -> tuple[int, ...]:
    """The best whole numbers from zero to each limit: a geometric grid, then a pattern search."""
    limits = tuple(limits)
    known: dict[tuple[int, ...], float] = {}

    def pick(points: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
        inside = [p for p in points if all(0 <= x <= top for x, top in zip(p, limits, strict=True))]
        known.update({point: objective(*point) for point in inside if point not in known})
        # On a plateau, prefer small parameters.
        least = min(known[point] for point in inside) * (1 + 1e-13)
        return min((point for point in inside if known[point] <= least), key=sum)

    grids = [sorted({0, top} | {min(top, int(1.6**k)) for k in range(36)}) for top in limits]
    best = pick(product(*grids))
    step = max(1, max(best) // 2)
    visited = {best}
    while step:
        found = pick(product(*((x - step, x, x + step) for x in best)))
        if found in visited:
            step //= 2
        best = found
        visited.add(found)
    return best


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
