"""The compiled loops agree with the Python code that plays a policy."""

import numpy as np
import pytest

import serveralloc as sa
from serveralloc.envs.dynamics import dynamics_of
from serveralloc.mdp.beliefs import Filter, signal_between
from serveralloc.scoring.environment.controlled_chain import ControlledChain
from serveralloc.scoring.run_loops import beliefs_along

# The low cap makes the runs meet dropped arrivals, which look like silence.
BURSTY = sa.BurstySite((0.1, 1.5), (20, 10), max_servers=1, max_requests=4)


def random_run(system):
    dynamics, rng = dynamics_of(system), np.random.default_rng(0)
    return ControlledChain(dynamics).run(lambda _: rng.integers(dynamics.n_actions), 3000, seed=7)


@pytest.mark.parametrize("system", [sa.SingleSite(), sa.TwoSite(max_requests=4), BURSTY])
def test_a_replay_of_a_runs_actions_visits_its_states(system):
    run, chain = random_run(system), ControlledChain(dynamics_of(system))
    assert np.array_equal(chain.replay(run[:, 1], 7, 0), run)
    assert not np.array_equal(chain.replay(run[:, 1], 8, 0), run)


def test_the_beliefs_of_a_run_are_those_that_the_optimal_policy_would_track():
    run, model = random_run(BURSTY), dynamics_of(BURSTY).model
    counts, tracker = model.space.states[run[:, 0]], Filter(model)
    signals = signal_between(counts[:-1].T, counts[1:].T)
    expected = [tracker.prior]
    for state, signal in zip(run[1:, 0], signals, strict=True):
        expected.append(tracker.update_one(expected[-1], state, signal))
    afterstates = model.resolve(run[:-1, 0], run[:-1, 1])[1]
    assert beliefs_along(tracker, afterstates, signals) == pytest.approx(expected, abs=1e-12)
