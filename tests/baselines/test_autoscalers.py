from dataclasses import replace

import numpy as np
import pytest
from helpers import FIXED, POOL, servers_at

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.baselines.catalogue import parse_baseline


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
    assert [servers_at(result, time) for time in (10, 20, 35, 50)] == [1, 4, 8, 16]
    peak = result.timeline[:, 2].max()
    # The work is done by 60 s, so the last high recommendation is made then.
    assert [servers_at(result, time) for time in (355, 365, 590)] == [peak, 1, 1]
    with_behavior = sa.replay(b.KubernetesHPA(target=0.1, behavior=True), trace, quiet, **FIXED)
    assert [servers_at(with_behavior, time) for time in (10, 20, 35, 50)] == [1, 5, 10, 20]


def test_the_hpa_begins_at_the_size_that_the_mean_load_calls_for():
    trace = sa.Trace(np.arange(0, 600, 0.25))
    result = sa.replay(b.KubernetesHPA(), trace, sa.SingleSite(4, max_servers=None), **FIXED)
    assert (servers_at(result, 1), servers_at(result, 590), result.setups) == (5, 5, 5)


def test_knative_settles_at_its_target_and_scales_to_zero():
    trace = sa.Trace([*np.arange(0, 400, 0.25), 1000])
    result = sa.replay(b.Knative(), trace, POOL, **FIXED)
    assert servers_at(result, 390) == 6  # A concurrency of 4, over 0.7.
    # The last request leaves the 60 s window at 461 s, and the next tick is at 462 s.
    assert [servers_at(result, time) for time in (458, 466, 990)] == [1, 0, 0]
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


QUIET = sa.SingleSite(0.01, max_servers=None)
STEP = sa.Trace([*np.arange(0, 300, 2.0), *np.arange(300, 600, 0.125), 1200])
"""A load of 0.5, then of 8 from 300 s to 600 s, and then silence."""


def servers(policy, trace, times, system=QUIET, **options):
    result = sa.replay(policy, trace, system, **FIXED, **options)
    return [servers_at(result, time) for time in times]


@pytest.mark.parametrize("policy", [b.KubernetesHPA(), b.KEDA(target=1, min_replicas=8)], ids=str)
def test_pods_that_cannot_start_at_once_start_when_they_can(policy):
    one_at_a_time = sa.SingleSite(6, setup_time=1, max_servers=None, max_setups=1)
    # Eight are wanted from the start, and no tick comes before 15 s.
    assert servers(policy, sa.Trace([0, 60]), (0.5, 3.5, 7.5, 12), one_at_a_time) == [1, 4, 8, 8]


def test_the_hpa_cuts_utilisation_to_a_whole_percent():
    # 11.9% counts as 11%, which is within a tenth of the target.
    assert [b.KubernetesHPA(0.1).recommend(busy, 10, 0) for busy in (1.19, 1.2)] == [10, 12]


def test_knatives_panic_window_is_a_share_of_the_stable_one_unless_it_is_given():
    long = b.Knative(stable_window=300)
    assert (long.panic_window, replace(long, stable_window=120).panic_window) == (30, 12)
    assert b.Knative(stable_window=300, panic_window_percentage=2).panic_window == 6
    # Three more at once raise the concurrency from 0.5 to about 0.9 over 30 s, and 2 over 6 s.
    trace = sa.Trace([*np.arange(0, 600, 2.0), *[400.5] * 3])
    assert servers(long, trace, [420], warm_start=True) == [2]
    assert servers(b.Knative(0.7, 2, 300, 6), trace, [420], warm_start=True) == [3]


def test_knative_restarts_its_windows_at_zero_so_one_request_calls_for_two_pods():
    trace = sa.Trace([0, 300.5, 600])
    assert servers(b.Knative(), trace, (290, 301.5, 355, 400)) == [0, 2, 2, 0]
    assert servers(b.Knative(), trace, [301.5], concurrency=2) == [1]


@pytest.mark.parametrize(
    ("settings", "extra"),
    [
        ({"grace_period": 100}, 100),
        ({"target_burst_capacity": 0}, 30),
        ({"target_burst_capacity": -1}, 0),
        ({"retention_period": 50}, 50),
        ({"scale_down_delay": 50}, 48),  # The window holds the current tick too.
    ],
)
def test_knative_keeps_its_last_pod_only_as_long_as_it_is_told_to(settings, extra):
    trace = sa.Trace([*np.arange(0, 200, 2.0), 1000])
    plain, held = (
        sa.replay(b.Knative(**x), trace, QUIET, warm_start=True, **FIXED) for x in ({}, settings)
    )
    assert held.server_time - plain.server_time == pytest.approx(extra)


@pytest.mark.parametrize("kind", [b.KubernetesHPA, b.Knative, b.KEDA])
def test_replicas_stay_between_their_limits(kind):
    counts = sa.replay(kind(min_replicas=3, max_replicas=9), STEP, QUIET, **FIXED).timeline[:, 2]
    assert (counts.min(), counts.max()) == pytest.approx((3, 9))


