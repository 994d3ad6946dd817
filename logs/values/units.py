"""The unit of a column of numeric times."""

import numpy as np
from numpy.typing import NDArray

from ..cells import option, quoted
from ..names import unit_in_name
from .numbers import Numbers

__all__ = ["to_seconds"]

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SECONDS_IN = {"min": 60.0, "h": 3600.0, "d": 86_400.0}
# 1990 to 2100: narrow enough that no number is an epoch in two units.
_FIRST_EPOCH, _LAST_EPOCH = 631_152_000, 4_102_444_800
# 2000 to 2050, in the days that spreadsheets count.
_FIRST_SERIAL, _LAST_SERIAL = 36_526, 54_789
_LARGEST_OFFSET = 1e7
_LARGEST_TIME = 1e30


def to_seconds(numbers: Numbers, name: str, unit: str | None) -> NDArray[np.float64]:
    """Seconds from the earliest time, in the unit given, else named, else shown by the size."""
    for value, cited in (numbers.least, numbers.greatest):
        if abs(value) > _LARGEST_TIME:
            raise ValueError(f"{cited} is too large for a time; correct or remove the row")
    unit = unit or _named_unit(numbers, name) or _unit_by_size(numbers)
    offsets = numbers.offsets - numbers.offsets.min()
    offsets /= _PER_SECOND.get(unit, 1.0)
    offsets *= _SECONDS_IN.get(unit, 1.0)
    return offsets


def _named_unit(numbers: Numbers, name: str) -> str | None:
    units = unit_in_name(name)
    if len(units) > 1:
        raise ValueError(f"the column {quoted(name)} names several units; pass {option('unit')}")
    if not units:
        return None
    unit = units.pop()
    greatest, cited = numbers.greatest
    if greatest / _PER_SECOND.get(unit, 1.0) * _SECONDS_IN.get(unit, 1.0) > _LAST_EPOCH:
        raise ValueError(
            f"{cited} is past the year 2100 in the unit that {quoted(name)} names; "
            f"pass the true unit as {option('unit')}, or correct the row"
        )
    return unit


def _unit_by_size(numbers: Numbers) -> str:
    (least, least_cited), (greatest, greatest_cited) = numbers.least, numbers.greatest
    if least >= _FIRST_SERIAL and greatest <= _LAST_SERIAL:
        raise ValueError(
            f"{least_cited} could be seconds, or a spreadsheet's date in days; pass "
            f"{option('unit', 's')}, or add '(days)' to the column's name"
        )
    if max(-least, greatest) < _LARGEST_OFFSET:
        return "s"
    for unit, scale in _PER_SECOND.items():
        if least >= _FIRST_EPOCH * scale and greatest <= _LAST_EPOCH * scale:
            return unit
    raise ValueError(
        f"the unit is unclear: the times run from {least_cited} to {greatest_cited}, so they are "
        f"neither small offsets nor epochs in one unit; pass {option('unit')} as s, ms, us or ns, "
        "or correct the rows"
    )
