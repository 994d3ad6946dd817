"""One agent for all contexts, which learns a model, plans in it, and imitates the plans.

Which event comes next changes the return of a step far more than the choice between two good
actions does. A policy gradient has to average that noise away. A plan has none of it, because it
sums over all the outcomes of the model.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ..envs.contextual import ServerAllocContextualVectorEnv
from ..envs.features import features
from ..mdp.actions import Action
from .catalogue import Task
from .contextual_policy import EXTRA_INPUTS, ContextualPolicy, with_extra_inputs
from .isolation import isolated
from .learned_model import LearnedModel, Steps
from .planning import PlannedStates, plan
from .supervised import fit, smooth_network

# The settings are for this many steps.
_FULL_BUDGET = 10_000_000
# The policy is improved when these shares of the budget are spent, and again at the end.
_EARLY_ROUNDS = (0.01, 0.1)
_LEAST_STEPS_A_COPY = 5000
_STATES_A_PLAN, _BATCH = 1000, 512


def learn(task: Task) -> ContextualPolicy:
    """Explore around the policy, and three times improve it from all the steps so far."""
    settings, rng = task.settings, np.random.default_rng([task.seed, 1])
    num_envs = max(1, min(settings["num_envs"], task.steps // _LEAST_STEPS_A_COPY))
    env = ServerAllocContextualVectorEnv(num_envs, max_episode_steps=None, **task.system)
    # Only the list of states and their masks are read from this, and no rate, cost or successor.
    tables = env._chain.dynamics.model
    states = PlannedStates(tables.space, tables.masks, settings["longest_queue"])
    seen: list[Steps] = []

    def improve(steps: int) -> None:
        scaled = _for_steps(settings, steps)
        data = Steps(*map(np.concatenate, zip(*seen, strict=True)))
        model = LearnedModel(data, tables.space.states, scaled)
        contexts = rng.choice(data.contexts, scaled["planned_contexts"])
        _imitate_plans(policy, model, states, contexts, scaled, rng)

    with isolated(task.seed):
        observations, _ = env.reset(seed=task.seed)
        policy = _new_policy(observations.shape[1] + EXTRA_INPUTS, states, settings)
        due = [share * task.steps for share in _EARLY_ROUNDS]
        for step in _explore(env, policy, states, settings, rng):
            if env.total_ticks > task.steps:
                break
            seen.append(step)
            if due and env.total_ticks >= due[0]:
                due.pop(0)
                improve(env.total_ticks)
            task.report(env.total_ticks, lambda: policy)
        if seen:
            improve(task.steps)
    return policy.eval()


class _Ceiling(nn.Module):
    """Caps the features at the largest of some examples, so that all longer queues look alike.

    Plans are poor near the longest planned queue, and a network that extrapolates from there can
    release servers while the queue grows.
    """

    highest: torch.Tensor

    def __init__(self, examples: np.ndarray, inputs: int) -> None:
        super().__init__()
        self.register_buffer("highest", torch.full((inputs,), torch.inf))
        self.highest[: examples.shape[1]] = torch.from_numpy(examples.max(axis=0))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return torch.minimum(inputs, self.highest)


def _new_policy(
    inputs: int, states: PlannedStates, settings: Mapping[str, Any]
) -> ContextualPolicy:
    """An untrained policy, which tells queues apart up to half of the longest planned one."""
    longest = states.most_requests - settings["longest_queue"] // 2
    ceiling = _Ceiling(features(states.counts[states.counts[:, 0] <= longest]), inputs)
    network = smooth_network(inputs, settings["width"], len(Action))
    return ContextualPolicy(nn.Sequential(ceiling, network))


def _for_steps(settings: Mapping[str, Any], steps: int) -> dict[str, Any]:
    """The numbers of updates and plans grow with the square root of the steps seen."""
    effort = (steps / _FULL_BUDGET) ** 0.5
    names = "model_updates", "planned_contexts", "policy_updates"
    return {**settings, **{name: max(1, round(settings[name] * effort)) for name in names}}


def _explore(
    env: ServerAllocContextualVectorEnv,
    policy: ContextualPolicy,
    states: PlannedStates,
    settings: Mapping[str, Any],
    rng: np.random.Generator,
) -> Iterator[Steps]:
    """Steps without end, in short episodes from random states, with many random actions."""
    index = env._chain.dynamics.model.space.index
    for done in itertools.count():
        if done % settings["episode_length"] == 0:
            starts = rng.choice(states.counts, env.num_envs, p=states.starts)
            observations, _ = env.reset(options={"state": starts})
            contexts = observations[:, -env.context.shape[1] :].copy()
        before, masks = index(env.state), env.action_masks()
        actions = np.where(
            rng.random(env.num_envs) < settings["exploration"],
            np.where(masks, rng.random(masks.shape), -1).argmax(axis=1),
            _greedy(policy, torch.from_numpy(observations), masks),
        )
        observations, *_, info = env.step(actions)
        durations = info["duration"].astype(np.float32)
        costs = (-info["plain_reward"] / info["ticks"]).astype(np.float32)
        yield Steps(contexts, before, actions, index(env.state), durations, costs)


@torch.no_grad()
def _greedy(policy: ContextualPolicy, observations: torch.Tensor, masks: np.ndarray) -> np.ndarray:
    return np.where(masks, policy(observations).numpy(), -np.inf).argmax(axis=1)


def _imitate_plans(
    policy: ContextualPolicy,
    model: LearnedModel,
    states: PlannedStates,
    contexts: np.ndarray,
    settings: Mapping[str, Any],
    rng: np.random.Generator,
) -> None:
    """Plan for each context, and fit the policy to a softmax of the plans' negative regrets."""
    examples = []
    for context in contexts:
        observations = states.observations(context)
        actions = _greedy(policy, observations, states.masks)
        regrets, shares = plan(model, states, observations, actions, settings["gamma"])
        # The root gives rare states more weight. A wrong action in one can trap the policy there.
        weights = np.sqrt(shares)
        rows = rng.choice(len(weights), _STATES_A_PLAN, p=weights / weights.sum())
        examples.append((with_extra_inputs(observations[rows]), torch.tensor(regrets[rows])))
    inputs, all_regrets = map(torch.cat, zip(*examples, strict=True))
    forbidden = all_regrets.isinf()
    targets = (-all_regrets / max(settings["temperature"], 1e-9)).softmax(dim=1).float()

    def loss() -> torch.Tensor:
        rows = torch.randint(len(inputs), (_BATCH,))
        logits = policy.actor(inputs[rows]).masked_fill(forbidden[rows], -1e8)
        # A softmax along the short last axis would take several times as long.
        return -(targets[rows].T * logits.T.contiguous().log_softmax(dim=0)).sum() / _BATCH

    fit(policy, loss, settings["policy_updates"], settings["learning_rate"])
