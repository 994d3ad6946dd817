"""Gathering the chosen columns of every file of a log."""

from collections import Counter
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cells, listed, quoted
from .columns import Column
from .durations import Durations
from .filters import matches
from .formats import Oddity
from .options import Options, option
from .plan import Plan, make_plan
from .report import NoRequests, Report
from .tables.table import Table
from .values.amounts import Amounts, count_of
from .values.dates import DateColumn
from .values.numbers import NumberColumn

__all__ = ["Collected", "FileRows"]


@dataclass
class FileRows:
    """How many rows one file gave, and the durations to subtract from their times."""

    count: int
    durations: Durations | None


class Collected:
    """The rows of one or more tables of the same form. `table` and `plan` are the first one's."""

    table: Table
    plan: Plan
    times: NumberColumn | DateColumn
    sizes: NumberColumn | Durations
    values: list[Amounts]

    def __init__(self, options: Options, report: Report) -> None:
        self._options, self._report = options, report
        self.files: list[FileRows] = []
        self.series: list[pa.DictionaryArray] = []
        self.oddities: Counter[Oddity] = Counter()
        # A column that only may hold counts can be damaged, until it turns out to be needed.
        self.value_error: ValueError | None = None

    def add(self, table: Table) -> None:
        """Raises NoRequests if the table has none, and ValueError if it is damaged or ambiguous."""
        plan = make_plan(table, self._options, self._report)
        if self.files:
            self._check_like_first(table, plan)
        else:
            self._begin(table, plan)
        rows = FileRows(0, None)
        if plan.duration:
            rows.durations = Durations(plan.duration, plan.format, self._options, "duration_column")

        required = [*plan.time, *filter(None, [plan.service])]
        optional = [*filter(None, [plan.duration, plan.series]), *plan.values]
        optional += [*plan.filter.columns, *(column for column, _ in plan.oddities)]
        wanted = list(dict.fromkeys(required + optional))
        for batch in table.read(wanted, len(required)):
            cells = dict(zip(wanted, batch, strict=True))
            keep = plan.filter.rows([cells[x] for x in plan.filter.columns], batch[0].lines.size)
            if keep.any():
                self._add_rows({column: x[keep] for column, x in cells.items()}, plan, rows)
        if not rows.count:
            raise NoRequests(f"it has no requests{self._none_left()}")
        self.files.append(rows)

    def _begin(self, table: Table, plan: Plan) -> None:
        options = self._options
        self.table, self.plan = table, plan
        if _has_dates(plan):
            self.times = DateColumn(options.date_order)
        else:
            self.times = NumberColumn(options.decimal, times=True, chooser="time_column")
        if plan.service and plan.is_timed:
            self.sizes = Durations(plan.service, plan.format, options, "service_column")
        else:
            self.sizes = NumberColumn(options.decimal, times=False, chooser="service_column")
        self.values = [Amounts(options.decimal, count_of, "value_column") for _ in plan.values]

    def _check_like_first(self, table: Table, plan: Plan) -> None:
        def form(plan: Plan) -> tuple[object, ...]:
            columns = [*plan.time, *plan.values, *filter(None, [plan.service, plan.series])]
            names = [(column.name.casefold(), column.unit) for column in columns]
            return plan.format.name, plan.rows, _has_dates(plan), names

        def described(table: Table, plan: Plan) -> str:
            names = listed(column.label for column in [*plan.time, *plan.values])
            return f"{table.name} with {names} like {quoted(next(iter(plan.time[0].sample), ''))}"

        if form(plan) != form(self.plan):
            raise ValueError(
                f"it is {described(table, plan)}, but the files before it are "
                f"{described(self.table, self.plan)}; give only files of one form"
            )

    def _add_rows(self, cells: dict[Column, Cells], plan: Plan, rows: FileRows) -> None:
        times = cells[plan.time[0]]
        if len(plan.time) > 1:
            joined = pc.binary_join_element_wise(times.text, cells[plan.time[1]].text, " ")
            times = Cells(joined, times.lines)
        self.times.add(times)
        rows.count += times.lines.size
        if plan.service:
            self.sizes.add(cells[plan.service])
        if plan.duration and rows.durations:
            rows.durations.add(cells[plan.duration])
        if plan.series:
            self.series.append(cells[plan.series].text.dictionary_encode())
        for column, oddity in plan.oddities:
            self.oddities[oddity] += int(matches(cells[column].text, oddity.pattern).sum())
        for column, amounts in zip(plan.values, self.values, strict=True):
            try:
                if self.value_error is None:
                    amounts.add(cells[column])
            except ValueError as error:
                if plan.rows is not None:
                    raise
                self.value_error = error

    def _none_left(self) -> str:
        if self._options.where:
            return f" that meet {listed(self._options.where)}; check {option('where')}"
        if self._options.pattern is not None:
            return f"; check {option('pattern')}"
        if reasons := "; ".join(self._report.skipped):
            return f", only lines that are left out ({reasons}); check that it is the right file"
        return "; a log needs one row for each request"


def _has_dates(plan: Plan) -> bool:
    return plan.time[0].kind not in ("number", None)
