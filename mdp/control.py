"""What the evaluator and the simulator ask of a named policy, so that neither imports one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from .performance import Performance
from .systems import System
from .tables import as_state

__all__ = ["Controller", "Plant", "Policy", "Pool", "Rule", "Timed", "order_for"]


class Pool(Protocol):
    """One site of a running simulation. Orders that cannot be met are cut to what can."""

    n: int
    m: int
    a: int

    def start(self, count: int = 1, together: bool = False) -> None:
        """Begin setups. With `together`, all of them finish at the same moment."""

    def start_dedicated(self) -> None:
        """Begin a setup for the newest request, which waits for that server alone."""

    def cancel(self, count: int = 1) -> None:
        """Cancel the newest setups."""

    def stop(self, count: int = 1) -> None:
        """Release servers, idle ones first. An interrupted request resumes later."""

    def totals(self) -> tuple[float, float]:
        """Request time and busy-server time, summed since the start."""


def order_for(action: int, pool: Pool) -> Callable[[], None]:
    """The order to one site that an `Action` stands for."""
    return (lambda: None, pool.start, pool.cancel, pool.stop)[action]


class Plant(Protocol):
    """A running simulation, as a controller sees it."""

    now: float
    remote: bool
    """Whether the next arrival from site 1's clients goes to site 2."""
    rng: np.random.Generator

    @property
    def pools(self) -> Sequence[Pool]:
        """The sites."""

    def set_timer(self, delay: float | None) -> None:
        """Replace the controller's one timer. None switches it off."""


class Controller(Protocol):
    """Called once at the start and after every event, with the event's name and site."""

    def __call__(self, event: str, site: int, /) -> None:
        """`event` is "start", "arrival", "departure", "setup" or "timer"."""


class Policy(ABC):
    """A policy with a name and parameters."""

    def check_playable(self, system: System) -> None:  # noqa: B027 (optional to override)
        """Raise a ValueError that says why, if the policy cannot run on `system`."""

    @abstractmethod
    def performance(self, system: Any) -> Performance:
        """The exact long-run measures without caps, or a ValueError that says why not."""


class Rule(Policy):
    """A policy that the decision model can express: a function of [n, m, a] at one site."""

    @abstractmethod
    def actions(self, n: np.ndarray, m: np.ndarray, a: np.ndarray) -> np.ndarray:
        """The action in each of many states."""

    def standing_servers(self, system: System) -> int:
        """Servers that the simulator starts at once, rather than one for each event."""
        return 0

    def __call__(self, observation: Any) -> int:
        n, m, a = as_state(observation, 3, 4)[:3, None]
        return int(self.actions(n, m, a)[0])


class Timed(Policy):
    """A policy that needs timers, memory or several actions at once, and so the simulator."""

    @abstractmethod
    def controller(self, plant: Plant, system: System) -> Controller:
        """A fresh controller for one run."""
