"""The agents, the examples and the README's first lines really learn."""

import re

import pytest
import torch
from helpers import BURSTY, ROOT, global_generators, python_in, run

import serveralloc as sa
from serveralloc.agents import AGENTS, train

DUAL = sa.SingleSite()


def test_the_readmes_first_example_reaches_the_gap_that_its_comment_claims():
    code = python_in(ROOT / "README.md")
    (claimed,) = re.findall(r"under ([\d.]+)%", code)
    assert float(run("-c", code).partition("%")[0]) < float(claimed)


# The first reaches 2.8%, with NumPy alone. The second reaches 0.2% to 0.7%, depending on the seed,
# and torch's rounding on another machine acts like another seed.
@pytest.mark.parametrize(("name", "bound"), [("own_agent.py", 0.03), ("train_with_sb3.py", 0.02)])
def test_an_example_learns_and_lands_on_the_board(name, bound):
    run(ROOT / "examples" / name)
    (row,) = [x for x in sa.leaderboard.build("dual", official=False).rows if x.kind == "agent"]
    assert row.gap < bound


# Over seeds 0 to 2, the largest gaps are 0.18%, 0.72% and under 0.001%.
@pytest.mark.parametrize(
    ("agent", "system", "steps", "bound"),
    [
        ("ppo", DUAL, 400_000, 0.01),
        ("q-learning", DUAL, 2_000_000, 0.01),
        ("planner", sa.TwoSite(), 200_000, 0.0001),
    ],
)
def test_an_agent_comes_close_to_the_optimum(agent, system, steps, bound):
    assert train(agent, system, steps=steps, seed=0).curve[-1][1] < bound


@pytest.mark.parametrize(
    "system",
    [
        sa.SingleSite(2.5, setup_time=3, delay_weight=0.6, max_servers=5),
        sa.TwoSite((0.6, 0.45), setup_time=1, delay_weight=2, transfer_time=0.5),
    ],
)
def test_the_actor_critic_comes_within_a_percent_outside_the_suite(system):
    assert sorted(train("actor-critic", system, seed=x).curve[-1][1] for x in range(3))[1] < 0.01


@pytest.mark.parametrize("agent", AGENTS)
def test_a_seed_fixes_the_run_and_no_global_generator_is_touched(agent):
    def generators():
        return global_generators(), torch.get_rng_state().tolist()

    before, steps = (
        generators(),
        {"stock": 2100, "shaped": 5000, "actor": 2000}.get(agent.split("-")[0], 20_000),
    )
    if AGENTS[agent].fits(DUAL):
        first, again = (train(agent, DUAL, steps=steps, seed=1) for _ in range(2))
        assert (first.policy, first.curve) == (again.policy, again.curve)
        assert first.curve[-1] == (steps, sa.evaluate(first.policy, DUAL).gap)
    elif AGENTS[agent].is_contextual:
        first, again = (train(agent, "contextual", steps=1000, seed=1) for _ in range(2))
        assert first.curves == again.curves
    else:
        first, again = (train(agent, BURSTY, steps=2000, seed=1) for _ in range(2))
        assert first.curve == again.curve
    assert generators() == before


@pytest.mark.parametrize("agent", ["ppo-averages", "ppo-recurrent"])
def test_memory_beats_the_best_timer_outside_the_suite(agent):
    system = sa.BurstySite((0.2, 2), (40, 15), setup_time=3, max_servers=3)
    timer = sa.evaluate(sa.baselines.HoldingOn.best(system), system).gap
    policy = train(agent, system, steps=500_000).policy
    assert sa.estimate_gap(policy, system, 100_000).gap_interval[1] < timer
