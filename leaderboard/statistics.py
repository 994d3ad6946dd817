"""Ranks with ties, and intervals across training seeds.

The interquartile mean and its stratified bootstrap follow Agarwal et al., "Deep Reinforcement
Learning at the Edge of the Statistical Precipice" (NeurIPS 2021), and their library rliable.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

FEWEST_SEEDS = 5
"""With fewer runs than this, no interval across seeds is given."""

# Gaps that differ by less than this differ only by the solver's rounding.
_TIE = 1e-8
_CONFIDENCE, _RESAMPLES, _MOST_DRAWS_AT_ONCE = 0.95, 10_000, 2_000_000


def rank_among(gap: float, gaps: Iterable[float]) -> int:
    """One more than the number of smaller gaps, so that equal gaps share a rank: 1, 1, 3."""
    return 1 + sum(other < gap - _TIE for other in gaps)


def median_interval(gaps: Sequence[float]) -> tuple[tuple[float, float], float]:
    """An interval for the median over all seeds, and its confidence level.

    The interval runs from the k-th smallest gap to the k-th largest. It misses the median only if
    fewer than k runs fall on one side of it, which has a binomial probability whatever the gaps'
    distribution. k is the largest with a level of 95%. Five runs reach only 93.75%, with k = 1.
    """
    ordered, n = sorted(gaps), len(gaps)
    k, outcomes_missed = 1, 2
    while (more := outcomes_missed + 2 * math.comb(n, k)) / 2**n <= 1 - _CONFIDENCE:
        k, outcomes_missed = k + 1, more
    return (ordered[k - 1], ordered[-k]), 1 - outcomes_missed / 2**n


def interquartile_mean(gaps: Sequence[Sequence[float]]) -> float:
    """The mean of the middle half of all runs, given as a list of gaps for each scenario.

    Each scenario has the same weight, so that more seeds on an easy one gain nothing. With equal
    numbers of runs this is `scipy.stats.trim_mean(gaps, 0.25, axis=None)`, as in rliable.
    """
    return float(_trimmed_means(gaps, np.ones((1, sum(map(len, gaps)))))[0])


def bootstrap_interval(gaps: Sequence[Sequence[float]], paired: bool) -> tuple[float, float]:
    """The 95% percentile interval of `interquartile_mean`, by a seeded stratified bootstrap.

    Runs are drawn with replacement within each scenario. With `paired`, the i-th gaps of all
    scenarios come from one training run, so they are not independent and are drawn together.
    """
    rng, means = np.random.default_rng(0), []
    batch = max(1, min(_RESAMPLES, _MOST_DRAWS_AT_ONCE // sum(map(len, gaps))))
    for _ in range(math.ceil(_RESAMPLES / batch)):
        if paired:
            counts = [_times_drawn(rng, batch, len(gaps[0]))] * len(gaps)
        else:
            counts = [_times_drawn(rng, batch, len(own)) for own in gaps]
        means.append(_trimmed_means(gaps, np.hstack(counts)))
    low, high = np.quantile(np.concatenate(means), [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2])
    return float(low), float(high)


def _times_drawn(rng: np.random.Generator, resamples: int, runs: int) -> np.ndarray:
    """resamples × runs: how often each run occurs in each resample."""
    draws = rng.integers(runs, size=(resamples, runs)) + runs * np.arange(resamples)[:, None]
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape)


def _trimmed_means(gaps: Sequence[Sequence[float]], counts: np.ndarray) -> np.ndarray:
    """The interquartile mean for each row of `counts`, which says how often each run occurs."""
    values = np.concatenate(gaps)
    n, order = len(values), np.argsort(values, kind="stable")
    weights = np.concatenate([np.full(len(own), n / len(gaps) / len(own)) for own in gaps])
    cut = n // 4
    kept_so_far = np.clip((counts * weights)[:, order].cumsum(axis=1), cut, n - cut)
    return np.diff(kept_so_far, axis=1, prepend=cut) @ values[order] / (n - 2 * cut)
