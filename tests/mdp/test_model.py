import dataclasses
import itertools
import math
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

import serveralloc as sa
from serveralloc import Action, TwoSiteAction
from serveralloc.mdp import Caps
from serveralloc.mdp.states import StateSpace

ONE = sa.SingleSite(0.7, 1.3, 2.5, 0.4, max_servers=3, max_setups=2, max_requests=5)
TWO = sa.TwoSite((0.8, 0.3), 1.5, 4, 0.5, (2, 1), transfer_time=3, max_requests=4)


def step_of(system, state, action):
    """The reward and the rates out of a state, read back from the exported matrices."""
    mdp = sa.envs.transitions(system)
    states = [tuple(row) for row in mdp.states.tolist()]
    i = states.index(state)
    row = mdp.matrices[action][[i]].toarray()[0]
    rates = {states[j]: row[j] * mdp.tick_rate for j in np.flatnonzero(row) if j != i}
    return mdp.rewards[i, action], rates


@pytest.mark.parametrize(
    ("state", "action", "reward", "rates"),
    [
        # Worked out by hand from the paper's section V.
        ((3, 1, 1), Action.NC, -(1.2 + 2.6), {(4, 1, 1): 0.7, (2, 1, 1): 1.3, (3, 2, 0): 0.4}),
        ((3, 1, 1), Action.IA, -(1.2 + 3.9), {(4, 1, 2): 0.7, (2, 1, 2): 1.3, (3, 2, 1): 0.8}),
        ((3, 1, 2), Action.CA, -(1.2 + 2.6), {(4, 1, 1): 0.7, (2, 1, 1): 1.3, (3, 2, 0): 0.4}),
        ((3, 3, 0), Action.D, -(1.2 + 2.6), {(4, 2, 0): 0.7, (2, 2, 0): 2.6}),
        ((1, 3, 0), Action.NC, -(0.4 + 3.9), {(2, 3, 0): 0.7, (0, 3, 0): 1.3}),
        ((5, 2, 0), Action.NC, -(2.0 + 2.6), {(4, 2, 0): 2.6}),
    ],
)
def test_single_site_rates_and_rewards_match_a_hand_calculation(state, action, reward, rates):
    found_reward, found_rates = step_of(ONE, state, action)
    assert found_reward == pytest.approx(reward)
    assert found_rates == pytest.approx(rates)


def test_two_site_rates_and_rewards_match_a_hand_calculation():
    reward, rates = step_of(TWO, (2, 1, 0, 1, 1, 0), TwoSiteAction.R12_IA1_D2)
    assert reward == pytest.approx(-(0.5 * (3 + 0.8 * 3) + 1.5 * 2))
    assert rates == pytest.approx(
        {(2, 1, 1, 2, 0, 0): 0.8 + 0.3, (1, 1, 1, 1, 0, 0): 1.5, (2, 2, 0, 1, 0, 0): 0.25}
    )
    reward, rates = step_of(TWO, (0, 0, 1, 1, 0, 0), TwoSiteAction.RL_IA2_CA1)
    assert reward == pytest.approx(-(0.5 + 1.5))
    assert rates == pytest.approx(
        {(1, 0, 0, 1, 0, 1): 0.8, (0, 0, 0, 2, 0, 1): 0.3, (0, 0, 0, 1, 1, 0): 0.25}
    )


def test_the_allowed_actions_are_the_papers():
    mdp = sa.envs.transitions(ONE)
    for (n, m, a), mask in zip(mdp.states.tolist(), mdp.masks.tolist(), strict=True):
        full = n == 5
        assert mask == [
            not (full and m == a == 0),
            m + a < 3 and a < 2,
            a > 0 and not (full and (m, a) == (0, 1)),
            m > 0 and a == 0 and not (full and m == 1),
        ]


