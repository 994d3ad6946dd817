"""Reading a request log."""

import os

from .trace import Trace

__all__ = ["read_trace"]


def read_trace(
    path: str | os.PathLike[str],
    *,
    time_column: str | int | None = None,
    service_column: str | int | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Trace:
    """Read the arrivals in a log: CSV, TSV, JSON Lines or a bare column, gzipped or not.

    Times may be dates, epochs or offsets, in any order. Every row that is not blank becomes one
    arrival or raises an error. The options are needed only where the file is ambiguous, and the
    error then names the one to pass.

    Args:
        path: The file. Its format is found from its contents, not its name.
        time_column: The arrival times, by name in any letter case or by position from 1.
        service_column: Likewise, the size of each request. Without it, `sizes` is None.
        unit: "s", "ms", "us" or "ns", for numeric times. By default the column's name gives it,
            or else the magnitude of an epoch; other numbers under ten million are seconds.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.

    Raises:
        ValueError: The content is damaged, ambiguous or past a limit (25 million lines, 4 GiB after
            decompression, 1 MiB on a line, 10,000 columns), or an option is invalid.
        OSError: The file cannot be read.
    """
    # Imported here so that importing the package does not load pyarrow.
    from .cells import option
    from .parse import Options, parse_log
    from .source import read_blocks

    for name, value, choices in (
        ("unit", unit, ("s", "ms", "us", "ns")),
        ("date_order", date_order, ("dmy", "mdy")),
        ("decimal", decimal, (".", ",")),
    ):
        if value is not None and value not in choices:
            allowed = ", ".join(map(repr, choices))
            raise ValueError(f"{option(name)} must be one of {allowed}, got {value!r}")

    options = Options(time_column, service_column, unit, date_order, decimal)
    name = os.fsdecode(path)
    with open(name, "rb") as file:
        try:
            return Trace(*parse_log(read_blocks(file), options))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
