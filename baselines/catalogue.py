"""All baselines by name, and those that fit a system."""

import ast
import inspect
import math
from contextlib import suppress
from typing import Any

from ..mdp.performance import Performance
from .autoscalers import KEDA, Knative, KubernetesHPA
from .base import Baseline
from .fixed import AlwaysOn, FixedPool
from .one_server import AllTogether, Batching, HoldingOn
from .routing import AllLocal, AllToSite2, Balanced, Oblivious
from .two_servers import OffWhenIdle, OneAlwaysOn
from .unlimited import Proactive, Reactive, ServerPerRequest

AUTOSCALERS: tuple[type[Baseline], ...] = (KubernetesHPA, Knative, KEDA)

BASELINES: tuple[type[Baseline], ...] = (
    *(AlwaysOn, FixedPool, Batching, HoldingOn, OneAlwaysOn, OffWhenIdle, AllTogether),
    *(Reactive, Proactive, ServerPerRequest),
    *(Oblivious, AllLocal, AllToSite2, Balanced),
    *AUTOSCALERS,
)
"""The command line, the leaderboard and `replay` all read this list."""


def that_fit(system: Any) -> dict[Baseline, Performance]:
    """Score every baseline that has an exact score on a system, each at its best parameters.

    Args:
        system: A system, or an environment that plays one.

    Returns:
        A dict from each policy to its long-run averages, with the lowest objective first.

    Examples:
        >>> import serveralloc as sa
        >>> for policy, result in sa.baselines.that_fit(sa.SingleSite()).items():
        ...     print(f"{result.objective:.3f} {policy}")
        2.120 OneAlwaysOn(low=2, high=3)
        2.500 FixedPool(servers=1)
        2.606 OffWhenIdle
        2.659 AlwaysOn
        2.659 AllTogether(hold_time=inf)
    """
    found = {}
    for kind in BASELINES:
        with suppress(ValueError):
            policy = kind.best(system)
            found[policy] = policy.performance(system)
    return dict(sorted(found.items(), key=lambda item: float(f"{item[1].objective:.11g}")))


def is_baseline_name(text: str) -> bool:
    """Whether `text` looks like `OneAlwaysOn` or `OneAlwaysOn(...)`."""
    return _kind(text.partition("(")[0]) is not None


def parse_baseline(text: str, system: Any) -> Baseline:
    """The baseline that `str` would print as `text`. A bare name gets its best parameters."""
    kind = _kind(text.partition("(")[0])
    if kind is None:
        names = ", ".join(x.__name__ for x in BASELINES)
        raise ValueError(f"{text!r} is not a baseline; they are {names}")
    if "(" not in text:
        return kind.best(system)
    try:
        call = ast.parse("f(" + text.partition("(")[2], mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("it is not a single call")
        known = inspect.signature(kind).parameters
        if unknown := [x.arg for x in call.keywords if x.arg not in known]:
            names = ", ".join(known) or "none"
            raise ValueError(f"it has no parameter {unknown[0]}; its parameters are {names}")
        arguments = [_literal(node) for node in call.args]
        return kind(*arguments, **{str(x.arg): _literal(x.value) for x in call.keywords})
    except (SyntaxError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"cannot read the baseline {text!r}: {error}") from None


def _kind(name: str) -> type[Baseline] | None:
    wanted = name.strip().replace("-", "").replace("_", "").lower()
    return next((kind for kind in BASELINES if kind.__name__.lower() == wanted), None)


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and node.id == "inf":
        return math.inf
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_literal, node.elts))
    if not isinstance(node, ast.Constant | ast.UnaryOp):
        raise ValueError("its arguments must be plain numbers")
    return ast.literal_eval(node)
