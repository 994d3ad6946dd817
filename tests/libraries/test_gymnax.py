"""`serveralloc.envs.jax`, against the model, the Gymnasium ids and gymnax's own tools."""

import dataclasses
import doctest
import pickle
import subprocess
import sys

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax import wrappers
from gymnax.environments.environment import Environment
from gymnax.experimental.rollout import RolloutWrapper
from scipy import stats

import serveralloc as sa
from serveralloc.envs import jax as sajax
from serveralloc.envs.features import features
from serveralloc.envs.shaped import _Centring
from serveralloc.mdp.model import Model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEY = jax.random.key(0)
# A float32 has seven digits, and a reward takes a few operations.
FLOAT32 = 1e-6
# How a callback's exception arrives depends on how far JAX had got with the call.
FROM_A_CHECK = (jax.errors.JaxRuntimeError, ValueError)

SHARED = {"service_rate": 1.7, "setup_time": 0.3, "delay_weight": 0.4}
# Small systems, and other rates for each. Those raise the tick rate, and change what sets it.
CASES = {
    "one site": (sa.SingleSite(max_servers=3, max_setups=2, max_requests=5), {"arrival_rate": 4.0}),
    "two sites": (
        sa.TwoSite((0.0, 0.4), max_servers=(2, 1), max_requests=2),
        {"arrival_rates": (2.5, 0.6), "transfer_time": 1.5},
    ),
    "hidden bursts": (
        sa.BurstySite((0.0, 2.0), max_servers=2, max_requests=4),
        {"arrival_rates": (0.5, 4.0), "phase_times": (3.0, 1.0)},
    ),
    "visible bursts, few requests": (
        sa.BurstySite(max_servers=3, phase_visible=True, max_requests=2),
        {"arrival_rates": (3.0, 0.0), "phase_times": (1.0, 2.0), "setup_time": 5.0},
    ),
}


def step_from(env, params, indices, actions):
    """One step from each of some states."""
    start = env.reset(KEY, params)[1]

    def step(key, index, action):
        return env.step(key, start.replace(index=index), action, params)

    results = jax.jit(jax.vmap(step))(jax.random.split(KEY, len(indices)), indices, actions)
    return jax.tree.map(np.asarray, results)


def play(env, params, policy, steps, key=KEY):
    """The results of each step of one copy, whose policy takes the state's index."""

    def step(state, key):
        results = env.step(key, state, policy(state.index), params)
        return results[1], results

    return jax.lax.scan(step, env.reset(key, params)[1], jax.random.split(key, steps))[1]


def assert_frequencies(counts, probabilities):
    """Pearson's test over rows of multinomial counts, which fails by chance once in 10,000."""
    assert not counts[probabilities == 0].any()
    possible = probabilities > 0
    expected = (probabilities * counts.sum(axis=1, keepdims=True))[possible]
    statistic = ((counts[possible] - expected) ** 2 / expected).sum()
    assert stats.chi2.sf(statistic, possible.sum() - len(counts)) > 1e-4


