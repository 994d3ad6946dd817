"""What PPO with every default reaches in learn(100_000), on the shaped id and on the plain one.

python benchmarks/first_run.py [CASE ...]
"""

import statistics
import sys
from collections.abc import Callable

import gymnasium as gym
from stable_baselines3 import PPO

import serveralloc as sa

SEEDS = (0, 1, 2)
CASES: dict[str, Callable[[], gym.Env]] = {
    "dual": lambda: gym.make("ServerAllocShaped-v0"),
    "pool": lambda: gym.make("ServerAllocShaped-v0", scenario="pool"),
    "two-site-overload": lambda: gym.make("ServerAllocShaped-v0", scenario="two-site-overload"),
    "normalised": lambda: gym.wrappers.NormalizeReward(gym.make("ServerAlloc-v0")),
}


def gap_of(case: str, seed: int) -> float:
    env = CASES[case]()
    return sa.evaluate(PPO("MlpPolicy", env, seed=seed).learn(100_000), env).gap


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        gaps = [gap_of(case, seed) for seed in SEEDS]
        each = ", ".join(f"{gap:.2%}" for gap in gaps)
        print(f"{case}: median {statistics.median(gaps):.2%} ({each})", flush=True)
