"""What the evaluator and the simulator ask of a named policy, so that neither imports one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .checks import count, optional_count, positive
from .performance import Performance
from .systems import System
from .tables import as_state

_Function = TypeVar("_Function", bound=Callable[..., Any])

COMPILABLE: list[Callable[..., Any]] = []
"""The functions that the simulator's compiled loop may call."""


def compilable(function: _Function) -> _Function:
    """Mark a function as fit for Numba, without loading Numba. It must allocate nothing."""
    COMPILABLE.append(function)
    return function


def record(**fields: Any) -> np.dtype:
    """The type of a record whose fields are attributes, in Python as in Numba.

    In Python, NumPy's own attributes hide fields of the same name, such as `size` and `item`.
    """
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


@dataclass(frozen=True)
class Cluster:
    """How the simulated servers differ from the decision model's. `replay` explains each field."""

    concurrency: int = 1
    warm_start: bool = False
    drain: bool = False
    metric_lag: float = 0.0
    max_servers: int | None = None

    def __post_init__(self) -> None:
        count("concurrency", self.concurrency, most=10**6)
        optional_count("max_servers", self.max_servers)
        if positive("metric_lag", self.metric_lag, or_zero=True) > 3600:
            raise ValueError(f"metric_lag must be at most 3600 s, not {self.metric_lag:g}")
        for name in ("warm_start", "drain"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r:.60}")


def order_for(action: int, pool: Any) -> Callable[[], None]:
    """The order to a `ServerPool` that an `Action` stands for."""
    return (lambda: None, pool.start, pool.cancel, pool.stop)[action]


Controller = Callable[[str, int], None]
"""Called at the start and after every event, with the site and the event's name: "start",
"arrival", "departure", "setup" or "timer".
"""


class Policy(ABC):
    """A policy with a name and parameters."""

    def check_playable(self, system: System) -> None:  # noqa: B027 (optional to override)
        """Check that the policy can run on a system.

        Args:
            system: The system.

        Raises:
            ValueError: It cannot. The message says why.
        """

    @abstractmethod
    def performance(self, system: Any) -> Performance:
        """Compute the policy's exact long-run averages, with no cap on requests.

        Args:
            system: A system, or an environment that plays one.

        Returns:
            The objective, the mean response time and the cost of the servers.

        Raises:
            ValueError: The policy does not fit the system, or has no exact score on it.
        """


class Rule(Policy):
    """A policy that the decision model can express: a function of [n, m, a] at one site."""

    @abstractmethod
    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Choose the action in each of many states.

        Args:
            n: The requests present in each state.
            m: The ready servers in each state.
            a: The setups in progress in each state.

        Returns:
            The value of an `Action` for each state.
        """

    def standing_servers(self, system: System) -> int:
        """Count the servers that the policy keeps at all times.

        The simulator starts these together, and not one after each event.

        Args:
            system: The system that the policy runs on.

        Returns:
            The size of a fixed pool, and 0 for any other policy.
        """
        return 0

    def __call__(self, observation: Any) -> int:
        """Choose the action for one observation.

        Args:
            observation: The raw counts `[n, m, a]`. A visible phase after them is ignored.

        Returns:
            The value of an `Action`.

        Raises:
            ValueError: The observation is not such a row of counts.
        """
        n, m, a = as_state(observation, 3, 4)[:3, None]
        return int(self.actions(n, m, a)[0])


class Timed(Policy):
    """A policy that needs timers, memory or several actions at once, and so the simulator."""

    @abstractmethod
    def controller(self, plant: Any, system: System) -> Controller:
        """Make the function that carries out the policy. The simulator calls this once a run.

        Args:
            plant: The running event simulator.
            system: The system that it simulates.

        Returns:
            A function to call after each event, with the event's name and its site.
        """

    def at_ticks(self, system: System, rng: np.random.Generator) -> Callable[[Any], int] | None:
        """Make a function that plays the policy tick by tick, if its timer counts ticks.

        Args:
            system: The system that the policy runs on.
            rng: The generator for the timer's random draws.

        Returns:
            A function from each tick's counts to its action. It is None for all policies but
                `HoldingOn` on a `BurstySite`.
        """
        return None


class Program(NamedTuple):
    """An autoscaler for one run: a `compilable` function, and the two arrays that it keeps.

    `step(memory, history, now, requests, ready, request_time, busy_time, waiting, arrived)` gives
    the servers wanted and the time to be called next. It is also called at the start, and for each
    arrival while it wants no server. It must want one sooner or later if a request waits.
    """

    step: Callable[..., tuple[int, float]]
    memory: np.ndarray
    history: np.ndarray


class Scaler(Timed):
    """A policy that names a number of servers from time to time. The simulator compiles it."""

    @property
    @abstractmethod
    def shortest_period(self) -> float:
        """The shortest time between two of its periodic decisions, in seconds."""

    @abstractmethod
    def program(self, plant: Any, system: System) -> Program:
        """Prepare the autoscaler for one compiled simulation. The simulator calls this.

        Args:
            plant: The running event simulator.
            system: The system that it simulates.

        Returns:
            The autoscaler's step function, and the arrays that hold its state.
        """

    def controller(self, plant: Any, system: System) -> Controller:
        """Make a function that runs `program` in Python, without compiling it.

        Args:
            plant: The running event simulator.
            system: The system that it simulates.

        Returns:
            A function to call after each event, with the event's name and its site.
        """
        pool, (step, memory, history) = plant.pools[0], self.program(plant, system)
        wanted = 0

        def control(event: str, site: int) -> None:
            nonlocal wanted
            if event in ("start", "timer") or (event == "arrival" and not wanted):
                metrics = pool.n, pool.m, *pool.totals(), int(pool.record.waiting), plant.arrived
                wanted, wake_at = step(memory, history, plant.now, *metrics)
                plant.set_timer(wake_at - plant.now)
            pool.scale_to(wanted)

        return control