@pytest.mark.parametrize("shaped", [False, True], ids=["plain", "shaped"])
@pytest.mark.parametrize("replaced", [False, True], ids=["own rates", "other rates"])
@pytest.mark.parametrize("case", CASES)
def test_every_state_and_action_has_the_models_frequencies_and_reward(case, replaced, shaped):
    system, changes = CASES[case]
    env, params = sajax.make(system, shaped=shaped)
    if replaced:
        system = dataclasses.replace(system, **SHARED | changes)
        params = params.replace(**SHARED | changes)
    seen = Model(system, env.caps)
    model = seen.full
    states, actions = np.indices(model.masks.shape).reshape(2, -1)
    taken, afterstates = model.resolve(states, actions)
    rows = np.tile(np.arange(len(states)), 400_000 // len(states))
    observation, state, reward, _, _, info = step_from(env, params, states[rows], actions[rows])

    is_held = shaped and not model.phases
    chance = model.total_rate[afterstates] / model.tick_rate
    probabilities = model.rate_matrix()[afterstates].toarray() / model.tick_rate
    if is_held:
        probabilities /= chance[:, None]
    else:
        probabilities[np.arange(len(states)), states] += (1 - chance).round(12)
    counts = np.zeros_like(probabilities)
    np.add.at(counts, (rows, state.index), 1)
    assert_frequencies(counts, probabilities)

    if is_held:
        # A geometric wait, as 1, 2, or more ticks.
        waits = np.zeros((len(states), 3))
        np.add.at(waits, (rows, np.minimum(info["ticks"], 3) - 1), 1)
        empty = (1 - chance).round(12)
        assert_frequencies(waits, np.stack([chance, empty * chance, empty**2], axis=1))
    else:
        assert (info["ticks"] == 1).all()
    plain_reward = -model.cost[afterstates[rows]] * info["ticks"]
    np.testing.assert_allclose(info["plain_reward"], plain_reward, FLOAT32)
    assert shaped or (reward == info["plain_reward"]).all()

    shown = seen.space.states[state.index % seen.n_states]
    assert (observation == (features(shown) if shaped else shown)).all()
    assert (info["action_mask"] == model.masks[state.index]).all()
    assert (info["action"] == taken[rows]).all()
    assert (info["action_allowed"] == model.masks.ravel()[rows]).all()
    for column, name in enumerate(seen.events[: 3 * model.space.sites]):
        happened = info["event"] == env.events.index(name)
        assert happened.any() or not model.rates[:, column].any()
        assert (state.index == model.targets[afterstates[rows], column])[happened].all()


@pytest.mark.parametrize("shaped", [False, True], ids=["plain", "shaped"])
def test_vmap_runs_many_systems_whose_optima_earn_their_exact_objectives(shaped):
    systems = [sa.SingleSite(0.3, 2, 8, 3), sa.SingleSite(), sa.SingleSite(1.4, 1, 0.5, 0.1)]
    env, params = sajax.make(systems, shaped=shaped)
    params = params.replace(max_steps_in_episode=jnp.full(3, 10**6))
    optima = [sa.solve(dataclasses.replace(x, max_requests=env.caps.requests)) for x in systems]

    def mean_cost(params, actions, key):
        info = play(env, params, lambda index: actions[index], 20_000, key)[-1]
        return -info["plain_reward"][2000:].sum() / info["ticks"][2000:].sum()

    tables = np.stack([best.policy.actions for best in optima])
    by_system = jax.vmap(jax.vmap(mean_cost, (None, None, 0)), (0, 0, None))
    costs = np.asarray(jax.jit(by_system)(params, tables, jax.random.split(KEY, 32)))
    for runs, best in zip(costs, optima, strict=True):
        assert abs(runs.mean() - best.objective) < 4 * stats.sem(runs) < 0.03 * best.objective


@pytest.mark.parametrize("scenario", ["pool", "two-site-overload", "bursty-quad"])
def test_spaces_time_limits_and_starts_are_the_gymnasium_ids(scenario):
    plain = {"p": "ServerAlloc-v0", "t": "ServerAllocTwoSite-v0", "b": "ServerAllocBursty-v0"}
    for shaped, env_id in [(False, plain[scenario[0]]), (True, "ServerAllocShaped-v0")]:
        env, params = sajax.make(scenario, shaped=shaped)
        ours, theirs = wrappers.GymnaxToGymWrapper(env, params), gym.make(env_id, scenario=scenario)
        assert isinstance(env, Environment)
        assert ours.observation_space == theirs.observation_space
        assert ours.action_space == theirs.action_space
        assert params.max_steps_in_episode == theirs.spec.max_episode_steps
        assert (ours.reset()[0] == theirs.reset()[0]).all()
        assert env.state_space(params).contains(ours.env_state)


def test_the_shaped_reward_is_the_shaped_ids_across_episodes():
    env, params = sajax.make("dual", shaped=True)
    model = Model(sa.SingleSite(), env.caps)
    actions = sa.tabulate(sa.baselines.OffWhenIdle(), sa.SingleSite()).actions
    _, state, reward, *_ = play(env, params, lambda index: jnp.asarray(actions)[index], 3000)
    before = np.append(0, state.index[:-1])
    centre, (_, afterstates) = _Centring(), model.resolve(before, actions[before])
    expected = [centre(-model.cost[x], model.tick_rate / model.total_rate[x]) for x in afterstates]
    # The float32 sums each hold the rounding of about a thousand steps.
    np.testing.assert_allclose(reward, expected, rtol=1e-4, atol=1e-4)


def test_new_parameters_start_the_running_mean_anew_only_with_an_episode():
    env, params = sajax.make("dual", shaped=True)
    params, state = params.replace(max_steps_in_episode=2), env.reset(KEY)[1]
    steps_in_mean = []
    for weight in (1.0, 2.0, 2.0, 2.0, 3.0):
        state = env.step(KEY, state, 1, params.replace(delay_weight=weight))[1]
        steps_in_mean.append(round(float(state.sums[2])))
    assert steps_in_mean == [1, 2, 3, 4, 1]


def test_the_time_limit_truncates_and_the_mask_follows_the_reset():
    env, params = sajax.make("dual")
    results = play(env, params.replace(max_steps_in_episode=50), lambda _: 1, 200)
    observation, state, _, terminated, truncated, info = results
    assert np.flatnonzero(truncated).tolist() == [49, 99, 149, 199]
    assert not terminated.any() and (info["discount"] == 1).all()
    assert not observation[truncated].any() and info["final_observation"][truncated].any(1).all()
    assert (info["final_observation"] == observation)[~truncated].all()
    assert (info["action_mask"][truncated] == np.array([True, True, False, False])).all()
    assert (info["action_mask"] == env.action_masks(state)).all()


@pytest.mark.parametrize("shaped", [False, True], ids=["plain", "shaped"])
def test_with_equal_arrival_rates_nothing_but_the_state_tells_the_phases_apart(shaped):
    system = sa.BurstySite((1, 1), (1, 5), max_servers=2, max_requests=4)
    env, params = sajax.make(system, shaped=shaped)
    n_states = env.caps.n_states
    states, actions = np.tile(np.indices((n_states, 4)).reshape(2, -1), 50)
    calm, burst = (step_from(env, params, states + x, actions) for x in (0, n_states))
    assert (calm[1].index >= n_states).any() and (burst[1].index < n_states).any()
    assert jax.tree.all(jax.tree.map(np.array_equal, (calm[0], calm[2:]), (burst[0], burst[2:])))
    assert env.events == ("arrival", "departure", "setup", "none")


def test_each_episode_starts_in_a_phase_drawn_from_the_traced_shares():
    env, params = sajax.make(CASES["hidden bursts"][0])
    params = params.replace(phase_times=(1.0, 3.0), max_steps_in_episode=1)
    indices = np.asarray(play(env, params, lambda _: 0, 20_000)[1].index)
    counts = [(indices == 0).sum(), (indices == env.caps.n_states).sum()]
    assert sum(counts) == 20_000
    assert_frequencies(np.array([counts]), np.array([[0.25, 0.75]]))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "legacy"])
