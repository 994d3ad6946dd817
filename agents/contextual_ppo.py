"""One PPO agent for all contexts, which learns from observations, masks and rewards alone."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ..envs.contextual import ServerAllocContextualVectorEnv
from .catalogue import Task
from .contextual_policy import EXTRA_INPUTS, ContextualPolicy, with_extra_inputs
from .isolation import isolated
from .network import ActorCritic

# The settings are for this many steps.
_FULL_BUDGET = 10_000_000
# The critic gives values in units of this much reward.
_VALUE_SCALE = 5.0


class _Rollout(NamedTuple):
    """Steps × copies, flattened. `inputs` has a further step: where the last actions led."""

    inputs: torch.Tensor
    masks: torch.Tensor
    actions: torch.Tensor
    log_probabilities: torch.Tensor
    rewards: np.ndarray


def learn(task: Task) -> ContextualPolicy:
    """Alternate short rollouts and updates. Between rollouts, a few copies start a new episode."""
    settings = _for_budget(task.settings, task.steps)
    num_envs = settings["num_envs"]
    env = ServerAllocContextualVectorEnv(num_envs, max_episode_steps=None, **task.system)
    rng, servers = np.random.default_rng([task.seed, 1]), env._chain.dynamics.model.caps.servers[0]
    # Copies take turns to restart, so that every rollout has episodes of all ages.
    period = max(1, settings["episode_length"] // settings["n_steps"])
    turns = np.arange(num_envs) * period // num_envs

    with isolated(task.seed):
        observations, _ = env.reset(seed=task.seed)
        inputs = observations.shape[1] + EXTRA_INPUTS
        networks = ActorCritic(inputs, settings["width"], sites=1, nc_bias=1.0)
        policy = ContextualPolicy(networks.actor)
        optimiser = torch.optim.Adam(networks.parameters(), eps=1e-6, fused=True)
        for done in itertools.count():
            left = 1 - env.total_ticks / task.steps
            rollout = _play(networks, env, observations, settings["n_steps"], rng)
            if env.total_ticks > task.steps:
                break
            _update(networks, optimiser, rollout, settings, left)
            task.report(env.total_ticks, lambda: policy)
            starts = _start_states(rng, num_envs, servers, settings["random_starts"])
            options = {"reset_mask": turns == done % period, "state": starts}
            observations, _ = env.reset(options=options)
    return policy.eval()


def _for_budget(settings: Mapping[str, Any], steps: int) -> dict[str, Any]:
    """A small budget gets fewer copies, so that it still makes enough updates.

    Its gradients are noisier, so the barrier and the sharpening weigh more. Its critic is poorer,
    so the horizon is shorter, and the actor relies more on the rewards themselves.
    """
    share = min(1, steps / _FULL_BUDGET)
    # From 0 at the full budget to 1 at a tenth of it.
    small = min(1, -math.log10(share))
    return {
        **settings,
        "num_envs": max(2, round(settings["num_envs"] * share**0.65)),
        "minibatches": max(1, round(settings["minibatches"] * share**0.3)),
        "barrier": settings["barrier"] / max(share, 0.1),
        "sharpening": settings["sharpening"] / max(share, 0.33),
        "gamma": settings["gamma"] ** (1 + 2 * small),
        "gae_lambda": min(1, settings["gae_lambda"] + 0.2 * small),
        "critic_lambda": settings["critic_lambda"] * (1 - 0.3 * small),
    }


def _start_states(rng: np.random.Generator, copies: int, servers: int, share: float) -> np.ndarray:
    """For a share of the copies, a random number of ready servers and no more requests than that.

    From an empty system, a heavy load meets few servers only while its queue is long. A policy that
    starts them all then never sees that fewer would do.
    """
    ready = rng.integers(servers + 1, size=copies) * (rng.random(copies) < share)
    return np.column_stack([rng.integers(ready + 1), ready, np.zeros_like(ready)])


@torch.no_grad()
def _play(
    networks: ActorCritic,
    env: ServerAllocContextualVectorEnv,
    observations: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> _Rollout:
    inputs, rows, rewards = [with_extra_inputs(torch.from_numpy(observations))], [], []
    for _ in range(steps):
        masks = torch.from_numpy(env.action_masks())
        logs = _log_probabilities(networks, inputs[-1], masks)
        # Adding Gumbel noise and taking the largest samples from the softmax.
        actions = torch.from_numpy((logs.numpy() + rng.gumbel(size=logs.shape)).argmax(axis=0))
        observations, reward, *_ = env.step(actions.numpy())
        inputs.append(with_extra_inputs(torch.from_numpy(observations)))
        rows.append((masks, actions, logs.gather(0, actions[None])[0]))
        rewards.append(reward)
    masks, actions, logs = map(torch.cat, zip(*rows, strict=True))
    return _Rollout(torch.cat(inputs), masks, actions, logs, np.array(rewards, dtype=np.float32))


def _log_probabilities(
    networks: ActorCritic, inputs: torch.Tensor, masks: torch.Tensor
) -> torch.Tensor:
    """Actions × rows. A softmax along the short last axis would take several times as long."""
    return networks.actor(inputs).masked_fill(~masks, -1e8).T.contiguous().log_softmax(0)


@torch.no_grad()
def _advantages_and_targets(
    networks: ActorCritic, rollout: _Rollout, gamma: float, lambdas: tuple[float, float]
) -> tuple[torch.Tensor, torch.Tensor]:
    """Generalised advantage estimates, standardised, and the critic's targets, each with its λ."""
    steps = len(rollout.rewards)
    values = _VALUE_SCALE * networks.critic(rollout.inputs).view(steps + 1, -1).numpy()
    errors = rollout.rewards + gamma * values[1:] - values[:-1]
    gains, returns = errors, errors.copy()
    for step in reversed(range(steps - 1)):
        gains[step] += gamma * lambdas[0] * gains[step + 1]
        returns[step] += gamma * lambdas[1] * returns[step + 1]
    targets = (returns + values[:-1]) / _VALUE_SCALE
    advantages = (gains - gains.mean()) / (gains.std() + 1e-8)
    return torch.from_numpy(advantages.ravel()), torch.from_numpy(targets.ravel())


