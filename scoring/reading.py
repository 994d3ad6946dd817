"""How a policy is to be read, and the rule for a policy that can be read in two ways.

Each question about a policy is settled by a keyword, or by a check. If neither settles it, the
policy is measured both ways, and a warning gives both figures if they differ.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..mdp.checks import warn

_Result = TypeVar("_Result")


class Alternative(NamedTuple):
    """Another way to read a policy.

    Attributes:
        changes: The fields of the `Reading` that differ.
        taken: The reading that was used, as words that can follow a figure.
        other: This reading, in the same form.
        advice: How the user settles it.
        is_known_to_run: Whether a trial has shown that the policy can be played that way.
    """

    changes: dict[str, Any]
    taken: str
    other: str
    advice: str
    is_known_to_run: bool = False


@dataclass(frozen=True)
class Reading:
    """The keywords of `evaluate`, and what was found out while the policy was read with them.

    Attributes:
        part: Of several sets of scores in a tuple, the one to read.
        holds_draws: Whether an action that is drawn from an array is held as the environment does.
        tells_to_sample: Whether a function's parameter `deterministic` may be set to False.
        is_alternative: Whether this is a second reading, which needs no audit or checks of its own.
        audit_share: The fraction of a full audit to play. A suite lowers it after the first system.
        notes: Sentences on how the policy was read.
        alternatives: The other readings that nothing has ruled out.
    """

    deterministic: bool = True
    masked: bool | None = None
    batched: bool | None = None
    scores: str | None = None
    part: int = 0
    holds_draws: bool = False
    tells_to_sample: bool = False
    is_alternative: bool = False
    audit_share: float = 1.0
    notes: list[str] = field(default_factory=list, init=False)
    alternatives: list[Alternative] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        for name in ("masked", "batched"):
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                raise ValueError(f"{name} must be True, False or None, not {value!r:.60}")
            object.__setattr__(self, name, None if value is None else bool(value))
        if self.scores not in ("logits", "probabilities", None):
            raise ValueError(
                f"scores must be 'logits', 'probabilities' or None, not {self.scores!r:.60}"
            )


def gap_figure(gap: float) -> str:
    """A gap in words, to the precision at which two readings count as different."""
    return f"a gap of {max(gap, 0):.3%}"


def measure_each_reading(
    measure: Callable[[Reading], _Result], reading: Reading, figure: Callable[[_Result], str]
) -> _Result:
    """Measure a policy as `reading` says, and warn of each alternative with another `figure`."""
    result = measure(reading)

    def describe(measured: _Result) -> str | None:
        try:
            return figure(measured)
        except ArithmeticError:
            return None

    for changes, taken, other, advice, is_known_to_run in reading.alternatives:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                second = describe(measure(replace(reading, **changes, is_alternative=True)))
        except Exception:  # The policy or a wrapper may object in any way, which settles it.
            if not is_known_to_run:
                reading.notes.append(f"It cannot be played {other}.")
                continue
            second = None
        if (first := describe(result)) and first == second:
            reading.notes.append(f"It has the same result {other}.")
        else:
            first, second = (x or "a result that cannot be computed" for x in (first, second))
            both = (
                f"The policy can be read in two ways: it has {first} {taken}, and {second} "
                f"{other}. The result is the first."
            )
            reading.notes.append(both)
            warn(f"{both} {advice}.")
    return result
