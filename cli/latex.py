"""Tables for a paper. They need no LaTeX package, and any text in them stays text."""

import re
import unicodedata

_COMMANDS = {
    **{x: "\\" + x for x in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
    # After the end of a row, LaTeX would read these as options. A backquote makes ligatures.
    **{"[": "{[}", "]": "{]}", "*": "{*}", "`": "{`}"},
    **{"≈": r"$\approx$", "†": r"$^\dagger$", "≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$"},
    # Unicode names these letters otherwise than LaTeX does.
    **{"λ": r"$\lambda$", "Λ": r"$\Lambda$", "ς": r"$\varsigma$", "ϵ": r"$\epsilon$"},
}
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
# Above this many columns, a table needs a smaller font to fit the page.
_MANY_COLUMNS = 7
# A column with a cell of more characters than this is wrapped.
_LONG_CELL = 32


def escape(text: str) -> str:
    """LaTeX that prints `text`. Letters other than Latin ones and those of mathematics need XeLaTeX
    or LuaLaTeX.
    """
    # Two hyphens, or two apostrophes, would join into one character.
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_character, text)))


def _character(character: str) -> str:
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1]
        return f"$\\{name.lower() if character.islower() else name.title()}$"
    return _COMMANDS.get(character, character)


def table(title: str, header: list[str], rows: list[list[str]], is_numeric: list[bool]) -> str:
    """A floating table with a caption. A line break in a heading is kept."""
    alignments = ["r" if x else "l" for x in is_numeric]
    headings = [
        f"\\shortstack[{side}]{{" + r"\\".join(map(escape, name.split("\n"))) + "}"
        if "\n" in name
        else escape(name)
        for name, side in zip(header, alignments, strict=True)
    ]
    columns = [
        r"p{0.25\linewidth}" if any(len(row[i]) > _LONG_CELL for row in rows) else side
        for i, side in enumerate(alignments)
    ]
    size = r"\scriptsize\setlength{\tabcolsep}{2.5pt}" if len(header) > _MANY_COLUMNS else r"\small"
    lines = [
        r"\begin{table*}",
        r"\centering",
        f"\\caption{{{escape(title)}}}",
        r"\smallskip",
        size,
        f"\\begin{{tabular}}{{{''.join(columns)}}}",
        r"\hline\noalign{\smallskip}",
        " & ".join(headings) + r" \\",
        r"\hline\noalign{\smallskip}",
        *(" & ".join(map(escape, row)) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
