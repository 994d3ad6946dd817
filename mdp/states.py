"""The states inside a set of caps, and their numbering.

A state is a *fleet*, the (m, a) of each site, and a *queue*, the n of each site. Its index is
`fleet * n_queues + queue`, so the empty system is state 0 and an array over states reshapes to a
fleets × queues grid. A visible phase counts as part of the fleet, with all calm fleets first.
Stored policy tables rely on this order.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .systems import System, shows_phase

MAX_STATES = 4_000_000
# One steady site that can set up many servers at once takes far less memory for each state.
_MAX_POOL_STATES, POOL_SETUPS = 30_000_000, 32


@dataclass(frozen=True)
class Caps:
    """The limits at which a system is cut off, so that its model has finitely many states.

    `solve` chooses any that the system leaves unset, and reports them in `Solution.caps`.

    Attributes:
        requests: The most requests at all sites together. At this cap, arrivals are dropped.
        servers: For each site, the most ready servers plus setups.
        setups: For each site, the most setups in progress at once.
        phases: 2 if the states include the phase of a `BurstySite`, and otherwise 1. It is not an
            argument.

    Examples:
        >>> import serveralloc as sa
        >>> caps = sa.solve(sa.SingleSite(max_requests=40)).caps
        >>> caps, caps.n_states
        (Caps(requests=40, servers=(2,), setups=(2,)), 246)
    """

    requests: int
    servers: tuple[int, ...]
    setups: tuple[int, ...]

    phases: ClassVar[int] = 1

    @property
    def n_states(self) -> int:
        """The number of states within these caps."""
        sites = len(self.servers)
        fleets = math.prod(map(_fleets_at_site, self.servers, self.setups))
        return self.phases * fleets * math.comb(self.requests + sites, sites)


class PhasedCaps(Caps):
    """The caps of a model whose states show one of two phases."""

    phases = 2


def caps_of(
    system: System, requests: int, servers: tuple[int, ...], setups: tuple[int, ...]
) -> Caps:
    """Caps over the states that a system shows."""
    return (PhasedCaps if shows_phase(system) else Caps)(requests, servers, setups)


def layout_of(width: int) -> str:
    """What an observation with this many counts holds, for messages."""
    return "[n, m, a, phase]" if width % 3 else "[n, m, a] for each site"


class StateSpace:
    """All states within `caps`."""

    def __init__(self, caps: Caps) -> None:
        self.check_size(caps)
        self.caps = caps
        self.sites = len(caps.servers)
        self.n_states = caps.n_states

        if self.sites == 1:
            self.queues = np.arange(caps.requests + 1)[:, None]
        else:
            total, second = np.tril_indices(caps.requests + 1)
            self.queues = np.stack([total - second, second], axis=1)

        site_fleets = list(map(_site_fleets, caps.servers, caps.setups))
        sizes = [caps.phases, *map(len, site_fleets)]
        _, *grid = np.indices(sizes).reshape(len(sizes), -1)
        self.ready = np.stack([site_fleets[i][grid[i], 0] for i in range(self.sites)], axis=1)
        self.setups = np.stack([site_fleets[i][grid[i], 1] for i in range(self.sites)], axis=1)
        self.shape = (len(self.ready), len(self.queues))

    @staticmethod
    def check_size(caps: Caps) -> None:
        """Refuse caps past the limit on states, before anything is allocated."""
        is_pool = (len(caps.servers), caps.phases) == (1, 1) and caps.setups[0] >= POOL_SETUPS
        if caps.n_states > (limit := _MAX_POOL_STATES if is_pool else MAX_STATES):
            servers = " + ".join(map(str, caps.servers))
            raise ValueError(
                f"the model needs {caps.n_states:,} states ({caps.requests:,} requests, "
                f"{servers} servers), past the limit of {limit:,}; lower max_requests, "
                "max_servers or max_setups. If you left those unset, a lighter load or a larger "
                "delay_weight makes the model smaller"
            )

    # These two are computed on demand, because the pickles of release 0.1 do not hold them.
    @cached_property
    def width(self) -> int:
        """The counts in an observation."""
        return 3 * self.sites + self.caps.phases - 1

    @cached_property
    def phase(self) -> np.ndarray:
        """The phase of each fleet."""
        return np.repeat(np.arange(self.caps.phases), self.shape[0] // self.caps.phases)

    @cached_property
    def states(self) -> np.ndarray:
        """One row for each state: [n, m, a] for each site in turn, and any visible phase."""
        states = np.empty((*self.shape, self.width), dtype=np.int32)
        n, m, a, phase = self._parts(states)
        n[:], m[:], a[:] = self.queues, self.ready[:, None], self.setups[:, None]
        phase[:] = self.phase[:, None, None]
        states.flags.writeable = False
        return states.reshape(self.n_states, -1)

    def fleet_index(self, ready: np.ndarray, setups: np.ndarray, phase: Any = 0) -> np.ndarray:
        """Indices of fleets, given m and a with the sites along the last axis."""
        index = phase
        for i, caps in enumerate(zip(self.caps.servers, self.caps.setups, strict=True)):
            a = setups[..., i]
            within = _fleets_at_site(ready[..., i] + a - 1, caps[1]) + a
            index = index * _fleets_at_site(*caps) + within
        return np.asarray(index)

    def queue_index(self, queues: np.ndarray) -> np.ndarray:
        """Indices of queues, given n with the sites along the last axis."""
        total = queues.sum(axis=-1)
        return total if self.sites == 1 else total * (total + 1) // 2 + queues[..., 1]

    def index(self, states: np.ndarray) -> np.ndarray:
        """Indices of states within the caps, given as rows like those of `states`."""
        n, m, a, phase = self._parts(np.asarray(states, dtype=np.int64))
        return self.fleet_index(m, a, phase.sum(axis=-1)) * self.shape[1] + self.queue_index(n)

    def find(self, state: list[int]) -> int | None:
        """The index of one state, or None beyond the caps. For one, dicts beat array arithmetic."""
        fleets, queues = self._by_counts
        end = 3 * self.sites
        fleet = fleets.get((*state[1::3], *state[2::3], *state[end:]))
        queue = queues.get(tuple(state[:end:3]))
        return None if fleet is None or queue is None else fleet * self.shape[1] + queue

    @cached_property
    def _by_counts(self) -> list[dict[tuple[int, ...], int]]:
        fleets = np.column_stack([self.ready, self.setups, self.phase])
        tables = fleets[:, : self.width - self.sites], self.queues
        return [{tuple(row): i for i, row in enumerate(table.tolist())} for table in tables]

    def contains(self, states: np.ndarray) -> np.ndarray:
        """Which of some states, with no negative counts, lie within the caps."""
        n, m, a, phase = self._parts(states)
        fits = ((m + a <= self.caps.servers) & (a <= self.caps.setups)).all(axis=-1)
        return np.asarray(fits & (n.sum(axis=-1) <= self.caps.requests) & (phase < 2).all(axis=-1))

    def _parts(self, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Views of n, m, a and the phase. The last has no column unless the phase is shown."""
        end = 3 * self.sites
        return *(states[..., part:end:3] for part in range(3)), states[..., end:]


def _fleets_at_site(servers: Any, setups: int) -> Any:
    """How many (m, a) have m + a ≤ servers and a ≤ setups."""
    widest = min(servers, setups) if isinstance(servers, int) else np.minimum(servers, setups)
    return (widest + 1) * (2 * servers + 2 - widest) // 2


def _site_fleets(servers: int, setups: int) -> np.ndarray:
    """The (m, a) of one site, ordered by m + a and then by a."""
    total, a = np.nonzero(np.arange(setups + 1) <= np.arange(servers + 1)[:, None])
    return np.stack([total - a, a], axis=1)
