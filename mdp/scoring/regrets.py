"""The regret of a tick, and a gap with an interval from the regrets of a run.

With v the optimal relative values and g the optimum, a setting p picked in state s has the regret
cost(p) + Σ q(p, s′) (v(s′) − v(s)) − g. The terms in v cancel over a long run of any policy, with
or without memory, so the mean regret is its objective less the optimum. Regret is zero for the best
action and never negative, so the noise of a run shrinks with its gap.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ..solver.caps import at_chosen_server_cap
from ..solver.optimum import NEGLIGIBLE, Solved

__all__ = ["GapEstimate", "estimate_from", "is_saturated", "regret_of"]

# Even the optimum touches the chosen cap on servers, when it races setups.
_NEGLIGIBLE_AT_SERVER_CAP = 1e-3
_BATCHES, _WARMUP = 10, 0.05
# What rounding leaves in the solver's values.
_ROUNDING = 1e-9


@dataclass(frozen=True, repr=False)
class GapEstimate:
    """A gap measured over a finite run. It can miss a trap that an exact score would find.

    Attributes:
        gap: The mean regret of a tick, over the optimum.
        gap_interval: A (low, high) confidence interval for it.
        confidence: The level of that interval.
        objective: `optimum * (1 + gap)`.
        optimum: The optimal objective.
        saturated: Whether the run spent real time at a cap, so that its score depends on it.
        ticks: The length of the run, over all copies.
    """

    gap: float
    gap_interval: tuple[float, float]
    confidence: float
    objective: float
    optimum: float
    saturated: bool
    ticks: int

    def __repr__(self) -> str:
        low, high = self.gap_interval
        return (
            f"<gap {self.gap:.3%}, {100 * self.confidence:g}% interval {low:.3%} to {high:.3%}, "
            f"estimated from {self.ticks:,} ticks: a finite run can miss a trap>"
        )


def regret_of(best: Solved, states: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """The regret of a tick in each of some states, under the setting picked there."""
    model, values = best.model, best.optimum.values
    steps = values[model.targets[settings]] - values[states, None]
    gains = np.einsum("pe,pe->p", model.rates[settings], steps)
    return model.cost[settings] + gains - best.solution.objective


def is_saturated(best: Solved, states: np.ndarray, settings: np.ndarray, time: np.ndarray) -> bool:
    """Whether a policy with these shares of time spends a real part of it at a cap."""
    at_requests = time[best.model.at_request_cap[states]].sum()
    at_servers = time[at_chosen_server_cap(best.model, settings).any(axis=1)].sum()
    return bool(at_requests > NEGLIGIBLE or at_servers > _NEGLIGIBLE_AT_SERVER_CAP)


def estimate_from(best: Solved, runs: list[np.ndarray], confidence: float) -> GapEstimate:
    """The gap of some runs from the empty system, each with rows of (state, action, ticks)."""
    optimum, kept, total = best.solution.objective, [], 0
    for run in runs:
        ends = run[:, 2].cumsum()
        total += int(ends[-1])
        kept.append(run[ends > _WARMUP * ends[-1]])
    states, actions, ticks = np.concatenate(kept).T
    settings = best.model.resolve(states, actions)[1]
    gaps = np.maximum(regret_of(best, states, settings), 0) / optimum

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
        is_saturated(best, states, settings, ticks / clock[-1]),
        total,
    )


def _interval(means: np.ndarray, confidence: float) -> tuple[float, float]:
    """Student's interval, taken on the logarithm, with Edgeworth's term for skew at the top.

    A run that meets few of the rare, costly stretches has both a low mean and a low spread. So the
    interval has to reach further up than down.
    """
    n, mean, spread = len(means), float(means.mean()), float(means.std(ddof=1))
    if mean < _ROUNDING or spread == 0:
        return mean - _ROUNDING, mean + _ROUNDING
    error, quantile = spread / mean / math.sqrt(n), float(stdtrit(n - 1, (1 + confidence) / 2))
    skew = n / (n - 1) / (n - 2) * float((((means - mean) / spread) ** 3).sum())
    reach = error * (quantile + max(skew, 0) * (2 * quantile**2 + 1) / (6 * math.sqrt(n)))
    # The square is empirical. It matters only in runs that are short for their policy's queues.
    low, high = mean * math.exp(-quantile * error), mean * math.exp(min(reach + reach**2, 100))
    return low - _ROUNDING, high + _ROUNDING
