"""Ranking replays on one part of a log, and the intervals of their differences."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..simulator import Replay
from .splits import SplitReplay, TraceSplit
from .stress import AS_GIVEN, Stress

MEETS, BARELY_MEETS, FAILS_UNDER_STRESS, MISSES = range(4)
LARGE = 0.1
"""A change of this size counts for something even where no interval bears it out."""
_CONFIDENCE = 0.95
_SLOW_SHARE = 0.01
# How far above the reference's figure still counts as no worse.
_SAME_P99, _SAME_OBJECTIVE = 0.01, 0.002
# Where the reference misses the target under stress too, doubling the p99 counts as 19% more cost.
_PRICE_OF_A_MISS = 0.25
# A change that prints as 0.0% is no change, however narrow its interval.
_ROUNDING = 0.0005


class Rank(NamedTuple):
    """Lower is better, field by field. `cost` is the objective, or under a target server time.

    Under stress, it is the mean over the conditions.
    """

    status: int
    shortfall: float
    cost: float


class Change(NamedTuple):
    """The relative change in one measure from the reference row, with its 95% interval.

    Attributes:
        value: The change as a fraction. For example, -0.1 means 10% less than the reference.
        low: The lower end of the interval, or None if the trace is too short to give one.
        high: The upper end of the interval, or None if the trace is too short to give one.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> change = tuning.recommended.changes.server_time
        >>> print(f"{change.value:.0%} ({change.low:.0%} to {change.high:.0%})")
        -47% (-58% to -34%)
        >>> change.is_clear_fall
        True
    """

    value: float
    low: float | None
    high: float | None

    @property
    def is_clear_fall(self) -> bool:
        """Whether there is an interval, and all of it shows a decrease of more than 0.05%."""
        return self.high is not None and self.high < -_ROUNDING

    @property
    def is_clear_rise(self) -> bool:
        """Whether there is an interval, and all of it shows an increase of more than 0.05%."""
        return self.low is not None and self.low > _ROUNDING


class Changes(NamedTuple):
    """How a row of a `Tuning` differs from the reference row, on the same held-out requests.

    Attributes:
        objective: The `Change` in the objective.
        server_time: The `Change` in the total server time.
        response_time: The `Change` in the mean response time.
        p99: The `Change` in the 99th percentile of the response time.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> print(f"{tuning.recommended.changes.objective.value:.0%}")
        -28%
    """

    objective: Change
    server_time: Change
    response_time: Change
    p99: Change


def stress_excess(result: Replay, reference: Replay, p99: float | None) -> float:
    """The share by which a replay under stress exceeds its limit. It passes at 0 or below.

    It has to meet the target, or do no worse than a reference that misses it. With no target, its
    objective has to be no worse than the reference's.
    """
    if p99 is None:
        return result.objective / (reference.objective * (1 + _SAME_OBJECTIVE)) - 1
    return result.p99 / (p99 if reference.p99 <= p99 else reference.p99 * (1 + _SAME_P99)) - 1


class Goal:
    """The least objective on a part or, with `p99`, the least server time that meets it.

    Its methods take a policy's replays in the first few of `conditions`. `reference` has those of
    the policy that sets the bar under stress.
    """

    def __init__(
        self,
        part: TraceSplit,
        p99: float | None,
        conditions: Sequence[Stress] = (AS_GIVEN,),
        reference: Sequence[SplitReplay] = (),
    ) -> None:
        self.p99, self._conditions, self._reference = p99, conditions, reference
        self._requests, self._unavoidable = len(part.trace), cache(part.slow_without_waiting)

    def rank(self, runs: Sequence[SplitReplay]) -> Rank:
        results, p99 = [run.result for run in runs], self.p99
        if p99 is None:
            cost = sum(x.objective for x in results) / len(results)
        else:
            cost = sum(x.server_time for x in results) / len(results)
            # In steps of 2%, so that a hopeless target does not buy servers for the last digit.
            if results[0].p99 > p99:
                return Rank(MISSES, math.ceil(50 * math.log(results[0].p99 / p99)), cost)
            cost *= max(1, *(x.p99 / p99 for x in results)) ** _PRICE_OF_A_MISS
        if (excess := max(self._excesses(runs))) > 0:
            return Rank(FAILS_UNDER_STRESS, math.ceil(200 * math.log1p(excess)), cost)
        if p99 is None:
            return Rank(MEETS, 0, cost)
        # Under a stress, a margin is asked for only if the reference shows that it can be had.
        excess = -_SLOW_SHARE + max(
            self._likely_slow_share(run, i)
            for i, run in enumerate(runs)
            if i == 0 or self._likely_slow_share(self._reference[i], i) <= _SLOW_SHARE
        )
        return Rank(BARELY_MEETS if excess > 0 else MEETS, max(0, excess), cost)

    def hardest(self, runs: Sequence[SplitReplay]) -> int:
        """The stress that comes nearest to failing, or 0 if there is none."""
        return int(np.argmax(self._excesses(runs)))

    def risk(self, runs: Sequence[SplitReplay]) -> float:
        """The worst of the conditions: in its likely share of slow requests, or else its p99."""
        if self.p99 is None:
            return max(run.result.p99 for run in runs)
        return max(self._likely_slow_share(run, i) for i, run in enumerate(runs))

    def _excesses(self, runs: Sequence[SplitReplay]) -> list[float]:
        pairs = zip(runs[1:], self._reference[1:], strict=False)
        return [-math.inf, *(stress_excess(x.result, y.result, self.p99) for x, y in pairs)]

    def _likely_slow_share(self, run: SplitReplay, condition: int) -> float:
        """A bound on the share of slow requests in another part like this one.

        The cheapest settings that just meet a target would miss it on new traffic half of the time.
        """
        assert self.p99 is not None
        slow, factor = run.slower_than(self.p99), self._conditions[condition].service_factor
        waited = slow - self._unavoidable(self.p99 / factor, run.result.estimated)
        # With few such requests, or no blocks to compare, allow for twice as many.
        margin, blocks = max(0.0, float(waited.sum())), len(slow)
        if blocks > 1:
            # Both parts vary, which doubles the variance.
            spread = math.sqrt(2 * blocks) * waited.std(ddof=1)
            margin = max(margin, float(stdtrit(blocks - 1, _CONFIDENCE) * spread))
        return float(slow.sum() + margin) / self._requests


def changes(outcome: SplitReplay, reference: SplitReplay) -> Changes:
    """Each interval is a jackknife over the blocks, of the logarithm of the ratio.

    Both policies meet the same requests in each block, so what the traffic does cancels.
    """
    ours, theirs = outcome.leave_one_out, reference.leave_one_out
    found = []
    for i, name in enumerate(Changes._fields):
        top, bottom = getattr(outcome.result, name), getattr(reference.result, name)
        ratio = top / bottom if bottom else 1.0
        if len(ours) == 0 or min(ours[:, i].min(), theirs[:, i].min()) <= 0:
            found.append(Change(ratio - 1, None, None))
            continue
        error = math.sqrt(len(ours) - 1) * np.log(ours[:, i] / theirs[:, i]).std()
        width = math.exp(stdtrit(len(ours) - 1, (1 + _CONFIDENCE) / 2) * error)
        found.append(Change(ratio - 1, ratio / width - 1, ratio * width - 1))
    return Changes(*found)
