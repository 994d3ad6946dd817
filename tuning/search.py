"""The searches for the best fixed pool, and for one autoscaler's settings."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np

from ..baselines.autoscalers import Autoscaler
from .objectives import MEETS, Rank
from .search_space import SearchSpace, ServerCounts, Values

TIE_FOR_SAFETY = 0.03
"""The share of the cost that is given up for safer settings."""

_POPULATION = 14
# A setting goes back to its default if all such returns together cost no more than this.
_NEGLIGIBLE = 0.003
# The optimiser may step past the ends of a range, so that it can settle on them.
_BOUND_MARGIN = 0.1


def search(
    space: SearchSpace,
    sizes: ServerCounts,
    score: Callable[[Autoscaler], Rank],
    trials: int,
    rng: np.random.Generator,
    is_cautious: bool,
) -> Autoscaler:
    """The best settings found in about `trials` replays.

    Random samples come first, and then CMA-ES. Last, settings that gain next to nothing are put
    back to their defaults.
    """
    from cmaes import CMA

    ranges = space.cautious_ranges(sizes) if is_cautious else space.ranges(sizes)
    tried: list[tuple[Rank, np.ndarray, Values]] = []

    def attempt(values: Values) -> Rank:
        places = np.array([x.place(values[name]) for name, x in ranges.items()])
        tried.append((score(space.build(values)), places, values))
        return tried[-1][0]

    def attempt_at(places: np.ndarray) -> Rank:
        pairs = zip(ranges.items(), np.clip(places, 0, 1).tolist(), strict=True)
        return attempt({name: x.value(place) for (name, x), place in pairs})

    defaults = {name: x.default for name, x in ranges.items()}
    attempt(defaults)
    # These two come close to the best fixed pool, and to it with room to grow.
    pooled = defaults | {"min_replicas": min(sizes.pool, ranges["min_replicas"].high)}
    attempt(pooled | {"target": ranges["target"].high})
    attempt(pooled)
    for places in rng.random((trials // 5, len(ranges))):
        attempt_at(places)

    bounds = np.tile([-_BOUND_MARGIN, 1 + _BOUND_MARGIN], (len(ranges), 1))
    # A wide search from the best so far, and then a narrow one.
    for spread, until in ((0.25, 0.7 * trials), (0.1, trials)):
        start = min(tried, key=lambda x: x[0])[1].clip(0, 1)
        seed = int(rng.integers(2**31))
        optimiser = CMA(start, spread, bounds, seed=seed, population_size=_POPULATION)
        while len(tried) < until and not optimiser.should_stop():
            points = [optimiser.ask() for _ in range(_POPULATION)]
            scores = [attempt_at(point) for point in points]
            # CMA-ES reads only the order, so ranks stand in for scores of several fields.
            ranks = sorted(range(_POPULATION), key=scores.__getitem__)
            offset = optimiser.generation
            optimiser.tell([(points[i], rank - offset) for rank, i in enumerate(ranks)])

    best, _, values = min(tried, key=lambda x: x[0])
    good_enough = best._replace(cost=best.cost * (1 + _NEGLIGIBLE))
    for name in [*reversed(ranges)] * 2:
        plainer = values | {name: defaults[name]}
        if plainer != values and score(space.build(plainer)) <= good_enough:
            values = plainer
    found = space.build(values)
    if not is_cautious:
        return found
    # The best fixed pool, growing only in a large surge. That is less safe than the cautious
    # settings, but safer than the fixed pool that would beat them on a steady load.
    nearly_fixed = space.build(pooled | {"target": space.ranges(sizes)["target"].high})
    rank = score(nearly_fixed)
    is_clearly_better = rank._replace(cost=rank.cost * (1 + TIE_FOR_SAFETY)) < score(found)
    return nearly_fixed if is_clearly_better else found


def best_pool_size(rank: Callable[[int], Rank], load: float, most: int) -> int:
    """The best number of servers above `load`, if their cost falls and then rises, or only rises.

    It is the first that costs no more than the next, and meets a target or comes as near as any.
    """
    rank = cache(rank)

    def is_enough(size: int) -> bool:
        is_adequate = rank(size).status == MEETS or rank(size)[:2] <= rank(most)[:2]
        return is_adequate and rank(size).cost <= rank(size + 1).cost

    low = high = min(math.floor(load) + 1, most)
    # A pool's spare servers go by the square root of its load.
    step = math.isqrt(low)
    while high < most and not is_enough(high):
        low, high, step = high + 1, min(high + step, most), 2 * step
    return low + bisect_left(range(low, high), True, key=is_enough)
