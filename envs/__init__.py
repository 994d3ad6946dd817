"""The Gymnasium environments, their wrappers, and their exact transition matrices.

Make an environment with `gym.make` or `gym.make_vec`, which add its time limit. Each can be copied
and pickled in the middle of an episode.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..logs import Trace, read_trace
from .contextual import ServerAllocContextualEnv, ServerAllocContextualVectorEnv
from .shaped import ServerAllocShapedEnv, ServerAllocShapedVectorEnv
from .single import ServerAllocBurstyEnv, ServerAllocEnv, ServerAllocTwoSiteEnv
from .trace_env import ServerAllocTraceEnv
from .transition_matrices import Transitions, transitions
from .vector import ServerAllocBurstyVectorEnv, ServerAllocTwoSiteVectorEnv, ServerAllocVectorEnv
from .wrappers import CentredReward, Features, MaskInObservation, RecordRegret, StateIndex

if TYPE_CHECKING:
    from ..simulator import Estimate, Replay, replay, simulate

__all__ = [
    "CentredReward",
    "Estimate",
    "Features",
    "MaskInObservation",
    "RecordRegret",
    "Replay",
    "ServerAllocBurstyEnv",
    "ServerAllocBurstyVectorEnv",
    "ServerAllocContextualEnv",
    "ServerAllocContextualVectorEnv",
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

# The names from `simulator` load on first use, since that package imports this one.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("..simulator", __name__), name)
