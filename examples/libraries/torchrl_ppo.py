"""TorchRL's PPO, from training to an entry on the board.

python examples/libraries/torchrl_ppo.py [STEPS]
"""

import sys

import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymEnv
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import serveralloc as sa

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
torch.manual_seed(0)
env = GymEnv("ServerAllocShaped-v0", categorical_action_encoding=True)
env.set_seed(0)

(width,) = env.observation_spec["observation"].shape
actor = ProbabilisticActor(
    TensorDictModule(MLP(width, 4, num_cells=[64, 64]), ["observation"], ["logits"]),
    in_keys=["logits"],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(width, 1, num_cells=[64, 64]))
advantage = GAE(gamma=0.99, lmbda=0.8, value_network=critic)
loss = ClipPPOLoss(actor, critic, normalize_advantage=True)
optimiser = torch.optim.Adam(loss.parameters(), lr=1e-3)

for batch in Collector(env, actor, frames_per_batch=1000, total_frames=steps):
    with torch.no_grad():
        advantage(batch)
    for _ in range(4):
        for rows in torch.randperm(len(batch)).split(250):
            parts = loss(batch[rows])
            optimiser.zero_grad()
            (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
            optimiser.step()

path = sa.leaderboard.submit(actor, env, "TorchRL PPO", seed=0, steps=env.unwrapped.total_ticks)
print(f"Exact gap {sa.evaluate(actor, env).gap:.2%}; stored as {path}")
