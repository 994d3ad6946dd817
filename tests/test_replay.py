import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import close
from scipy import stats

import serveralloc as sa
from serveralloc import Action
from serveralloc import baselines as b

POOL = sa.SingleSite(1, 1, 2, max_servers=None)
FIXED = {"service": "deterministic", "setup": "deterministic"}


def servers_at(result, time):
    ends, _, servers = result.timeline.T
    return round(servers[np.searchsorted(ends, time)], 6)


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


def test_the_trace_environments_return_is_minus_the_total_cost():
    trace = sa.Trace(np.random.default_rng(0).uniform(0, 300, 200))
    env = gym.make("ServerAllocTrace-v0", trace=trace, delay_weight=0.5, **FIXED)
    policy, total, done = b.Batching(3), 0, False
    observation, _ = env.reset(seed=0)
    while not done:
        observation, reward, done, truncated, _ = env.step(policy(observation))
        total += reward
        assert observation in env.observation_space
        assert not truncated
    result = sa.replay(policy, trace, env.unwrapped.system, **FIXED)
    assert -total == close(result.objective * trace.duration, 1e-12)
    assert observation[0] == 0
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_with_poisson_arrivals_the_trace_environment_agrees_with_evaluate():
    env = gym.make("ServerAllocTrace-v0", arrivals="exponential", requests=1500)
    policy, rates = sa.solve(env).policy, []
    for seed in range(12):
        (observation, _), total, done = env.reset(seed=seed), 0, False
        while not done:
            observation, reward, done, _, info = env.step(policy(observation))
            total -= reward
        rates.append(total / info["time"])
    assert abs(np.mean(rates) - sa.evaluate(policy, env).objective) < 4 * stats.sem(rates) < 0.1


def test_the_default_workload_is_bursty_at_the_systems_rate_and_always_ends():
    env = gym.make("ServerAllocTrace-v0", requests=20_000)
    env.reset(seed=0)
    times, done = [], False
    while not done:
        _, _, done, _, info = env.step(Action.D)
        times += [info["time"]] * (info["event"] == "arrival")
    trace = sa.Trace(times)
    assert (len(trace), trace.rate) == (20_000, pytest.approx(0.6, rel=0.15))
    assert trace.burstiness > 3


@pytest.fixture
def log():
    times = np.cumsum(np.random.default_rng(0).exponential(2, 300))
    Path("log.csv").write_text(
        "time,tokens\n" + "".join(f"{t:.3f},{1 + i % 7}\n" for i, t in enumerate(times))
    )
    return "log.csv"


def test_the_command_replays_every_policy_and_plots(cli, log):
    sa.solve(sa.SingleSite()).policy.save("mine.json")
    words = ["replay", log, "--service-time", 1.5, "--setup-time", 3, "--service-column", "tokens"]
    result = cli(*words, "--policy", "mine.json", "--format", "json")
    rows = {row["name"]: row for row in json.loads(result.stdout)}
    assert {"fitted optimum", "KubernetesHPA", "Knative", "Proactive", "mine.json (yours)"} < set(
        rows
    )
    assert all(row["p99"] >= row["p95"] > 0 and row["setups"] > 0 for row in rows.values())
    assert rows["Knative"]["predicted_objective"] is None
    assert rows["ServerPerRequest"]["response_time"] == pytest.approx(4.5)
    assert rows["ServerPerRequest"]["predicted_response_time"] == pytest.approx(4.5)
    for phrase in (
        "300 requests",
        "burstiness",
        "simulated",
        "not optimal",
        "1.5 s of server time",
    ):
        assert phrase in result.stderr
    assert Path("serveralloc-replay.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("serveralloc-entries").exists()


def test_a_large_model_is_fitted_with_fewer_setups_at_once(cli, log, monkeypatch):
    monkeypatch.setattr("serveralloc.leaderboard.replays._MOST_STATES", 2000)
    result = cli("replay", log, "--service-time", 4, "--setup-time", 3, "--no-plot")
    assert "fitted optimum" in result.stdout
    assert "the fitted optimum assumes max_setups=" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--service-time", 0], "--service-time"),
        (["--service-time", 9, "--max-servers", 2], "raise --max-servers"),
        (["--service-time", 1, "--service-column", "nope"], "nope"),
        (["--service-time", 1, "--plot", "plot.txt"], ".png"),
    ],
)
def test_the_command_refuses_bad_input(cli, log, words, message):
    assert message in cli("replay", log, "--setup-time", 3, *words, fails=True).stderr
