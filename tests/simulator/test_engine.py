"""One engine: compiled loops and Python agree, and the release's runs stay as they were."""

import gc
import weakref

import gymnasium as gym
import numpy as np
import pytest
from helpers import POOL, close, run

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.engine.workloads import start_engine
from serveralloc.mdp.policy_interfaces import Timed
from serveralloc.simulator.replaying import _high_percentiles

_RNG = np.random.default_rng(0)
# Longer than a block, with bursts that outgrow the first arrays and silences that reach zero.
BURSTY = sa.Trace(np.cumsum(_RNG.exponential(0.02, 5000) + 900 * (_RNG.random(5000) < 0.001)))


class Interpreted(Timed):
    """Another policy's `controller`, which keeps it out of the compiled loops."""

    def __init__(self, policy):
        self.controller = policy.controller

    controller = performance = None


@pytest.mark.parametrize(
    "options", [{}, {"concurrency": 3, "drain": True, "warm_start": True, "metric_lag": 7}]
)
@pytest.mark.parametrize(
    "policy",
    [b.KubernetesHPA(scale_down_window=30), b.Knative(), b.KEDA(min_replicas=1, behavior=True)],
    ids=str,
)
def test_an_autoscaler_runs_the_same_compiled_and_in_python(policy, options):
    system = sa.SingleSite(2, setup_time=5, max_servers=None, max_setups=300)
    compiled, interpreted = (
        sa.replay(x, BURSTY, system, **options) for x in (policy, Interpreted(policy))
    )
    assert compiled == interpreted
    assert compiled.setups > 10


@pytest.mark.parametrize("policy", [b.OffWhenIdle(), b.Proactive(), b.Reactive(3)], ids=str)
def test_a_rule_runs_the_same_compiled_and_as_a_function(policy):
    trace = sa.Trace(BURSTY.times[:1500])
    assert sa.replay(policy, trace, POOL) == sa.replay(lambda state: policy(state), trace, POOL)


def test_an_action_that_is_not_allowed_does_nothing_in_either_loop():
    system = sa.SingleSite(1, max_servers=3, max_setups=2)
    caps = sa.solve(system).caps
    actions = np.random.default_rng(1).choice(4, caps.n_states, p=[0.1, 0.5, 0.2, 0.2])
    table = sa.PolicyTable(system, caps, actions)
    compiled, asked = (sa.simulate(x, system, requests=2000) for x in (table, lambda s: table(s)))
    assert compiled == asked


def test_the_trace_environment_keeps_the_releases_trajectory():
    env, actions = gym.make("ServerAllocTrace-v0", requests=5000), np.random.default_rng(0)
    env.reset(seed=3)
    steps, total, is_over = 0, 0.0, False
    while not is_over and steps < 20_000:
        _, reward, is_over, _, info = env.step(actions.integers(4))
        steps, total = steps + 1, total + reward
    # These three are from the release.
    assert (steps, total, info["time"]) == close(
        (10914, -19654498.49281608, 11187.707716333089), 1e-12
    )


def test_two_sites_keep_the_releases_requests():
    system = sa.TwoSite((0.5, 0.1), transfer_time=1)
    estimate = sa.simulate(sa.solve(system).policy, system, 2, requests=10_000, arrivals="bursty")
    assert estimate.objective == close(3.79211450137297, 1e-12)  # From the release.


@pytest.mark.parametrize("size", [2, 19, 2001, 50_000])
def test_percentiles_are_numpys(size):
    values = np.random.default_rng(size).exponential(1, size)
    # A sample of every 26th value misjudges the second, and the third is all ties.
    for case in (values, np.where(np.arange(size) % 26, values, 99), np.ones(size)):
        assert _high_percentiles(case) == close(np.percentile(case, [95, 99]), 1e-12)


def test_a_finished_run_is_freed_without_the_collector():
    gc.disable()
    try:
        engine = start_engine(POOL, np.random.default_rng(0), *["exponential"] * 3)
        engine.advance()
        alive = weakref.ref(engine)
        del engine
        assert alive() is None
    finally:
        gc.enable()


def test_a_span_of_too_many_periods_is_refused_at_once():
    with pytest.raises(ValueError, match="timer would go off more than"):
        sa.replay(b.KubernetesHPA(), sa.Trace([0, 1e12]), POOL)


@pytest.mark.slow
def test_the_package_and_the_markov_environments_do_not_load_numba():
    code = """
import sys, gymnasium as gym, serveralloc as sa, serveralloc.cli
env = gym.make("ServerAlloc-v0")
env.reset(), env.step(0), sa.baselines.that_fit(env), sa.tune
print("numba" in sys.modules)
"""
    assert run("-c", code).strip() == "False"
