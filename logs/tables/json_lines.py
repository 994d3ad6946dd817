"""Cutting the chosen fields out of JSON Lines.

Arrow reads each block whose records are all alike. Any other block goes to the standard library,
which takes mixed types and can name the line at fault.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from ..cells import Cells, quoted
from ..columns import Column
from ..names import same_name
from ..source import Block, decode
from .layout import MAX_COLUMNS

__all__ = ["json_columns", "read_json_lines"]

_Path = tuple[str, ...]
_Pairs = tuple[tuple[str, object], ...]
_SAMPLE_ROWS = 100
_DEEPEST = 8


class _Number(str):
    """A JSON number as it was written, since a float would drop an epoch's last digits."""


_DECODER = json.JSONDecoder(
    object_pairs_hook=tuple, parse_float=_Number, parse_int=_Number, parse_constant=str
)


def json_columns(block: Block) -> list[Column]:
    """The fields of the first records. A nested field is named by its path, with dots."""
    lines = enumerate(block.data.split(b"\n"), block.first_line)
    samples: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for number, line in islice(((n, text) for n, text in lines if text.strip()), _SAMPLE_ROWS):
        for path, value in _fields(line, number):
            name = ".".join(path)
            samples.setdefault(spellings.setdefault(name.casefold(), name), []).append(value)
        if len(samples) > MAX_COLUMNS:
            raise ValueError(
                f"line {number} brings the fields to more than {MAX_COLUMNS:,}, the limit; "
                "remove those that are not needed"
            )
    return [Column(index, name, sample) for index, (name, sample) in enumerate(samples.items())]


def read_json_lines(blocks: Iterable[Block], wanted: list[str]) -> Iterator[list[Cells]]:
    """The values of the wanted fields, a block at a time."""
    for block in blocks:
        lines = list(map(bytes.strip, block.data.split(b"\n")))
        numbers = np.flatnonzero(np.fromiter(map(bool, lines), np.bool_)) + block.first_line
        records = list(filter(None, lines))
        if records:
            texts = _read_alike(records, int(numbers[0]), wanted)
            texts = texts or _read_each(records, numbers.tolist(), wanted)
            yield [Cells(pc.utf8_trim_whitespace(text), numbers) for text in texts]


def _fields(line: bytes, number: int) -> list[tuple[_Path, str]]:
    return list(_leaves(_record(line, number), ()))


def _record(line: bytes, number: int) -> _Pairs:
    text = decode(line).strip()
    try:
        record, end = _DECODER.raw_decode(text)
    except (ValueError, RecursionError):
        record, end = None, 0
    if not isinstance(record, tuple) or end < len(text):
        raise ValueError(
            f"line {number}: {quoted(text)} is not one JSON object; put each request on a line of "
            "its own, as `jq -c` does, or remove the line"
        )
    return record


def _leaves(pairs: _Pairs, path: _Path) -> Iterator[tuple[_Path, str]]:
    for key, value in pairs:
        if isinstance(value, str):
            yield (*path, key), value
        elif isinstance(value, tuple) and len(path) < _DEEPEST:
            yield from _leaves(value, (*path, key))
        else:
            yield (*path, key), json.dumps(value) if value in (None, True, False) else "[...]"


def _read_each(records: list[bytes], numbers: list[int], wanted: list[str]) -> list[pa.Array]:
    columns: list[list[bytes]] = [[] for _ in wanted]
    for record, number in zip(records, numbers, strict=True):
        pairs = _record(record, number)
        for name, column in zip(wanted, columns, strict=True):
            values = [value for key, value in pairs if key == name and isinstance(value, str)]
            values = values or _search(pairs, name)
            if len(values) != 1:
                raise ValueError(
                    f"line {number}: {quoted(decode(record))} has {len(values) or 'no'} values "
                    f"for {quoted(name)}; give it exactly one, or remove the line"
                )
            column.append(values[0].encode(errors="replace"))  # JSON allows lone surrogates
    return [pa.array(column, pa.string()) for column in columns]


def _search(pairs: _Pairs, name: str) -> list[str]:
    """The values of a field that is nested, in another letter case, or neither text nor number."""
    fields = [(".".join(path), value) for path, value in _leaves(pairs, ())]
    exact = [value for key, value in fields if key == name]
    return exact or [value for key, value in fields if same_name(key, name)]


def _read_alike(records: list[bytes], first_line: int, wanted: list[str]) -> list[pa.Array] | None:
    data = b"\n".join(records)
    # Arrow ignores line breaks, and crashes the process on input that opens with a bare null.
    if data.count(b"}\n{") != len(records) - 1 or not data.endswith(b"}"):
        return None
    first = {".".join(path): (path, value) for path, value in _fields(records[0], first_line)}
    if not first.keys() >= set(wanted):
        return None
    paths = [first[name][0] for name in wanted]
    types = {path: _arrow_type(value) for path, value in map(first.__getitem__, wanted)}
    try:
        columns = _parse(data, types, len(records))
        for path, column in columns.items():
            if column.type == pa.float64() and _needs_decimals(column):
                columns[path] = _parse(data, {path: pa.decimal128(38, 18)}, len(records))[path]
        texts = [columns[path].cast(pa.string()) for path in paths]
        for text in texts:
            text.validate(full=True)
    except ValueError:
        return None
    return texts


def _arrow_type(value: str) -> pa.DataType:
    if not isinstance(value, _Number):
        return pa.string()
    # A short integer may well be followed by fractions, and a float holds it exactly.
    return pa.int64() if value.isdecimal() and len(value) > 12 else pa.float64()


def _needs_decimals(column: pa.Array) -> bool:
    values = np.abs(column.to_numpy())
    if not values.max() < 9e18:
        raise ValueError("past the range of Arrow's decimals")
    return bool(values.max() >= 1e6)


def _parse(data: bytes, types: dict[_Path, pa.DataType], count: int) -> dict[_Path, pa.Array]:
    table = pyarrow.json.read_json(
        pa.BufferReader(data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        pyarrow.json.ParseOptions(pa.schema(_schema(types)), unexpected_field_behavior="ignore"),
    )
    columns = {}
    for path in types:
        column = table[path[0]].combine_chunks()
        for key in path[1:]:
            column = pc.struct_field(column, [column.type.get_field_index(key)])
        if len(column) != count or column.null_count:
            raise ValueError("not one value on each line")
        columns[path] = column
    return columns


def _schema(types: dict[_Path, pa.DataType]) -> list[pa.Field]:
    fields = []
    for key in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == key}
        fields.append(pa.field(key, inner[()] if () in inner else pa.struct(_schema(inner))))
    return fields
