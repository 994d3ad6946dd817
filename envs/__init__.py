"""Gymnasium environments, their wrappers, the event simulator and request logs."""

from .export import Transitions, transitions
from .markov import ServerAllocEnv, ServerAllocTwoSiteEnv
from .replaying import Replay, replay
from .simulation import Estimate, simulate
from .trace_env import ServerAllocTraceEnv
from .traces import Trace, read_trace
from .vector import ServerAllocTwoSiteVectorEnv, ServerAllocVectorEnv
from .wrappers import CentredReward, Features, StateIndex

__all__ = [
    "CentredReward",
    "Estimate",
    "Features",
    "Replay",
    "ServerAllocEnv",
    "ServerAllocTraceEnv",
    "ServerAllocTwoSiteEnv",
    "ServerAllocTwoSiteVectorEnv",
    "ServerAllocVectorEnv",
    "StateIndex",
    "Trace",
    "Transitions",
    "read_trace",
    "replay",
    "simulate",
    "transitions",
]
