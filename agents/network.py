"""MaskablePPO's usual network, without the overhead of its distribution objects."""

from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy

__all__ = ["LeanMaskablePolicy"]


class LeanMaskablePolicy(MaskableActorCriticPolicy):
    """Computes what its parent does. The parent builds and validates a `Categorical` twice in each
    call, which takes longer than these small networks do.
    """

    def forward(
        self, obs: torch.Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        values, log_probs = self._heads(obs, action_masks)
        scores = log_probs
        if not deterministic:
            # Adding Gumbel noise and taking the largest samples from the softmax.
            scores = log_probs - torch.rand_like(log_probs).clamp_min(1e-30).log().neg().log()
        actions = scores.argmax(dim=1)
        return actions, values, log_probs.gather(1, actions[:, None])[:, 0]

    def evaluate_actions(
        self, obs: torch.Tensor, actions: torch.Tensor, action_masks: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        values, log_probs = self._heads(obs, action_masks)
        # The floor keeps exp() on its fast path; what it adds is below float32's precision.
        floored = log_probs.clamp_min(-30)
        entropy = -(floored.exp() * floored).sum(dim=1)
        return values, log_probs.gather(1, actions[:, None])[:, 0], entropy

    def _heads(self, obs: torch.Tensor, masks: Any) -> tuple[torch.Tensor, torch.Tensor]:
        actor, critic = self.mlp_extractor(obs)
        logits = self.action_net(actor)
        if masks is not None:
            logits = logits + (torch.as_tensor(masks, dtype=logits.dtype) - 1) * 1e8
        return self.value_net(critic), logits.log_softmax(dim=1)
