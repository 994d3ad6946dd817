"""From the blocks of a log to its arrival times and sizes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from .cells import Cells, option, quoted
from .columns import Column, choose_time_columns, find_column
from .source import Block
from .tables.delimited import long_fields, read_delimited
from .tables.json_lines import json_columns, read_json_lines
from .tables.layout import find_layout
from .values.dates import DateColumn
from .values.numbers import NumberColumn, Numbers
from .values.units import to_seconds

__all__ = ["Options", "parse_log"]

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Options:
    """The keywords of `read_trace`."""

    time_column: str | int | None
    service_column: str | int | None
    unit: str | None
    date_order: str | None
    decimal: str | None


def parse_log(blocks: Iterator[Block], options: Options) -> tuple[_Floats, _Floats | None]:
    """The times in seconds and the sizes, both in the order of the rows."""
    head = _opening(blocks)
    if re.match(rb"\[\s*(\{|\]|[-0-9.eE]+\s*[,\]])|\[\n", head.data):
        raise ValueError(
            "it is one JSON array; put each request on a line of its own, as `jq -c '.[]'` does"
        )
    if comments := re.match(rb'(?:[ \t]*+(?:#.*|//.*)?\n){0,100}(?=[ \t]*+\{\s*+["}])', head.data):
        head = Block(head.data[comments.end() :], head.first_line + comments[0].count(b"\n"))
        time, service = _choose(json_columns(head), options)
        batches = read_json_lines(chain([head], blocks), [column.name for column in time + service])
        return _convert(batches, time, service, options, usual_decimal=".")
    with long_fields():
        layout = find_layout(head, options.time_column, options.decimal)
        time, service = _choose(layout.columns, options)
        wanted = [column.index for column in time + service]
        batches = read_delimited(chain([head], blocks), layout, wanted)
        # Semicolons come from locales in which 1.234 is over a thousand.
        usual_decimal = None if layout.delimiter == ";" else "."
        return _convert(batches, time, service, options, usual_decimal)


def _opening(blocks: Iterator[Block]) -> Block:
    """The first two blocks from the first line that is not blank: at least one is of full size."""
    for block in blocks:
        if blank := len(block.data) - len(block.data.lstrip()):
            start = block.data.rfind(b"\n", 0, blank) + 1
            block = Block(block.data[start:], block.first_line + block.data.count(b"\n", 0, start))
        if block.data:
            following = next(blocks, None)
            return Block(block.data + (following.data if following else b""), block.first_line)
    raise ValueError("it is empty; a log needs one row for each request")


def _choose(columns: list[Column], options: Options) -> tuple[list[Column], list[Column]]:
    if options.service_column is None:
        return choose_time_columns(columns, options.time_column, None), []
    service = find_column(columns, options.service_column, "service_column")
    time = choose_time_columns(columns, options.time_column, service)
    if service in time:
        raise ValueError(
            f"the column {quoted(service.label)} cannot hold both the times and the sizes; "
            f"change {option('time_column')} or {option('service_column')}"
        )
    return time, [service]


def _convert(
    batches: Iterator[list[Cells]],
    time: list[Column],
    service: list[Column],
    options: Options,
    usual_decimal: str | None,
) -> tuple[_Floats, _Floats | None]:
    times: NumberColumn | DateColumn
    if time[0].kind in ("number", None):
        times = NumberColumn(options.decimal, times=True)
    else:
        times = DateColumn(options.date_order)
    sizes = NumberColumn(options.decimal, times=False)
    for batch in batches:
        times.add(batch[0] if len(time) == 1 else _joined(batch[0], batch[1]))
        if service:
            sizes.add(batch[-1])

    if isinstance(times, DateColumn):
        seconds = times.seconds()
    else:
        # A mark that either column proves holds for the other too.
        usual_decimal = times.decimal or sizes.decimal or usual_decimal
        seconds = to_seconds(times.numbers(usual_decimal), time[0].name, options.unit)
    return seconds, _sizes(sizes.numbers(usual_decimal), service[0]) if service else None


def _joined(dates: Cells, clocks: Cells) -> Cells:
    return Cells(pc.binary_join_element_wise(dates.text, clocks.text, " "), dates.lines)


def _sizes(numbers: Numbers, column: Column) -> _Floats:
    least, cited = numbers.least
    if least < 0:
        raise ValueError(f"{cited} is a negative size; correct or remove the row")
    if numbers.greatest[0] == 0:
        raise ValueError(
            f"every value in the column {quoted(column.label)} is zero; choose another with "
            + option("service_column")
        )
    return numbers.offsets
