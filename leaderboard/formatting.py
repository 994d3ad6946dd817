"""The board's numbers and notes as text, for the page and the terminal alike."""

from .rows import Row

SELF_REPORTED = (
    "Names, seeds, steps and so budgets, the use of the model, and curves are self-reported. "
    "The rest is recomputed from the stored policies."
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
    "† marks a median run that is saturated: it spends real time at a cap of the model, so its "
    "true gap may be larger."
)
OPEN_BUDGET = "The open budget holds the runs whose steps are over 10M, or not stated."
ACROSS_SEEDS = (
    "The interval across seeds is a confidence interval for the agent's median gap, shown with its "
    "level. It needs five seeds, and it is the one to quote."
)
ONE_RUN = "The interval of the median run alone covers only the noise of playing that one run."
IQM = (
    "IQM is the interquartile mean of all runs. Its interval is a stratified bootstrap across "
    "seeds, and needs five seeds on each scenario."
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


def width_note(width: float) -> str:
    """What the bracket on an optimum means for the gaps beside it."""
    return (
        f"Gaps are from a lower bound on the optimum. The upper bound is {percent(width)} higher."
    )


def budget_name(budget: int | None) -> str:
    """100k, 1M, 10M, or "open" for steps that are larger or not stated."""
    return "open" if budget is None else short_count(budget)


def gap_text(gap: float | None, is_estimate: bool = False) -> str:
    """A gap with the mark of an estimate, and nothing for None."""
    return "" if gap is None else f"≈{percent(gap)}" if is_estimate else percent(gap)


def is_median_saturated(row: Row) -> bool:
    """Whether a run that makes the row's median is saturated."""
    return any(run["saturated"] for run in row.runs[(row.seeds - 1) // 2 : row.seeds // 2 + 1])


def marked_gap(row: Row) -> str:
    """A row's gap, with the marks of an estimate and of a saturated median."""
    return gap_text(row.gap, row.estimated) + ("†" if is_median_saturated(row) else "")


def interval_text(interval: tuple[float, float] | None, confidence: float | None = 0.95) -> str:
    """Such as "95%: 1.20% to 3.40%", and nothing for None."""
    if interval is None:
        return ""
    return f"{confidence:.0%}: {percent(interval[0])} to {percent(interval[1])}"


def false_curve_note(row: Row) -> str:
    """What a reader should know of a row whose curves cannot all be true."""
    if not row.false_curves:
        return ""
    runs = "one run" if len(row.false_curves) == 1 else f"each of {len(row.false_curves)} runs"
    return f"the learning curve of {runs} disagrees with its policy"
