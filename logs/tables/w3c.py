"""W3C extended logs, as of IIS and CloudFront, whose `#Fields` lines declare their own pattern."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ..cells import Cells, quoted
from ..columns import Column
from ..formats import Format
from ..report import Report
from ..source import Block, decode
from .patterns import Lines, lines_of
from .table import Table
from .text import keep_requests

__all__ = ["is_w3c", "w3c_table"]

_FIELDS = r"^#Fields:.*\btime"
_MOST_FIELDS = 200


def is_w3c(opening: Lines) -> bool:
    """Whether the lines declare their fields."""
    return bool(opening.match(_FIELDS).any())


def w3c_table(opening: Lines, blocks: Iterable[Block], report: Report) -> Table:
    """The table of a log whose fields may change at any `#Fields` line."""
    runs = list(_runs([opening], Report()))
    fields, sample = next((run for run in runs if run[0] and len(run[1])), runs[-1])
    sample = sample[:100]
    columns = [
        Column(index, name, sample.extract([_field(index, sample)]).to_pylist())
        for index, name in enumerate(fields)
    ]
    known = _dialect(fields, opening)

    def read(wanted: list[Column], required: int) -> Iterator[list[Cells]]:
        for names, run in _runs(map(lines_of, blocks), report):
            if not len(run):
                continue
            for column in wanted[:required]:
                if column.name not in names:
                    raise ValueError(
                        f"{run.cite_first()} is under no #Fields line that lists "
                        f"{quoted(column.name)}; remove those lines"
                    )
            clock = _field(names.index(wanted[0].name), run, r'["\[]?\d[\d./-]*[\d:T/-]')
            lines = keep_requests(run, known, clock, report)
            patterns = [
                [_field(names.index(column.name), lines)] if column.name in names else []
                for column in wanted
            ]
            yield [Cells(lines.extract(pattern), lines.numbers) for pattern in patterns]

    return Table("", columns, read, known)


def _dialect(fields: list[str], opening: Lines) -> Format:
    # The W3C's draft has `time-taken` in seconds, which IIS and many others do not follow.
    if any(name.startswith("x-edge-") for name in fields):
        name, unit = "CloudFront", "s"
    elif opening.match("^#Software: Microsoft").any() or "sc-win32-status" in fields:
        name, unit = "IIS", "ms"
    else:
        name, unit = "W3C extended log", None
    return Format(name, is_end=True, duration="time-taken", duration_unit=unit)


def _runs(batches: Iterable[Lines], report: Report) -> Iterator[tuple[list[str], Lines]]:
    """The entries, in runs under one list of fields."""
    names: list[str] = []
    for lines in batches:
        is_directive = lines.match("^#")
        report.skip("directives", int(is_directive.sum()))
        start = 0
        for row in np.flatnonzero(lines.match("^#Fields:")):
            declared = re.split(r"[\s,]+", decode(lines.text[int(row)].as_py())[8:].strip())
            if declared[:_MOST_FIELDS] != names:
                yield names, lines[start:row][~is_directive[start:row]]
                names, start = declared[:_MOST_FIELDS], int(row)
        yield names, lines[start:][~is_directive[start:]]


def _field(index: int, lines: Lines, value: str | None = None) -> str:
    """The pattern of one field. Where tabs part the fields, spaces may lie within them."""
    if lines[:1].match(r"\t").any():
        field, gap = r"[^\t]*", r"\t"
    else:
        field, gap = r'(?:"[^"]*"|\S+)', " +"
    return rf"^ *(?:{field}{gap}){{{index}}}(?P<value>{value or field})"
