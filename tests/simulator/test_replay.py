import numpy as np
import pytest
from helpers import FIXED, POOL, servers_at

import serveralloc as sa
from serveralloc import Action
from serveralloc import baselines as b


def test_a_replay_matches_a_hand_calculation():
    # Setup 0-2, service 2-3 and 3-4, held until 5.5; then setup 10-12 and service 12-13.
    system = sa.SingleSite(0.2, 1, 2, 0.5, max_servers=1)
    result = sa.replay(b.HoldingOn(1.5, None), sa.Trace([0, 0.5, 10]), system, **FIXED)
    assert result.response_time == pytest.approx((3 + 3.5 + 3) / 3)
    assert (result.server_time, result.setups, result.stranded) == (5.5 + 3, 2, 0)
    assert result.objective == pytest.approx((0.5 * 9.5 + 8.5) / 10)
    assert result.p99 == pytest.approx(np.percentile([3, 3.5, 3], 99))
    assert [servers_at(result, time) for time in (1, 5, 7, 11)] == [1, 1, 0, 1]


def test_sizes_are_scaled_to_the_mean_service_time():
    trace = sa.Trace([0, 100, 200], sizes=[10, 20, 60])
    result = sa.replay(
        b.ServerPerRequest(), trace, sa.SingleSite(1, 1 / 3, 2, max_servers=None), **FIXED
    )
    assert result.p99 == pytest.approx(np.percentile([2 + 1, 2 + 2, 2 + 6], 99))


def test_an_interrupted_request_resumes_where_it_stopped():
    def policy(obs):
        return Action.D if obs.tolist() == [2, 1, 0] else Action.IA

    # The first is served from 2 to 2.5, and after a new setup from 52 to 52.5.
    result = sa.replay(policy, sa.Trace([0, 2.5, 50]), sa.SingleSite(0.1, max_servers=1), **FIXED)
    assert result.response_time == pytest.approx((52.5 + (53.5 - 2.5) + (54.5 - 50)) / 3)


def test_policies_meet_the_same_service_times():
    trace = sa.Trace(np.arange(200) * 100.0)
    warm, cold = (
        sa.replay(policy, trace, POOL, 3, setup="deterministic")
        for policy in (b.FixedPool(2), b.ServerPerRequest())
    )
    assert cold.response_time - warm.response_time == pytest.approx(2 * 199 / 200)


@pytest.mark.parametrize("policy", [lambda obs: Action.NC, lambda obs: Action.D, b.Batching(50)])
def test_a_run_ends_and_charges_for_requests_that_the_policy_strands(policy):
    result = sa.replay(policy, sa.Trace([0, 1, 2]), sa.SingleSite(0.5, max_servers=1), **FIXED)
    assert (result.stranded, result.response_time, result.server_time) == (3, 5, 5)


def test_a_table_clears_a_burst_far_beyond_its_caps():
    table = sa.solve(POOL).policy
    assert table([500, 3, 0]) == Action.IA
    assert table([2, 400, 0]) == Action.D
    result = sa.replay(table, sa.Trace([0] * 2000 + [300]), POOL)
    assert result.stranded == 0
    assert result.beyond_caps > 0.9
    assert result.timeline[:, 2].max() > table.caps.servers[0]
    assert servers_at(result, 290) < 5


def test_beyond_its_caps_a_two_site_table_keeps_an_overloaded_site_stable():
    with pytest.warns(sa.CapWarning):
        table = sa.solve(sa.TwoSite((1.5, 0.1), max_requests=2)).policy
    assert sa.simulate(table, sa.TwoSite((1.5, 0.1)), requests=20_000).response_time < 20