def _update(
    networks: ActorCritic,
    optimiser: torch.optim.Optimizer,
    rollout: _Rollout,
    settings: Mapping[str, Any],
    left: float,
) -> None:
    """Some epochs of PPO on one rollout. `left` is the share of the run that remains."""
    early, late, clip = left**3, settings["gae_lambda"], settings["clip_range"]
    # Long returns carry the critic at first, and short ones have less noise later.
    lambdas = late + (settings["first_gae_lambda"] - late) * early, settings["critic_lambda"]
    # The greedy policy is what gets scored, so the entropy bonus ends as a penalty.
    entropy_weight = settings["ent_coef"] * early - settings["sharpening"] * (1 - early)
    optimiser.param_groups[0]["lr"] = settings["learning_rate"] * left
    advantages, targets = _advantages_and_targets(networks, rollout, settings["gamma"], lambdas)

    for _ in range(settings["n_epochs"]):
        for rows in torch.randperm(len(targets)).chunk(settings["minibatches"]):
            inputs, masks, gains = rollout.inputs[rows], rollout.masks[rows], advantages[rows]
            logs = _log_probabilities(networks, inputs, masks).clamp_min(-30)
            chosen = logs.gather(0, rollout.actions[rows][None])[0]
            ratios = (chosen - rollout.log_probabilities[rows]).exp()
            objective = torch.min(ratios * gains, ratios.clamp(1 - clip, 1 + clip) * gains)
            objective = objective - entropy_weight * (logs.exp() * logs).sum(dim=0)
            # Unlike entropy, this still pulls on an action that is hardly ever tried.
            objective = objective + settings["barrier"] * left * (logs * masks.T).sum(dim=0)
            error = nn.functional.smooth_l1_loss(networks.critic(inputs)[:, 0], targets[rows])
            optimiser.zero_grad()
            (error - objective.mean()).backward()
            optimiser.step()
