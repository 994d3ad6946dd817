"""Steps against CartPole's, start-up against Gymnasium's, and stepping against training.

The contextual id is measured against the shaped one. `--contextual` runs that part alone.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv
from timing import fastest

import serveralloc as sa

IDS = ["CartPole-v1", "ServerAlloc-v0", "ServerAllocTwoSite-v0", "ServerAllocBursty-v0"]
STEPS, COPIES, VECTOR_STEPS = 100_000, 4096, 500


def single(env_id: str) -> Callable[[], None]:
    env = gym.make(env_id)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(STEPS)]

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def vector(env_id: str) -> Callable[[], None]:
    envs = gym.make_vec(env_id, COPIES, vectorization_mode="vector_entry_point")
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(VECTOR_STEPS)]

    def run() -> None:
        envs.reset(seed=0)
        for batch in actions:
            envs.step(batch)

    return run


def share_of(kind: type, method: str, system: sa.SingleSite | sa.TwoSite) -> float:
    """The share of tuned PPO's training time that is spent in one method."""
    original, spent = getattr(kind, method), [0.0]

    def timed(*args: object) -> object:
        began = time.thread_time()
        result = original(*args)
        spent[0] += time.thread_time() - began
        return result

    with mock.patch.object(kind, method, timed):
        # A smaller budget gets more epochs than the default does, which would flatter the share.
        seconds = sa.agents.train("ppo", system, steps=4_000_000).seconds
    return spent[0] / seconds


def contextual() -> None:
    """Speed against the shaped id, with resets included, and the time of a reset in steps."""
    shaped, drawn = "ServerAllocShaped-v0", "ServerAllocContextual-v0"
    for label, make, steps, env in [
        ("gym.make", single, STEPS, gym.make(drawn)),
        ("gym.make_vec", vector, VECTOR_STEPS, gym.make_vec(drawn, COPIES)),
    ]:
        runs = {env_id: make(env_id) for env_id in (shaped, drawn)}
        runs["resets"] = lambda env=env: [env.reset() for _ in range(500)]
        seconds = fastest(runs, clock=time.process_time)
        print(
            f"{label} {drawn}: {seconds[shaped] / seconds[drawn]:.2f}× the shaped id's speed; "
            f"a reset takes {seconds['resets'] / 500 / (seconds[drawn] / steps):.1f} steps"
        )


if __name__ == "__main__":
    contextual()
    if "--contextual" in sys.argv:
        sys.exit()

    for label, make, steps in [
        ("gym.make", single, STEPS),
        ("gym.make_vec", vector, COPIES * VECTOR_STEPS),
    ]:
        seconds = fastest({env_id: make(env_id) for env_id in IDS})
        for env_id in IDS:
            ratio = seconds[IDS[0]] / seconds[env_id]
            print(
                f"{label} {env_id}: {steps / seconds[env_id]:,.0f} steps/s, {ratio:.1f}× CartPole"
            )

    programs = ["import gymnasium", "import serveralloc"]
    programs += [f"import gymnasium; gymnasium.make('serveralloc:{env_id}')" for env_id in IDS[1:]]
    seconds = fastest(
        {x: partial(subprocess.run, [sys.executable, "-c", x], check=True) for x in programs}
    )
    for program, taken in seconds.items():
        print(f"a process that runs {program}: {taken:.2f} s, {taken / seconds[programs[0]]:.2f}×")

    for system in (sa.SingleSite(), sa.TwoSite()):
        alone = share_of(sa.agents.ServerAllocVecEnv, "step_wait", system)
        wrapped = share_of(VecEnv, "step", system)
        print(
            f"{type(system).__name__}: stepping is {alone:.1%} of PPO's time, {wrapped:.1%} wrapped"
        )
