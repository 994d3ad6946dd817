"""The board's numbers and notes as text, for the page and the terminal alike."""

from typing import Any

from .rows import Row, is_median_saturated, repeated_seeds
from .standings import Standing
from .store import STEPS_SLACK

SELF_REPORTED = (
    "Names, seeds, steps and so budgets, the use of the model, and curves are self-reported. "
    "Gaps are recomputed."
)
ONE_AGENT = (
    "That one agent made all of a row's tables, and trained only inside the default ranges, is "
    "self-reported."
)
GAP = (
    "A gap is how far a policy's cost lies above the optimum. "
    "An agent's gap is the median over its seeds."
)
ESTIMATE = "≈ marks an estimate from a finite run, for a policy with memory."
SATURATED = (
    "† marks a gap that rests on a saturated run, which spends time at a cap of the model. The "
    "true gap may be larger."
)
COUNTS = (
    "Distinct counts the different policies among the runs, and saturated the runs that spend time "
    "at a cap of the model."
)
THE_PAPER = "The paper is Carlsson and Eager, IEEE Transactions on Cloud Computing, 2026."
OPEN_BUDGET = "The open budget holds the runs whose steps are over 10M, or not stated."
ACROSS_SEEDS = (
    "The interval across seeds is a confidence interval for the agent's median gap, shown with its "
    "level. It needs five seeds, and it is the one to quote."
)
ONE_RUN = "The interval of the median run alone covers only the noise of playing that one run."
IQM = (
    "IQM is the interquartile mean of all runs on all scenarios. Its interval is a stratified "
    "bootstrap across seeds, and needs five seeds on each scenario."
)


def percent(gap: float) -> str:
    """A gap, with the digits that tell policies apart."""
    value = 100 * gap
    digits = 3 if abs(value) < 1 else 2 if abs(value) < 100 else 0
    return f"{round(value, digits) + 0.0:,.{digits}f}%"


def short_count(number: int | None) -> str:
    """10M for ten million, 50k for fifty thousand, and nothing for None."""
    if number is None:
        return ""
    size, suffix = (10**6, "M") if number >= 10**6 else (1000, "k") if number >= 1000 else (1, "")
    return f"{number / size:.4g}{suffix}"


def steps_text(row: Row) -> str:
    """A row's steps, as a range if its runs differ by much."""
    least = min((entry.steps or 0 for entry in row.entries), default=0)
    is_wide = (row.steps or 0) > STEPS_SLACK * least
    return f"{short_count(least)}-{short_count(row.steps)}" if is_wide else short_count(row.steps)


def width_note(width: float) -> str:
    """What the bracket on an optimum means for the gaps beside it."""
    return (
        f"Gaps are from a lower bound on the optimum. The upper bound is {percent(width)} higher."
    )


def budget_name(budget: int | None) -> str:
    """100k, 1M, 10M, or "open" for steps that are larger or not stated."""
    return "open" if budget is None else short_count(budget)


def gap_text(gap: float, is_estimate: bool) -> str:
    """A gap with the mark of an estimate."""
    return f"≈{percent(gap)}" if is_estimate else percent(gap)


def marked_gap(row: Row) -> str:
    """A row's gap, with the marks of an estimate and of a saturated median."""
    return _marked(row.gap, row.estimated, is_median_saturated(row))


def marked_total(gap: float | None, standing: Standing) -> str:
    """One of a standing's gaps, with any mark that one of its rows has."""
    return "" if gap is None else _marked(gap, standing.estimated, standing.saturated > 0)


def _marked(gap: float, is_estimate: bool, is_saturated: bool) -> str:
    return gap_text(gap, is_estimate) + ("†" if is_saturated else "")


def interval_text(interval: tuple[float, float] | None, confidence: float | None = 0.95) -> str:
    """Such as "95%: 1.20% to 3.40%", and nothing for None."""
    if interval is None:
        return ""
    return f"{confidence:.0%}: {percent(interval[0])} to {percent(interval[1])}"


def doubts_about(row: Row) -> list[str]:
    """What a reader should know before trusting a row."""
    doubts = []
    if row.false_curves:
        seeds = [row.entries[i].seed for i in row.false_curves]
        which = "a run" if None in seeds else f"seed {_listed(seeds)}"
        doubts.append(f"The learning curve of {which} disagrees with its policy, and is left out.")
    if repeated := repeated_seeds(row.runs):
        doubts.append(
            f"Seed {_listed(repeated)} is stored with several policies, which all count as runs. "
            "If some are outdated, delete their files."
        )
    return doubts


def _listed(seeds: list[Any]) -> str:
    return ", ".join(map(str, sorted(set(seeds))[:10]))


def left_out_note(standing: Standing) -> str:
    """Why some of an agent's runs are not in its standing."""
    return (
        f"{standing.label} leaves out {standing.runs_left_out} of its runs in this budget. They "
        "differ from the others in their settings or length, and only the row with the most seeds "
        "counts on each scenario."
    )