def test_events_are_independent_of_an_action_drawn_with_the_same_key(impl):
    env, params = sajax.make("dual")
    start = env.reset(KEY, params)[1]

    def step(key):
        action = jax.random.bernoulli(key).astype(int)
        return action, env.step(key, start, action, params)[-1]["event"] == 0

    key = jax.random.PRNGKey(0) if impl == "legacy" else jax.random.key(0, impl=impl)
    actions, arrived = jax.jit(jax.vmap(step))(jax.random.split(key, 20_000))
    counts = np.zeros((2, 2))
    np.add.at(counts, (np.asarray(actions), np.asarray(arrived, int)), 1)
    assert_frequencies(counts, np.tile([2 / 2.6, 0.6 / 2.6], (2, 1)))


@pytest.mark.parametrize("action", [-1, 4])
def test_an_action_out_of_range_is_an_error_or_unchecked_a_nan(action):
    states, actions = np.zeros(3, int), np.array([0, action, 1])
    with pytest.raises(FROM_A_CHECK, match=f"from 0 to 3, not {action}"):
        step_from(*sajax.make("dual"), states, actions)
    for shaped in (False, True):
        reward = step_from(*sajax.make("dual", shaped=shaped, check=False), states, actions)[2]
        assert np.isnan(reward).tolist() == [False, True, False]


