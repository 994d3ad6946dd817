"""The methods for large pools, on small ones, against the plain methods and dense algebra."""

import re
import time

import numpy as np
import pytest
from helpers import close

import serveralloc as sa
from serveralloc.mdp import progress
from serveralloc.mdp.model import Model
from serveralloc.mdp.solver import chains, linear_systems, policy_iteration
from serveralloc.mdp.solver.bellman import Bellman
from serveralloc.mdp.solver.optimum import solve_model
from serveralloc.mdp.solver.policy_iteration import PolicyEvaluation
from serveralloc.mdp.solver.pool_bellman import PoolBellman
from serveralloc.mdp.states import Caps

POOLS = [
    Model(sa.SingleSite(4, max_servers=None), Caps(40, (16,), (16,))),
    Model(sa.SingleSite(3, setup_time=30, max_servers=None), Caps(40, (12,), (12,))),
    Model(sa.SingleSite(5, delay_weight=100, max_servers=None), Caps(25, (18,), (9,))),
    Model(sa.SingleSite(0.1, setup_time=0.05, max_servers=None), Caps(60, (8,), (8,))),
    Model(sa.SingleSite(9, max_servers=10), Caps(90, (10,), (10,))),
    # So few requests fit that the optimum drops them all.
    Model(sa.SingleSite(8, delay_weight=0.1, max_servers=None), Caps(30, (14,), (14,))),
]


@pytest.fixture
def by_gmres(monkeypatch):
    """Small components count as large ones. Returns the solvers that were made for them."""
    made, start = [], linear_systems.PoolSolver.__init__
    monkeypatch.setattr(linear_systems, "_FEWEST_ROWS", 100)
    monkeypatch.setattr(linear_systems, "_SMALL", 100)
    monkeypatch.setattr(linear_systems, "_BLOCK", 400)
    monkeypatch.setattr(
        linear_systems.PoolSolver,
        "__init__",
        lambda self, *a: (made.append(self), start(self, *a))[1],
    )
    return made


def random_afterstates(model, seed):
    actions = np.random.default_rng(seed).integers(4, size=model.n_states)
    return model.resolve(np.arange(model.n_states), actions)[1]


def assert_same(found, expected):
    assert found.solution.policy == expected.solution.policy
    assert found.solution.objective == close(expected.solution.objective, 1e-11)
    assert found.solution.lower_bound == close(found.solution.objective, 1e-9)
    ours, theirs = (x.optimum.values - x.optimum.values[0] for x in (found, expected))
    assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-8)
    assert np.abs(found.share - expected.share).sum() < 1e-10


@pytest.mark.parametrize("model", POOLS, ids=lambda model: str(model.caps))
def test_levels_find_the_optimum_that_plain_iteration_finds(model, monkeypatch):
    monkeypatch.setattr(policy_iteration, "is_large_pool", lambda model: True)
    found = solve_model(model)
    monkeypatch.setattr(policy_iteration, "is_large_pool", lambda model: False)
    assert_same(found, solve_model(model))


@pytest.mark.parametrize("cycles", [150, 1], ids=["converging", "stalling"])
@pytest.mark.parametrize("model", POOLS[:2], ids=lambda model: str(model.caps))
def test_gmres_finds_the_optimum_that_an_lu_finds(model, cycles, request, monkeypatch):
    expected = solve_model(model)
    made = request.getfixturevalue("by_gmres")
    monkeypatch.setattr(linear_systems, "_MOST_CYCLES", cycles)
    assert_same(solve_model(model), expected)
    assert made
    assert any("_direct" in vars(solver) for solver in made) == (cycles == 1)


