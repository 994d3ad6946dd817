"""Printing: results to standard output in each format, and the rest to standard error."""

import codecs
import csv
import io
import json
import re
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..leaderboard.formatting import percent
from ..mdp.solver.optimum import Solved
from . import latex

Record = Mapping[str, Any]

SCREEN_WIDTH = 120

# A spreadsheet runs a cell that starts like a formula. One that splits on something other than
# commas takes no notice of our quotes, so for it a cell can start in the middle of ours.
_BEFORE_FORMULA = re.compile(r'(?:^|(?<=[;\t|\r\n]))(?=[\s"]*[=+\-@＝＋－＠])')

SPELL_OUT = "serveralloc.spell_out"
"""The error handler for a stream whose encoding, such as cp1252, lacks some of our symbols."""
_IN_ASCII = {
    **{"─": "-", "−": "-", "–": "-", "━": "-", "╸": "-", "╺": "-", "≈": "~", "≤": "<=", "≥": ">="},
    **{"→": "->", "±": "+/-", "×": "x", "·": "*", "√": "sqrt", "²": "^2", "’": "'", "′": "'"},
    **{"†": "+", "λ": "lambda", "Λ": "Lambda"},  # Unicode's names spell it "lamda"
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """A symbol's usual spelling, a Greek letter's name, or else an escape that loses nothing."""
    plain = unicodedata.normalize("NFKC", character)
    if character in _IN_ASCII:
        return _IN_ASCII[character]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return plain if plain.isascii() else ascii(character)[1:-1]


codecs.register_error(SPELL_OUT, _spell_out)


def emit(data: Record | Sequence[Record], form: str, title: str = "") -> None:
    """Print one record, or a list of them."""
    click.echo(render(data, form, title), nl=False)


def render(
    data: Record | Sequence[Record], form: str, title: str = "", marked: Collection[int] = ()
) -> str:
    """The text of a table, JSON, CSV, Markdown or LaTeX. JSON and CSV have no title.

    In a table, the records whose places are `marked` get an arrow, and on a terminal a colour.
    """
    if form == "json":
        return json.dumps(data, indent=2) + "\n"
    records = [data] if isinstance(data, Mapping) else data
    if form == "csv":
        return _csv(records)
    header = [key.replace("_", " ") for key in records[0]] if records else []
    rows = [[as_text(key, value) for key, value in record.items()] for record in records]
    if form == "markdown":
        return _markdown(title, [name.replace("\n", " ") for name in header], rows)
    if form == "latex":
        is_numeric = [_is_numeric(rows, i) for i in range(len(header))]
        return latex.table(title, [*map(_in_two_lines, header)], rows, is_numeric)
    if isinstance(data, Mapping):
        return _table(title, None, [list(pair) for pair in zip(header, rows[0], strict=True)])
    return _table(title, header, rows, marked)


def paragraphs(texts: Sequence[str], form: str) -> str:
    """Sentences to stand under a table. In LaTeX they are comments."""
    if form == "markdown":
        return "".join(f"\n{_escape_markdown(text)}\n" for text in texts)
    prefix = "% " if form == "latex" else ""
    lines = (
        line
        for text in texts
        for line in textwrap.wrap(_printable(text), SCREEN_WIDTH - len(prefix))
    )
    return "".join(f"{prefix}{line}\n" for line in lines)


def width_of(best: Solved) -> Record:
    """The field that stands beside a gap from an optimum that is only bracketed."""
    return {"width": best.width} if best.model.is_hidden else {}


def as_text(key: str, value: Any) -> str:
    """One cell, for people."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if "gap" in key or key == "width":
            return percent(value)
        if key == "lower_bound":
            return f"{value:.10g}"
        return f"{value:,.0f}" if 1e5 < value < 1e15 else f"{value:,.6g}"
    return _printable(str(value))


def note(message: str) -> None:
    """Tell the user something that is not a result."""
    click.echo(_printable(message), err=True)


def _printable(text: str) -> str:
    """Escape control characters, which a terminal would obey."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def _encodable(text: str) -> str:
    """The text as standard output will show it, so that columns line up once it is spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def _in_two_lines(heading: str) -> str:
    return heading.replace(" ", "\n", 1) if len(heading) > 9 and "\n" not in heading else heading


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    return all(re.fullmatch(r"(≈?-?[\d.,e+-]+[%kM]?†?)?", row[column]) for row in rows)


def _table(
    title: str, header: list[str] | None, rows: list[list[str]], marked: Collection[int] = ()
) -> str:
    table = Table(
        box=box.SIMPLE_HEAD, show_header=header is not None, show_edge=False, pad_edge=False
    )
    if header and marked:
        header, rows = ["", *header], [[">" if i in marked else "", *x] for i, x in enumerate(rows)]
    for i, name in enumerate(header or ["", ""]):
        is_numeric = header is not None and _is_numeric(rows, i)
        table.add_column(
            Text(_encodable(_in_two_lines(name))), justify="right" if is_numeric else "left"
        )
    for i, row in enumerate(rows):
        style = "bold cyan" if i in marked else None
        table.add_row(*(Text(_encodable(cell)) for cell in row), style=style)
    # Wide enough that no cell is ever cut short; a narrow terminal wraps instead.
    console = Console(file=io.StringIO(), width=1000, force_terminal=sys.stdout.isatty())
    table.padding = (0, 0, 0, 1)
    if console.measure(table).maximum > max(SCREEN_WIDTH, shutil.get_terminal_size().columns):
        table.padding = 0
    with console.capture() as captured:
        if title:
            console.print(Text(_printable(title), style="bold"))
        console.print(table)
    return "".join(line.rstrip() + "\n" for line in captured.get().splitlines())


def _escape_markdown(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$@!]|:(?=//)|(?<=www)\.)", r"\\\1", text)


def _markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    rule = ["---:" if _is_numeric(rows, i) else "---" for i in range(len(header))]
    lines = [f"| {' | '.join(map(_escape_markdown, row))} |\n" for row in [header, rule, *rows]]
    return (f"### {_escape_markdown(title)}\n\n" if title else "") + "".join(lines)


def _csv(records: Sequence[Record]) -> str:
    def cell(value: Any) -> Any:
        return _BEFORE_FORMULA.sub("'", value) if isinstance(value, str) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(record) for record in records[:1]])
    writer.writerows([cell(value) for value in record.values()] for record in records)
    return text.getvalue()
