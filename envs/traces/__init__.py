"""Request logs, read into arrival times."""

from .trace import Trace

__all__ = ["Trace"]
