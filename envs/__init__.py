"""Gymnasium environments and their wrappers.

The names of the log reader and the simulator are public here too.
"""

from ..logs import Trace, read_trace
from ..simulator import Estimate, Replay, replay, simulate
from .export import Transitions, transitions
from .markov import ServerAllocBurstyEnv, ServerAllocEnv, ServerAllocTwoSiteEnv
from .regret import RecordRegret
from .shaped import ServerAllocShapedEnv, ServerAllocShapedVectorEnv
from .trace_env import ServerAllocTraceEnv
from .vector import ServerAllocBurstyVectorEnv, ServerAllocTwoSiteVectorEnv, ServerAllocVectorEnv
from .wrappers import CentredReward, Features, MaskInObservation, StateIndex

__all__ = [
    "CentredReward",
    "Estimate",
    "Features",
    "MaskInObservation",
    "RecordRegret",
    "Replay",
    "ServerAllocBurstyEnv",
    "ServerAllocBurstyVectorEnv",
    "ServerAllocEnv",
    "ServerAllocShapedEnv",
    "ServerAllocShapedVectorEnv",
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
