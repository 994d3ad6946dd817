"""A gap with a confidence interval, from the regrets of some runs."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy  # it loads `special` on first use, which keeps that out of every start

from ..mdp.beliefs import signal_between
from ..mdp.solver.hidden import BeliefValues
from ..mdp.solver.optimum import Solved
from ..mdp.solver.regret import regret_of
from .evaluation import is_saturated, warn_if_held_back
from .run_loops import beliefs_along

_BATCHES, _WARMUP = 10, 0.05
# What rounding leaves in the solver's values.
_ROUNDING = 1e-9


@dataclass(frozen=True, repr=False)
class GapEstimate:
    """A policy's gap to the optimum, estimated from a finite run. `estimate_gap` returns one.

    The run can miss rare states that the policy never leaves once it is in them, and the interval
    does not allow for that.

    Attributes:
        gap: The estimated gap, so 0.05 means 5% worse than the optimum. It is the mean regret of a
            tick, divided by `optimum`.
        gap_interval: A confidence interval for the gap, as (low, high). It comes from the means of
            ten equal parts of the run, and usually reaches further up than down.
        confidence: The confidence level of that interval.
        objective: The estimated objective, `optimum * (1 + gap)`.
        optimum: The optimal objective. Where bursts are hidden, it is a lower bound on that.
        saturated: Whether the run spent enough time at a cap on requests or servers for the gap to
            depend on that cap, as in a `Score`.
        ticks: The length of the run in ticks, over all copies.
        width: How far the true optimum may lie above `optimum`, as a fraction of it. It is zero
            unless bursts are hidden.
        notes: Sentences that say how the policy was called and played.

    Examples:
        >>> import serveralloc as sa
        >>> estimate = sa.estimate_gap(sa.baselines.OffWhenIdle(), sa.SingleSite(), steps=50_000)
        >>> print(f"{estimate.gap:.0%} from {estimate.ticks:,} ticks")
        23% from 50,000 ticks
    """

    gap: float
    gap_interval: tuple[float, float]
    confidence: float
    objective: float
    optimum: float
    saturated: bool
    ticks: int
    width: float = 0.0
    notes: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        low, high = self.gap_interval
        caveat = "a finite run can miss a trap"
        if self.saturated:
            caveat = f"saturated, so the cap sets the score, and {caveat}"
        return (
            f"<gap {self.gap:.3%}, {100 * self.confidence:g}% interval {low:.3%} to {high:.3%}, "
            f"estimated from {self.ticks:,} ticks: {caveat}>"
        )


def steps_of(best: Solved, runs: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The states, actions, ticks and beliefs of some runs, laid end to end without their warm-ups.

    Each run starts in the empty system, and has rows of (state, action, ticks).
    """
    kept = []
    for run in runs:
        beliefs = np.zeros(len(run))
        if isinstance(best.optimum, BeliefValues):
            # The belief moves at every tick, also while an action is held.
            run = np.repeat(run, run[:, 2], axis=0)
            run[:, 2] = 1
            counts = best.model.space.states.take(run[:, 0], axis=0)
            signals = signal_between(counts[:-1].T, counts[1:].T)
            afterstates = best.model.resolve(run[:-1, 0], run[:-1, 1])[1]
            beliefs = beliefs_along(best.optimum.filter, afterstates, signals)
        ends = run[:, 2].cumsum()
        first = np.searchsorted(ends, _WARMUP * ends[-1], side="right")
        kept.append([column[first:] for column in (*run.T, beliefs)])
    return tuple(map(np.concatenate, zip(*kept, strict=True)))


def estimate_from(best: Solved, runs: list[np.ndarray], confidence: float) -> GapEstimate:
    """The gap of some runs, given as for `steps_of`."""
    optimum = best.least
    states, actions, ticks, beliefs = steps_of(best, runs)
    afterstates = best.model.resolve(states, actions)[1]
    gaps = np.maximum(regret_of(best, states, afterstates, beliefs), 0) / optimum

    warn_if_held_back(best.model, afterstates, ticks / ticks.sum())

    # Equal parts of the runs, laid end to end.
    clock, sums = (np.concatenate([[0], x.cumsum()]) for x in (ticks, gaps * ticks))
    edges = np.linspace(0, clock[-1], _BATCHES + 1)
    means = np.diff(np.interp(edges, clock, sums)) / np.diff(edges)
    gap = float(means.mean())
    return GapEstimate(
        gap,
        _interval(means, confidence),
        confidence,
        optimum * (1 + gap),
        optimum,
        is_saturated(best.model, states, afterstates, ticks / clock[-1]),
        sum(int(run[:, 2].sum()) for run in runs),
        best.width,
    )


def _interval(means: np.ndarray, confidence: float) -> tuple[float, float]:
    """Student's interval, taken on the logarithm, with Edgeworth's term for skew at the top.

    A run that meets few of the rare, costly stretches has both a low mean and a low spread. So the
    interval has to reach further up than down.
    """
    n, mean, spread = len(means), float(means.mean()), float(means.std(ddof=1))
    if mean < _ROUNDING or spread == 0:
        return mean - _ROUNDING, mean + _ROUNDING
    error, quantile = (
        spread / mean / math.sqrt(n),
        float(scipy.special.stdtrit(n - 1, (1 + confidence) / 2)),
    )
    skew = n / (n - 1) / (n - 2) * float((((means - mean) / spread) ** 3).sum())
    reach = error * (quantile + max(skew, 0) * (2 * quantile**2 + 1) / (6 * math.sqrt(n)))
    # The square is empirical. It matters only in runs that are short for their policy's queues.
    low, high = mean * math.exp(-quantile * error), mean * math.exp(min(reach + reach**2, 100))
    return low - _ROUNDING, high + _ROUNDING
