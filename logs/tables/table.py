"""The one form in which every kind of file reaches the rest of the reader."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..cells import Cells
from ..columns import Column
from ..formats import Format

__all__ = ["Table"]


@dataclass(frozen=True)
class Table:
    """A file whose opening has been looked at.

    Attributes:
        kind: Such as "CSV", or "" where the format's name says it all.
        columns: With their first values.
        read: Given some columns, of which the first holds times, yields their cells in batches.
            The second argument is how many of them a row must have; others may come back empty.
        format: The known format, if it is one.
        usual_decimal: The mark to assume where every number is like 1.234, if any.
        stamped_line: If the lines have dates that no column holds, the first of them, cited.
        is_filtered: Whether the user's conditions have been applied already.
    """

    kind: str
    columns: list[Column]
    read: Callable[[list[Column], int], Iterator[list[Cells]]]
    format: Format | None = None
    usual_decimal: str | None = "."
    stamped_line: str = ""
    is_filtered: bool = False

    @property
    def name(self) -> str:
        if self.format is None:
            return self.kind
        return f"{self.format.name} ({self.kind})" if self.kind else self.format.name
