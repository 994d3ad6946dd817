import itertools
import warnings

import numpy as np
import pytest
from helpers import close, reference, system_of
from scipy import sparse
from scipy.optimize import linprog

import serveralloc as sa
from serveralloc.mdp.model import Model
from serveralloc.mdp.solver import linear_systems, policy_iteration
from serveralloc.mdp.solver.optimum import solve_model

OPTIMA = reference("single_site") + reference("two_site") + reference("suite")


@pytest.mark.parametrize("row", OPTIMA, ids=lambda row: str(list(row["system"].values())))
def test_the_optimum_matches_the_reference_and_is_certified(row):
    system = system_of(row)
    best = sa.solve(system)
    assert best.objective == close(row["objective"], 1e-6)
    assert best.objective * (1 - 1e-9) <= best.lower_bound <= best.objective
    load = np.sum(row["system"].get("arrival_rates", row["system"].get("arrival_rate")))
    assert system.delay_weight * load * best.response_time + best.cost == close(
        best.objective, 1e-12
    )
    assert best.cap_probability < 1e-7


@pytest.mark.parametrize(
    ("lam", "delta", "omega"),
    list(itertools.product([0.05, 0.5, 0.9], [0.5, 4, 30], [0.001, 0.03, 1, 20])),
)
def test_one_server_matches_the_papers_formula_for_the_optimum(lam, delta, omega):
    b = np.arange(1, 5000)
    batching = omega * (lam * delta + b * (b - 1) / (2 * (lam * delta + b)))
    batching -= b * (1 - lam) / (lam * delta + b)
    formula = omega * lam / (1 - lam) + 1 + min(0, batching.min())
    system = sa.SingleSite(lam, 1, delta, omega, max_servers=1)
    assert sa.solve(system).objective == close(formula, 1e-6)
    assert sa.baselines.best_single_server(system).performance(system).objective == close(
        formula, 1e-12
    )


@pytest.mark.filterwarnings("ignore::serveralloc.mdp.CapWarning")
@pytest.mark.parametrize("system", [sa.SingleSite(max_requests=12), sa.TwoSite(max_requests=4)])
def test_a_linear_program_on_the_exported_matrices_finds_the_same_optimum(system):
    mdp = sa.envs.transitions(system)
    n = len(mdp.states)
    balance = sparse.hstack([(matrix - sparse.eye_array(n)).T for matrix in mdp.matrices])
    constraints = sparse.vstack([balance, np.ones((1, balance.shape[1]))])
    program = linprog(-mdp.rewards.T.ravel(), A_eq=constraints, b_eq=np.eye(n + 1)[-1])
    # HiGHS stops at a feasibility tolerance of 1e-7.
    assert sa.solve(system).objective == close(program.fun, 1e-5)


def test_a_small_explicit_cap_is_honoured_with_a_warning_since_it_pays_to_drop_work():
    with pytest.warns(sa.CapWarning, match="max_requests=100"):
        best = sa.solve(sa.SingleSite(1.7, delay_weight=0.005, max_requests=100))
    assert best.caps.requests == 100
    assert best.objective == pytest.approx(1.327, abs=5e-4)
    assert best.cap_probability > 0.1


def test_a_generous_explicit_cap_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sa.solve(sa.SingleSite(max_requests=80)).caps.requests == 80


def test_unlimited_takes_more_servers_than_the_load_suggests():
    unlimited = sa.solve(sa.SingleSite(2, max_servers=None)).objective
    assert sa.solve(sa.SingleSite(2, max_servers=12)).objective > unlimited * (1 + 5e-6)


def test_a_site_of_two_may_be_unlimited():
    unlimited = sa.solve(sa.TwoSite((0.3, 0.2), max_servers=(1, None), transfer_time=1))
    many = sa.solve(sa.TwoSite((0.3, 0.2), max_servers=(1, 16), transfer_time=1))
    assert unlimited.objective == close(many.objective, 1e-6)


def test_iteration_recovers_from_a_first_policy_with_several_closed_classes(monkeypatch):
    def always_nc(model):
        return np.where(model.total_rate > 0, 0.0, np.inf)

    system = sa.SingleSite(1.2, max_servers=4)
    best = sa.solve(system)
    monkeypatch.setattr(policy_iteration, "_first_guess", always_nc)
    assert solve_model(Model(system, best.caps)).solution.objective == close(best.objective, 1e-10)


@pytest.mark.parametrize("delta", [0.5, 1, 2, 4])
def test_iteration_ends_on_an_exact_tie(delta):
    # Where λΔ(1 + λΔ) = 1 − λ, releasing the idle server is exactly as good as keeping it.
    lam = np.roots([delta**2, delta + 1, -1]).max()
    best = sa.solve(sa.SingleSite(lam, setup_time=delta, max_servers=1))
    assert best.objective == close(lam / (1 - lam) + 1, 1e-7)


def test_the_certificate_stays_tight_when_the_start_state_is_very_costly():
    best = sa.solve(sa.SingleSite(20.618511609359505, 10**1.5, 100, 25482.967479793464))
    assert best.lower_bound == close(best.objective, 1e-9)


def test_iteration_raises_rather_than_return_an_unconverged_policy(monkeypatch):
    system = sa.SingleSite(2, max_servers=8)
    model = Model(system, sa.solve(system).caps)
    monkeypatch.setattr(policy_iteration, "_MOST_ITERATIONS", 1)
    with pytest.raises(ArithmeticError, match="did not converge"):
        solve_model(model)


def test_the_block_solver_survives_another_numbering_of_components(monkeypatch):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(
        sparse.diags_array([np.ones(5000), -rng.random(4999)], offsets=[0, 1])
    )
    right, components = rng.random(5000), linear_systems.connected_components
    assert matrix @ linear_systems.BlockSolver(matrix).solve(right) == pytest.approx(right)
    monkeypatch.setattr(
        linear_systems,
        "connected_components",
        lambda *a, **k: (5000, 4999 - components(*a, **k)[1]),
    )
    assert matrix @ linear_systems.BlockSolver(matrix).solve(right) == pytest.approx(right)


@pytest.mark.parametrize("row", [row for row in OPTIMA if "oblivious_objective" in row])
def test_the_best_oblivious_split_matches_the_reference(row):
    split = sa.solve_oblivious(system_of(row))
    assert split.objective == close(row["oblivious_objective"], 1e-6)
    assert split.remote_rate == pytest.approx(row["oblivious_remote_rate"])


def test_oblivious_routing_says_why_it_cannot_run():
    with pytest.raises(ValueError, match="two sites"):
        sa.solve_oblivious(sa.SingleSite())
    with pytest.raises(ValueError, match="larger step"):
        sa.solve_oblivious(sa.TwoSite(), step=1e-9)
    with pytest.raises(ValueError, match="lower step"):
        sa.solve_oblivious(sa.TwoSite((0.0015, 0.0001), service_rate=0.001))


def test_a_wide_certificate_draws_a_warning_at_every_use():
    for _ in range(2):
        with pytest.warns(UserWarning, match="certified only to"):
            best = sa.solve(sa.SingleSite(1.5, setup_time=1e-14))
    assert best.lower_bound < best.objective * (1 - 1e-4)


def test_the_cap_warning_begins_at_a_millionth_of_the_time():
    with pytest.warns(sa.CapWarning):
        low = sa.solve(sa.SingleSite(max_requests=14))
    with warnings.catch_warnings(action="error"):
        high = sa.solve(sa.SingleSite(max_requests=15))
    assert 1e-7 < high.cap_probability < 1e-6 < low.cap_probability < 1e-5
