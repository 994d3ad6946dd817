"""Choosing the columns to read, from their names and their first values."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

from .cells import listed, quoted
from .names import (
    ends_in_time,
    is_duration_name,
    is_end_name,
    is_interval_name,
    is_plain_time_name,
    names_arrival,
    names_other_time,
    same_name,
)
from .options import option
from .values.date_shapes import shape_of
from .values.numbers import is_number

__all__ = ["Column", "choose_time_columns", "find_column", "kind_of", "named"]


def kind_of(value: str) -> str | None:
    """One of "number", "date", "clock" and "datetime", or None for any other text."""
    if is_number(value):
        return "number"
    shape = shape_of(value)
    if shape is None:
        # 17:04 is no time alone, but it is one beside a date.
        return "clock" if ":" in value and shape_of(f"2000-01-01 {value}") else None
    return "clock" if not shape.has_date else "datetime" if shape.has_clock else "date"


@dataclass(frozen=True)
class Column:
    """A column's place from 0, its name ("" if it has none) and its first values.

    It has a `unit` only where the file's own types give one.
    """

    index: int
    name: str
    sample: list[str] = field(compare=False)
    unit: str | None = None

    @cached_property
    def kind(self) -> str | None:
        """The commonest kind of time among the first values, if any of them is a time."""
        kinds = Counter(filter(None, map(kind_of, islice(filter(None, self.sample), 100))))
        return kinds.most_common(1)[0][0] if kinds else None

    @property
    def label(self) -> str:
        return self.name or str(self.index + 1)


def named(columns: list[Column], name: str) -> Column | None:
    """The first column with this name, whose words may be parted by spaces or underscores."""
    name = name.replace("_", " ")
    return next((x for x in columns if x.name and same_name(x.name.replace("_", " "), name)), None)


def find_column(columns: list[Column], wanted: str | int, option_name: str) -> Column:
    """The column with this name or, failing that, at this position."""
    if isinstance(wanted, str):
        found = [column for column in columns if column.name and column.name == wanted] or [
            column for column in columns if column.name and same_name(column.name, wanted)
        ]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are named {quoted(wanted)}; pass {option(option_name)} "
                f"as a position, such as {found[0].index + 1}"
            )
        if found:
            return found[0]
    for column in columns:
        if str(wanted).strip() == str(column.index + 1):
            return column
    raise ValueError(
        f"there is no column {quoted(str(wanted))}; pass {option(option_name)} as "
        + _choices(columns)
    )


def choose_time_columns(
    columns: list[Column], wanted: str | int | None, service: Column | None
) -> list[Column]:
    """The column of arrival times, or a column of dates and one of times of day."""
    if wanted is None:
        chosen = _guess([column for column in columns if column != service], columns)
    else:
        chosen = find_column(columns, wanted, "time_column")
    partner = {"clock": "date", "date": "clock"}.get(chosen.kind or "")
    partners = [
        column
        for column in columns
        if partner and column.kind == partner and not names_other_time(column.name)
    ]
    if len(partners) > 1:
        raise ValueError(
            f"{quoted(chosen.label)} could go with any of "
            f"{listed(column.label for column in partners)}; put date and time in one column"
        )
    return [*partners, chosen] if partner == "date" else [chosen, *partners]


def _guess(free: list[Column], columns: list[Column]) -> Column:
    filled = [column for column in free if any(column.sample)]
    possible = [column for column in filled if not names_other_time(column.name)]
    if any(is_end_name(column.name) for column in filled):
        possible = [column for column in possible if not is_duration_name(column.name)]
    found = [
        column
        for column in possible
        if is_plain_time_name(column.name)
        or (column.kind and ends_in_time(column.name))
        or column.kind in ("datetime", "clock")
    ]
    if any(column.kind in ("datetime", "clock") for column in found):
        found = [column for column in found if column.kind != "date"]
    found = [column for column in found if not is_duration_name(column.name)] or found
    # Beside a column of times, `arrivals` counts them.
    if len(found) > 1 or any(is_interval_name(column.name) for column in filled):
        found = [x for x in found if x.kind != "number" or not same_name(x.name, "arrivals")]
    found = [column for column in found if names_arrival(column.name)] or found
    # Beside a plain `timestamp`, one such as `load_timestamp` that never changes is no arrival.
    if any(is_plain_time_name(x.name) and len(set(x.sample)) > 1 for x in found):
        found = [x for x in found if is_plain_time_name(x.name) or not _is_constant(x)]
    found = found or [column for column in filled if column.kind and is_end_name(column.name)]
    found = found or [column for column in filled if column.kind and is_interval_name(column.name)]
    # With no good candidate, a fitting name still earns a message about the value that is wrong.
    found = found or [column for column in free if ends_in_time(column.name)]
    if not found and len(filled) == 1:
        found = possible
    elif not found and not any(column.name for column in columns):
        found = [column for column in possible if column.kind]
    if len(found) == 1:
        return found[0]
    problem = (
        f"the arrival times could be in any of the columns {listed(c.label for c in found)}"
        if found
        else "no column is clearly the arrival time"
    )
    raise ValueError(f"{problem}; pass {option('time_column')} as {_choices(columns)}")


def _is_constant(column: Column) -> bool:
    return len(column.sample) >= 5 and len(set(column.sample)) == 1


def _choices(columns: list[Column]) -> str:
    position = f"a position from 1 to {len(columns)}"
    names = [column.name for column in columns if column.name]
    return f"one of {listed(names)}, or {position}" if names else f"{position} (there is no header)"
