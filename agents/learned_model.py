"""A model of the contextual environment that is learned from its steps.

An *outcome* is an action together with a change in the counts that was seen to follow it. The
model is not told what the actions do, which events exist or how the cost is made up. One network
gives the rate of each outcome, and another the rate of cost under each action.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ..envs.features import features
from ..mdp.actions import Action
from .supervised import fit, smooth_network

# The rates are noisy and need large batches. The costs have no noise.
_RATE_BATCH, _COST_BATCH = 1024, 256
# A cost can be zero, so this share of the mean cost is added before its logarithm is taken.
_COST_OFFSET = 0.1


class Steps(NamedTuple):
    """What was seen, with a row for each step. States are indices, and contexts are as shown."""

    contexts: np.ndarray
    states: np.ndarray
    actions: np.ndarray
    next_states: np.ndarray
    durations: np.ndarray
    cost_rates: np.ndarray


class _LogNetwork(nn.Module):
    """Logarithms of rates: a network of the observation, plus a linear function of the context."""

    def __init__(self, feature_size: int, context_size: int, width: int, outputs: int) -> None:
        super().__init__()
        self.network = smooth_network(feature_size + context_size, width, outputs)
        self.linear = nn.Linear(context_size, outputs)
        nn.init.zeros_(self.linear.weight)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        contexts = observations[:, -self.linear.in_features :]
        return self.network(observations) + self.linear(contexts)


class LearnedModel:
    """Rates and costs, fitted to some steps. Their units are the mean duration and the mean cost.

    Args:
        steps: What to learn from.
        counts: The counts of each state, by its index.
        settings: The agent's settings.

    Attributes:
        actions: The action of each outcome.
        changes: Its change in the counts.
    """

    def __init__(self, steps: Steps, counts: np.ndarray, settings: Mapping[str, Any]) -> None:
        seen = np.column_stack([steps.actions, counts[steps.next_states] - counts[steps.states]])
        # One number for each row, since finding the distinct rows directly is far slower.
        keys = np.ravel_multi_index((seen - seen.min(axis=0)).T, np.ptp(seen, axis=0) + 1)
        _, first, outcomes = np.unique(keys, return_index=True, return_inverse=True)
        self.actions, self.changes = seen[first, 0], seen[first, 1:]

        state_features = features(counts)
        sizes = state_features.shape[1], steps.contexts.shape[1], settings["model_width"]
        self._rates, self._costs = _LogNetwork(*sizes, len(first)), _LogNetwork(*sizes, len(Action))
        durations = steps.durations / steps.durations.mean()
        log_costs = np.log(steps.cost_rates / (steps.cost_rates.mean() or 1) + _COST_OFFSET)

        def draw(size: int) -> tuple[np.ndarray, torch.Tensor]:
            rows = torch.randint(len(keys), (size,)).numpy()
            parts = state_features[steps.states[rows]], steps.contexts[rows]
            return rows, torch.from_numpy(np.hstack(parts))

        def rate_loss() -> torch.Tensor:
            """The negative log-likelihood, if each outcome of the action is a Poisson process."""
            rows, observations = draw(_RATE_BATCH)
            logs = self._rates(observations)
            exposures = (steps.actions[rows, None] == self.actions) * durations[rows, None]
            expected = (logs.exp() * torch.from_numpy(exposures)).sum()
            return (expected - _picked(logs, outcomes[rows]).sum()) / len(rows)

        def cost_loss() -> torch.Tensor:
            rows, observations = draw(_COST_BATCH)
            logs = _picked(self._costs(observations), steps.actions[rows])
            return nn.functional.smooth_l1_loss(logs, torch.from_numpy(log_costs[rows]), beta=0.02)

        fit(self._rates, rate_loss, settings["model_updates"], settings["learning_rate"])
        fit(self._costs, cost_loss, settings["model_updates"], settings["learning_rate"])

    @torch.no_grad()
    def predict(self, observations: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """For each observation, the rate of each outcome and the rate of cost under each action."""
        rates, costs = (x(observations).double().exp().numpy() for x in (self._rates, self._costs))
        return rates, costs - _COST_OFFSET


def _picked(values: torch.Tensor, columns: np.ndarray) -> torch.Tensor:
    """One value from each row."""
    return values.gather(1, torch.from_numpy(columns)[:, None])[:, 0]
