"""The continuous-time event simulator: real requests, setups and timers, at one site or two.

The rules are compiled, in `kernels`. This class owns their arrays, and keeps them supplied.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import proxy

import numpy as np

from ..mdp.actions import PROVISIONING, Action, is_allowed
from ..mdp.policy_interfaces import Cluster
from ..mdp.systems import System, TwoSite, sites_of
from .bursty_traffic import PhaseTimeline
from .kernels import state_arrays
from .kernels.compiling import compiled
from .kernels.event_loops import one_event, one_order
from .kernels.state_arrays import BLOCK, ENTRY, ITEM, LISTS, NEEDS_REFILL, RUN, SITE, UNLIMITED
from .server_pool import ServerPool, field_index

State = tuple[int, ...]
Arrivals = tuple[np.ndarray, np.ndarray | int, np.ndarray]
"""Up to `BLOCK` requests: when they arrive, the sites that sent them, and their service times."""

# A periodic controller takes time in proportion to the simulated seconds, not the requests.
_MOST_TIMERS, _MOST_COMPILED_TIMERS = 5_000_000, 100_000_000
_MOST_SETUPS_AT_ONCE = 30_000_000
_EVENTS_BETWEEN_CHECKS = 2**16

_ACTIONS = tuple(Action)
_EVENTS_AND_SITES = [(name, site) for name in state_arrays.EVENT_NAMES for site in (0, 1)]
_NOW, _REMOTE, _ARRIVED, _SERVED, _TICKETS, _TIMER_AT, _TIMER_TICKET = (
    field_index(RUN, name)
    for name in ("now", "remote", "arrived", "served", "tickets", "timer_at", "timer_ticket")
)
_EVENTS, _PAUSE_AT, _SPARE_ITEMS, _ENTRIES = (
    field_index(RUN, name) for name in ("events", "pause_at", "spare_items", "entries")
)
_NEXT_ARRIVAL, _ARRIVALS_HELD, _NEXT_SETUP, _RESPONSES_HELD = (
    field_index(RUN, name)
    for name in ("next_arrival", "arrivals_held", "next_setup", "responses_held")
)


class BacklogError(ValueError):
    """More requests are waiting than a run may hold in memory."""


def check_timers(timers: float, most: float = _MOST_COMPILED_TIMERS) -> None:
    """Refuse a run that would spend its time on a policy's timer."""
    if timers > most:
        raise ValueError(
            f"the policy's timer would go off more than {most:,} times; "
            "run a shorter span of time, or give it a longer period"
        )


