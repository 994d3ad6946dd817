"""The rules of the search and of the choice, as docs/background/tuning.md states them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import close
from scipy import stats

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.mdp.policy_interfaces import Cluster
from serveralloc.tuning import evaluation
from serveralloc.tuning.candidates import Candidate, recommend
from serveralloc.tuning.objectives import BARELY_MEETS, MEETS, Goal, Rank, changes, stress_excess
from serveralloc.tuning.search import search
from serveralloc.tuning.search_space import ServerCounts, search_spaces
from serveralloc.tuning.splits import ReplaySettings, SplitReplay, split_trace
from serveralloc.tuning.stress import AS_GIVEN, stresses_for

STEADY = sa.Trace(np.arange(2000.0))
SIZES = ServerCounts(load=3, peak=12, pool=6, replica_limit=120)
RESULT = sa.envs.Replay(1, 1, 1, 1, 1, 1, 0, 0, 0, np.empty((0, 3)))


def parts(trace=STEADY, holdout=0.5, setup_time=10):
    """With a constant service time of 1 s."""
    shapes = "deterministic", "deterministic"
    settings = ReplaySettings(1, setup_time, None, None, Cluster(), *shapes, seed=0)
    return split_trace(trace, settings, holdout)


def one_block(responses=(1,), **measures):
    responses = [np.array(responses, dtype=float)]
    return SplitReplay(replace(RESULT, **measures), np.ones(1), np.ones(1), responses)


def tried_by(name, is_cautious):
    """Every policy that a search tries, if all score the same."""
    tried = []

    def score(policy):
        tried.append(policy)
        return Rank(MEETS, 0, 1)

    search(search_spaces(name)[name], SIZES, score, 100, np.random.default_rng(0), is_cautious)
    return tried


def is_cautious(policy):
    if isinstance(policy, b.Knative):
        return policy.target <= 1 and policy.stable_window <= 600 and policy.panic_threshold <= 3
    _, percent, period = policy.scale_up_policies[1]
    has_safe_windows = policy.scale_up_window <= 45 and policy.scale_down_window >= 180
    return policy.target <= 1 and has_safe_windows and percent >= 50 and period <= 60


@pytest.mark.parametrize("name", ["hpa-cpu", "hpa-requests", "keda", "knative"])
def test_the_search_leaves_room_to_grow_and_under_stress_keeps_to_the_cautious_ranges(name):
    # The search ends by comparing the one exception to its ranges with its best.
    *cautious, nearly_fixed, _ = tried_by(name, is_cautious=True)
    assert all(map(is_cautious, cautious))
    assert nearly_fixed.min_replicas == SIZES.pool
    free = tried_by(name, is_cautious=False)
    assert not all(map(is_cautious, free))
    assert all(2 * SIZES.peak <= x.max_replicas <= SIZES.replica_limit for x in cautious + free)
    if name == "hpa-cpu":
        assert max(x.target for x in cautious + free) == 0.85


@pytest.mark.parametrize("stress", [True, False])
def test_the_cautious_ranges_apply_only_with_the_stress_tests(monkeypatch, stress):
    asked = []
    monkeypatch.setattr(evaluation, "search", lambda *x: asked.append(x[-1]) or b.KEDA())
    sa.tune(STEADY, service_time=1, setup_time=10, autoscalers="keda", stress=stress)
    assert asked == [stress]


@pytest.mark.parametrize(("given", "lags"), [(10, [60, 30, 30]), (45, [75, 45, 45])])
def test_the_stresses_never_have_fresher_metrics_than_were_given(given, lags):
    assert [x.metric_lag for x in stresses_for(given)] == lags


def test_under_stress_the_objective_may_be_a_fifth_of_a_percent_above_the_references():
    within, above = (replace(RESULT, objective=x) for x in (1.0019, 1.0021))
    assert stress_excess(within, RESULT, None) < 0 < stress_excess(above, RESULT, None)


@pytest.mark.parametrize(("slow", "status"), [(4, MEETS), (6, BARELY_MEETS)])
def test_a_target_needs_room_for_twice_the_requests_that_waited_too_long(slow, status):
    # The target allows ten slow requests in this part's thousand.
    run = one_block([1] * (1000 - slow) + [9] * slow)
    assert Goal(parts()[0], p99=2).rank([run]).status == status


@pytest.mark.parametrize(
    ("is_stressed", "costs", "winner"),
    [
        (False, {"hpa": 1.004, "keda": 1}, "hpa"),
        (False, {"hpa": 1.006, "keda": 1}, "keda"),
        (True, {"hpa": 1.029, "pool": 1}, "hpa"),
        (True, {"hpa": 1.031, "pool": 1}, "pool"),
    ],
)
def test_a_near_tie_goes_to_the_simplest_autoscaler_that_can_grow(is_stressed, costs, winner):
    conditions = [AS_GIVEN, *(stresses_for(0) if is_stressed else ())]
    runs = {
        name: [one_block(objective=cost)] * len(conditions)
        for name, cost in (costs | {"default": 2}).items()
    }
    kinds = {"default": "default", "pool": "fixed"}
    candidates = [Candidate(name, kinds.get(name, "tuned"), None) for name in runs]
    goal = Goal(parts()[0], None, conditions, runs["default"])
    assert recommend(candidates, runs, goal).name == winner


def test_holdout_is_the_share_of_the_time_at_the_end():
    earlier, later = parts(holdout=0.25)
    assert (len(earlier.trace), len(later.trace), later.start) == (1500, 500, 1500)


def test_the_service_time_is_the_earlier_parts_mean_and_larger_requests_later_take_longer():
    earlier, later = parts(sa.Trace(STEADY.times, [10] * 1000 + [30] * 1000))
    assert (earlier.floor.response_time, later.floor.response_time) == close((1, 3), 1e-12)


@pytest.mark.parametrize(
    ("seconds", "setup_time", "blocks"),
    [(1190, 10, 1), (1210, 10, 4), (9000, 10, 12), (1990, 99, 1), (2010, 99, 4)],
)
def test_a_block_lasts_five_minutes_and_five_setups_and_services(seconds, setup_time, blocks):
    assert parts(sa.Trace(np.arange(2.0 * seconds)), setup_time=setup_time)[0].blocks == blocks


def test_an_interval_is_the_95_percent_jackknife_of_the_logarithm_of_the_ratio():
    ours, theirs = np.array([8.0, 9, 12, 7]), np.array([10.0, 10, 13, 11])
    one, other = (
        SplitReplay(replace(RESULT, server_time=x.sum()), x, x, [np.ones(9)] * 4)
        for x in (ours, theirs)
    )
    ratio = ours.sum() / theirs.sum()
    # Tukey's form: the standard error of the mean of the pseudo-values.
    pseudo = 4 * np.log(ratio) - 3 * np.log((ours.sum() - ours) / (theirs.sum() - theirs))
    ends = np.exp(stats.t.interval(0.95, 3, np.log(ratio), stats.sem(pseudo)))
    assert tuple(changes(one, other).server_time) == close((ratio - 1, *(ends - 1)), 1e-9)
