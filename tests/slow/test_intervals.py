"""The intervals of `estimate_gap`, over many seeds. `scripts/test-more` runs this folder."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.leaderboard import SCENARIOS

DUAL, POOL = SCENARIOS["dual"], SCENARIOS["pool"]
RUNS = 100


def optimum_for(system, **changes):
    return sa.solve(type(system)(**{**vars(system), **changes})).policy


CASES = {
    "0.17% on dual": lambda: (b.OneAlwaysOn(2, 3), DUAL),
    "23% on dual": lambda: (b.OffWhenIdle(), DUAL),
    "1.2% on pool": lambda: (optimum_for(POOL, arrival_rate=2.2), POOL),
    "6.2% on pool": lambda: (b.FixedPool(3), POOL),
}


@pytest.mark.parametrize("case", CASES)
def test_the_intervals_cover_the_exact_gap_at_their_stated_rate(case):
    policy, system = CASES[case]()
    table = sa.tabulate(policy, system)
    exact = sa.evaluate(table, system).gap
    intervals = np.array(
        [sa.estimate_gap(table, system, 50_000, x).gap_interval for x in range(RUNS)]
    )
    covered = int(((intervals[:, 0] <= exact) & (exact <= intervals[:, 1])).sum())
    print(case, covered)
    assert stats.binomtest(covered, RUNS, 0.95).pvalue > 0.005


# The manual gives these factors.
@pytest.mark.parametrize(("case", "factor"), [("0.17% on dual", 118), ("1.2% on pool", 19)])
def test_near_the_optimum_they_are_far_narrower_than_those_from_rewards(case, factor):
    policy, system = CASES[case]()
    table, steps = sa.tabulate(policy, system), 200_000
    envs = gym.make_vec("ServerAlloc-v0", 100, system=system, max_episode_steps=-1)
    observations, totals = envs.reset(seed=0)[0], np.zeros(100)
    for _ in range(steps // 10):
        observations, rewards, *_ = envs.step(table.actions_in(observations))
        totals += rewards
    # The spread of a mean over a tenth of the steps, scaled to all of them.
    spread = np.std(totals / (steps // 10), ddof=1) / np.sqrt(10) / sa.solve(system).objective
    widths = [np.ptp(sa.estimate_gap(table, system, steps, x).gap_interval) for x in range(5)]
    print(case, 2 * 1.96 * spread / np.mean(widths))
    assert 2 * 1.96 * spread / np.mean(widths) == pytest.approx(factor, rel=0.05)
