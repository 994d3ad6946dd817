"""Policy iteration in a learned model, for one context at a time."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from ..envs.features import features
from ..mdp.states import StateSpace
from .learned_model import LearnedModel

_MOST_STATES, _MOST_ITERATIONS, _TOLERANCE = 10_000, 30, 1e-6
# Each further request makes a state this much less likely as a start.
_START_DECAY = 0.85
# The rate of restarts, for each mean step, when the time that a plan spends in a state is counted.
_RESTART_RATE = 0.005


class PlannedStates:
    """The states in which the agent starts and plans: all but those with very long queues.

    Args:
        space: All the states of the environment.
        masks: The allowed actions in each of those.
        longest_queue: The most requests beyond the largest number of servers.

    Attributes:
        most_requests: The bound on the requests in a planned state.
        counts: The counts of each planned state.
        masks: Its allowed actions.
        starts: The probability that an episode starts in it.
    """

    def __init__(self, space: StateSpace, masks: np.ndarray, longest_queue: int) -> None:
        requests = space.states[:, 0]
        # In this order the linear systems are banded.
        order = np.argsort(requests, kind="stable")
        self.most_requests = space.caps.servers[0] + longest_queue
        kept = order[requests[order] <= self.most_requests]
        if len(kept) > _MOST_STATES:
            raise ValueError(
                f"this agent would plan in {len(kept):,} states, past its limit of "
                f"{_MOST_STATES:,}; lower max_servers or longest_queue, or use ppo-contextual"
            )
        self.counts, self.masks = space.states[kept], masks[kept]
        weights = _START_DECAY ** requests[kept]
        self.starts = weights / weights.sum()
        self._space, self._features = space, torch.from_numpy(features(self.counts))
        self._positions = np.full(space.n_states, -1)
        self._positions[kept] = np.arange(len(kept))

    def observations(self, context: np.ndarray) -> torch.Tensor:
        """What the environment shows of each planned state in a context."""
        shown = torch.from_numpy(context).expand(len(self.counts), -1)
        return torch.cat([self._features, shown], dim=1)

    def after(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """states × changes; whether the result is a state, and its position, or -1 if unplanned."""
        counts = self.counts[:, None] + changes
        exists = (counts >= 0).all(axis=-1) & self._space.contains(counts)
        return exists, self._positions[self._space.index(counts * exists[..., None])]


def plan(
    model: LearnedModel,
    states: PlannedStates,
    observations: torch.Tensor,
    actions: np.ndarray,
    gamma: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Improve some actions until they are the best in the model.

    Args:
        model: The rates and costs.
        states: The states to plan in.
        observations: Those of the states, in one context.
        actions: An allowed action for each state, to begin with.
        gamma: The discount over the mean duration of a step.

    Returns:
        The regret of each action in each state, and the share of its time that the plan spends in
        each state. A regret is a rate, relative to the plan's mean cost, and it is infinite for an
        action that is not allowed.
    """
    rates, costs = model.predict(observations)
    exists, targets = states.after(model.changes)
    rates *= exists
    by_action = np.eye(costs.shape[1])[model.actions]
    discount = max(1 - gamma, _TOLERANCE)
    total_rates = rates @ by_action + discount
    # Leaving the planned states costs the most for ever, so that a plan never aims to lose work.
    worst = costs[states.masks].max() / discount
    rows = np.arange(len(rates))

    for _ in range(_MOST_ITERATIONS):
        chosen = rates * (model.actions == actions[:, None])
        sources, outcomes = np.nonzero(chosen * (targets >= 0))
        entries = chosen[sources, outcomes], (sources, targets[sources, outcomes])
        moves = sparse.csc_array(entries, (len(rows), len(rows)))
        matrix = sparse.diags_array(total_rates[rows, actions], format="csc") - moves
        leaving = (chosen * (targets < 0)).sum(axis=1)
        values = splu(matrix, "NATURAL").solve(costs[rows, actions] + leaving * worst)
        future = (rates * np.where(targets < 0, worst, values[targets])) @ by_action
        action_values = np.where(states.masks, (costs + future) / total_rates, np.inf)
        excess = action_values - action_values.min(axis=1, keepdims=True)
        if excess[rows, actions].max() < _TOLERANCE:
            break
        actions = excess.argmin(axis=1)

    restarts = _RESTART_RATE * sparse.eye_array(len(rows), format="csc")
    times = splu((matrix + restarts).T.tocsc(), "NATURAL").solve(states.starts).clip(0)
    shares = times / times.sum()
    mean_cost = max(shares @ costs[rows, actions], _TOLERANCE)
    return excess * total_rates[rows, actions, None] / mean_cost, shares
