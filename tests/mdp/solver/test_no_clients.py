"""Two sites, of which one has no clients of its own."""

import json

import gymnasium as gym
import pytest
from helpers import close

import serveralloc as sa

SPARE_SITE = sa.TwoSite((0.45, 0), setup_time=3, delay_weight=0.5, transfer_time=1.2)
SYSTEMS = [
    SPARE_SITE,
    sa.TwoSite((0, 0.45)),
    sa.TwoSite((1.3, 0), transfer_time=0),
    sa.TwoSite((0, 0.7), max_servers=(1, 2), delay_weight=0.3),
    sa.TwoSite((0.2, 0), max_servers=(1, None)),
    sa.TwoSite((0, 0.2), max_servers=(None, 1)),
]


def test_the_optimum_matches_a_separate_implementation(cli):
    assert sa.solve(SPARE_SITE).objective == close(1.40662294, 1e-7)
    assert sa.solve_oblivious(SPARE_SITE).objective == close(1.40909091, 1e-7)
    words = "solve --arrival-rates 0.45 0 --setup-time 3 --delay-weight 0.5 --transfer-time 1.2"
    printed = json.loads(cli(*words.split(), "--format", "json").stdout)
    assert printed["objective"] == close(1.40662294, 1e-7)


def test_with_no_clients_at_site_1_site_2_is_alone():
    alone = sa.solve(sa.SingleSite(0.7, delay_weight=0.3, max_setups=1))
    assert sa.solve(SYSTEMS[3]).objective == close(alone.objective, 1e-6)
    assert sa.solve_oblivious(SYSTEMS[3]).objective == close(alone.objective, 1e-6)


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_the_solver_the_baselines_and_the_simulator_agree(system):
    best, simple = sa.solve(system), sa.baselines.that_fit(system)
    assert best.lower_bound == close(best.objective, 1e-8)
    assert abs(sa.evaluate(best.policy, system).gap) < 1e-9
    for policy, exact in [(best.policy, best), next(iter(simple.items()))]:
        assert exact.objective >= best.objective * (1 - 1e-4)
        run = sa.simulate(policy, system, requests=10_000, confidence=0.9999)
        assert run.objective_interval[0] < exact.objective < run.objective_interval[1]


@pytest.mark.parametrize(("system", "silent"), [(SYSTEMS[0], "arrival2"), (SYSTEMS[1], "arrival1")])
def test_nothing_arrives_from_that_site_and_the_planner_still_learns(system, silent):
    env = gym.make("ServerAllocTwoSite-v0", system=system)
    env.reset(seed=0), env.action_space.seed(0)
    events = {env.step(env.action_space.sample())[4]["event"] for _ in range(2000)}
    assert {"arrival1", "arrival2"} - events == {silent}
    assert sa.agents.train("planner", system, steps=50_000).curve[-1][1] < 0.02


@pytest.mark.parametrize(
    ("rates", "message"), [((0, 0), "not both"), ((0.0, -0.0), "not both"), ((0.3, -1), "zero or")]
)
def test_a_system_with_no_clients_at_all_is_refused(rates, message):
    with pytest.raises(ValueError, match=message):
        sa.TwoSite(rates)
