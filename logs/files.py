"""The files of a log, opened in turn."""

import errno
import glob
import os
from collections.abc import Callable, Iterable

from .cells import listed, quoted
from .collect import Collected
from .containers import MAX_FILES, Member, unpack
from .options import Options
from .parse import check_limits, open_table
from .report import NoRequests, Report, UnknownText, counted
from .source import Budget
from .tables.delimited import long_fields

__all__ = ["collect_files", "find_files"]


def find_files(paths: Iterable[str | os.PathLike[str]]) -> list[str]:
    """Each file once. A name that no file has may be a pattern such as `logs/*.gz`."""
    found: dict[str, str] = {}
    for name in map(os.fsdecode, paths):
        if os.path.lexists(name):
            names = [name]
        else:
            names = sorted(filter(os.path.isfile, glob.glob(name, recursive=True)))
        if not names:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        for match in names:
            found.setdefault(os.path.realpath(match), match)
    if not 0 < len(found) <= MAX_FILES:
        raise ValueError(f"a log takes from 1 to {MAX_FILES:,} files, got {len(found):,}")
    return list(found.values())


def collect_files(names: list[str], options: Options, report: Report) -> Collected:
    """The rows of all the files. An error names the file at fault."""
    # An oversized log is refused before any of it is kept. A pipe can be read only once, and
    # meets the limits as it goes.
    _visit(filter(os.path.isfile, names), lambda member, budget, _: check_limits(member, budget))

    log = Collected(options, report)
    passed_over: list[str] = []
    reasons: list[str] = []

    def read(member: Member, budget: Budget, name: str) -> None:
        try:
            if member.kind == "other":
                raise NoRequests("it is not a log; give the files of a log")
            log.add(open_table(member, options, budget, report))
        except NoRequests as error:
            if isinstance(error, UnknownText):
                report.warn(f"Left out {_title(name, member)}: {error}.")
            passed_over.append(member.name or os.path.basename(name))
            if member.kind != "other" or not reasons:
                reasons.append(f"{_title(name, member)}: {error}")

    with long_fields():
        _visit(names, read)
    if not log.files:
        raise ValueError(reasons[-1] if reasons else f"{names[0]}: it holds no file; check it")
    if passed_over:
        report.note(
            f"Found no request in {counted(len(passed_over), 'file')}: {listed(passed_over)}."
        )
    return log


def _visit(names: Iterable[str], action: Callable[[Member, Budget, str], None]) -> None:
    budget = Budget()
    for name in names:
        with open(name, "rb") as file:
            title = name
            try:
                for member in unpack(file, budget):
                    title = _title(name, member)
                    action(member, budget, name)
                    title = name
            except ValueError as error:
                raise ValueError(f"{title}: {error}") from None


def _title(name: str, member: Member) -> str:
    return f"{name}: {quoted(member.name)}" if member.name else name
