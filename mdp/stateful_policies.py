"""Policies that remember their observations, and the optimal one for a hidden phase."""

import copy
from abc import ABC, abstractmethod
from bisect import bisect_right
from typing import Any, Self

import numpy as np

from .actions import Action
from .beliefs import Filter, Grid, signal_between
from .model import Model
from .performance import Capped
from .systems import System

# Unlike any seed that a user would give an environment, so that the two never draw alike.
_SEED = (0, 0, 104_729)


class StatefulPolicy(ABC):
    """A policy with memory. Call it at every tick, and `reset` it between episodes.

    Attributes:
        system: The system that it was made for.
    """

    system: System

    def __call__(self, observation: Any) -> Any:
        """Remember the next observation, and choose an action.

        Args:
            observation: The raw counts, or a row of them for each copy of a vector environment.

        Returns:
            The action, or an array with the action of each copy.

        Raises:
            ValueError: The observation does not consist of raw counts.
        """
        counts = np.asarray(observation)
        is_valid = counts.ndim in (1, 2) and counts.shape[-1] == self.width
        values = set(counts.ravel().tolist()) if is_valid and counts.dtype.kind in "iuf" else ()
        if not (values and all(0 <= x < 2**53 and x % 1 == 0 for x in values)):
            raise ValueError(
                f"expected a raw observation of {self.width} counts, not {observation!r:.80}"
            )
        actions = self.act(counts.reshape(-1, self.width).astype(np.int64))
        return int(actions[0]) if counts.ndim == 1 else actions

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of counts in an observation."""

    @abstractmethod
    def act(self, rows: np.ndarray) -> np.ndarray:
        """Like calling the policy with a batch, but without checking it.

        Args:
            rows: An integer array with the counts of each copy. If the number of copies has changed
                since the last call, the policy forgets the past.

        Returns:
            The action of each copy.
        """

    @abstractmethod
    def reset(self) -> None:
        """Forget all past observations, as at the start of an episode."""

    def fresh(self) -> Self:
        """Copy the policy without its memory.

        Returns:
            A policy that has seen no observation. This one is left as it is.
        """
        other = copy.copy(self)
        other.reset()
        return other


class BeliefPolicy(StatefulPolicy):
    """The policy that `solve` returns for a `BurstySite` whose phase is hidden.

    Its *belief* is the probability that a burst is under way, which it updates by Bayes' rule at
    every tick. It then rounds the belief to a neighbouring point of a grid, at random and without
    bias. That makes it a finite-state controller, which `solve` can score exactly.

    Attributes:
        system: The system that it was made for.
        performance: Its exact long-run averages on that system.
        grid: The pairs of a number of requests and a belief for which it stores an action.
        actions: The stored actions, with a row for each (m, a) and a column for each of those
            pairs.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.solve(sa.BurstySite((0.1, 1.4), (12, 5), max_servers=2)).policy
        >>> round(policy.belief, 2)  # bursts take 5/17 of the time
        0.29
        >>> actions = [policy([n, 0, 0]) for n in range(3)]  # two arrivals in a row
        >>> policy.belief > 0.9
        True
    """

    def __init__(self, model: Model, grid: Grid, actions: np.ndarray, performance: Capped) -> None:
        self.system, self.performance = model.system, performance
        self.grid, self.actions = grid, actions
        self._space, self._filter = model.space, Filter(model)
        self._points = grid.points.tolist()
        self._rng = np.random.default_rng(_SEED)
        self._pasts: list[tuple[list[int], float]] = []

    @property
    def width(self) -> int:
        return self._space.width

    @property
    def belief(self) -> float:
        """The current probability of a burst. With many copies, it is that of the first."""
        return self._pasts[0][1] if self._pasts else self._filter.prior

    def reset(self) -> None:
        self._pasts = []

    def fresh(self) -> Self:
        other = super().fresh()
        other._rng = np.random.default_rng(_SEED)
        return other

    def act(self, rows: np.ndarray) -> np.ndarray:
        pasts: list[Any] = self._pasts if len(self._pasts) == len(rows) else [None] * len(rows)
        self._pasts, actions = [], []
        for counts, past in zip(rows.tolist(), pasts, strict=True):
            action, belief = self._decide(counts, past)
            actions.append(action)
            self._pasts.append((counts, belief))
        return np.array(actions)

    def save(self, path: Any) -> None:
        """Refuse to save. Only a `PolicyTable` has a file format.

        Args:
            path: Not used.

        Raises:
            ValueError: Always. Call `solve` again where you need the policy.
        """
        raise ValueError(
            "the optimal policy for a hidden phase tracks a belief, so it is not a table and "
            "cannot be saved; call solve() again where you need it"
        )

    def __repr__(self) -> str:
        return f"<BeliefPolicy on {len(self._points)} beliefs for {self.system}>"

    def _decide(self, counts: list[int], past: tuple[list[int], float] | None) -> tuple[int, float]:
        (n, m, a), most = counts, self._space.caps.requests
        # The simulator has no cap on requests.
        state = self._space.find([n if n <= most else most - 1, m, a])
        if state is None:
            raise ValueError(f"the state {counts} has more servers than {self.system} allows")
        # A tick changes the queue by at most one, so a larger jump means that an episode has begun.
        if past is None or abs(n - past[0][0]) > 1:
            belief = self._filter.prior
        else:
            belief = self._filter.update_one(past[1], state, signal_between(past[0], counts))

        points = self._points if n < self.grid.fine else [0.0, 1.0]
        place = bisect_right(points, belief, 1, len(points) - 1) - 1
        place += self._rng.random() * (points[place + 1] - points[place]) < belief - points[place]
        if n > most:
            return Action.IA if m + a < self._space.caps.servers[0] else Action.NC, points[place]
        node = self.grid.firsts.item(n) + place
        return self.actions.item(state // (most + 1), node), points[place]
