"""A gap with a confidence interval, from the regrets of some runs."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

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
# Arrays of this many steps stay in the processor's cache.
_BLOCK = 8192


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


class ScoredSteps(NamedTuple):
    """The steps of some runs, laid end to end without their warm-ups.

    Attributes:
        actions: The actions that took effect.
        gaps: The regret of one tick of each step, over the optimum.
        total_ticks: The length of the runs, with their warm-ups.
    """

    states: np.ndarray
    actions: np.ndarray
    afterstates: np.ndarray
    ticks: np.ndarray
    beliefs: np.ndarray
    gaps: np.ndarray
    total_ticks: int


def steps_of(best: Solved, runs: list[np.ndarray]) -> ScoredSteps:
    """Each run starts in the empty system, and has rows of (state, action, ticks)."""
    kept = []
    for run in runs:
        states, chosen, ticks = run.T
        if isinstance(best.optimum, BeliefValues):
            # The belief moves at every tick, also while an action is held.
            states, chosen, ticks = (
                states.repeat(ticks),
                chosen.repeat(ticks),
                np.ones(ticks.sum(), int),
            )
        actions, afterstates = best.model.resolve(states, chosen)
        beliefs = np.zeros(len(states))
        if isinstance(best.optimum, BeliefValues):
            counts = best.model.space.states.take(states, axis=0)
            signals = signal_between(counts[:-1].T, counts[1:].T)
            beliefs = beliefs_along(best.optimum.filter, afterstates[:-1], signals)
        first = np.searchsorted(ticks.cumsum(), _WARMUP * ticks.sum(), side="right")
        kept.append([x[first:] for x in (states, actions, afterstates, ticks, beliefs)])
    states, actions, afterstates, ticks, beliefs = map(np.concatenate, zip(*kept, strict=True))
    blocks = (slice(i, i + _BLOCK) for i in range(0, len(states), _BLOCK))
    regrets = np.concatenate(
        [regret_of(best, states[x], afterstates[x], beliefs[x]) for x in blocks]
    )
    gaps, total_ticks = np.maximum(regrets, 0) / best.least, sum(int(x[:, 2].sum()) for x in runs)
    return ScoredSteps(states, actions, afterstates, ticks, beliefs, gaps, total_ticks)


def estimate_from(best: Solved, steps: ScoredSteps, confidence: float) -> GapEstimate:
    """The gap of some runs, with an interval from the means of their parts."""
    optimum, (states, _, afterstates, ticks, _, gaps, total_ticks) = best.least, steps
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
        total_ticks,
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
