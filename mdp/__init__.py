"""The decision model: systems, the optimum, policy tables and exact evaluation."""

from .actions import Action, TwoSiteAction
from .evaluation import Regret, Score, evaluate
from .oblivious import Split, solve_oblivious
from .optimum import CapWarning, Solution, solve
from .performance import Performance
from .policies import tabulate
from .states import Caps
from .systems import SingleSite, TwoSite
from .tables import PolicyTable

__all__ = [
    "Action",
    "CapWarning",
    "Caps",
    "Performance",
    "PolicyTable",
    "Regret",
    "Score",
    "SingleSite",
    "Solution",
    "Split",
    "TwoSite",
    "TwoSiteAction",
    "evaluate",
    "solve",
    "solve_oblivious",
    "tabulate",
]
