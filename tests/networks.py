"""Shared by the tests that need torch."""

import torch

TINY = {"n_steps": 64, "batch_size": 64, "n_epochs": 1, "seed": 0}


def scrambled(model):
    """An untrained network barely looks at its input. This one does."""
    torch.manual_seed(0)
    for parameter in model.policy.parameters():
        torch.nn.init.normal_(parameter, std=1.0 if parameter.ndim > 1 else 0.01)
    return model
