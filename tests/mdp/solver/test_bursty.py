"""The optimum under bursts, with the phase visible and hidden."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BURSTY, SEEN, close, reference, system_of

import serveralloc as sa
from serveralloc.mdp.scenarios import SUITES
from serveralloc.mdp.solver.optimum import model_of


@pytest.mark.parametrize("row", reference("bursty"), ids=lambda row: row["name"])
def test_the_visible_optimum_and_the_tick_rate_are_the_references(row):
    system = system_of(row)
    assert SUITES["bursty"][row["name"]] == system
    assert model_of(system).tick_rate == close(row["tick_rate"], 1e-12)
    best = sa.solve(replace(system, phase_visible=True))
    assert best.objective == close(row["seen_objective"], 1e-6)
    assert best.lower_bound == close(best.objective, 1e-9)


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(x, marks=pytest.mark.slow if x["name"] == "bursty-pool" else [], id=x["name"])
        for x in reference("bursty")
    ],
)
def test_the_hidden_bounds_are_close_and_overlap_the_references(row):
    best = sa.solve(system_of(row))
    assert best.lower_bound <= best.objective <= 1.0005 * best.lower_bound
    assert best.lower_bound <= row["hidden_at_most"]
    assert best.objective >= row["hidden_at_least"]


def test_the_scenarios_keep_the_caps_that_entries_are_stored_for():
    assert [model_of(x).caps.requests for x in SUITES["bursty"].values()] == [40, 60, 96]


@pytest.mark.parametrize("rates", [(0.1, 3.0), (0, 2.5), (2.5, 0.2)])
def test_unset_caps_do_not_matter_when_a_phase_overloads_the_server(rates):
    times = (40, 5) if rates[1] > rates[0] else (5, 40)
    system = sa.BurstySite(rates, times, setup_time=1, max_servers=1)
    best = sa.solve(system)
    wide = replace(system, max_requests=2 * best.caps.requests)
    assert best.caps.requests > 100
    assert sa.solve(wide).lower_bound <= best.objective * (1 + 1e-6)
    assert sa.solve(wide).objective >= best.lower_bound
    seen = [sa.solve(replace(x, phase_visible=True)).objective for x in (system, wide)]
    assert seen[0] == close(seen[1], 1e-6)


def test_with_equal_rates_there_is_nothing_to_hide():
    system = replace(BURSTY, arrival_rates=(0.7, 0.7))
    seen = sa.solve(replace(system, phase_visible=True))
    assert sa.solve(system).objective == close(seen.objective, 1e-6)
    assert sa.solve(system).cost == close(seen.cost, 1e-5)


def test_a_small_explicit_cap_draws_a_warning():
    with pytest.warns(sa.CapWarning):
        assert sa.solve(replace(BURSTY, max_requests=4)).cap_probability > 0.01


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"arrival_rates": (3, 8)}, "would grow without end"),
        ({"arrival_rates": (0, 0)}, "not both"),
        ({"arrival_rates": 2}, "one for each phase"),
        ({"phase_times": (10, 0)}, "phase_times"),
        ({"max_servers": None}, "finite max_servers"),
        ({"phase_visible": "no"}, "True or False"),
        ({"max_servers": 60}, "past the limit"),
        ({"arrival_rates": (0.3, 8), "phase_times": (6e6, 2e6)}, "past the limit"),
    ],
)
def test_what_is_unstable_or_too_large_is_refused_before_any_solve(changes, cause, monkeypatch):
    monkeypatch.delattr("serveralloc.mdp.solver.optimum.iterate_policies")
    with pytest.raises(ValueError, match=cause):
        sa.solve(sa.BurstySite(**changes))


def test_each_solve_gives_a_policy_with_no_past():
    first = sa.solve(BURSTY).policy
    for n in range(5):
        first([n, 0, 0])
    assert first.belief > 0.9
    assert sa.solve(BURSTY).policy.belief == close(5 / 17, 1e-12)
    first.reset()
    assert first.belief == close(5 / 17, 1e-12)


def test_the_belief_policy_takes_rows_and_refuses_what_is_no_observation():
    policy = sa.solve(BURSTY).policy
    assert policy(np.array([[9, 0, 0], [9, 2, 0], [500, 1, 0]])).tolist() == [1, 0, 1]
    for wrong in ([0, 0, 0, 1], [0.5, 0, 0], [-1, 0, 0], "abc", [0, 3, 0]):
        with pytest.raises(ValueError, match=r"raw observation|more servers"):
            policy(wrong)
    with pytest.raises(ValueError, match="cannot be saved"):
        policy.save("optimum.json")


def test_seeing_the_phase_helps():
    assert sa.solve(SEEN).objective < 0.99 * sa.solve(BURSTY).lower_bound


def test_long_overloads_are_bracketed_too():
    best = sa.solve(replace(BURSTY, arrival_rates=(0.1, 3), phase_times=(1000, 100)))
    assert best.caps.requests > 2000
    assert best.lower_bound <= best.objective <= 1.0005 * best.lower_bound
