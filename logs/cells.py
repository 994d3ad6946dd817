"""The text of one column over a run of rows, and the wording of complaints about it."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

__all__ = ["Cells", "listed", "quoted"]


@dataclass(frozen=True)
class Cells:
    """Trimmed strings, with the line of the file on which each one's row starts."""

    text: pa.StringArray
    lines: NDArray[np.int64]

    def __getitem__(self, rows: NDArray[np.bool_]) -> "Cells":
        return self if rows.all() else Cells(self.text.filter(pa.array(rows)), self.lines[rows])

    def cite(self, row: int | np.integer) -> str:
        """The opening of a message about one cell."""
        value = self.text[int(row)].as_py()
        return f"line {self.lines[row]}: {quoted(value) if value else 'an empty cell'}"


def quoted(value: str) -> str:
    """A value from the file, cut and escaped so that it is safe to print."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def listed(values: Iterable[str]) -> str:
    """The first few of some values from the file."""
    shown = [quoted(value) for value in islice(values, 13)]
    return ", ".join([*shown[:12], "..."] if len(shown) > 12 else shown)