def test_impossible_parameters_in_one_copy_are_refused_in_the_middle_of_a_run():
    env, params = sajax.make("dual")

    @jax.jit
    @jax.vmap
    def run(rates):
        def step(state, rate):
            return env.step(KEY, state, 1, params.replace(arrival_rate=rate))[1:3]

        return jax.lax.scan(step, env.reset(KEY)[1], rates)[1]

    for rate, message in [
        (2.0, "the queue would grow without end"),
        (-0.3, "above zero, not -0.3"),
        (np.nan, "must be finite"),
        (1e-6, "the rarest event has a probability of 5e-07"),
        (1e-12, "another unit of time"),
    ]:
        with pytest.raises(FROM_A_CHECK, match=message):
            run(jnp.full((3, 5), 0.5).at[1, 3].set(rate)).block_until_ready()


@pytest.mark.parametrize(
    "scenario, changes",
    [
        ("pool", {"arrival_rate": 30.0}),
        ("pool", {"delay_weight": 0.01}),
        ("dual", {"arrival_rate": 1.9}),
        # The solver's first guess fits here, yet at these caps the optimum drops work to save 13%.
        ("single", {"arrival_rate": 0.1, "setup_time": 200.0, "delay_weight": 0.02}),
        ("bursty-single", {"phase_times": (2000.0, 400.0), "arrival_rates": (0.01, 1.2)}),
    ],
)
def test_parameters_that_outgrow_the_caps_draw_one_warning(scenario, changes):
    env, params = sajax.make(scenario)
    with pytest.warns(UserWarning, match="the caps may change the results") as caught:
        jax.block_until_ready(play(env, params.replace(**changes), lambda _: 1, 20))
    assert len(caught) == 1


def test_the_advice_of_that_warning_works_and_checks_are_not_repeated(monkeypatch):
    env, _ = sajax.make(["dual", sa.SingleSite(1.9)])
    calls, check = [], env._check_on_host
    monkeypatch.setattr(env, "_check_on_host", lambda *x: calls.append(check(*x)))
    params = env.default_params.replace(max_steps_in_episode=5)
    run = jax.vmap(lambda x: play(env, params.replace(arrival_rate=x), lambda _: 1, 20)[2])
    assert np.isfinite(run(jnp.linspace(0.1, 1.9, 50))).all()
    assert len(calls) == 1


