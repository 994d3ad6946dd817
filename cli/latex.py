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
    **{x: f"$\\{name}$" for x, name in zip("λΛ", ("lambda", "Lambda"), strict=True)},
}
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
# Above this many columns, a table needs a smaller font to fit the page.
_MANY_COLUMNS = 7


def escape(text: str) -> str:
    """LaTeX that prints `text`. Scripts other than Latin and Greek need XeLaTeX or LuaLaTeX."""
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
    size = r"\scriptsize\setlength{\tabcolsep}{2.5pt}" if len(header) > _MANY_COLUMNS else r"\small"
    lines = [
        r"\begin{table*}",
        r"\centering",
        f"\\caption{{{escape(title)}}}",
        size,
        f"\\begin{{tabular}}{{{''.join(alignments)}}}",
        r"\hline",
        " & ".join(headings) + r" \\",
        r"\hline",
        *(" & ".join(map(escape, row)) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
