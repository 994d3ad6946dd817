"""Requests, servers and timers in continuous time."""

from .replaying import Replay, replay
from .simulation import Estimate, simulate

__all__ = ["Estimate", "Replay", "replay", "simulate"]
