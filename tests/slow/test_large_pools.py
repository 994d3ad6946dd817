import numpy as np
import pytest
from helpers import close

import serveralloc as sa
from serveralloc.mdp.solver.optimum import solved


def least_residual(system, space, values):
    """The paper's optimality equations, written out again from the counts alone."""
    n, m, a = space.states.T
    table = np.zeros((space.caps.requests + 2, *(space.caps.servers[0] + 2,) * 2))
    table[n, m, a] = values
    least = np.inf
    for allowed, ready, setups in [
        (n >= 0, m, a),
        (m + a < space.caps.servers[0], m, a + 1),
        (a > 0, m, a - 1),
        ((a == 0) & (m > 0), m - 1, a),
    ]:
        arrivals, departures = system.arrival_rate * (n < n.max()), np.minimum(n, ready)
        residual = n + ready + setups + arrivals * (table[n + 1, ready, setups] - values)
        residual += departures * (table[n - 1, ready, setups] - values)
        residual += setups / system.setup_time * (table[n, ready + 1, setups - 1] - values)
        least = min(least, residual[allowed & (arrivals + departures + setups > 0)].min())
    return least


def test_a_million_states_give_what_an_lu_over_all_of_them_gives():
    best = sa.solve(sa.SingleSite(50, max_servers=None))
    assert best.caps.n_states == 1_017_678
    assert best.objective == close(107.156974753726, 1e-12)


def test_a_load_of_100_is_certified_and_its_table_is_stored_and_scored():
    system = sa.SingleSite(100, max_servers=None)
    best = solved(system)
    objective = best.solution.objective
    assert best.solution.lower_bound == close(objective, 1e-9)
    assert least_residual(system, best.model.space, best.optimum.values) == close(objective, 1e-9)

    best.solution.policy.save("pool.json.gz")
    actions = sa.PolicyTable.load("pool.json.gz").actions.copy()
    actions[actions == sa.mdp.Action.D] = sa.mdp.Action.NC
    actions[(best.model.space.states[:, 0] < 80) & (best.model.space.states[:, 2] == 0)] = 3
    score = sa.evaluate(actions, system)
    assert score.gap > 1e-3
    assert score.regret.shares.sum() == pytest.approx(score.gap, rel=1e-7)
