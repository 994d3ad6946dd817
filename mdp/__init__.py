"""The decision model: systems, the optimum, policy tables and exact evaluation."""

from .actions import Action, TwoSiteAction
from .performance import Performance
from .scoring.estimation import estimate_gap
from .scoring.evaluation import Regret, Score, evaluate
from .scoring.policies import tabulate
from .scoring.regrets import GapEstimate
from .solver.oblivious import Split, solve_oblivious
from .solver.optimum import CapWarning, Solution, solve
from .states import Caps
from .systems import BurstySite, SingleSite, TwoSite
from .tables import PolicyTable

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
