"""The Markov decision process: the systems, their optimal policies, and the scores of others."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .actions import Action, TwoSiteAction
from .performance import Performance
from .solver.oblivious import Split, solve_oblivious
from .solver.optimum import CapWarning, Solution, solve
from .states import Caps
from .systems import BurstySite, SingleSite, TwoSite
from .tables import PolicyTable

if TYPE_CHECKING:
    from ..scoring import GapEstimate, Regret, Score, estimate_gap, evaluate, tabulate

__all__ = [
    "Action",
    "BurstySite",
    "CapWarning",
    "Caps",
    "GapEstimate",
    "Performance",
    "PolicyTable",
    "Regret",
    "Score",
    "SingleSite",
    "Solution",
    "Split",
    "TwoSite",
    "TwoSiteAction",
    "estimate_gap",
    "evaluate",
    "solve",
    "solve_oblivious",
    "tabulate",
]

# The names from `scoring` load on first use, since that package imports this one.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("..scoring", __name__), name)
