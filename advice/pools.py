"""The best fixed pool for a trace, and which policies can use servers with several slots."""

from collections.abc import Callable
from functools import cache
from typing import Any

from ..baselines import AlwaysOn, FixedPool
from ..baselines.autoscalers import Autoscaler
from ..baselines.base import Baseline
from ..mdp.chances import ChanceTable
from ..mdp.tables import PolicyTable

__all__ = ["assumes_one_request", "best_size"]


def best_size(score: Callable[[int], Any], least: int, most: int) -> int:
    """The size with the lowest score, if scores fall and then rise. Steps double, and then halve."""
    score = cache(score)

    def is_enough(size: int) -> bool:
        return size >= most or score(size) <= score(size + 1)

    low, high, step = least, least, 1
    while not is_enough(high):
        low, high, step = high + 1, min(most, high + step), 2 * step
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle + 1, high)
    return high


def assumes_one_request(policy: Any) -> bool:
    """Whether the policy comes from the decision model, where a server takes one at a time."""
    is_modelled = isinstance(policy, Baseline | PolicyTable | ChanceTable)
    return is_modelled and not isinstance(policy, Autoscaler | FixedPool | AlwaysOn)
