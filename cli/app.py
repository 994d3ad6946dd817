"""The `serveralloc` command, and how its errors and warnings reach the user."""

import io
import re
import sys
import warnings
from typing import Any

import click

from . import board, exact, replay, training, tuning
from .output import SPELL_OUT, note

# SuperLU and PyTorch report a failed allocation as a RuntimeError.
_NO_MEMORY = re.compile(r"(?i)malloc fails|allocate memory|out of memory")


class _Group(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors=SPELL_OUT)
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # Click ends quietly, as `| head` expects.
            except (ValueError, OSError, ArithmeticError, ModuleNotFoundError) as error:
                note(f"Error: {error}")
                ctx.exit(1)
            except (MemoryError, RuntimeError) as error:
                if not isinstance(error, MemoryError) and not _NO_MEMORY.search(str(error)):
                    raise
        # Only here has the traceback let go of the arrays.
        note(
            "Error: out of memory. Free some, or make the task smaller: a system with a lower load "
            "or fewer servers, or a part of a log (--start, --end, --scale)."
        )
        ctx.exit(1)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="serveralloc")
def main() -> None:
    """Decide when to start and stop servers, and measure how far a policy is from the optimum.

    To tune an autoscaler on a request log, start with `tune`. To study a queueing model, start with
    `solve` or `compare`. To train an agent, start with `train`. Run `serveralloc COMMAND --help`
    for a command's options.
    """


for _command in (
    *(exact.solve, exact.compare, exact.evaluate, exact.figures),
    *(training.train, training.sweep, board.leaderboard, board.verify),
    *(replay.replay, tuning.tune),
):
    main.add_command(_command)
