"""The continuous-time event simulator: real requests, setups and timers, at one site or two."""

import math
from array import array
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any

import numpy as np

from ..mdp.systems import System, TwoSite, sites_of
from .pool import SitePool

__all__ = ["Arrival", "Engine"]

Arrival = tuple[float, int, float]
"""When a request arrives, the site whose clients sent it, and its service time."""

# A periodic controller takes time in proportion to the simulated seconds, not the requests.
_MOST_TIMERS = 5_000_000


class Engine:
    """A running simulation. It has no cap on requests. Controllers see it as a `Plant`.

    Attributes:
        responses: The response time of each request served so far, in order of departure.
        remote_requests: How many requests site 1 has sent to site 2.
        stranded: How many requests waited with no server when the arrivals ran out.
    """

    def __init__(
        self,
        system: System,
        arrivals: Callable[[], Arrival | None],
        setup_time: Callable[[], float],
        rng: np.random.Generator,
    ) -> None:
        self.now = 0.0
        self.remote = False
        self.rng = rng
        self.pools = [
            SitePool(i, site.max_servers, site.max_setups, self._schedule, setup_time)
            for i, site in enumerate(sites_of(system))
        ]
        self.responses = array("d")
        self.remote_requests = self.arrived = self.stranded = 0
        self._transfer_time = system.transfer_time if isinstance(system, TwoSite) else 0.0
        self._arrivals = arrivals
        self._next_arrival = arrivals()
        self._calendar: list[tuple[float, int, str, Any]] = []
        self._tickets = self._timers_set = 0
        self._timer: int | None = None

    @property
    def is_finished(self) -> bool:
        """Whether every request has arrived and been served."""
        return self._next_arrival is None and len(self.responses) == self.arrived

    def set_timer(self, delay: float | None) -> None:
        self._timer = None if delay is None else self._schedule(delay, "timer", None)
        self._timers_set += 1
        if self._timers_set > _MOST_TIMERS + 2 * self.arrived:
            raise ValueError(
                f"the policy's timer would go off more than {_MOST_TIMERS:,} times; "
                "run a shorter span of time, or give it a longer period"
            )

    def advance(self) -> tuple[str, int]:
        """Move to the next event and carry it out. Returns its name and its site."""
        arrival, pools = self._next_arrival, self.pools
        for pool in pools:
            if pool.waiting:
                if arrival is None and pool.m + pool.a == 0:
                    # No event could follow, so a server is started whatever the policy wants.
                    self.stranded += pool.n
                    pool.start()
                pool.dispatch()

        calendar, deadline = self._calendar, arrival[0] if arrival else math.inf
        while calendar and calendar[0][0] <= deadline:
            time, ticket, event, pool = heappop(calendar)
            if event == "departure" and ticket in pool.serving:
                self._pass_time(time)
                arrived, _, remote = pool.serving.pop(ticket)[0]
                pool.n -= 1
                self.responses.append(time - arrived + remote * self._transfer_time)
                return event, pool.index
            if event == "setup" and ticket in pool.setting_up:
                self._pass_time(time)
                pool.finish_setup(ticket)
                return event, pool.index
            if ticket == self._timer:
                self._pass_time(time)
                return event, 0

        assert arrival is not None, "advance() was called on a finished simulation"
        time, origin, work = arrival
        self._pass_time(time)
        remote = self.remote and origin == 0
        pool = pools[origin + remote]
        pool.n += 1
        pool.waiting.append([time, work, remote])
        self.arrived += 1
        self.remote_requests += remote
        self._next_arrival = self._arrivals()
        if self._next_arrival is None:
            for each in pools:
                each.is_draining = True
        return "arrival", pool.index

    def _pass_time(self, now: float) -> None:
        self.now = now
        for pool in self.pools:
            pool.pass_time(now)

    def _schedule(self, delay: float, event: str, pool: SitePool | None) -> int:
        self._tickets = ticket = self._tickets + 1
        heappush(self._calendar, (self.now + delay, ticket, event, pool))
        return ticket
