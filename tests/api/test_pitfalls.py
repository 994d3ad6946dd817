"""What goes wrong in similar packages, and the tests that show that it does not here.

 1. Tight version pins                     this file
 2. The README's first example fails       test_docs: ..._runs_in_a_fresh_process_...
 3. A wrong cost term                      test_model: ..._match_a_hand_calculation
 4. The state freezes under do-nothing     test_envs: test_the_state_moves_under_...
 5. Seeds fail, or the global generator    test_envs, test_learning: test_a_seed_fixes_...
 6. Sparse matrices are made dense         this file
 7. Cycling on ties; several classes       test_solve: ..._exact_tie; test_evaluate: ..._classes...
 8. Callbacks drop the masks               test_agents: test_the_callback_logs_the_gap_with_masks
 9. No pickling or deep copies             test_envs: ..._can_be_copied_and_pickled
10. Vector truncation is one step off      test_vector: test_truncation_and_reset_agree_...
11. A time limit acts as termination       test_envs: test_the_time_limit_truncates_...
12. Published scores cannot be reproduced  test_leaderboard: test_the_published_scores_...
13. No way to read a trained policy out    test_agents: test_the_policy_is_read_out_...
"""

import tracemalloc
from importlib import metadata

from packaging.requirements import Requirement

import serveralloc as sa


def test_no_dependency_has_an_upper_bound():
    requirements = [Requirement(line) for line in metadata.requires("serveralloc")]
    assert len(requirements) > 10
    assert {rule.operator for x in requirements for rule in x.specifier} == {">="}


def test_memory_grows_with_the_states_and_not_with_their_square():
    system, solve, evaluate, export = (
        sa.TwoSite(max_requests=70),
        sa.solve,
        sa.evaluate,
        sa.envs.transitions,
    )
    tracemalloc.start()
    best = solve(system)
    evaluate(best.policy, system)
    export(system)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One dense matrix would take 184,000 bytes for each of these 23,004 states.
    assert peak / best.caps.n_states < 5000
