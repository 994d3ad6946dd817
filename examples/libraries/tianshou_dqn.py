"""Tianshou's DQN, with masks, from training to an entry on the board.

python examples/libraries/tianshou_dqn.py [STEPS]
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import serveralloc as sa


def make() -> gym.Env:
    return sa.envs.MaskInObservation(gym.make("ServerAllocShaped-v0"))


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002 (Tianshou explores with the global generator)
env, envs = make(), DummyVectorEnv([make] * 8)
envs.seed(0)

net = Net(state_shape=env.observation_space["obs"].shape, action_shape=4, hidden_sizes=[64, 64])
policy = DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_training=0.1)
optimiser = AdamOptimizerFactory(lr=3e-4)
dqn = DQN(policy=policy, optim=optimiser, n_step_return_horizon=3, target_update_freq=100)
collector = Collector(dqn, envs, VectorReplayBuffer(steps, 8), exploration_noise=True)
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=steps,
        collection_step_num_env_steps=200,
        update_step_num_gradient_steps_per_sample=0.05,
        batch_size=256,
        show_progress=False,
        verbose=False,
    )
)

ticks = sum(envs.get_env_attr("total_ticks"))
path = sa.leaderboard.submit(policy, env, "Tianshou DQN", seed=0, steps=ticks)
print(f"Exact gap {sa.evaluate(policy, env).gap:.2%}; stored as {path}")
