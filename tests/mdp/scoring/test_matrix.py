"""Policies × wrapper stacks: each gets the right score, or advice that leads to it."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import stacks
import torch
from gymnasium import wrappers
from helpers import close
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize
from stacks import IdleTimer, fitted, make, rollout

import serveralloc as sa

DUAL = sa.SingleSite()
BEST = sa.solve(DUAL).policy
MASKS = sa.envs.transitions(DUAL).masks
# A policy that uses all four actions, and is far from both the optimum and any fixed pool.
EAGER = sa.tabulate(sa.baselines.OffWhenIdle(), DUAL)
EAGER_OBJECTIVE = sa.baselines.OffWhenIdle().performance(DUAL).objective
FEATURES = sa.envs.Features(make()).observation(BEST.states)


def index_of(counts):
    return int(np.abs(BEST.states - np.asarray(counts)).sum(axis=1).argmin())


def raw(observation, env):
    return index_of(observation)


def from_features(observation, env):
    return int(np.abs(FEATURES - np.asarray(observation)).sum(axis=1).argmin())


def from_normalised(observation, env):
    return index_of(np.asarray(observation) * np.sqrt(env.obs_rms.var) + env.obs_rms.mean)


def vector(copies=3, mode=None):
    return gym.make_vec("ServerAlloc-v0", copies, mode)


def sb3_normalised():
    env = VecNormalize(make_vec_env("ServerAlloc-v0", 3, seed=0), clip_obs=1e3)
    env.reset()
    for _ in range(30):
        env.step(np.ones(3, dtype=int))
    return env


class VecDoubled(VecEnvWrapper):
    def reset(self):
        return 2 * self.venv.reset()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return 2 * observations, *rest


# Each stack, and how a policy finds the state's index from what it shows.
SINGLE = {
    "plain": (make, raw),
    "features": (lambda: sa.envs.CentredReward(sa.envs.Features(make())), from_features),
    "shaped": (lambda: gym.make("ServerAllocShaped-v0", max_episode_steps=-1), from_features),
    "index": (lambda: sa.envs.StateIndex(make()), lambda x, env: int(x)),
    "normalised": (lambda: fitted(wrappers.NormalizeObservation(make())), from_normalised),
    "mask in a dict": (lambda: sa.envs.MaskInObservation(make()), lambda x, _: index_of(x["obs"])),
    "mask from info": (lambda: stacks.MaskFromInfo(make()), lambda x, _: index_of(x["counts"])),
    "unknown": (lambda: stacks.Scaled(make()), lambda x, env: index_of(4 * x)),
    "held": (lambda: stacks.Hold(make()), raw),
    "held until a change": (lambda: stacks.HoldUntilChange(make()), raw),
    "warm-up with a lock": (lambda: stacks.WarmUp(make()), raw),
}
OTHERS = {
    "trace": (lambda: gym.make("ServerAllocTrace-v0"), raw),
    "native": (vector, raw),
    "native features": (lambda: sa.envs.Features(vector()), from_features),
    "native shaped": (lambda: gym.make_vec("ServerAllocShaped-v0", 5), from_features),
    "native normalised": (
        lambda: fitted(wrappers.vector.NormalizeObservation(vector())),
        from_normalised,
    ),
    "sync normalised": (
        lambda: fitted(wrappers.vector.NormalizeObservation(vector(2, "sync"))),
        from_normalised,
    ),
    "sync mask": (
        lambda: sa.envs.MaskInObservation(vector(2, "sync")),
        lambda x, env: index_of(x["obs"]),
    ),
    "native transformed": (
        lambda: wrappers.vector.TransformObservation(vector(), lambda x: -x),
        lambda x, env: index_of(-x),
    ),
    "sb3 normalised": (sb3_normalised, from_normalised),
    "sb3 unknown": (
        lambda: VecDoubled(sa.agents.ServerAllocVecEnv(DUAL, 7)),
        lambda x, env: index_of(x / 2),
    ),
}
STACKS = SINGLE | OTHERS


def q_values(index):
    """Forbidden actions look best, so these need the mask."""
    return np.eye(4)[EAGER.actions[index]] + 2 * ~MASKS[index]


def rows(batch):
    if isinstance(batch, dict):
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    assert batch.ndim == 2 or (batch.dtype in (np.int64, torch.int64) and batch.ndim == 1)
    return list(batch)


class Module(torch.nn.Module):
    def __init__(self, find):
        super().__init__()
        self.find = find

    def forward(self, batch):
        arrays = {k: v.numpy() for k, v in batch.items()} if type(batch) is dict else batch.numpy()
        return torch.tensor(np.array([q_values(self.find(row)) for row in rows(arrays)]))


FORMS = {
    "action": lambda find: lambda x: int(EAGER.actions[find(x)]),
    "scores": lambda find: lambda x: q_values(find(x)),
    "batch of actions": lambda find: lambda xs: EAGER.actions[[find(x) for x in rows(xs)]],
    "batch of scores": lambda find: lambda xs: np.array([q_values(find(x)) for x in rows(xs)]),
    "module": Module,
}


pytestmark = [pytest.mark.usefixtures("short_audit"), stacks.BRIEFLY_FITTED]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stack", STACKS)
def test_every_form_of_a_policy_gets_its_closed_form_behind_every_stack(stack, form):
    build, find = STACKS[stack]
    env = build()
    score = sa.evaluate(FORMS[form](lambda x: find(x, env)), env)
    assert score.objective == close(EAGER_OBJECTIVE, 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_policy_is_scored_and_simulated_on_a_bare_system(form):
    policy = FORMS[form](index_of)
    assert sa.tabulate(policy, DUAL) == EAGER
    assert sa.simulate(policy, DUAL, requests=200) == sa.simulate(EAGER, DUAL, requests=200)


def chances_in(index):
    return 0.7 * np.eye(4)[BEST.actions[index]] + [0, 0.2, 0, 0.1]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        stacks.Hold,
        lambda env: stacks.Hold(env, 2),
        stacks.KeepOne,
        lambda env: stacks.Mirror(stacks.Mirror(stacks.HoldUntilChange(env))),
    ],
)
def test_a_sampling_policy_is_refused_and_the_advice_gives_what_a_long_rollout_does(wrap):
    env, rng = wrap(make()), np.random.default_rng(0)
    table = {tuple(x): chances_in(i) for i, x in enumerate(BEST.states.tolist())}
    sums = {state: chances.cumsum() for state, chances in table.items()}

    def sampling(observation):
        return int(sums[tuple(observation.tolist())].searchsorted(rng.random()))

    with pytest.raises(ValueError, match=r"probability of each action.*deterministic=False"):
        sa.evaluate(sampling, env)
    score = sa.evaluate(lambda x: table[tuple(x.tolist())], env, deterministic=False)
    mean, margin = rollout(sampling, env, 90_000)
    assert abs(score.objective - mean) < margin < 0.06 * mean


def test_holding_a_draw_until_the_next_event_is_weighed_as_a_semi_markov_chain_would():
    mdp, chances = sa.envs.transitions(DUAL), np.array([*map(chances_in, range(216))])
    stays = np.stack([matrix.diagonal() for matrix in mdp.matrices], axis=1)
    jumps = sum(
        chances[:, [a]] * (matrix.toarray() - np.diag(stays[:, a])) / (1 - stays[:, [a]])
        for a, matrix in enumerate(mdp.matrices)
    )
    visits = np.linalg.matrix_power((jumps + np.eye(216)) / 2, 2**14)[0]
    ticks = visits[:, None] * chances / (1 - stays)
    expected = -(ticks * mdp.rewards).sum() / ticks.sum()

    def objective(env, find):
        return sa.evaluate(lambda x: chances[find(x, env)], env, deterministic=False).objective

    assert objective(stacks.Hold(make()), raw) == close(expected, 1e-9)
    assert objective(gym.make("ServerAllocTrace-v0"), raw) == close(expected, 1e-9)
    assert objective(gym.make("ServerAllocShaped-v0"), from_features) == close(expected, 1e-9)
    assert objective(gym.make_vec("ServerAllocShaped-v0", 2), from_features) == close(
        expected, 1e-9
    )
    assert objective(make(), raw) == close(sa.evaluate(chances, DUAL).objective, 1e-12)
    assert objective(make(), raw) != close(expected, 0.01)


def test_logits_are_sampled_from_by_a_softmax_over_the_allowed_actions():
    logits = np.random.default_rng(0).normal([1, 2, 0, 0], size=(216, 4))
    chances = np.exp(logits) * MASKS
    expected = sa.evaluate(chances / chances.sum(axis=1, keepdims=True), DUAL)
    score = sa.evaluate(lambda x: logits[index_of(x)], make(), deterministic=False)
    assert score.objective == close(expected.objective, 1e-12)


@pytest.mark.parametrize(
    ("wrap", "policy"),
    [
        (stacks.Mirror, lambda x: 3 - EAGER(x)),
        (stacks.KeepOne, EAGER.__call__),
        (
            lambda env: wrappers.TransformAction(env, lambda x: int(x[0]), gym.spaces.Box(0, 3.9)),
            lambda x: np.float32([EAGER(x) + 0.5]),
        ),
    ],
)
def test_a_wrapper_that_changes_actions_gives_what_a_long_rollout_does(wrap, policy):
    env = wrap(make())
    mean, margin = rollout(policy, env, 60_000)
    assert abs(sa.evaluate(policy, env).objective - mean) < margin < 0.06 * mean


def test_scores_are_masked_by_what_a_renumbered_action_stands_for():
    assert sa.tabulate(lambda x: q_values(index_of(x))[::-1], stacks.Mirror(make())) == EAGER


def test_a_table_behind_wrappers_that_change_actions_draws_a_warning():
    with pytest.warns(UserWarning, match="pass it as a function"):
        assert sa.evaluate(BEST, stacks.KeepOne(stacks.Mirror(make()))).gap == pytest.approx(0)


def masked_optimum(masks):
    def policy(observation):
        action = BEST(observation)
        return action if masks()[action] else 0

    return policy


@pytest.mark.parametrize(
    ("build", "masks"),
    [
        (make, lambda env: env.unwrapped.action_masks()),
        (vector, lambda env: env.action_masks()[-1]),
        (lambda: vector(2, "sync"), lambda env: env.call("action_masks")[1]),
        (lambda: make_vec_env("ServerAlloc-v0", 2), lambda env: env.env_method("action_masks")[0]),
    ],
)
def test_a_policy_that_reads_its_environments_mask_finds_it_in_the_right_state(build, masks):
    env = build()
    policy = masked_optimum(lambda: masks(env))
    assert sa.tabulate(policy, env) == BEST
    assert sa.simulate(policy, env, requests=200) == sa.simulate(BEST, DUAL, requests=200)
    for other in (DUAL, build()):
        with pytest.raises(ValueError, match="pass that very environment"):
            sa.evaluate(policy, other)


def test_a_policy_may_read_what_a_wrapper_shares_or_look_ahead_in_an_environment_of_its_own():
    class Sharing(gym.ObservationWrapper):
        def observation(self, observation):
            shared["mask"] = self.unwrapped.action_masks()
            return observation

    def scratch_masks():
        scratch.reset(options={"state": copy.deepcopy(env).unwrapped.state})
        return scratch.unwrapped.action_masks()

    class Reading(torch.nn.Module):
        def forward(self, batch):
            return torch.eye(4)[BEST(env.unwrapped.state)].expand(len(batch), 4)

    shared, env, scratch = {}, Sharing(make()), make()
    env.shared = shared
    for policy in (
        masked_optimum(lambda: shared["mask"]),
        masked_optimum(scratch_masks),
        Reading(),
    ):
        assert sa.tabulate(policy, env) == BEST
    assert shared == {}


class Hysteresis:
    """Keeps both servers from a long queue, which the optimum hardly meets, until it is empty."""

    is_alarmed = False

    def __call__(self, observation):
        self.is_alarmed = observation[0] >= 20 or (self.is_alarmed and observation[0] > 0)
        return 1 if self.is_alarmed else EAGER(observation)


class Remembering(torch.nn.Module):
    last = torch.zeros(1, 3)

    def forward(self, batch):
        grew, self.last = batch[:, :1] > self.last[:1, :1], batch
        return torch.where(grew, torch.eye(4)[1], torch.eye(4)[3])


def reading_the_count(env):
    return lambda x: BEST(x) if env._elapsed_steps % 100 < 50 else 1, env


WITH_MEMORY = {
    "a timer": lambda: (IdleTimer(BEST, 10), make()),
    "a long timer": lambda: (IdleTimer(BEST, 60), make()),
    "a timer on a system": lambda: (IdleTimer(BEST, 10), DUAL),
    "hysteresis": lambda: (Hysteresis(), make()),
    "a module": lambda: (Remembering(), make()),
    "stacked frames": lambda: (lambda x: BEST(x[0]), wrappers.FrameStackObservation(make(), 2)),
    "a delay": lambda: (BEST.__call__, wrappers.DelayObservation(make(), 1)),
    "a clock": lambda: (
        lambda x: BEST(x[:3]),
        wrappers.TimeAwareObservation(gym.make("ServerAlloc-v0")),
    ),
    "sticky actions": lambda: (BEST.__call__, wrappers.StickyAction(make(), 0.25)),
    "repeated actions": lambda: (BEST.__call__, stacks.Repeat(make())),
    "the time limit's count": lambda: reading_the_count(gym.make("ServerAlloc-v0")),
    "noise": lambda: (BEST.__call__, stacks.Noisy(make())),
}


@pytest.mark.parametrize("case", WITH_MEMORY)
def test_memory_or_noise_in_any_form_is_refused(case):
    with pytest.raises(ValueError, match="no exact score; estimate_gap"):
        sa.evaluate(*WITH_MEMORY[case]())


@pytest.mark.parametrize(
    "case", ["a timer", "stacked frames", "sticky actions", "repeated actions", "noise"]
)
def test_the_advice_to_estimate_gives_what_a_long_rollout_does(case):
    estimate = sa.estimate_gap(*WITH_MEMORY[case](), steps=20_000)
    mean, margin = rollout(*WITH_MEMORY[case](), ticks=60_000)
    assert abs(estimate.objective - mean) < margin < 0.06 * mean


@pytest.mark.parametrize("resets", [0, 1, 5])
@pytest.mark.parametrize(
    "build",
    [
        lambda: wrappers.NormalizeObservation(make()),
        lambda: wrappers.vector.NormalizeObservation(vector(64)),
        lambda: VecNormalize(make_vec_env(lambda: sa.envs.Features(make()))),
    ],
)
def test_a_normaliser_that_has_seen_no_data_is_refused(build, resets):
    env = build()
    for _ in range(resets):
        env.reset()
    with pytest.raises(ValueError, match=r"has seen no data.*its obs_rms"):
        sa.evaluate(lambda x: 1, env)


def test_statistics_from_a_vector_normaliser_serve_a_single_one_as_advised():
    trained_in = fitted(wrappers.vector.NormalizeObservation(vector()))
    env = wrappers.NormalizeObservation(make())
    env.obs_rms = trained_in.obs_rms
    assert sa.tabulate(lambda x: BEST.actions[from_normalised(x, trained_in)], env) == BEST


def test_a_home_made_normaliser_that_still_learns_is_refused_until_it_is_frozen():
    class Centred(gym.ObservationWrapper):
        mean, rate = 0.0, 1e-4

        def observation(self, observation):
            self.mean += self.rate * (observation - self.mean)
            return observation - self.mean

    env = fitted(Centred(make()))
    with pytest.raises(ValueError, match="freeze it"):
        sa.evaluate(lambda x: BEST(np.round(abs(x))), env)
    env.rate = 0
    assert sa.tabulate(lambda x: BEST(np.round(abs(x))), env) == BEST


def test_copies_with_normalisers_of_their_own_draw_a_warning():
    envs = fitted(
        gym.make_vec("ServerAlloc-v0", 2, "sync", wrappers=[wrappers.NormalizeObservation])
    )
    with pytest.warns(UserWarning, match="first copy"):
        assert sa.tabulate(lambda x: BEST.actions[from_normalised(x, envs.envs[0])], envs) == BEST


def test_copies_with_different_systems_are_refused():
    envs = gym.vector.SyncVectorEnv([make, lambda: make(delay_weight=1.01)])
    with pytest.raises(ValueError, match="different systems"):
        sa.evaluate(BEST, envs)


def test_wrappers_in_other_processes_are_played_with_their_statistics():
    def build():
        env = fitted(wrappers.NormalizeObservation(gym.make("serveralloc:ServerAlloc-v0")))
        env.update_running_mean = False
        return wrappers.TransformObservation(env, lambda x: -x, None)

    envs, local = gym.vector.AsyncVectorEnv([build] * 2, context="spawn"), build().env
    before = envs.reset(seed=0)[0]
    policy = masked_optimum(lambda: envs.call("action_masks")[0])
    assert sa.tabulate(lambda x: policy(BEST.states[from_normalised(-x, local)]), envs) == BEST
    assert (envs.reset(seed=0)[0] == before).all()
    with pytest.warns(UserWarning, match="AsyncVectorEnv, which stood still"):
        sa.evaluate(policy, DUAL)
    envs.close()


@pytest.mark.parametrize(
    ("policy", "error", "message"),
    [
        (lambda x: np.zeros(7), ValueError, "one score for each of the 4 actions"),
        (lambda x: np.full(4, np.nan), ValueError, "NaN"),
        (lambda x: 1 / 0, ZeroDivisionError, "division"),
        (torch.nn.Linear(9, 4), ValueError, "pass the environment that it was trained in"),
        (torch.nn.ModuleDict({"actor": torch.nn.Linear(3, 4)}), TypeError, r"no forward.*\.actor"),
        (torch.nn.GRU(3, 4), ValueError, "recurrent"),
    ],
)
def test_a_policy_of_the_wrong_form_is_refused_with_the_cause(policy, error, message):
    with pytest.raises(error, match=message):
        sa.evaluate(policy, make())


def test_a_module_is_asked_in_evaluation_mode_and_left_in_its_own():
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 32), torch.nn.Dropout(), torch.nn.Linear(32, 4)
    module = torch.nn.Sequential(*layers).double()
    logits = layers[2](layers[0](torch.tensor(BEST.states.copy()).double())).detach().numpy()
    table = sa.tabulate(module, make())
    assert (table.actions == np.where(MASKS, logits, -np.inf).argmax(axis=1)).all()
    assert all(part.training for part in module.modules())
    assert sa.tabulate(lambda x: (module.eval()(x.double()), None), make()) == table
