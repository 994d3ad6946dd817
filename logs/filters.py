"""Keeping only the rows that meet some conditions."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .cells import Cells, quoted
from .columns import Column, find_column, named
from .formats import Format
from .options import option
from .report import Report

__all__ = ["Condition", "Filter", "matches"]

_Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Condition:
    """A column's name, one of `=`, `!=`, `~` and `!~`, and a value or a pattern."""

    name: str
    operator: str
    value: str

    @classmethod
    def parse(cls, text: object) -> "Condition":
        parts = isinstance(text, str) and re.fullmatch(r"(.+?)(!=|!~|==?|~)(.*)", text, re.S)
        if not parts or parts[1].endswith(("<", ">")):
            raise ValueError(
                f"{option('where')} cannot read {text!r:.60}; write COLUMN=VALUE, COLUMN!=VALUE, "
                "COLUMN~PATTERN or COLUMN!~PATTERN"
            )
        condition = cls(parts[1].strip(), parts[2].replace("==", "="), parts[3].strip())
        try:
            condition.test(pa.array([""]))
        except ValueError as error:
            raise ValueError(
                f"{option('where')} cannot read {text!r:.60} ({error}); use RE2's syntax"
            ) from None
        return condition

    def test(self, text: pa.StringArray) -> _Flags:
        if self.operator.endswith("~"):
            found = matches(text, self.value)
        elif re.fullmatch(r"-?\d+(\.\d+)?", self.value):
            # A number may be stored as 200 or as 200.0.
            digits = re.sub(r"\.0*$|(\.\d*?)0+$", r"\1", self.value)
            zeros = "0*" if "." in digits else r"(\.0*)?"
            found = matches(text, f"^{re.escape(digits)}{zeros}$")
        else:
            found = pc.equal(text, self.value).to_numpy(zero_copy_only=False)
        return ~found if self.operator.startswith("!") else found

    def __str__(self) -> str:
        return self.name + self.operator + self.value


def matches(text: pa.StringArray, pattern: str) -> _Flags:
    """Which values hold the pattern."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


class Filter:
    """The user's conditions, and those by which a known format marks its requests.

    Values given for one column with `=` are alternatives. All else must hold together.
    """

    def __init__(
        self,
        columns: list[Column],
        where: Iterable[str],
        report: Report,
        known: Format | None = None,
    ) -> None:
        self._report = report
        # A row must pass each group, by meeting any of its conditions.
        groups: dict[object, list[tuple[Column, Condition]]] = {}
        for condition in map(Condition.parse, where):
            column = find_column(columns, condition.name, "where")
            key = column.index if condition.operator == "=" else condition
            groups.setdefault(key, []).append((column, condition))
        chosen = [column for group in groups.values() for column, _ in group]

        self._groups = []
        if known:
            marks = filter(None, (named(columns, name) for name in known.marks))
            marked = [(column, Condition(column.name, "!=", "")) for column in marks]
            if marked and not (where and known.rows is None):
                self._groups.append((f"they have no {quoted(marked[0][0].name)}", marked))
            for condition in map(Condition.parse, known.where):
                if (found := named(columns, condition.name)) and found not in chosen:
                    reason = f"only rows with {condition} count"
                    self._groups.append((reason, [(found, condition)]))
        for group in groups.values():
            wanted = " or ".join(quoted(str(condition)) for _, condition in group)
            self._groups.append((f"they fail {wanted}", group))
        self.columns = [column for _, group in self._groups for column, _ in group]

    def rows(self, cells: Sequence[Cells], count: int) -> _Flags:
        """Which rows to keep, given the cells of `columns`. The others are counted."""
        keep, remaining = np.ones(count, np.bool_), iter(cells)
        for reason, group in self._groups:
            passed = np.any([condition.test(next(remaining).text) for _, condition in group], 0)
            self._report.skip(reason, int((keep & ~passed).sum()))
            keep &= passed
        return keep

    def narrow(self, columns: list[Column]) -> list[Column]:
        """The columns with the first values of the rows that are kept, to judge them by."""
        count = len(columns[0].sample) if columns else 0
        if not self._groups or any(len(column.sample) != count for column in columns):
            return columns
        keep = np.ones(count, np.bool_)
        for _, group in self._groups:
            tests = [test.test(_array(column.sample)) for column, test in group]
            keep &= np.any(tests, 0)
        rows = np.flatnonzero(keep)[:100]
        if not rows.size:
            return columns
        return [Column(x.index, x.name, [x.sample[i] for i in rows], x.unit) for x in columns]


def _array(values: list[str]) -> pa.StringArray:
    return pa.array([value.encode(errors="replace") for value in values], pa.string())
