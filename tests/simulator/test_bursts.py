"""The event simulator shares no chain with the scorer, so it checks the model of bursts."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BURSTY, SEEN

import serveralloc as sa
from serveralloc import baselines as b


def coin_flips():
    table = sa.tabulate(b.OffWhenIdle(), BURSTY)
    return 0.2 * np.eye(4)[table.actions] + [0.8, 0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "system"),
    [
        (lambda: sa.solve(BURSTY).policy, BURSTY),
        (lambda: sa.solve(SEEN).policy, SEEN),
        (lambda: b.HoldingOn(3, 2), BURSTY),
        (coin_flips, BURSTY),
        (b.OffWhenIdle, replace(BURSTY, arrival_rates=(0, 1.4))),
    ],
    ids=["belief", "visible", "timer", "random", "silent"],
)
def test_it_agrees_with_the_exact_score(make, system):
    exact, run = (
        sa.evaluate(make(), system),
        sa.simulate(make(), system, requests=12_000, confidence=0.999),
    )
    for name in ("objective", "response_time", "cost"):
        low, high = getattr(run, f"{name}_interval")
        assert low < getattr(exact, name) < high < 1.3 * low


def test_an_autoscaler_meets_the_bursts():
    steady = sa.SingleSite(8.2 / 17, setup_time=2)
    pinned = b.KubernetesHPA(min_replicas=2)
    bursty, calm = (sa.simulate(pinned, x, requests=100_000) for x in (BURSTY, steady))
    low, high = bursty.response_time_interval
    assert calm.response_time < low < b.AlwaysOn().performance(BURSTY).response_time < high


def test_other_arrivals_and_endless_ticks_are_refused():
    with pytest.raises(ValueError, match="its own arrivals"):
        sa.simulate(b.AlwaysOn(), BURSTY, arrivals="deterministic")
    with pytest.raises(ValueError, match="its own arrivals"):
        sa.replay(b.AlwaysOn(), sa.Trace([0, 1, 2]), BURSTY)
    with pytest.raises(ValueError, match="past the limit"):
        sa.simulate(b.AlwaysOn(), replace(BURSTY, phase_times=(1e-5, 1e-5)))
