"""Put an agent of your own on the leaderboard, with no Stable-Baselines3.

The learner is discounted Q-learning on a table. Run this, and then `serveralloc leaderboard`.
"""

import gymnasium as gym
import numpy as np

import serveralloc as sa

STEPS = 300_000


def cell(observation: np.ndarray) -> tuple[int, int, int]:
    """Long queues share a cell, since the exact score finds any rare state left untrained."""
    n, m, a = observation.astype(int).tolist()
    return min(n, 6), m, a


def learn(env: gym.Env, seed: int) -> np.ndarray:
    """Action values by cell."""
    rng = np.random.default_rng(seed)
    values = np.zeros((7, 3, 3, 4))
    observation, _ = env.reset(seed=seed)
    for step in range(STEPS):
        left, here = 1 - step / STEPS, values[cell(observation)]
        action = rng.integers(4) if rng.random() < 0.2 * left else here.argmax()
        observation, reward, _, truncated, _ = env.step(action)
        # The task never ends, so the target looks ahead even at a time limit.
        target = reward + 0.99 * values[cell(observation)].max()
        here[action] += 0.05 * left * (target - here[action])
        if truncated:
            observation, _ = env.reset()
    return values


if __name__ == "__main__":
    env = sa.envs.CentredReward(gym.make("ServerAlloc-v0", max_episode_steps=200))
    values = learn(env, seed=0)

    def policy(observation: np.ndarray) -> int:
        return int(values[cell(observation)].argmax())

    path = sa.leaderboard.submit(policy, env, "my Q-learner", seed=0, steps=STEPS)
    print(f"Exact gap {sa.evaluate(policy, env).gap:.2%}; stored as {path}")
