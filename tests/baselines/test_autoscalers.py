import numpy as np
import pytest
from helpers import FIXED, POOL, servers_at

import serveralloc as sa
from serveralloc import baselines as b


@pytest.mark.parametrize(
    ("busy", "ready", "starting", "wanted"),
    [
        (4, 4, 0, 8),  # Twice the target doubles the pods,
        (1, 4, 0, 2),  # and half of it halves them.
        (2.2, 4, 0, 4),  # Within the tolerance, nothing changes.
        (2.3, 4, 0, 5),
        (4, 4, 4, 8),  # Starting pods count as idle on the way up,
        (4, 4, 6, 10),  # but never turn a rise into a fall.
        (0, 3, 0, 1),
    ],
)
def test_the_hpa_follows_its_documented_formula(busy, ready, starting, wanted):
    assert b.KubernetesHPA(target=0.5).recommend(busy, ready, starting) == wanted


def test_the_hpa_limits_its_rise_and_waits_five_minutes_to_fall():
    trace = sa.Trace([0] * 400 + [600])
    quiet = sa.SingleSite(0.01, max_servers=None)
    result = sa.replay(b.KubernetesHPA(target=0.1), trace, quiet, **FIXED)
    assert [servers_at(result, time) for time in (10, 20, 35, 50)] == [1, 5, 10, 20]
    peak = result.timeline[:, 2].max()
    # The work is done by 60 s, so the last high recommendation is made then.
    assert [servers_at(result, time) for time in (355, 365, 590)] == [peak, 1, 1]


def test_the_hpa_begins_at_the_size_that_the_mean_load_calls_for():
    trace = sa.Trace(np.arange(0, 600, 0.25))
    result = sa.replay(b.KubernetesHPA(), trace, sa.SingleSite(4, max_servers=None), **FIXED)
    assert (servers_at(result, 1), servers_at(result, 590), result.setups) == (5, 5, 5)


def test_knative_settles_at_its_target_and_scales_to_zero():
    trace = sa.Trace([*np.arange(0, 400, 0.25), 1000])
    result = sa.replay(b.Knative(), trace, POOL, **FIXED)
    assert servers_at(result, 390) == 6  # A concurrency of 4, over 0.7.
    # The last request leaves the 60 s window at 461 s, and the grace period adds 30 s.
    assert [servers_at(result, time) for time in (485, 500, 990)] == [1, 0, 0]
    assert result.stranded == 0


def test_knative_panics_on_a_burst_and_holds_for_a_stable_window():
    trace = sa.Trace([*np.arange(0, 300, 2.0), *[100.5] * 30])
    panicky, calm = (
        sa.replay(b.Knative(panic_threshold=threshold), trace, POOL, **FIXED)
        for threshold in (2, 1e9)
    )
    assert servers_at(panicky, 95) == 1
    assert servers_at(panicky, 107) == servers_at(panicky, 160) > 20 > servers_at(calm, 107)
    assert servers_at(panicky, 200) == 1
