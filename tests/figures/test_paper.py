"""The manual's measurements of the paper's claims, and the figures."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import BURSTY

import serveralloc as sa
from serveralloc import Action
from serveralloc import baselines as b
from serveralloc.figures import policy_map
from serveralloc.figures.experiments import EXPERIMENTS, ratios_at
from serveralloc.mdp import actions
from serveralloc.mdp.model import Model
from serveralloc.mdp.solver.optimum import solve_model
from serveralloc.scoring.policy_maps import policy_map_data


def worst(figure, panel, policy, least=0):
    chosen = EXPERIMENTS[figure].panels[panel]
    return max(ratios_at(chosen, x)[policy] for x in chosen.xs if x >= least)


@pytest.mark.parametrize(
    ("where", "ratio"),
    [
        (("single", 2, "T = 4, deterministic", 0.15), pytest.approx(1.167, abs=5e-4)),
        (("single", 2, "T = 4, exponential", 0.15), pytest.approx(1.196, abs=5e-4)),
        (("dual", 1, "each off when idle"), pytest.approx(1.163, abs=5e-4)),
        (("dual", 3, "each off when idle"), pytest.approx(1.756, abs=5e-4)),
    ],
)
def test_worst_ratios_match_a_separate_measurement(where, ratio):
    assert worst(*where) == ratio


@cache
def curves(figure, panel):
    chosen = EXPERIMENTS[figure].panels[panel]
    points = [ratios_at(chosen, x) for x in chosen.xs]
    return {name: np.array([point[name] for point in points]) for name in chosen.series}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figure", "policy", "peaks"),
    [
        ("dual", "each off when idle", [1.064, 1.163, 1.367, 1.756]),
        ("unlimited", "reactive, any number of setups", [1.045, 1.103, 1.229]),
        ("unlimited", "optimal, one setup at a time", [1.043, 1.070, 1.104, 1.141]),
    ],
)
def test_the_peaks_by_setup_time_are_the_manuals(figure, policy, peaks):
    found = [curves(figure, panel)[policy].max() for panel in range(len(peaks))]
    assert found == pytest.approx(peaks, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("panel", "peaks"), [(1, [1.157, 1.163, 1.103]), (3, [1.351, 1.756, 1.496])]
)
def test_the_best_fixed_policys_worst_cases_are_the_manuals(panel, peaks):
    found = [
        min(x.max() for name, x in curves(figure, panel).items() if "optimal" not in name)
        for figure in ("single", "dual", "unlimited")
    ]
    assert found == pytest.approx(peaks, abs=5e-4)


@pytest.mark.slow
def test_some_two_server_policy_is_always_within_about_3_percent():
    best = [np.min([*curves("dual", panel).values()], axis=0) for panel in range(4)]
    assert 1.030 < np.max(best) <= 1.031


@pytest.mark.parametrize(
    ("figure", "panel", "x", "policy", "ratio"),
    [
        ("unlimited", 2, 10, "reactive, s = 2", 1.365),
        ("omega", 0, 0.1, "one always on, l = 2, h = 6", 1.005),
        ("omega", 0, 0.01, "one always on, l = 2, h = 6", 1.141),
        ("omega", 0, 1, "both always on", 1),
        ("routing", 0, 1, "best oblivious split", 1.106),
        ("routing", 0, 1, "all to site 2", 1.123),
    ],
)
def test_single_points_are_the_manuals(figure, panel, x, policy, ratio):
    found = ratios_at(EXPERIMENTS[figure].panels[panel], x)
    assert found[policy] == pytest.approx(ratio, abs=5e-4)


def test_oblivious_routing_is_24_percent_off_at_its_worst_point():
    ratios = ratios_at(EXPERIMENTS["routing"].panels[2], 4)
    assert ratios["best oblivious split"] == pytest.approx(1.240, abs=5e-4)


def test_the_omitted_pairs_of_actions_gain_a_little(monkeypatch):
    system = sa.TwoSite((0.3, 0.3), max_servers=(2, 2), transfer_time=0.5)
    best = sa.solve(system)
    omitted = ((Action.D, Action.D), (Action.CA, Action.D), (Action.D, Action.CA))
    monkeypatch.setitem(actions.PROVISIONING, 2, actions.PROVISIONING[2] + omitted)
    monkeypatch.setattr("serveralloc.mdp.solver.optimum.PolicyTable", lambda *_: None)
    gain = 1 - solve_model(Model(system, best.caps)).solution.objective / best.objective
    assert gain == pytest.approx(1.5e-5, abs=5e-7)


def test_under_bursts_only_the_optimum_that_sees_the_phase_is_below_the_optimum():
    panel = EXPERIMENTS["bursty"].panels[0]
    steady, bursty = (ratios_at(panel, x) for x in (panel.xs[0], panel.xs[-1]))
    assert [name for name in bursty if bursty[name] < 1] == ["optimum with the phase visible"]
    assert steady["best hold-on timer"] == pytest.approx(1, abs=1e-4)
    assert bursty["best fixed pool"] == pytest.approx(2.31, abs=0.005)


@pytest.mark.slow
def test_every_figure_of_the_paper_has_no_policy_below_the_optimum():
    for experiment in EXPERIMENTS.values():
        for panel in experiment.panels if experiment.in_paper else ():
            assert min(ratios_at(panel, panel.xs[10]).values()) > 1 - 1e-6


@pytest.mark.slow
def test_the_command_writes_images_with_their_data(cli):
    cli("figures", "omega", "-o", "out")
    assert Path("out/omega.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/omega.pdf").read_bytes().startswith(b"%PDF")
    rows = csv.DictReader(Path("out/omega.csv").read_text(encoding="utf-8").splitlines())
    at_one = {row["policy"]: float(row["ratio"]) for row in rows if row["delay weight ω"] == "1.0"}
    # From the reference values at λ = 1.
    assert at_one["each off when idle"] == pytest.approx((2.70588235 + 1.51470588) / 3.33333333)
    assert len(at_one) == 6


@pytest.mark.slow
@pytest.mark.parametrize("system", [sa.SingleSite(), sa.TwoSite()])
def test_a_policy_map_shows_the_costly_state_beside_the_best_action(system):
    best = sa.solve(system).policy
    state = [0, 1, 0] if system == sa.SingleSite() else [1, 1, 0, 0, 0, 0]

    def policy(obs):
        return (Action.D if len(obs) == 3 else 7) if obs.tolist() == state else best(obs)

    score, grids = policy_map_data(policy, system)
    grid = max(grids, key=lambda grid: grid.regret.max())
    cell = np.unravel_index(grid.regret.argmax(), grid.regret.shape)
    assert grid.regret[cell] == pytest.approx(score.gap)
    assert (grid.columns[cell[1]], grid.actions[cell][0], grid.best_actions[cell]) == (
        str(state[0]),
        "D",
        "·",
    )
    assert len(policy_map(policy, system).axes) == 2 * len(grids) + 2


def test_a_policy_map_has_the_policys_actions_on_the_left_and_the_optimums_on_the_right():
    left, right = policy_map(b.AlwaysOn(), sa.SingleSite(), "mine").axes[:2]
    assert (left.get_title(), right.get_title()) == ("mine", "optimum")
    mine, best = ({text.get_text() for text in axes.texts} for axes in (left, right))
    assert "D" in best - mine


def test_a_map_can_show_a_rule_that_needs_larger_caps():
    assert policy_map_data(b.OneAlwaysOn(2, 60), sa.SingleSite(1)).grids[0].regret.max() > 0


def test_the_optimum_for_a_hidden_phase_is_drawn_by_queue_and_belief():
    panels = policy_map(sa.solve(BURSTY).policy, BURSTY).axes
    assert [axes.get_title() for axes in panels] == ["0 ready", "1 ready", "2 ready"]
    none, _, both = (axes.collections[0].get_array() for axes in panels)
    # Rows run from calm to a burst, and columns from an empty queue up.
    assert (none[-1, -1], both[0, 0], both[-1, -1]) == (Action.IA, Action.D, Action.NC)
