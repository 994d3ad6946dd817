"""The policy that the contextual agents return: one network for all contexts."""

import numpy as np
import torch
from torch import nn

from ..envs.contexts import context_of
from ..envs.features import READY_COLUMN, SETUPS_COLUMN, features
from ..mdp.scenarios import CONTEXT_RANGES, MIDDLE_CONTEXT
from ..mdp.solver.optimum import model_of
from ..mdp.systems import System

EXTRA_INPUTS = 3
"""How many numbers `with_extra_inputs` adds to an observation."""

_MIDDLE_LOAD = MIDDLE_CONTEXT.arrival_rate
_LOG_LOAD_RADIUS = float(np.log(CONTEXT_RANGES["arrival_rate"][1] / _MIDDLE_LOAD))


class ContextualPolicy(nn.Module):
    """Logits for the observations of the contextual environment. It plays with masks."""

    def __init__(self, actor: nn.Module) -> None:
        super().__init__()
        self.actor = actor

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.actor(with_extra_inputs(observations))

    @torch.no_grad()
    def actions_on(self, system: System) -> np.ndarray:
        """The best allowed action in each state of a system."""
        model = model_of(system)
        shown = np.tile(context_of(system).shown, (model.n_states, 1))
        logits = self(torch.from_numpy(np.hstack([features(model.space.states), shown])))
        return np.where(model.masks, logits.numpy(), -np.inf).argmax(axis=1)


def with_extra_inputs(observations: torch.Tensor) -> torch.Tensor:
    """The observation, the load, and by how much the ready and the allocated servers exceed it.

    The load is shown as a logarithm, but good numbers of servers are about linear in it.
    """
    load = _MIDDLE_LOAD * torch.exp(_LOG_LOAD_RADIUS * observations[..., -3])
    ready, setups = 4 * (observations[..., READY_COLUMN] + 1), 2 * observations[..., SETUPS_COLUMN]
    more = torch.stack([load - 2, ready - load, ready + setups - load], dim=-1) / 2
    return torch.cat([observations, more], dim=-1)
