"""Checks of the numbers that users pass, with errors that name the parameter, and warnings."""

import inspect
import math
import warnings
from numbers import Integral, Real
from typing import Any

_NOT_THE_USERS = ("serveralloc", "contextlib", "gymnasium")


def plain_number(value: Any) -> Any:
    """A scalar of NumPy, JAX or torch as Python's own, and anything else as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it is finite and above zero (or zero, where allowed)."""
    value = plain_number(value)
    wanted = "zero or more" if or_zero else "above zero"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a number {wanted}, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {wanted}, not {number!r}")
    return number


def confidence_level(value: object) -> float:
    """Return `value` as a float, if it can be the level of an interval."""
    if (level := positive("confidence", value)) >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {value}")
    return level


def count(name: str, value: object, *, least: int = 1, most: int = 10**15) -> int:
    """Return `value` as an int, if it is a whole number from `least` to `most`."""
    value = plain_number(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}")
    return int(value)


def optional_count(name: str, value: object) -> int | None:
    """Like `count`, but None passes through."""
    return None if value is None else count(name, value)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep the call. Python shows a warning once a line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
