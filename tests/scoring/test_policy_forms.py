"""Policies × wrapper stacks: each gets the right score."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
import user_wrappers
from gymnasium import wrappers
from helpers import close
from known_policies import (
    BEST,
    DUAL,
    EAGER,
    EAGER_OBJECTIVE,
    MASKS,
    from_features,
    from_normalised,
    index_of,
    masked_optimum,
    q_values,
    raw,
    vector,
)
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize
from user_wrappers import fitted, make, rollout

import serveralloc as sa

pytestmark = [pytest.mark.usefixtures("short_audit"), user_wrappers.BRIEFLY_FITTED]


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
    "mask from info": (
        lambda: user_wrappers.MaskFromInfo(make()),
        lambda x, _: index_of(x["counts"]),
    ),
    "unknown": (lambda: user_wrappers.Scaled(make()), lambda x, env: index_of(4 * x)),
    "held": (lambda: user_wrappers.Hold(make()), raw),
    "held until a change": (lambda: user_wrappers.HoldUntilChange(make()), raw),
    "warm-up with a lock": (lambda: user_wrappers.WarmUp(make()), raw),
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


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stack", STACKS)
def test_every_form_of_a_policy_gets_its_closed_form_behind_every_stack(stack, form):
    build, find = STACKS[stack]
    env = build()
    score = sa.evaluate(FORMS[form](lambda x: find(x, env)), env, masked=True)
    assert score.objective == close(EAGER_OBJECTIVE, 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_policy_is_scored_and_simulated_on_a_bare_system(form):
    policy = FORMS[form](index_of)
    assert sa.tabulate(policy, DUAL, masked=True) == EAGER
    assert sa.simulate(policy, DUAL, requests=200, masked=True) == sa.simulate(
        EAGER, DUAL, requests=200
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "policy"),
    [
        (user_wrappers.Mirror, lambda x: 3 - EAGER(x)),
        (user_wrappers.KeepOne, EAGER.__call__),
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
    assert (
        sa.tabulate(
            lambda x: q_values(index_of(x))[::-1], user_wrappers.Mirror(make()), masked=True
        )
        == EAGER
    )


def test_a_table_behind_wrappers_that_change_actions_draws_a_warning():
    with pytest.warns(UserWarning, match="pass it as a function"):
        assert sa.evaluate(
            BEST, user_wrappers.KeepOne(user_wrappers.Mirror(make()))
        ).gap == pytest.approx(0)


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


@pytest.mark.slow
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


def test_a_module_is_called_in_evaluation_mode_and_left_in_its_own():
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 32), torch.nn.Dropout(), torch.nn.Linear(32, 4)
    module = torch.nn.Sequential(*layers).double()
    logits = layers[2](layers[0](torch.tensor(BEST.states.copy()).double())).detach().numpy()
    with pytest.warns(UserWarning, match=r"training mode.*module\.eval\(\)"):
        table = sa.tabulate(module, make(), masked=True)
    assert (table.actions == np.where(MASKS, logits, -np.inf).argmax(axis=1)).all()
    assert all(part.training for part in module.modules())
    assert sa.tabulate(lambda x: (module.eval()(x.double()), None), make(), masked=True) == table
