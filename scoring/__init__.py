"""Scoring: from a policy in any library's form to its gap.

`adapters/` gives every kind of policy one interface, `environment/` does the same for environments,
and `policy_runner.py` joins the two. `state_by_state.py` calls the policy in every state, and
`audit.py` checks the resulting table by playing the policy. `evaluation.py` then scores the table
exactly. A policy with memory has no table, and goes to `estimation.py` instead. `reading.py` says
what happens when a policy's outputs can be interpreted in two ways.
"""

from .environment.comparison import is_plain
from .errors import NoExactScore
from .estimation import estimate_gap
from .evaluation import Regret, Score, evaluate, rule_performance
from .gap_estimate import GapEstimate
from .recorded_runs import RecordedRun
from .suites import evaluate_suite
from .tabulation import tabulate

__all__ = [
    "GapEstimate",
    "NoExactScore",
    "RecordedRun",
    "Regret",
    "Score",
    "estimate_gap",
    "evaluate",
    "evaluate_suite",
    "is_plain",
    "rule_performance",
    "tabulate",
]
