"""Running the search and the final replays of a tuning, within budgets that count events."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .candidates import Candidate
from .objectives import BARELY_MEETS, MEETS, MISSES, Goal, Rank
from .search import best_pool_size, search
from .search_space import SearchSpace, ServerCounts
from .splits import SplitReplay, TraceSplit
from .stress import AS_GIVEN, Stress

OnProgress = Callable[[int, int, str], None]
Runs = list[SplitReplay]
"""A policy's replay as given, and then under each stress."""

# The search of one autoscaler simulates about this many events, which take some 20 s.
_SEARCH_EVENTS = 4e8
_FEWEST_TRIALS, _MOST_TRIALS, _MOST_TRIALS_UNDER_STRESS = 100, 700, 400
# The fluid model takes over a search under stress from this many requests, if they come fast enough
# for it to be quicker. One of its seconds costs about as much as two events.
_FLUID_REQUESTS, _FLUID_RATE = 700_000, 3.0
# The events for replaying every row in every condition. Past that, the fluid model makes the
# choice, and the second budget goes to the replays that matter most. It takes some five minutes.
_EVENTS_FOR_ALL, _EVENTS_FOR_FINALISTS = 1.6e9, 3e9
_RETRIES, _SAFER = 2, 0.9


class Evaluator:
    """Replays policies on the two parts of a trace, and reports its progress.

    Attributes:
        conditions: As given, and then each stress.
        searches_fluid: Whether the search runs on the fluid model.
        chooses_fluid: Whether the rows do too, until they are confirmed.
        tried: For each autoscaler, the (server time, p99) of all that the search tried.
    """

    def __init__(
        self,
        parts: tuple[TraceSplit, TraceSplit],
        stresses: Sequence[Stress],
        spaces: Mapping[str, SearchSpace],
        rows: int,
        trials: int | None,
        on_progress: OnProgress,
    ) -> None:
        self._earlier, self._later = earlier, later = parts
        self.conditions, self._spaces, self._on_progress = (
            (AS_GIVEN, *stresses),
            spaces,
            on_progress,
        )
        is_large = len(earlier.trace) > _FLUID_REQUESTS and earlier.trace.rate > _FLUID_RATE
        self.searches_fluid = not earlier.is_held or (is_large and bool(stresses))
        final = 2 * rows * len(self.conditions) * (len(earlier.trace) + len(later.trace))
        self.chooses_fluid = self.searches_fluid and final > _EVENTS_FOR_ALL
        self._trials = {key: trials or self._trial_budget(x) for key, x in spaces.items()}
        self.tried: dict[str, list[tuple[float, float]]] = {}

        self._trial_events = self._events(earlier, self.searches_fluid) * (3 if stresses else 1)
        self._total = sum(self._trials.values()) * self._trial_events
        self._total += min(final, _EVENTS_FOR_FINALISTS)
        self._done = self._spent = 0.0
        on_progress(0, 1000, "")

    def runs(self, part: TraceSplit, policy: Any) -> Runs:
        """A row's replays: of every request, or else estimates that `confirm` may replace."""
        return [self._replay(part, policy, x, self.chooses_fluid) for x in self.conditions]

    def search(self, goal: Goal, replica_limit: int) -> list[Candidate]:
        """Each autoscaler's best settings, and the best fixed pool."""
        part, pinned = self._earlier, next(iter(self._spaces.values())).pinned
        most = math.ceil(part.peak * max(x.service_factor for x in self.conditions))
        rank = self._ranker("FixedPool", goal, may_skip=False)
        pool = best_pool_size(lambda n: rank(pinned(n)), part.load, min(most, replica_limit))
        found, sizes = [], ServerCounts(part.load, part.peak, pool, replica_limit)
        for key, space in self._spaces.items():
            # An autoscaler's search is the same whichever others are searched.
            rng = np.random.default_rng([part.setting.seed, *key.encode()])
            rank = self._ranker(space.title, goal, may_skip=True)
            best = search(space, sizes, rank, self._trials[key], rng, len(self.conditions) > 1)
            found.append(Candidate(f"{space.title}, tuned", "tuned", best))
        # The pool comes last, to lose a near tie: it alone cannot follow a load that grows.
        return [*found, Candidate(f"FixedPool(servers={pool})", "fixed", pinned(pool))]

    def search_runs(self, policy: Any) -> Runs:
        """The replays on the earlier part, as the search makes them."""
        return [self._earlier.replay(policy, x, self.searches_fluid) for x in self.conditions]

    def confirm(self, candidate: Candidate, goal: Goal) -> tuple[Candidate, Runs]:
        """Simulate every earlier request, for settings that only the fluid model has seen.

        Tuned settings that then fail get a lower target. Where the budget is short, only the
        conditions as given and the hardest stress are simulated.
        """
        for retries_left in range(_RETRIES, -1, -1):
            runs = self.search_runs(policy := candidate.policy)
            promised = max(goal.rank(runs).status, BARELY_MEETS)
            chosen = {0, goal.hardest(runs)} if self.chooses_fluid else range(len(runs))
            for i in chosen:
                runs[i] = self._replay(self._earlier, policy, self.conditions[i], False)
            is_spent = self.chooses_fluid and self._spent > _EVENTS_FOR_FINALISTS / 3
            may_retry = candidate.kind == "tuned" and retries_left and not is_spent
            if goal.rank(runs).status <= promised or not may_retry:
                break
            target = max(0.01, round(_SAFER * policy.target, 2))
            candidate = candidate._replace(policy=replace(policy, target=target))
        return candidate, runs

    def confirm_later(self, rows: Sequence[tuple[Any, Runs]]) -> None:
        """Simulate estimated later parts while the budget lasts. The first two rows go first."""
        order = [(row, i) for i in range(len(self.conditions)) for row in rows[:2]]
        order += [(row, i) for i in range(len(self.conditions)) for row in rows[2:]]
        for place, ((policy, runs), i) in enumerate(order):
            if place >= 2 and self._spent + 2 * len(self._later.trace) > _EVENTS_FOR_FINALISTS:
                break
            if runs[i].result.estimated:
                runs[i] = self._replay(self._later, policy, self.conditions[i], False)

    def _replay(self, part: TraceSplit, policy: Any, stress: Stress, estimate: bool) -> SplitReplay:
        run = part.replay(policy, stress, estimate)
        if not estimate:
            self._spent += self._events(part, False)
            self._advance(self._events(part, False), "the finalists")
        return run

    def _ranker(self, title: str, goal: Goal, may_skip: bool) -> Callable[[Any], Rank]:
        best = Rank(MISSES, math.inf, math.inf)

        @cache
        def rank(policy: Any) -> Rank:
            nonlocal best
            self._advance(self._trial_events, title)
            runs = [self._earlier.replay(policy, AS_GIVEN, self.searches_fluid)]
            self.tried.setdefault(title, []).append(
                (runs[0].result.server_time, runs[0].result.p99)
            )
            found = goal.rank(runs)
            # Stress would not help settings that are already well behind.
            is_behind = best.status == MEETS and found > best._replace(cost=1.03 * best.cost)
            if found.status != MISSES and not (may_skip and is_behind):
                runs += [
                    self._earlier.replay(policy, x, self.searches_fluid)
                    for x in self.conditions[1:]
                ]
                found = goal.rank(runs)
            best = min(best, found)
            return found

        return rank

    def _trial_budget(self, space: SearchSpace) -> int:
        """Counting events, and not seconds, gives the same answer on every machine."""
        part, is_stressed = self._earlier, len(self.conditions) > 1
        events = self._events(part, self.searches_fluid) + part.trace.duration / space.tick
        if not is_stressed:
            return int(min(max(_SEARCH_EVENTS / events, _FEWEST_TRIALS), _MOST_TRIALS))
        # With all that rests on it, a search on the fluid model gets more trials.
        trials = _SEARCH_EVENTS / events / (2.5 if self.searches_fluid else 8)
        return int(min(max(trials, _FEWEST_TRIALS), _MOST_TRIALS_UNDER_STRESS))

    def _events(self, part: TraceSplit, is_fluid: bool) -> float:
        return 2 * (part.trace.duration if is_fluid else len(part.trace))

    def _advance(self, events: float, remark: str) -> None:
        self._done += events
        self._on_progress(min(int(1000 * self._done / self._total), 999), 1000, remark)
