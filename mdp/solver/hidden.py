"""The optimum with a hidden phase, between two bounds.

Put the belief on a grid, and split each update between its two neighbours in proportion. That tells
the policy a little more than it could know, so the optimum of this finite model is a lower bound on
every policy (Lovejoy 1991; Yu and Bertsekas 2004 for average cost). Its policy, run as a controller
on the true chain, has an exact score, which is an upper bound.

Both come from value iteration, since a sparse LU fills in here. Queues so long that all servers
work keep only the two ends of the grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..beliefs import SIGNALS, Filter, Grid
from ..model import Model, sparse_rows
from ..performance import Capped, measures
from ..progress import Progress
from ..stateful_policies import BeliefPolicy
from ..states import Caps
from .bellman import minimise_over
from .chains import reached_from
from .linear_systems import BlockSolver
from .policy_iteration import Optimum

_WANTED_WIDTH = 3e-4
_POINTS, _MOST_STATES = 129, 1_500_000
# Shares of the objective: for the lower bound, and for the controller's score.
_TOLERANCE, _SCORE_TOLERANCE = 1e-5, 1e-7
_MOST_SWEEPS, _LONG_TAIL = 30_000, 150

_BLOCK, _HISTORY = 30, 12


class BeliefValues(NamedTuple):
    """The finite model's relative values, fleets × nodes and in ticks, and its certificate."""

    filter: Filter
    grid: Grid
    values: np.ndarray
    lower_bound: float

    def at(self, states: np.ndarray, beliefs: Any) -> np.ndarray:
        """The values in some states, interpolated between the nodes."""
        fleets, n = np.divmod(states, len(self.grid.firsts))
        nodes, upper = self.grid.split(n, beliefs)
        nodes += fleets * self.grid.size
        return (1 - upper) * self.values.take(nodes) + upper * self.values.take(nodes + 1)


def check_belief_model_size(caps: Caps, points: int = _POINTS, fine: int | None = None) -> None:
    """Refuse a model past the limit. Before any solve, `fine` is a low guess."""
    size = _size(caps, points, 2 * caps.servers[0] + 12 if fine is None else fine)
    if size > _MOST_STATES:
        raise ValueError(
            f"with its phase hidden the model needs some {size:,} states ({caps.requests:,} "
            f"requests, {caps.servers[0]} servers), past the limit of {_MOST_STATES:,}; lower "
            "max_servers or the load, raise delay_weight, or set phase_visible"
        )


def solve_hidden(
    model: Model, visible: Optimum, share: np.ndarray, progress: Progress
) -> tuple[BeliefPolicy, BeliefValues]:
    """The controller and the values, from the optimum with the phase visible."""
    points, fine = _POINTS, _queues_that_matter(model, visible, share)
    check_belief_model_size(model.caps, points, fine)
    while True:
        # Denser near 0 and 1, where the belief spends most of its time.
        grid = Grid((1 - np.cos(np.linspace(0, np.pi, points))) / 2, fine, model.caps.requests)
        size = _size(model.caps, points, fine)
        progress.at(size, f"the lower bound, on a grid of {points} beliefs")
        finite = _BeliefGridModel(model, grid, visible, share)
        values, actions = finite.solve()
        progress.at(size, f"the lower bound is {values.lower_bound:.6g}; measuring its policy")
        performance = finite.score(actions)
        width = performance.objective / values.lower_bound - 1
        points, fine = 2 * points - 1, fine + fine // 2
        if width <= _WANTED_WIDTH or _size(model.caps, points, fine) > _MOST_STATES:
            break
    return BeliefPolicy(model, grid, actions, performance), values


def _size(caps: Caps, points: int, fine: int) -> int:
    queues = caps.requests + 1
    return caps.n_states // queues * (2 * queues + (points - 2) * min(fine, queues))


def _queues_that_matter(model: Model, visible: Optimum, share: np.ndarray) -> int:
    """A length beyond which all servers work, and some room for the belief to recover."""
    after = model.full.space.states[visible.afterstates]
    holds_back = (after[:, 1] + after[:, 2] < model.caps.servers[0]) & (share > 1e-9)
    return int(1.25 * after[holds_back, 0].max(initial=0)) + 12


