"""Rewards with the part that no action can change taken out."""

import torch

__all__ = ["Baseline"]

# The weight of each rollout in the running sums, and the ticks over which traffic is smoothed.
_RATE, _SMOOTHING = 0.025, 64


class Baseline:
    """Subtracts a price for each tick and each arrival, which leaves the best policy as it is.

    A burst costs about a hundred times what an action gains or loses. With that taken out, a
    critic's small errors about the phase no longer drown the actions. The prices are fitted so that
    what is left has a mean of zero, and no correlation with the recent traffic.
    """

    def __init__(self, copies: int) -> None:
        self._recent = torch.zeros(copies)
        # (1, recent traffic) × (ticks, arrivals, reward), and the decisions.
        self._sums, self._decisions = torch.zeros(2, 3, dtype=torch.float64), 0.0

    def __call__(self, rewards: torch.Tensor, news: torch.Tensor) -> torch.Tensor:
        """Rewards of time × copies, less their prices, in units of a decision's mean cost."""
        arrived, ticks = news[..., 0], news[..., 1]
        recent = []
        for count, kept in zip(arrived, (1 - 1 / _SMOOTHING) ** ticks, strict=True):
            recent.append(self._recent)
            self._recent = self._recent * kept + count
        tests = torch.stack([torch.ones_like(rewards), torch.stack(recent)]).flatten(1)
        terms = torch.stack([ticks, arrived, rewards]).flatten(1)
        self._sums = (1 - _RATE) * self._sums + tests.double() @ terms.double().T
        self._decisions = (1 - _RATE) * self._decisions + rewards.numel()

        # Each as an excess over what the ticks alone would give.
        (all_ticks, arrivals, total), weighed = self._sums.tolist()
        traffic = weighed[1] - weighed[0] * arrivals / all_ticks
        reward = weighed[2] - weighed[0] * total / all_ticks
        # With no sign of bursts the ratio is noise. An arrival costs at most its share of all.
        price = min(0.0, max(reward / traffic, total / arrivals)) if traffic > 0 else 0.0
        left = rewards - price * arrived - (total - price * arrivals) / all_ticks * ticks
        return left * self._decisions / (abs(total) or 1.0)
