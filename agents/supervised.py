"""A small network, and a loop that fits it to a fixed set of examples."""

from collections.abc import Callable

import torch
from torch import nn

_WARM_UP_UPDATES = 50


def smooth_network(inputs: int, width: int, outputs: int) -> nn.Module:
    """Two hidden layers with SiLU activations."""
    hidden = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def fit(
    network: nn.Module, batch_loss: Callable[[], torch.Tensor], updates: int, learning_rate: float
) -> None:
    """Minimise a loss with Adam. The learning rate rises briefly, and then falls to zero."""
    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    for done in range(updates):
        share = min((done + 1) / _WARM_UP_UPDATES, 1 - done / updates)
        optimiser.param_groups[0]["lr"] = learning_rate * share
        optimiser.zero_grad()
        batch_loss().backward()
        optimiser.step()