class _BeliefGridModel:
    """Its states, and its afterstates, are fleets × nodes."""

    def __init__(self, model: Model, grid: Grid, visible: Optimum, share: np.ndarray) -> None:
        self._model, self._grid, self._filter = model, grid, Filter(model)
        n_fleets, n_queues = model.space.shape
        self._states = (np.arange(n_fleets)[:, None] * n_queues + grid.n).ravel()
        self._beliefs = np.tile(grid.beliefs, n_fleets)
        self._visible_values = visible.values.reshape(2, -1) * model.tick_rate
        self._scale, self._share = visible.lower_bound, share.reshape(2, -1)

        signals = np.array(SIGNALS)
        self._probabilities, after = self._filter.update(
            self._beliefs[:, None], self._states[:, None], signals
        )
        fleets, n = np.divmod(self._filter.targets[self._states], n_queues)
        nodes, upper = grid.split(n, after)
        # afterstates × signals × neighbours
        below = (fleets * grid.size + nodes).astype(np.int32)
        self._next = np.stack([below, below + 1], axis=-1)
        self._weights = np.stack([1 - upper, upper], axis=-1)

    def solve(self) -> tuple[BeliefValues, np.ndarray]:
        """The values, and the best action in each state."""
        model, shape = self._model, (self._model.space.shape[0], self._grid.size)
        moves = sparse_rows(
            self._probabilities[..., None] * self._weights, self._next, len(self._next)
        )
        cost = model.cost[self._states]
        options = np.where(model.moves < 0, model.moves[0], model.moves)

        def by_afterstate(values: np.ndarray) -> np.ndarray:
            return (moves @ values + cost).reshape(shape)

        def sweep(values: np.ndarray) -> np.ndarray:
            return minimise_over(options, by_afterstate(values))

        calm, burst = self._visible_values[:, self._states]
        first = calm + self._beliefs * (burst - calm)
        chosen = self._afterstates(by_afterstate(first)[options].argmin(axis=0))
        tail = self._tail(moves[chosen], self._states, self._share.sum(axis=0)[self._states])
        values, low, _ = _iterate_values(sweep, first, _TOLERANCE * self._scale, _MOST_SWEEPS, tail)
        actions = by_afterstate(values)[options].argmin(axis=0).astype(np.int8)
        bound = max(low, self._scale)
        return BeliefValues(self._filter, self._grid, values.reshape(shape), bound), actions

    def score(self, actions: np.ndarray) -> Capped:
        """The controller's measures, from the chain over (phase, node)."""
        model, grid, size = self._model, self._grid, len(self._states)
        chosen = self._afterstates(actions)
        afterstates = self._states[chosen]
        probabilities = self._filter.probabilities[afterstates, ..., None]
        weights, targets = self._weights[chosen], self._next[chosen]
        blocks = [
            [sparse_rows(probabilities[:, :, z, to] * weights, targets, size) for to in range(2)]
            for z in range(2)
        ]
        chain = sparse.csr_array(sparse.block_array(blocks, format="csr"))
        (node,), _ = grid.split(np.zeros(1, dtype=int), np.array([self._filter.prior]))
        kept = reached_from(chain, np.array([node, node + 1, size + node, size + node + 1]))
        chain = chain[kept][:, kept]
        phase, states = kept // size, self._states[kept % size]
        afterstates = afterstates[kept % size]
        tail = self._tail(chain, states, self._share[phase, states])

        def mean(cost: np.ndarray, first: np.ndarray, scale: float) -> float:
            tolerance = _SCORE_TOLERANCE * scale
            _, low, high = _iterate_values(
                lambda v: chain @ v + cost, first, tolerance, _MOST_SWEEPS, tail
            )
            if high - low > 10 * tolerance:
                raise ArithmeticError(
                    "the chain mixes too slowly to bracket its optimum; the system's rates and "
                    "phase_times may lie too many orders of magnitude apart. With "
                    "phase_visible it can still be solved"
                )
            return high

        objective = mean(model.cost[afterstates], self._visible_values[phase, states], self._scale)
        cost = mean(model.server_cost[afterstates], np.zeros(len(kept)), self._scale)
        requests = (objective - cost) / model.system.delay_weight
        if model.system.max_requests is None:
            # Too small to iterate to, and much the same as with the phase visible.
            at_cap = float(self._share.ravel()[model.full.at_request_cap].sum())
        else:
            at_cap = mean(model.at_request_cap[states], np.zeros(len(kept)), 1)
        return Capped(*measures(model.system, requests, cost), at_cap)

    def _afterstates(self, actions: np.ndarray) -> np.ndarray:
        fleets = self._model.moves[actions, np.arange(len(actions))[:, None]]
        return (fleets * self._grid.size + np.arange(self._grid.size)).ravel()

    def _tail(
        self, chain: sparse.csr_array, states: np.ndarray, time: np.ndarray
    ) -> "_QueueTail | None":
        """The long queues, if overloads make them many. `time` is that of each row's state."""
        if self._model.caps.requests < self._grid.fine + _LONG_TAIL:
            return None
        return _QueueTail(chain, states % self._model.space.shape[1] >= self._grid.fine, time)