@pytest.mark.parametrize("seed", range(3))
def test_two_passes_give_any_policys_values_in_every_state(seed):
    model = POOLS[0]
    afterstates = solve_model(model).optimum.afterstates.copy()
    changed = np.random.default_rng(seed).random(model.n_states) < 0.03
    afterstates[changed] = random_afterstates(model, seed)[changed]
    results = []
    for bellman in (PoolBellman(model), Bellman(model)):
        w = np.zeros(model.n_states)
        gain = PolicyEvaluation(bellman, afterstates).refine(w, 0)
        results.append(
            (
                gain,
                bellman.propagate_values(afterstates, w, gain),
                bellman.afterstates_to_solve(afterstates).sum(),
            )
        )
    (gain, values, solved), (plain_gain, plain_values, used) = results
    assert solved < 0.8 * used
    assert gain == close(plain_gain, 1e-12)
    assert values == pytest.approx(plain_values, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "model", [POOLS[0], Model(sa.TwoSite(), Caps(6, (1, 2), (1, 1)))], ids=["one", "two"]
)
def test_the_certificate_is_the_least_residual_of_any_values(model):
    bellman = Bellman(model)
    values = np.random.default_rng(0).normal(size=model.n_states)
    w = bellman.transitions_from(slice(None)) @ values + bellman.net_cost(3.0)
    states, actions = np.nonzero(model.masks)
    afterstates = model.resolve(states, actions)[1]
    steps = values[model.targets[afterstates]] - values[states, None]
    residuals = model.cost[afterstates] + (model.rates[afterstates] * steps).sum(axis=1)
    assert bellman.lower_bound(values, w, 3.0) == close(residuals.min(), 1e-12)


@pytest.mark.parametrize(
    "system", [sa.SingleSite(2, max_servers=None), sa.TwoSite(), sa.BurstySite(phase_visible=True)]
)
def test_the_solvers_shares_are_the_evaluators_and_its_gap_is_exactly_zero(system):
    model = Model(system, sa.solve(system).caps)
    best = solve_model(model)
    choices = np.arange(model.n_states), best.optimum.afterstates, np.ones(model.n_states)
    assert best.share == pytest.approx(chains.occupancy(model, choices), rel=1e-7, abs=1e-14)
    assert sa.evaluate(best.solution.policy, system).gap == 0


def test_shares_are_not_read_from_the_factors_where_the_chain_has_two_ends():
    # One setup ends before or after the first arrival, and the pool stays at two servers or at one.
    model = Model(sa.SingleSite(0.5), Caps(20, (2,), (2,)))
    n, m, a = model.space.states.T
    actions = np.where((m == 0) & (a < 1 + (n > 1)), sa.mdp.Action.IA, sa.mdp.Action.NC)
    afterstates = model.resolve(np.arange(model.n_states), actions)[1]
    assert PolicyEvaluation(Bellman(model), afterstates).time_fractions() is None


def test_a_slow_solve_reports_on_standard_error_and_a_quick_one_does_not(monkeypatch, capsys):
    model, improve = POOLS[0], Bellman.best_afterstates
    monkeypatch.setattr(progress, "_FEWEST_STATES", 0)
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 600)
    solve_model(model)
    assert capsys.readouterr() == ("", "")

    lines = []

    def after_a_line(*arguments):
        capsys.readouterr()
        # A line is due every 10 ms. The deadline only turns a hang into a failure.
        text, deadline = "", time.monotonic() + 60
        while " s)" not in (text := text + capsys.readouterr().err):
            assert time.monotonic() < deadline, "the solver printed no line of progress"
            time.sleep(0.001)
        lines.append(text)
        return improve(*arguments)

    monkeypatch.setattr(progress, "_FIRST_SECONDS", 0)
    monkeypatch.setattr(progress, "_NEXT_SECONDS", 0.01)
    monkeypatch.setattr(Bellman, "best_afterstates", after_a_line)
    solve_model(model)
    assert any(re.search(r"Solving 6,273 states: step \d costs 1\d\.\d+,.* s\)", x) for x in lines)


@pytest.mark.parametrize("setups", [8, None])
def test_long_setups_with_a_high_delay_weight_take_few_steps(setups, monkeypatch):
    system = sa.SingleSite(8, setup_time=59, delay_weight=319, max_servers=27, max_setups=setups)
    monkeypatch.setattr(policy_iteration, "_MOST_ITERATIONS", 15)
    best = solve_model(Model(system, Caps(16, (27,), (setups or 27,)))).solution
    assert best.lower_bound == close(best.objective, 1e-9)


def test_a_huge_chain_on_which_gmres_stalls_is_refused_and_not_factorised(by_gmres, monkeypatch):
    monkeypatch.setattr(linear_systems, "_MOST_CYCLES", 1)
    monkeypatch.setattr(linear_systems, "_MOST_FACTORISED", 100)
    with pytest.raises(ArithmeticError, match="mixes too slowly"):
        solve_model(POOLS[0])