def test_the_hpa_on_requests_sees_a_queue_that_the_cpu_does_not():
    burst = sa.Trace([0] * 215 + [600])
    fast = {"scale_up_policies": [("Pods", 1000, 15)], "target": 1}
    # At 15 s, 13 requests have been served and the one pod has been busy for 87% of the time.
    assert servers(b.KubernetesHPA(metric="requests", **fast), burst, [20]) == [203]
    assert servers(b.KubernetesHPA(**fast), burst, [20]) == [1]


@pytest.mark.parametrize(
    ("settings", "times", "expected"),
    [
        ({"scale_up_window": 60}, (350, 365), [1, 5]),
        ({"scale_up_select": "Min"}, (320, 335, 350), [2, 4, 8]),
        ({"scale_up_policies": [("Pods", 5, 60)]}, (320, 370, 380), [6, 6, 11]),
        ({"scale_down_select": "Disabled"}, (1190,), [20]),
    ],
)
def test_the_behavior_shapes_both_directions(settings, times, expected):
    policy = b.KubernetesHPA(target=1, metric="requests", max_replicas=20, **settings)
    assert servers(policy, STEP, times, warm_start=True) == expected


def test_a_policy_slows_the_way_down():
    slow = b.KEDA(
        target=0.1, min_replicas=1, scale_down_window=0, scale_down_policies=[("Percent", 50, 120)]
    )
    # Warm, it has 40 pods for the load of 4 that ends at 120 s. The tick at 135 s finds none.
    trace = sa.Trace([0, *np.arange(0.35, 120, 0.25), 600])
    assert servers(slow, trace, (130, 140, 250, 260, 380), warm_start=True) == [40, 20, 20, 10, 5]


def test_keda_wakes_at_its_next_poll_and_sleeps_after_its_cooldown():
    result = sa.replay(b.KEDA(target=1, cooldown_period=100), sa.Trace([0, 605]), QUIET, **FIXED)
    # Polls at 30 s and 630 s find the requests. The first poll past the cooldown is at 150 s.
    assert result.response_time == pytest.approx((33 + 28) / 2)
    assert (result.server_time, result.stranded) == (pytest.approx(120 + 3), 0)


@pytest.mark.parametrize(
    "policy",
    [b.KubernetesHPA(), b.KEDA(min_replicas=1), b.Knative(min_replicas=1)],
    ids=lambda policy: type(policy).__name__,
)
def test_a_lag_delays_the_answer_to_a_rise_by_its_length(policy):
    def first_rise(lag):
        result = sa.replay(policy, STEP, QUIET, warm_start=True, metric_lag=lag, **FIXED)
        time, _, pods = result.timeline[result.timeline[:, 0] > 290].T
        return time[pods > pods[0] + 1e-6][0]

    assert first_rise(60) - first_rise(0) == pytest.approx(60)


@pytest.mark.parametrize(
    "policy",
    [
        b.KubernetesHPA(0.755, 10, 0, 7200),
        b.KubernetesHPA(metric="requests", target=2.5, scale_down_policies=[("Pods", 1, 60)]),
        b.KEDA(max_replicas=None, behavior=True, scale_up_select="Min"),
        b.Knative(stable_window=300),
        b.Knative(stable_window=300, panic_window=6),
        b.Knative(target=1 / 3, panic_window_percentage=25, target_burst_capacity=-1),
    ],
    ids=str,
)
def test_settings_read_back_from_their_name(policy):
    assert parse_baseline(str(policy), POOL) == policy


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (b.KubernetesHPA, {"min_replicas": 0}),
        (b.KubernetesHPA, {"min_replicas": 3, "max_replicas": 2}),
        (b.KubernetesHPA, {"target": 80}),
        (b.KubernetesHPA, {"metric": "memory"}),
        (b.KubernetesHPA, {"scale_up_window": 3601}),
        (b.KubernetesHPA, {"scale_up_policies": []}),
        (b.KubernetesHPA, {"scale_up_policies": [("Pods", 0, 15)]}),
        (b.KubernetesHPA, {"scale_down_policies": [("Percent", 10, 1801)]}),
        (b.KubernetesHPA, {"scale_down_select": "max"}),
        (b.KEDA, {"polling_interval": 0}),
        (b.KEDA, {"cooldown_period": -1}),
        (b.KEDA, {"target": float("nan")}),
        (b.Knative, {"panic_window_percentage": 0.5}),
        (b.Knative, {"panic_window": 9, "panic_window_percentage": 50}),
        (b.Knative, {"scale_down_delay": 3601}),
        (b.Knative, {"max_scale_down_rate": 1}),
    ],
)
def test_settings_outside_upstreams_ranges_are_refused_by_name(kind, settings):
    with pytest.raises(ValueError, match=list(settings)[-1]):
        kind(**settings)