def test_mistakes_that_show_before_compiling_get_clear_errors():
    env, params = sajax.make("dual")
    state = env.reset(KEY)[1]
    for call, message in [
        (lambda: sajax.make("duel"), "there is no scenario"),
        (lambda: sajax.make([]), "empty"),
        (lambda: sajax.make(["dual", "pool"]), "may differ only in"),
        (lambda: sajax.make(["dual", "bursty-quad"]), "may differ only in"),
        (lambda: sajax.make(sa.SingleSite(1e-6)), "rarest event"),
        (lambda: env.step(KEY, state, 1.5), "one whole number"),
        (lambda: env.step(KEY, state, jnp.ones(2, int)), "jax.vmap"),
        (lambda: env.step(KEY, state, 1, params.replace(setup_time=jnp.ones(3))), "jax.vmap"),
        (lambda: env.reset(KEY, sajax.make("bursty-single")[1]), "takes SingleSiteParams"),
        (lambda: params.replace(max_servers=3), "max_servers"),
        (lambda: params.replace(transfer_time=3), "transfer_time"),
        (lambda: sa.evaluate(lambda _: 1, env), "pass the Gymnasium environment"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("shaped", [False, True], ids=["plain", "shaped"])
def test_gymnaxs_wrappers_and_rollouts_work(shaped):
    env, params = sajax.make("two-site-overload", shaped=shaped)
    params = params.replace(max_steps_in_episode=10)
    inner = wrappers.FlattenObservationWrapper(wrappers.StickyActionWrapper(env, 0.2))
    wrapped = wrappers.LegacyStepAPIWrapper(wrappers.LogWrapper(inner))

    def step(state, key):
        action = jax.random.categorical(key, jnp.where(wrapped.action_masks(state), 0, -jnp.inf))
        _, state, reward, done, info = wrapped.step(key, state, action, params)
        return state, (reward, done, info["returned_episode_returns"])

    start = wrapped.reset(KEY, params)[1]
    rewards, done, returns = jax.lax.scan(step, start, jax.random.split(KEY, 10))[1]
    assert done.tolist() == 9 * [False] + [True]
    assert rewards.any()
    np.testing.assert_allclose(returns[-1], rewards.sum(), rtol=1e-5)

    rollouts = RolloutWrapper(env=env, env_params=params)
    _, _, rewards, _, _, returns = rollouts.batch_rollout(jax.random.split(KEY, 3), None)
    np.testing.assert_allclose(returns[:, 0], rewards.sum(axis=1), rtol=1e-5, atol=1e-5)

    vector = wrappers.GymnaxToVectorGymWrapper(env, 3, params)
    vector.reset(seed=0)
    assert np.asarray(vector.step(np.array([0, 1, 25]))[0]) in vector.observation_space
    timestep = wrappers.GymnaxToDmEnvWrapper(env).reset(KEY, params)
    assert wrappers.GymnaxToDmEnvWrapper(env).step(KEY, timestep, 1, params).discount == 1


def test_a_run_is_the_same_after_pickling_without_checks_and_with_64_bits():
    def run(env):
        results = play(env, env.default_params.replace(arrival_rate=0.5), lambda _: 1, 300)
        return results[0].tolist(), results[-1]["plain_reward"].tolist(), results[2].dtype

    env = sajax.make("dual", shaped=True)[0]
    expected = run(env)
    assert run(pickle.loads(pickle.dumps(env))) == expected
    assert run(sajax.make("dual", shaped=True, check=False)[0]) == expected
    with jax.enable_x64():
        assert run(env) == expected


def test_a_rollout_can_sit_inside_a_gradient():
    env, params = sajax.make("dual")

    def total(weight):
        return play(env, params.replace(delay_weight=weight), lambda _: 1, 100)[2].sum()

    # The reward is linear in the weight, which changes no event.
    np.testing.assert_allclose(jax.grad(total)(2.0), total(3.0) - total(2.0), rtol=1e-4)


def test_without_the_extra_the_rest_works_and_the_error_names_it():
    code = (
        "import sys, serveralloc as sa, gymnasium; gymnasium.make('ServerAlloc-v0'); "
        "sa.evaluate(lambda x: 1, sa.SingleSite()); assert 'jax' not in sys.modules; "
        "sys.modules['gymnax'] = None; from serveralloc.envs import jax"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=600)
    assert 'needs gymnax: pip install "serveralloc[jax]"' in done.stderr


@pytest.mark.parametrize(
    "call",
    [
        sa.evaluate,
        sa.estimate_gap,
        sa.tabulate,
        sa.evaluate_suite,
        lambda policy, env: sa.leaderboard.submit(policy, env, "mine"),
    ],
)
def test_scoring_in_a_jax_environment_names_the_gymnasium_one_to_pass(call):
    env, params = sajax.make("dual")
    for source in (env, params, (env, params), wrappers.LogWrapper(env)):
        with pytest.raises(TypeError, match=r'JAX environment.*gym\.make\("ServerAlloc-v0"'):
            call(lambda _: 1, source)


def test_the_examples_in_the_docstrings_print_what_they_say():
    for module in (sajax, sajax.environment):
        results = doctest.testmod(module)
        assert results.attempted and not results.failed
