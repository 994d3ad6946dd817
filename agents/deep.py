"""The learners from Stable-Baselines3: tuned MaskablePPO, and stock PPO and DQN."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium.wrappers import TimeLimit
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from ..envs import ServerAllocEnv, ServerAllocTwoSiteEnv
from ..envs.vector import TIME_LIMIT
from ..mdp.scoring.policies import tabulate
from ..mdp.systems import SingleSite
from ..mdp.tables import PolicyTable
from .learning import Task
from .network import LeanMaskablePolicy
from .vec_env import ServerAllocVecEnv, VecCentredReward, VecFeatures

__all__ = ["learn_stock_dqn", "learn_stock_ppo", "learn_tuned_ppo"]

_LOCK = threading.Lock()


def learn_tuned_ppo(task: Task) -> PolicyTable:
    """MaskablePPO on features and centred rewards, deciding once for each real event."""
    settings = task.settings
    # A small budget gets fewer copies and more epochs, so that it still makes enough updates.
    n_epochs = settings["n_epochs"] * max(1, min(8, 6_000_000 // task.steps))
    num_envs = max(2, min(settings["num_envs"], task.steps // (100 * settings["n_steps"])))
    # Short episodes keep data coming from near the start. Without it, a policy that has drifted to
    # the cap, where dropping work looks cheap, never sees a reason to leave.
    base = ServerAllocVecEnv(
        task.system, num_envs, settings["episode_length"], hold_actions=True, stagger=True
    )

    def left() -> float:
        return max(0.0, 1 - base.total_ticks / task.steps)

    with _isolated():
        model = MaskablePPO(
            LeanMaskablePolicy,
            VecCentredReward(VecFeatures(base), settings["reward_scale"]),
            learning_rate=lambda _: settings["learning_rate"] * left() ** 2,
            n_steps=settings["n_steps"],
            batch_size=max(2, num_envs * settings["n_steps"] // settings["minibatches"]),
            n_epochs=n_epochs,
            gamma=settings["gamma"],
            clip_range=settings["clip_range"],
            policy_kwargs={
                "net_arch": [settings["width"]] * 2,
                "activation_fn": torch.nn.ReLU,
                "nc_bias": settings["nc_bias"],
            },
            seed=task.seed,
            device="cpu",
        )

        def steps_taken() -> int:
            early, late = left() ** 3, settings["gae_lambda"]
            # The greedy policy is what gets scored, so the entropy bonus may end as a penalty.
            model.ent_coef = settings["ent_coef"] * early - settings["sharpening"] * (1 - early)
            # Long returns carry the critic at first, and short ones have less noise later.
            model.rollout_buffer.gae_lambda = late + (settings["first_gae_lambda"] - late) * early
            return base.total_ticks

        return _run(model, task, steps_taken)


def learn_stock_ppo(task: Task) -> PolicyTable:
    """PPO with every default, on the environment as `gym.make` gives it."""
    return _learn_stock(PPO, task)


def learn_stock_dqn(task: Task) -> PolicyTable:
    """DQN with every default, on the environment as `gym.make` gives it."""
    return _learn_stock(DQN, task)


def _learn_stock(algorithm: type[PPO] | type[DQN], task: Task) -> PolicyTable:
    kind = ServerAllocEnv if isinstance(task.system, SingleSite) else ServerAllocTwoSiteEnv
    with _isolated():
        env = TimeLimit(kind(task.system), TIME_LIMIT)
        model = algorithm("MlpPolicy", env, seed=task.seed, device="cpu")
        return _run(model, task, lambda: model.num_timesteps)


def _run(model: BaseAlgorithm, task: Task, steps_taken: Callable[[], int]) -> PolicyTable:
    # The default logger would leave an empty folder behind in the temporary directory.
    model.set_logger(Logger(None, []))
    model.learn(task.steps, callback=_Budget(task, steps_taken))
    return tabulate(model, task.system)


class _Budget(BaseCallback):
    """Reports progress, and stops before the model sees a step beyond the budget."""

    def __init__(self, task: Task, steps_taken: Callable[[], int]) -> None:
        super().__init__()
        self._task, self._steps_taken = task, steps_taken

    def _on_step(self) -> bool:
        steps = self._steps_taken()
        if steps > self._task.steps:
            return False
        self._task.report(steps, lambda: self.model)
        return True


@contextmanager
def _isolated() -> Iterator[None]:
    """Stable-Baselines3 seeds and uses the global generators. Take turns, and put them back.

    One thread is fastest for networks this small, and makes the sums reproducible.
    """
    with _LOCK, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        states: Any = random.getstate(), np.random.get_state()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002
