"""What must hold for every system, tried on seeded random ones with rates from 1e-3 to 1e3."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import serveralloc as sa
from serveralloc.mdp import Caps
from serveralloc.mdp.model import Model
from serveralloc.mdp.solver.optimum import solve_model
from serveralloc.mdp.systems import sites_of


def log_uniform(low, high):
    return st.floats(np.log10(low), np.log10(high)).map(lambda power: 10**power)


@st.composite
def single_sites(draw):
    mu, servers = draw(log_uniform(1e-3, 1e3)), draw(st.sampled_from([1, 2, 3, 5, None]))
    load = draw(log_uniform(1e-3, 0.93)) * (servers or 2)
    # The cap on requests grows with μ/ω, so ω follows μ to keep the models small.
    omega = mu * draw(log_uniform(1e-2, 1e3))
    delta = 1 / draw(log_uniform(1e-3, 1e3))
    if servers is None:
        delta = min(delta, 30 / mu)
    return sa.SingleSite(load * mu, mu, delta, omega, servers, draw(st.sampled_from([None, 1, 2])))


@st.composite
def two_sites(draw):
    mu, servers = draw(log_uniform(1e-3, 1e3)), draw(st.sampled_from([(1, 1), (1, 2), (2, 1)]))
    rates = draw(log_uniform(1e-2, 0.6)) * mu, draw(log_uniform(1e-2, 0.4)) * mu
    delta, transfer = (draw(log_uniform(1e-2, 20)) / mu for _ in range(2))
    return sa.TwoSite(rates, mu, delta, mu * draw(log_uniform(0.2, 50)), servers, transfer)


systems = st.one_of(single_sites(), single_sites(), single_sites(), two_sites())
quick = settings(max_examples=40)


def damaged_optimum(system, seed, share):
    table, rng = sa.solve(system).policy, np.random.default_rng(seed)
    noise = rng.integers(4 if isinstance(system, sa.SingleSite) else 26, size=len(table.actions))
    return np.where(rng.random(len(noise)) < share, noise, table.actions)


@quick
@given(systems, st.integers(0, 1000), st.sampled_from([0.02, 0.3, 1]))
def test_no_policy_beats_the_optimum_and_regret_adds_up_to_its_gap(system, seed, share):
    best, score = sa.solve(system), sa.evaluate(damaged_optimum(system, seed, share), system)
    assert score.objective >= best.lower_bound * (1 - 1e-12)
    assert score.gap >= -1e-9
    assert abs(score.regret.shares.sum() - score.gap) <= 1e-7 * (1 + score.gap)


@pytest.mark.slow
@quick
@given(single_sites())
def test_no_rule_of_the_model_beats_the_optimum_by_its_closed_form(system):
    for policy, exact in sa.baselines.that_fit(system).items():
        if callable(policy):
            assert exact.objective >= sa.solve(system).objective * (1 - 1e-6), policy


@quick
@given(systems)
def test_the_bound_is_tight_and_the_optimum_pays_for_the_work(system):
    best, lam = sa.solve(system), sum(site.arrival_rate for site in sites_of(system))
    assert best.objective * (1 - 1e-5) <= best.lower_bound <= best.objective
    assert best.objective >= (lam + system.delay_weight * lam / system.service_rate) * (1 - 1e-6)


@quick
@given(systems)
def test_another_server_never_raises_the_optimum(system):
    limit = system.max_servers
    more = (limit[0] + 1, limit[1]) if isinstance(limit, tuple) else limit and limit + 1
    larger = sa.solve(dataclasses.replace(system, max_servers=more))
    assert larger.objective <= sa.solve(system).objective * (1 + 1e-6)


@pytest.mark.slow
@quick
@given(systems, log_uniform(1e-3, 1e3))
def test_a_change_of_time_unit_changes_only_the_scale(system, scale):
    fields = dataclasses.asdict(system)
    for name in fields:
        power = 1 if "rate" in name or "weight" in name else -1 if "time" in name else 0
        if power:
            fields[name] = (np.array(fields[name]) * scale**power).tolist()
    assert sa.solve(type(system)(**fields)).objective == close(
        scale * sa.solve(system).objective, 1e-6
    )


@pytest.mark.slow
@quick
@given(systems)
def test_doubling_the_chosen_caps_does_not_move_the_optimum(system):
    best = sa.solve(system)
    servers, setups = best.caps.servers, best.caps.setups
    if system.max_servers is None:
        servers = (2 * servers[0],)
        setups = setups if system.max_setups else servers
    doubled = solve_model(Model(system, Caps(2 * best.caps.requests, servers, setups)))
    assert doubled.solution.objective == close(best.objective, 1e-6)


plain = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)
names = st.text(min_size=1, max_size=30).filter(lambda name: name.isprintable() and name.strip())


@settings(max_examples=20)
@given(systems, names, st.dictionaries(st.text(), plain, max_size=3), st.sampled_from(["", ".gz"]))
def test_stored_things_round_trip(system, name, notes, suffix):
    table = sa.tabulate(damaged_optimum(system, 0, 0.3), system)
    entry = sa.leaderboard.Entry(name, None, table, 3, 10, 0.5, notes, ((5, 0.25),))
    with tempfile.TemporaryDirectory() as folder:
        for thing in (table, entry):
            path = Path(folder, f"stored.json{suffix}")
            thing.save(path)
            assert type(thing).load(path) == thing
