"""The plain environment of each kind of system."""

from ..mdp.systems import System
from .markov import ServerAllocBurstyEnv, ServerAllocEnv, ServerAllocTwoSiteEnv
from .vector import ServerAllocBurstyVectorEnv, ServerAllocTwoSiteVectorEnv, ServerAllocVectorEnv

__all__ = ["plain_env", "vector_kind"]

_SINGLE = ServerAllocEnv, ServerAllocTwoSiteEnv, ServerAllocBurstyEnv
_VECTOR = ServerAllocVectorEnv, ServerAllocTwoSiteVectorEnv, ServerAllocBurstyVectorEnv


def plain_env(system: System) -> ServerAllocEnv:
    """A system's environment, with no time limit."""
    return next(kind for kind in _SINGLE if kind._kind and isinstance(system, kind._kind))(system)


def vector_kind(system: System) -> type[ServerAllocVectorEnv]:
    """The class of its vector environment."""
    return next(kind for kind in _VECTOR if kind._kind and isinstance(system, kind._kind))
