"""Choosing the columns to read, from their names and their first values."""

from collections import Counter
from dataclasses import dataclass

from .cells import listed, option, quoted
from .names import ends_in_time, is_plain_time_name, names_arrival, names_other_time, same_name
from .values.date_shapes import shape_of
from .values.numbers import is_number

__all__ = ["Column", "choose_time_columns", "find_column", "kind_of"]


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
    """A column's place from 0, its name ("" if it has none) and its first values."""

    index: int
    name: str
    sample: list[str]

    @property
    def kind(self) -> str | None:
        """The commonest kind of time among the first values, if any of them is a time."""
        kinds = Counter(filter(None, map(kind_of, self.sample)))
        return kinds.most_common(1)[0][0] if kinds else None

    @property
    def label(self) -> str:
        return self.name or str(self.index + 1)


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
        chosen = _guess([column for column in columns if column is not service], columns)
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
    found = [
        column
        for column in possible
        if is_plain_time_name(column.name)
        or (column.kind and ends_in_time(column.name))
        or column.kind in ("datetime", "clock")
    ]
    if any(column.kind in ("datetime", "clock") for column in found):
        found = [column for column in found if column.kind != "date"]
    found = [column for column in found if names_arrival(column.name)] or found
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


def _choices(columns: list[Column]) -> str:
    position = f"a position from 1 to {len(columns)}"
    names = [column.name for column in columns if column.name]
    return f"one of {listed(names)}, or {position}" if names else f"{position} (there is no header)"
