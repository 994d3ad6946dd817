"""Lines on standard error while a solve runs for more than a few seconds."""

import sys
import threading
import time

__all__ = ["Progress"]

_FIRST_SECONDS, _NEXT_SECONDS = 3.0, 10.0
# A smaller model is done at once, and would notice the start of a thread.
_FEWEST_STATES = 20_000


class Progress:
    """Prints from a thread, since one factorisation can take a minute. Use it with `with`."""

    def __init__(self) -> None:
        self._began, self._line = time.monotonic(), ""
        self._is_done = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_done.set()
        if self._thread:
            self._thread.join()

    def at(self, states: int, step: str) -> None:
        """Set what the next line says."""
        self._line = f"Solving {states:,} states: {step}"
        if self._thread is None and states >= _FEWEST_STATES:
            self._thread = threading.Thread(target=self._report, daemon=True)
            self._thread.start()

    def _report(self) -> None:
        wait = self._began + _FIRST_SECONDS - time.monotonic()
        while not self._is_done.wait(wait) and sys.stderr:
            seconds = time.monotonic() - self._began
            print(f"{self._line} ({seconds:.0f} s)", file=sys.stderr, flush=True)
            wait = _NEXT_SECONDS
