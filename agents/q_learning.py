"""Tabular differential Q-learning (Wan, Naik and Sutton, 2021), for the average reward."""

import numpy as np

from ..envs.held import HeldActions
from .learning import Task

__all__ = ["learn", "pick_allowed"]


def learn(task: Task) -> np.ndarray:
    """Learn from many copies at once, deciding once for each event. Returns an action by state."""
    settings = task.settings
    num_envs = min(settings["num_envs"], max(1, task.steps // 1000))
    env = HeldActions(task.system, num_envs, settings["episode_length"])
    env.reset(task.seed)
    rng = np.random.default_rng([task.seed, 1])
    values = np.zeros(env.shape)
    visits = np.zeros(values.size)
    is_known = np.zeros(len(values), dtype=bool)
    mean_reward, steps = 0.0, 0

    def meet(states: np.ndarray, guess: np.ndarray) -> None:
        # A new state starts at the value of the one before it. Zero would be wildly optimistic.
        new = ~is_known[states]
        values[states[new]] = np.where(env.action_masks()[new], guess[new, None], -np.inf)
        is_known[states] = True

    def policy() -> np.ndarray:
        return values.argmax(axis=1)

    meet(env.states, np.zeros(len(env.states)))
    while True:
        states, left = env.states, 1 - steps / task.steps
        explores = rng.random(len(states)) < settings["exploration"] * left
        choices = values[states]
        actions = np.where(explores, pick_allowed(env.action_masks(), rng), choices.argmax(axis=1))
        _, rewards, ticks = env.step(actions)
        steps += int(ticks.sum())
        if steps > task.steps:
            return policy()

        meet(env.states, choices.max(axis=1))
        slots = states * env.shape[1] + actions
        errors = rewards - mean_reward * ticks + values[env.states].max(axis=1) - values.take(slots)
        # Copies that share a state and action make one update, as large as theirs in a row.
        slots, group, copies = np.unique(slots, return_inverse=True, return_counts=True)
        visits[slots] += copies
        rate = settings["learning_rate"] * left / visits[slots] ** settings["rate_decay"]
        changes = (1 - (1 - rate) ** copies) * np.bincount(group, errors) / copies
        values.flat[slots] += changes
        mean_reward += settings["mean_rate"] * changes.sum()
        env.restart_due()
        task.report(steps, policy)


def pick_allowed(masks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One allowed action for each row, uniformly."""
    return (rng.random(masks.shape, dtype=np.float32) + masks).argmax(axis=1)
