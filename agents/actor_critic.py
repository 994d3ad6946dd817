"""An off-policy actor-critic that keeps counts of transitions by state, and so needs few steps.

The counts are a table over the states, so this method does not scale to large or continuous state
spaces as PPO does. Only the actor and the critic are networks.

Each round plays the policy for a while, and then makes some updates from all the counts so far. An
update backs up the critic's values through the counted transitions, weighted by the current policy,
and fits the critic to the result. The actor then takes gradient steps on the expected advantage.
The value of a state that was visited often comes mostly from its own counts, and that of a rare
state mostly from the critic.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import nn

from ..envs.features import features
from ..envs.held_actions import HeldActions
from .catalogue import Task
from .isolation import isolated
from .network import ActorCritic
from .replay_buffer import Experience, ReplayBuffer

_BATCH, _CRITIC_STEPS, _ACTOR_STEPS = 256, 16, 8
# The critic gives values in units of this many steps' cost.
_VALUE_SCALE = 10.0
# States are drawn by these powers of their visits, so that rare ones are learned too.
_CRITIC_POWER, _ACTOR_POWER = 0.7, 0.8


def learn(task: Task) -> np.ndarray:
    """The greedy action in each state, after the last round."""
    settings = task.settings
    rounds = max(2, round(settings["rounds"] * (task.steps / 1_000_000) ** 0.3))
    num_envs = max(1, min(settings["num_envs"], task.steps // (150 * rounds)))
    env = HeldActions(task.system, num_envs, settings["episode_length"])
    env.reset(task.seed)
    rng, buffer, steps = np.random.default_rng([task.seed, 1]), ReplayBuffer(*env.shape), 0

    with isolated(task.seed):
        learner = _OffPolicyLearner(task, env)
        for done in range(rounds):
            act = learner.behaviour_policy(rng)
            while steps < task.steps * (done + 1) / rounds:
                states, actions = env.states, act(env.states)
                _, rewards, ticks = env.step(actions)
                steps += int(ticks.sum())
                if steps <= task.steps:
                    buffer.add(states, actions, env.states, rewards, ticks)
                    task.report(steps, learner.greedy)
                env.restart_due()
            if buffer.size:
                learner.improve(buffer.counts(), left=1 - done / rounds)
        return learner.greedy()


class _OffPolicyLearner:
    """The two networks. States are indices here, but the networks see only their features."""

    def __init__(self, task: Task, env: HeldActions) -> None:
        self._settings = task.settings
        self._inputs, self._masks = torch.tensor(features(env.counts)), torch.tensor(env.masks)
        inputs, width, sites = self._inputs.shape[1], task.settings["width"], len(env.caps.servers)
        self._networks = ActorCritic(inputs, width, sites, nc_bias=1.0)
        self._actor_optimiser = torch.optim.Adam(self._networks.actor.parameters(), fused=True)
        self._critic_optimiser = torch.optim.Adam(self._networks.critic.parameters(), fused=True)
        # The mean reward of a tick, and the cost of a step under the first policy.
        self._mean = self._unit = 0.0

    @torch.no_grad()
    def greedy(self) -> np.ndarray:
        return self._log_probabilities(slice(None)).argmax(dim=1).numpy()

    def behaviour_policy(self, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        """Draws actions from the present policy, mixed with all the allowed ones."""
        sums, noise = np.zeros(self._masks.shape, np.float32), self._settings["exploration"]

        def act(states: np.ndarray) -> np.ndarray:
            if len(new := states[sums[states, -1] == 0]):
                with torch.no_grad():
                    masks = self._masks[new]
                    probabilities = (1 - noise) * self._log_probabilities(new).exp()
                    probabilities += noise * masks / masks.sum(1, True)
                    sums[new] = probabilities.cumsum(1).numpy()
            rows = sums[states]
            return (rows <= rng.random((len(states), 1)) * rows[:, -1:]).sum(axis=1)

        return act

    def improve(self, data: Experience, left: float) -> None:
        """Make one round's updates. `left` is the share of the run that remains."""
        settings = self._settings
        if not self._unit:
            total = data.tries @ data.rewards
            self._mean = total / (data.tries @ data.ticks)
            self._unit = abs(total) / data.tries.sum() or 1.0
        self._actor_optimiser.param_groups[0]["lr"] = settings["learning_rate"] * min(1, 3 * left)
        self._critic_optimiser.param_groups[0]["lr"] = settings["critic_rate"] * min(1, 2 * left)
        entropy = settings["ent_coef"] * (left**2 + 0.01)

        for _ in range(settings["updates"]):
            targets, advantages = self._back_up(data)
            for rows in _batches(data.visits**_CRITIC_POWER, _CRITIC_STEPS):
                values = self._networks.critic(self._inputs[data.known[rows]])[:, 0]
                loss = nn.functional.smooth_l1_loss(values, targets[rows], beta=0.1)
                _gradient_step(self._critic_optimiser, loss)
            for rows in _batches(data.visits**_ACTOR_POWER, _ACTOR_STEPS):
                logs = self._log_probabilities(data.known[rows]).clamp_min(-30)
                gains = logs.exp() * (advantages[rows] - entropy * logs)
                _gradient_step(self._actor_optimiser, -gains.sum(dim=1).mean())

    @torch.no_grad()
    def _back_up(self, data: Experience) -> tuple[torch.Tensor, torch.Tensor]:
        """For each known state, a target for the critic and the advantage of each action."""
        settings, size = self._settings, len(data.known)
        probabilities = self._log_probabilities(data.known).exp().double().numpy()
        prior = (
            _VALUE_SCALE * self._networks.critic(self._inputs[data.known])[:, 0].double().numpy()
        )
        data_weight = data.tries / (data.tries + settings["prior_tries"])
        weights = (probabilities[data.states, data.actions] + 1e-6) * data_weight

        def by_state(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(data.states, weights * values, size)

        pairs = np.arange(len(weights))
        policy = sparse.csr_array((weights, (data.states, pairs)), (size, len(pairs)))
        moves = settings["gamma"] * (policy @ data.moves)
        rewards = by_state(data.rewards) / self._unit + np.maximum(1 - by_state(1), 0) * prior
        ticks, share = by_state(data.ticks) / self._unit, data.visits / data.visits.sum()
        values = prior.copy()
        for _ in range(settings["sweeps"]):
            errors = rewards - self._mean * ticks + moves @ values - values
            # The part of the error that all states share is the error of the mean reward.
            correction = (share @ errors) / (share @ ticks)
            self._mean += correction
            values += 0.9 * (errors - correction * ticks)

        returns = (data.rewards - self._mean * data.ticks) / self._unit
        returns += settings["gamma"] * (data.moves @ values)
        targets = (by_state(returns) / (by_state(1) + 1e-12) - share @ values) / _VALUE_SCALE
        advantages = np.zeros(probabilities.shape, np.float32)
        gains = data_weight * (returns - values[data.states])
        advantages[data.states, data.actions] = gains.clip(-1, 1)
        return torch.tensor(targets, dtype=torch.float32), torch.tensor(advantages)

    def _log_probabilities(self, states: np.ndarray | slice) -> torch.Tensor:
        return self._networks.log_probabilities(self._inputs[states], self._masks[states])


def _batches(weights: np.ndarray, count: int) -> np.ndarray:
    return torch.multinomial(torch.tensor(weights), count * _BATCH, True).view(count, -1).numpy()


def _gradient_step(optimiser: torch.optim.Optimizer, loss: torch.Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
