"""The built-in agents, and tools for training your own with Stable-Baselines3.

`train` runs one of `AGENTS`. The callback and the `VecEnv` classes need the `agents` extra, and are
imported on first use.
"""

from typing import TYPE_CHECKING, Any

from .catalogue import AGENTS
from .extras import import_extra
from .training import Run, train

if TYPE_CHECKING:
    from .callback import ExactGapCallback
    from .vec_env import ServerAllocVecEnv, VecCentredReward, VecFeatures

__all__ = [
    "AGENTS",
    "ExactGapCallback",
    "Run",
    "ServerAllocVecEnv",
    "VecCentredReward",
    "VecFeatures",
    "train",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = ".callback" if name == "ExactGapCallback" else ".vec_env"
        return getattr(import_extra(module, "agents", __name__), name)