class Engine:
    """A running simulation. It has no cap on requests.

    Attributes:
        run: The clock and the counters, whose fields are in `kernels/state_arrays.py`.
        opening_load: For a warm start, the mean requests in service as the run begins.
        timeline: The phases, if the traffic has any.
        on_responses: Gets the response times since its last call, in order of departure.
        most_waiting: The backlog past which the run raises `BacklogError`.
    """

    on_responses: Callable[[np.ndarray], None] | None = None
    most_waiting: float = math.inf

    def __init__(
        self,
        system: System,
        arrivals: Callable[[], Arrivals],
        requests: float,
        setup_times: Callable[[], np.ndarray],
        rng: np.random.Generator,
        cluster: Cluster,
    ) -> None:
        self.rng, self.cluster = rng, cluster
        self.requests = int(min(requests, UNLIMITED))
        self.opening_load = 0.0
        self._arrivals, self._setup_times = arrivals, setup_times
        self.timeline: PhaseTimeline | None = None
        self.most_timers: float = _MOST_TIMERS

        limits = sites_of(system)
        self._runs, self._sites = np.zeros(1, RUN), np.zeros(len(limits), SITE)
        self._sites["index"] = range(len(limits))
        self._sites["max_servers"] = [min(site.max_servers, UNLIMITED) for site in limits]
        self._sites["max_setups"] = [min(site.max_setups, UNLIMITED) for site in limits]
        self._items, self._calendar = np.zeros(LISTS * len(limits), ITEM), np.zeros(0, ENTRY)
        self._items["before"] = self._items["after"] = range(len(self._items))
        self._attach()
        run = self.run
        run.requests, run.rescues, run.next_setup = self.requests, True, BLOCK
        run.concurrency, run.drains = cluster.concurrency, cluster.drain
        run.is_warming = cluster.warm_start
        run.transfer_time = system.transfer_time if isinstance(system, TwoSite) else 0.0
        run.timer_at = run.mark_at = math.inf
        self.refill()

    @property
    def now(self) -> float:
        return self._floats[_NOW]

    @property
    def remote(self) -> bool:
        """Whether the next arrival from site 1's clients goes to site 2."""
        return bool(self._integers[_REMOTE])

    @remote.setter
    def remote(self, value: bool) -> None:
        self._integers[_REMOTE] = 1 if value else 0

    @property
    def arrived(self) -> int:
        return self._integers[_ARRIVED]

    @property
    def is_finished(self) -> bool:
        """Whether every request has arrived and been served."""
        return self._integers[_SERVED] == self.requests

    def set_timer(self, delay: float | None) -> None:
        """Replace the controller's one timer. None switches it off."""
        integers, floats = self._integers, self._floats
        if delay is None:
            floats[_TIMER_AT] = math.inf
            return
        if not delay >= 0:
            raise ValueError(f"a timer's delay must be zero or more, not {delay!r}")
        integers[_TIMER_TICKET] = integers[_TICKETS] = integers[_TICKETS] + 1
        floats[_TIMER_AT] = floats[_NOW] + delay

    def advance(self) -> tuple[str, int]:
        """Move to the next event and carry it out. Returns its name and its site."""
        while (outcome := self._one_event()) >= 2 * NEEDS_REFILL:
            self.refill()
        return _EVENTS_AND_SITES[outcome]

    def run_with(self, control: Callable[[str, int], None], until: int) -> None:
        """Call `control` after each event, until that many have arrived or all are served."""
        integers, requests = self._integers, self.requests
        while integers[_ARRIVED] < until and integers[_SERVED] < requests:
            control(*self.advance())

    def run_compiled(self, loop: Callable[..., int], until: int, *arrays: np.ndarray) -> int:
        """Run a loop from `kernels/event_loops.py` to its end, refilling it whenever it asks."""
        self.most_timers = 2 * _MOST_COMPILED_TIMERS  # One to sample a metric, and one to decide.
        fast = compiled(loop, *self._arrays, until, *arrays)
        while (status := fast(*self._arrays, until, *arrays)) == NEEDS_REFILL:
            self.refill()
        return status

    def refill(self) -> None:
        """Give the compiled rules more random numbers and room, and enforce the run's limits."""
        # This runs every few thousand events, and NumPy's records are slow to read by attribute.
        run, integers = self._runs, self._integers
        events, arrived = integers[_EVENTS], integers[_ARRIVED]
        if events >= integers[_PAUSE_AT]:
            check_timers(events - 4 * arrived - self._sites["setups_begun"].sum(), self.most_timers)
            integers[_PAUSE_AT] = events + _EVENTS_BETWEEN_CHECKS
        if integers[_NEXT_ARRIVAL] == integers[_ARRIVALS_HELD] and arrived < self.requests:
            times, origins, works = self._arrivals()
            integers[_NEXT_ARRIVAL], integers[_ARRIVALS_HELD] = 0, len(times)
            for name, values in (("times", times), ("origins", origins), ("works", works)):
                run[name][0, : len(times)] = values
        if integers[_NEXT_SETUP] == BLOCK:
            run["setup_times"], integers[_NEXT_SETUP] = self._setup_times(), 0
        if self.on_responses:
            self.on_responses(run["responses"][0, : integers[_RESPONSES_HELD]].copy())
        integers[_RESPONSES_HELD] = 0
        if integers[_SPARE_ITEMS] < 2 or integers[_ENTRIES] + 2 >= len(self._calendar):
            self._grow()

    def _grow(self) -> None:
        run = self.run
        if self._sites["a"].sum() > _MOST_SETUPS_AT_ONCE:
            raise ValueError(
                f"the policy sets up more than {_MOST_SETUPS_AT_ONCE:,} servers at once; "
                "limit its replicas, or max_servers"
            )
        if self._sites["waiting"].sum() > self.most_waiting:
            raise BacklogError(
                f"the policy falls so far behind that over {self.most_waiting:,} requests wait"
            )
        if run.spare_items < 2:
            size = len(self._items)
            self._items = _doubled(self._items)
            added = self._items["after"][size:]
            added[:] = np.arange(size + 1, len(self._items) + 1)
            added[-1], run.spare_item = run.spare_item, size
            run.spare_items += len(added)
        if run.entries + 2 >= len(self._calendar):
            self._calendar = _doubled(self._calendar)
        self._bind()

    def _execute(self, site: int, order: int, count: int) -> None:
        while count := self._one_order(site, order, count):
            self.refill()

    def _attach(self) -> None:
        """Make the views of the arrays, which a copy cannot carry."""
        self.run: Any = self._runs[0]
        raw = self._runs.view(np.uint8).data
        self._integers, self._floats = raw.cast("q"), raw.cast("d")
        # With a cycle of references, a search would pile up finished runs between collections.
        execute = partial(Engine._execute, proxy(self))
        self.pools = [ServerPool(self._sites, i, execute) for i in range(len(self._sites))]
        self._bind()

    def _bind(self) -> None:
        self._arrays = self._runs, self._sites, self._items, self._calendar
        # Each is compiled when it is first called, since the compiled loops need neither.
        first_call = partial(Engine._first_call, proxy(self))
        self._one_event: Callable[[], int] = partial(first_call, "_one_event", one_event)
        self._one_order: Callable[..., int] = partial(first_call, "_one_order", one_order)

    def _first_call(self, name: str, function: Callable[..., int], *arguments: int) -> int:
        fast = partial(compiled(function, *self._arrays, *map(int, arguments)), *self._arrays)
        setattr(self, name, fast)
        return fast(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        views = ("run", "pools", "_integers", "_floats", "_arrays", "_one_event", "_one_order")
        return {name: value for name, value in vars(self).items() if name not in views}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # The arrays may come back read-only, or without their alignment.
        self._runs, stored, self._sites = (
            self._runs.astype(RUN),
            self._sites,
            np.zeros(len(self._sites), SITE),
        )
        # An earlier release stored fewer fields.
        for name in stored.dtype.names or ():
            self._sites[name] = stored[name]
        self._items, self._calendar = self._items.astype(ITEM), self._calendar.astype(ENTRY)
        self._attach()


def state_of(engine: Engine) -> State:
    """[n, m, a] for each site."""
    state: State = ()
    for pool in engine.pools:
        state += pool.counts()
    return state


def allowed_actions(engine: Engine) -> list[bool]:
    """Which provisioning actions the fleet allows now."""
    if len(engine.pools) == 1:
        pool = engine.pools[0]
        _, m, a = pool.counts()
        return [is_allowed(x, m, a, pool.max_servers, pool.max_setups) for x in _ACTIONS]
    return [is_provisioning_allowed(i, engine) for i in range(len(PROVISIONING[len(engine.pools)]))]


def is_provisioning_allowed(provisioning: int, engine: Engine) -> bool:
    """Whether every site may take its part of a provisioning action."""
    parts = PROVISIONING[len(engine.pools)][provisioning]
    for part, pool in zip(parts, engine.pools, strict=True):
        if not is_allowed(part, pool.m, pool.a, pool.max_servers, pool.max_setups):
            return False
    return True


def _doubled(array: np.ndarray) -> np.ndarray:
    larger = np.zeros(max(256, 2 * len(array)), array.dtype)
    larger.view(np.uint8)[: array.nbytes] = array.view(np.uint8)
    return larger
