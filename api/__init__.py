"""Gymnasium environments for dynamic server allocation, scored exactly against the optimum.

Requests arrive at a queue, and a policy starts and stops servers that take time to set up. The
objective is the long-run cost of the requests' delay plus that of the servers.

- `SingleSite`, `TwoSite` and `BurstySite` describe a system, and `solve` finds its optimum.
- `evaluate` gives a policy's exact gap to that optimum. `estimate_gap` estimates the gap of a
  policy with memory.
- `read_trace`, `replay` and `tune` try autoscalers on a request log.

Importing the package registers the environments with Gymnasium. Everything else loads on first use.

Examples:
    >>> import serveralloc as sa
    >>> score = sa.evaluate(sa.baselines.AlwaysOn(), sa.SingleSite())
    >>> print(f"{score.gap:.1%} above the optimum")
    25.7% above the optimum
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from . import _moved, _registration  # noqa: F401

if _TYPE_CHECKING:
    from . import agents as agents
    from . import baselines, envs, leaderboard, mdp
    from . import figures as figures
    from .logs import Trace, read_trace
    from .mdp import (
        Action,
        BurstySite,
        CapWarning,
        PolicyTable,
        SingleSite,
        TwoSite,
        TwoSiteAction,
        estimate_gap,
        evaluate,
        solve,
        solve_oblivious,
        tabulate,
    )
    from .scoring import NoExactScore, evaluate_suite
    from .simulator import replay, simulate
    from .tuning.tune import tune

# `agents` and `figures` are public too, but a star import should not load torch or matplotlib.
__all__ = [
    "Action",
    "BurstySite",
    "CapWarning",
    "NoExactScore",
    "PolicyTable",
    "SingleSite",
    "Trace",
    "TwoSite",
    "TwoSiteAction",
    "baselines",
    "envs",
    "estimate_gap",
    "evaluate",
    "evaluate_suite",
    "leaderboard",
    "mdp",
    "read_trace",
    "replay",
    "simulate",
    "solve",
    "solve_oblivious",
    "tabulate",
    "tune",
]

_FOLDERS = ("agents", "baselines", "envs", "figures", "leaderboard", "mdp")
_OUTSIDE_MDP = {
    "NoExactScore": ".scoring",
    "Trace": ".logs",
    "evaluate_suite": ".scoring",
    "read_trace": ".logs",
    "replay": ".simulator",
    "simulate": ".simulator",
    "tune": ".tuning.tune",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> _Any:
        if name in _FOLDERS:
            return _import_module(f".{name}", __name__)
        if name == "__version__":
            return _import_module("importlib.metadata").version(__name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        folder = _OUTSIDE_MDP.get(name, ".mdp")
        globals()[name] = value = getattr(_import_module(folder, __name__), name)
        return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_FOLDERS})
