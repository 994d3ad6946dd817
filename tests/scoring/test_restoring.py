"""Scoring leaves an environment, its generator, its statistics and its monitors as they were."""

import contextlib
import dataclasses
import itertools
import logging
import queue
from array import array
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import run
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize
from user_wrappers import BRIEFLY_FITTED, IdleTimer, make

import serveralloc as sa
from serveralloc.envs.dynamics import dynamics_of
from serveralloc.scoring.environment.controlled_chain import ControlledChain

pytestmark = BRIEFLY_FITTED


class FileLogging(gym.Wrapper):
    def __init__(self, env, name):
        super().__init__(env)
        self.file, self.rng, self.lines = open(name, "w"), np.random.default_rng(0), []  # noqa: SIM115

    def step(self, action):
        self.lines.append(self.rng.random())
        print(self.lines[-1], len(self.lines), file=self.file, flush=True)
        return self.env.step(action)


def short(env_id="ServerAlloc-v0"):
    return gym.make(env_id, max_episode_steps=7)


def single(name):
    env = Monitor(FileLogging(short(), f"{name}.txt"), name, allow_early_resets=False)
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(sa.envs.CentredReward(env)))
    return wrappers.Autoreset(wrappers.RecordEpisodeStatistics(env, stats_key="other"))


def vector(env_id, mode):
    env = wrappers.vector.NormalizeObservation(gym.make_vec(env_id, 3, mode, max_episode_steps=7))
    return wrappers.vector.NormalizeReward(wrappers.vector.RecordEpisodeStatistics(env))


def sb3(name, base):
    env = VecNormalize(VecMonitor(base, name))
    env.seed(0)
    return env


BUILDERS = {
    "single": single,
    "shaped": lambda name: wrappers.Autoreset(short("ServerAllocShaped-v0")),
    "trace": lambda name: gym.make("ServerAllocTrace-v0"),
    "native": lambda name: vector("ServerAlloc-v0", None),
    "native shaped": lambda name: vector("ServerAllocShaped-v0", None),
    "sync": lambda name: vector("ServerAlloc-v0", "sync"),
    "dummy": lambda name: sb3(name, DummyVecEnv([short] * 2)),
    "held": lambda name: sb3(name, sa.agents.ServerAllocVecEnv(sa.SingleSite(), 3, 7, True, True)),
}


def play(env, steps):
    action = np.ones(env.num_envs, dtype=int) if hasattr(env, "num_envs") else 1
    return [env.step(action)[:-1] for _ in range(steps)]


def failing(observation):
    raise KeyboardInterrupt


def written(name):
    """The lines of a stack's files, without their last column, which may hold the time."""
    paths = sorted(Path().glob(f"{name}.*"))
    return [line.rsplit(",", 1)[0] for x in paths for line in x.read_text().splitlines()[1:]]


@pytest.mark.parametrize("stack", BUILDERS)
def test_a_run_goes_on_as_if_nothing_had_been_scored(stack, short_audit):
    used, untouched = BUILDERS[stack]("used"), BUILDERS[stack]("untouched")
    for env in (used, untouched):
        env.reset() if hasattr(env, "venv") else env.reset(seed=0)
        play(env, 38)
    names = set(vars(used)), set(vars(used.unwrapped))

    assert sa.evaluate(lambda x: 1, used).gap == pytest.approx(0.2566, abs=1e-4)
    sa.simulate(lambda x: 1, used, requests=20)
    sa.estimate_gap(lambda x: 1, used, steps=1000)
    with pytest.raises(KeyboardInterrupt):
        sa.evaluate(failing, used)

    assert (set(vars(used)), set(vars(used.unwrapped))) == names
    np.testing.assert_equal(play(used, 40), play(untouched, 40))
    assert written("used") == written("untouched")
    assert bool(written("used")) == (stack in ("single", "dummy", "held"))


def test_slots_counters_and_queues_keep_nothing_of_the_audit(short_audit):
    @dataclasses.dataclass(slots=True)
    class Totals:
        steps: int = 0
        rewards: list = dataclasses.field(default_factory=list)
        ids: itertools.count = dataclasses.field(default_factory=lambda: itertools.count(5, 2))

    class Counting(gym.RewardWrapper):
        def reward(self, reward):
            self.totals.steps += 1
            self.totals.rewards.append(reward)
            self.queue.put((next(self.ids), next(self.totals.ids)))
            return reward

    env = Counting(make())
    env.totals, env.ids, env.queue = Totals(), itertools.count(), queue.Queue(maxsize=3)
    env.reset(seed=0), env.step(0)
    sa.evaluate(lambda x: 1, env)
    env.step(0)
    assert (env.totals.steps, len(env.totals.rewards)) == (2, 2)
    assert list(env.queue.queue) == [(0, 5), (1, 7)]


def test_loggers_and_files_in_any_place_get_nothing_and_a_wrapper_may_train(short_audit, caplog):
    class Logging(gym.RewardWrapper):
        def reward(self, reward):
            self.logger.warning("step"), self.files[0].write("a"), self.write("b")
            self.rewards.append(reward)
            (self.weight * reward).backward()
            return reward

    env = Logging(make())
    with open("log.txt", "w") as file:
        env.logger, env.files, env.write = logging.getLogger("mine"), [file], file.write
        env.rewards, env.weight = array("d"), torch.ones(1, requires_grad=True)
        sa.evaluate(torch.nn.Linear(3, 4), env, masked=False)
        env.reset(), env.step(0)
    assert (Path("log.txt").read_text(), len(caplog.records), len(env.rewards)) == ("ab", 1, 1)


def test_an_environment_that_was_never_reset_still_needs_a_reset():
    env = make()
    with contextlib.suppress(ValueError):
        sa.evaluate(IdleTimer(sa.solve(env).policy, 3), env)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


@pytest.mark.parametrize("env_id", ["ServerAlloc-v0", "ServerAllocTwoSite-v0"])
def test_a_controlled_chain_with_a_seed_takes_the_steps_of_the_environment_with_it(env_id):
    env = gym.make(env_id)
    chain = ControlledChain(dynamics_of(env.unwrapped.system))
    env.reset(seed=3), chain.seed(3), env.action_space.seed(0)
    for _ in range(2000):
        action = env.action_space.sample()
        observation, reward, _, _, info = env.step(action)
        np.testing.assert_equal(chain.step(action), (observation, reward, info))


@pytest.mark.slow
def test_making_and_stepping_an_environment_does_not_load_the_scorer():
    code = (
        "import sys, gymnasium as gym, serveralloc\n"
        "for name in [x for x in gym.registry if x.startswith('ServerAlloc')]:\n"
        "    env = gym.make(name); env.reset(); env.step(0)\n"
        "print([x for x in sys.modules if x.startswith('serveralloc.scoring')])"
    )
    assert run("-c", code) == "[]\n"
