"""Generous limits on servers, and the limit on states."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import close

import serveralloc as sa
from serveralloc.mdp.solver import caps, optimum
from serveralloc.mdp.states import Caps, StateSpace


@pytest.fixture
def held_up_to(monkeypatch):
    """Sets the size up to which a model holds all of its servers."""
    optimum.solved.cache_clear()
    yield lambda states: monkeypatch.setattr(caps, "_HELD_IN_FULL", states)
    optimum.solved.cache_clear()


@pytest.mark.parametrize(("setups", "limit"), [(31, 4_000_000), (32, 30_000_000)])
def test_the_limit_on_states_is_the_documented_one(setups, limit):
    most = limit // Caps(0, (40,), (setups,)).n_states - 1
    StateSpace.check_size(Caps(most, (40,), (setups,)))
    with pytest.raises(ValueError, match=f"limit of {limit:,};"):
        StateSpace.check_size(Caps(most + 1, (40,), (setups,)))


@pytest.mark.parametrize(
    ("generous", "none"),
    [
        (sa.SingleSite(5, max_servers=1000), None),
        (sa.SingleSite(1, max_servers=10**9, max_setups=1), None),
        (sa.SingleSite(1, max_servers=1000, max_requests=40), None),
        (sa.TwoSite((0.3, 0.2), max_servers=(1, 10**4)), (1, None)),
    ],
)
def test_a_generous_limit_gets_the_model_and_the_optimum_of_no_limit(generous, none):
    found, expected = sa.solve(generous), sa.solve(dataclasses.replace(generous, max_servers=none))
    assert (found.caps, found.objective) == (expected.caps, expected.objective)


def test_a_generous_limit_gets_the_trajectories_of_no_limit():
    runs = []
    for limit in (1000, None):
        env = gym.make("ServerAlloc-v0", arrival_rate=5, max_servers=limit)
        env.reset(seed=0)
        runs.append([(*env.step(1)[0].tolist(), *env.step(0)[1:2]) for _ in range(100)])
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (sa.SingleSite(5, max_servers=400), Caps(48, (400,), (400,))),
        (sa.SingleSite(5, max_servers=1000, max_setups=10), Caps(48, (1000,), (10,))),
        (sa.TwoSite(max_servers=(30, 30)), Caps(35, (30, 30), (1, 1))),
        (sa.SingleSite(90, max_servers=None), Caps(250, (171,), (171,))),
    ],
)
def test_a_model_of_up_to_four_million_states_keeps_its_first_caps(system, expected):
    assert caps.first_caps(system) == expected
    assert caps.scaled_down(system, expected) is None


def test_chosen_servers_grow_to_a_limit_that_binds_and_no_further(held_up_to):
    system = sa.SingleSite(0.5, setup_time=1, delay_weight=3000, max_servers=12)
    expected = sa.solve(system)
    optimum.solved.cache_clear()
    held_up_to(100)
    assert caps.first_caps(system).servers == (10,)
    assert (sa.solve(system).caps, sa.solve(system).objective) == (
        expected.caps,
        expected.objective,
    )


def test_a_generous_limit_is_dropped_when_the_requests_outgrow_the_model(held_up_to):
    system = sa.SingleSite(1, setup_time=100, delay_weight=0.03, max_servers=30)
    expected = sa.solve(system)
    assert expected.caps.requests > caps.first_caps(system).requests
    optimum.solved.cache_clear()
    held_up_to(caps.first_caps(system).n_states)
    assert sa.solve(system).caps.servers < (30,)
    assert sa.solve(system).objective == close(expected.objective, 1e-6)


def test_under_a_generous_limit_a_policy_at_the_chosen_cap_is_saturated():
    system = sa.SingleSite(1, max_servers=1000)
    with pytest.warns(UserWarning, match="of the 1,000 servers"):
        assert sa.evaluate(np.ones(sa.solve(system).caps.n_states, dtype=int), system).saturated
    with pytest.warns(UserWarning, match="of the 1,000 servers"):
        assert "saturated" in str(sa.estimate_gap(sa.baselines.AlwaysOn(), system, 2000))


def test_a_split_under_a_generous_limit_is_the_split_under_none():
    generous, none = (sa.TwoSite((0.3, 0.1), max_servers=(x, x)) for x in (1000, None))
    assert sa.solve_oblivious(generous, 0.1) == sa.solve_oblivious(none, 0.1)


@pytest.mark.parametrize("policy", [sa.baselines.AlwaysOn(), sa.baselines.FixedPool(10**5)])
def test_a_rule_that_keeps_a_huge_pool_is_scored_by_its_formula(policy):
    score = sa.evaluate(policy, sa.SingleSite(1, max_servers=10**5))
    assert (score.objective, score.saturated) == (close(10**5 + 1, 1e-12), False)


def test_an_unlimited_pool_is_within_the_limit_at_a_load_of_200():
    first = caps.first_caps(sa.SingleSite(200, max_servers=None))
    assert first.n_states > 25_000_000
    StateSpace.check_size(first)


@pytest.mark.slow
def test_a_pool_whose_caps_would_outgrow_the_limit_is_refused_before_it_is_built(monkeypatch):
    system, sizes, model = sa.SingleSite(200, setup_time=12, max_servers=None), [], optimum.Model
    StateSpace.check_size(caps.first_caps(system))

    def small_only(system, caps):
        sizes.append(caps.n_states)
        assert caps.n_states < 300_000
        return model(system, caps)

    monkeypatch.setattr(optimum, "Model", small_only)
    with pytest.raises(ValueError, match="past the limit of 30,000,000"):
        sa.solve(system)
    assert sizes