class _QueueTail:
    """States that take very many sweeps to leave, but whose own LU is sparse.

    `time` is a rough share of time in each state. Its errors only slow the iteration.
    """

    def __init__(self, chain: sparse.csr_array, is_tail: np.ndarray, time: np.ndarray) -> None:
        self._rows, self._weights = np.flatnonzero(is_tail), np.where(is_tail, 0, time + 1e-300)
        self._weights /= self._weights.sum()
        identity = sparse.eye_array(len(self._rows), format="csr")
        self._solver = BlockSolver((1 + 1e-10) * identity - chain[self._rows][:, self._rows])
        self._inflow = (self._weights @ chain)[self._rows]
        self._ticks = self._solver.solve(np.ones(len(self._rows)))

    def correct(self, values: np.ndarray, residuals: np.ndarray) -> None:
        """Change its values so that its residuals all equal the mean of the other states'."""
        sums = self._solver.solve(residuals[self._rows])
        gain = (self._weights @ residuals + self._inflow @ sums) / (1 + self._inflow @ self._ticks)
        values[self._rows] += sums - gain * self._ticks


def _iterate_values(
    sweep: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    tolerance: float,
    most: int,
    tail: _QueueTail | None,
) -> tuple[np.ndarray, float, float]:
    """Sweep until the residuals lie within `tolerance` of one another, or `most` times.

    For any v, the least and the greatest entry of T(v) − v bound the average cost, where T is a
    Bellman operator. So v may be extrapolated freely. Anderson's method does that over blocks of
    sweeps, which removes the few slow modes: the change of phase, and the drift of a long queue.

    Returns the values, and those two bounds.
    """
    ends, moves = np.zeros((2, _HISTORY, len(values)))
    products, kept = np.zeros((_HISTORY, _HISTORY)), 0
    best = values, -np.inf, np.inf
    for block in range(max(1, most // _BLOCK)):
        start = values
        for _ in range(_BLOCK):
            before, values = values, sweep(values)
        residuals = values - before
        low, high = float(residuals.min()), float(residuals.max())
        if high - low < best[2] - best[1]:
            best = before, low, high
        if high - low <= tolerance:
            break

        if tail:
            values = before.copy()
            tail.correct(values, residuals)
        row, kept = block % _HISTORY, min(kept + 1, _HISTORY)
        values = values - (values - start).mean()
        ends[row], moves[row] = values, values - start
        products[row] = products[:, row] = moves @ moves[row]
        scale = np.sqrt(products.diagonal()[:kept])
        scaled = products[:kept, :kept] / np.outer(scale, scale) + 1e-12 * np.eye(kept)
        weights = np.linalg.solve(scaled, 1 / scale) / scale
        # By differences, since the weights and the values of long queues can both be large.
        values = values + weights / weights.sum() @ (ends[:kept] - values)
    return best
