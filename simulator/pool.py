"""One site of the event simulator: its waiting requests, its servers and its setups."""

from collections import deque
from collections.abc import Callable
from typing import Any

__all__ = ["Request", "SitePool"]

Request = list[Any]
"""[when it arrived, the work that is left, whether it is served remotely]."""


class SitePool:
    """First come, first served, from one queue.

    `schedule(delay, kind, pool)` puts an event on the simulator's calendar and returns a ticket. An
    event counts only while its ticket is still in `serving` or `setting_up`, so cancelling is
    cheap.
    """

    def __init__(
        self,
        index: int,
        max_servers: float,
        max_setups: float,
        schedule: Callable[[float, str, "SitePool"], int],
        setup_time: Callable[[], float],
    ) -> None:
        self.index = index
        self.max_servers, self.max_setups = max_servers, max_setups
        self.n = self.m = self.a = 0
        self.now = 0.0
        self.setups_begun = 0
        self.request_time = self.server_time = self.busy_time = 0.0
        self.is_draining = False
        """Once no more requests can arrive, the last server stays until the rest are served."""
        self.waiting: deque[Request] = deque()
        self.serving: dict[int, tuple[Request, float]] = {}
        self.setting_up: dict[int, tuple[int, Request | None]] = {}
        self._schedule, self._setup_time = schedule, setup_time

    def start(self, count: int = 1, together: bool = False) -> None:
        count = int(min(count, self.max_servers - self.m - self.a, self.max_setups - self.a))
        for size in [count] if together and count > 0 else [1] * count:
            self._begin_setup(size, None)

    def start_dedicated(self) -> None:
        self._begin_setup(1, self.waiting.pop())

    def cancel(self, count: int = 1) -> None:
        for _ in range(count):
            if self.a and not self.is_on_last_server():
                self.a -= self.setting_up.popitem()[1][0]

    def stop(self, count: int = 1) -> None:
        for _ in range(count):
            if self.m and not self.is_on_last_server():
                self.m -= 1
                if len(self.serving) > self.m:
                    request, began = self.serving.popitem()[1]
                    request[1] = max(0.0, request[1] - (self.now - began))
                    self.waiting.appendleft(request)

    def totals(self) -> tuple[float, float]:
        return self.request_time, self.busy_time

    def is_on_last_server(self) -> bool:
        """Whether releasing a server now would strand requests for good."""
        return self.is_draining and self.n > 0 and self.m + self.a == 1

    def pass_time(self, now: float) -> None:
        """Move the clock to `now`, and add the time that passed to the totals."""
        elapsed = now - self.now
        self.request_time += self.n * elapsed
        self.server_time += (self.m + self.a) * elapsed
        self.busy_time += len(self.serving) * elapsed
        self.now = now

    def dispatch(self) -> None:
        """Put waiting requests on free servers."""
        while self.waiting and len(self.serving) < self.m:
            self._serve(self.waiting.popleft())

    def finish_setup(self, ticket: int) -> None:
        """A setup's event has come."""
        size, owner = self.setting_up.pop(ticket)
        self.a -= size
        self.m += size
        if owner is not None:
            self._serve(owner)

    def _serve(self, request: Request) -> None:
        self.serving[self._schedule(request[1], "departure", self)] = request, self.now

    def _begin_setup(self, size: int, owner: Request | None) -> None:
        self.a += size
        self.setups_begun += size
        self.setting_up[self._schedule(self._setup_time(), "setup", self)] = size, owner