def test_a_forbidden_action_acts_as_nc_with_its_routing_or_as_the_first_allowed():
    empty, stuck = (0, 0, 0, 0, 0, 0), (4, 0, 0, 0, 0, 0)
    assert step_of(TWO, empty, TwoSiteAction.R12_D1) == step_of(TWO, empty, TwoSiteAction.R12_NC)
    assert step_of(TWO, stuck, TwoSiteAction.R12_NC) == step_of(TWO, stuck, TwoSiteAction.RL_IA1)
    assert step_of(ONE, (5, 0, 0), Action.D) == step_of(ONE, (5, 0, 0), Action.IA)


def test_two_site_actions_are_numbered_as_documented():
    parts = "NC IA1 IA2 IA1_IA2 CA1 CA2 CA1_CA2 D1 D2 IA1_CA2 IA2_CA1 IA1_D2 IA2_D1"
    names = [f"{routing}_{part}" for routing in ("RL", "R12") for part in parts.split()]
    assert [TwoSiteAction(i).name for i in range(26)] == names


@pytest.mark.parametrize(
    "caps", [Caps(4, (3,), (3,)), Caps(3, (5,), (2,)), Caps(3, (2, 3), (1, 1))]
)
def test_every_state_within_the_caps_has_exactly_one_index(caps):
    space = StateSpace(caps)
    expected = {
        state
        for state in itertools.product(range(6), repeat=3 * space.sites)
        if sum(state[0::3]) <= caps.requests
        and all(
            m + a <= servers and a <= setups
            for m, a, servers, setups in zip(
                state[1::3], state[2::3], caps.servers, caps.setups, strict=True
            )
        )
    }
    assert sorted(map(tuple, space.states.tolist())) == sorted(expected)
    assert space.index(space.states).tolist() == list(range(caps.n_states))


@pytest.mark.parametrize("name", ["arrival_rate", "service_rate", "setup_time", "delay_weight"])
@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "1", None, True, 1e300, 10**400])
def test_a_bad_number_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        sa.SingleSite(**{name: value})


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        (sa.SingleSite, {"arrival_rate": 2}, "arrival_rate is 2.*raise max_servers to 3"),
        (sa.SingleSite, {"max_servers": 0}, "max_servers"),
        (sa.SingleSite, {"max_setups": 1.5}, "max_setups"),
        (sa.SingleSite, {"max_requests": -3}, "max_requests"),
        (sa.TwoSite, {"arrival_rates": (1.5, 0.5)}, "sum of arrival_rates"),
        (sa.TwoSite, {"arrival_rates": (0.1, 1.2)}, "site 2"),
        (sa.TwoSite, {"arrival_rates": 0.5}, "pair"),
        (sa.TwoSite, {"max_servers": (1, 1, 1)}, "pair"),
        (sa.TwoSite, {"transfer_time": -1}, "transfer_time"),
    ],
)
def test_an_impossible_system_is_refused_with_the_cause(kind, keywords, message):
    with pytest.raises(ValueError, match=message):
        kind(**keywords)


def test_an_unknown_keyword_is_refused_with_the_nearest_name():
    with pytest.raises(TypeError, match="did you mean 'arrival_rate'"):
        gym.make("ServerAlloc-v0", arival_rate=0.3)


@pytest.mark.parametrize(
    "system",
    [
        sa.SingleSite(max_requests=10**12),
        sa.SingleSite(250, max_servers=10**9),
        sa.BurstySite(max_servers=10**4, phase_visible=True),
        sa.SingleSite(2 - 1e-9),
        sa.SingleSite(1e9, max_servers=None),
        sa.TwoSite(max_requests=10**5),
    ],
)
def test_a_model_past_the_limit_is_refused_before_it_is_allocated(system):
    solve = sa.solve
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"past the limit of (4|30),000,000; lower max_requests"):
        solve(system)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_systems_are_frozen_and_equal_whatever_the_number_types():
    assert sa.TwoSite([0.5, np.float32(0.25)], max_servers=np.array([1, 2])) == sa.TwoSite(
        (0.5, 0.25), max_servers=(1, 2)
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        sa.SingleSite().arrival_rate = 1
