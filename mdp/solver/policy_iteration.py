"""Average-cost policy iteration (the paper's section V).

With g the optimal cost rate, v the relative values, and d the total rate of a setting p,

    w(p) = (cost(p) − g + Σ q(p, s′) v(s′)) / d(p),        v(s) = min of w over the settings of s.

For *any* v, the least of cost(p) + Σ q(p, s′) (v(s′) − v(s)) over all states and their settings is
a lower bound on every policy's cost. That is the certificate.

A policy met on the way may have several closed classes, and then has no relative values. So each
evaluation lets the chain restart from the empty system with a tiny probability at each event, which
leaves one class and gives the worse ones huge values. The restart serves only to precondition:
refinement against the true equations removes it wherever they have a solution.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..model import Model
from ..systems import sites_of
from .linear import BlockSolver

__all__ = ["Optimum", "iterate_policies"]

_RESTART = 1e-11
_MOST_ITERATIONS = 500
# The incumbent action stays unless another is better by this share of g, plus rounding in v.
_TIE, _ROUNDING = 1e-12, 4e-15


class Optimum(NamedTuple):
    """The optimal setting of each state, v by state, w by setting, and the certificate."""

    settings: np.ndarray
    values: np.ndarray
    setting_values: np.ndarray
    lower_bound: float


def iterate_policies(model: Model) -> Optimum:
    """Solve `model`, or raise an ArithmeticError if that does not converge."""
    bellman = _Bellman(model)
    everywhere = np.arange(model.n_states)
    settings = bellman.best_settings(_first_guess(model), everywhere)
    # Sweeps save evaluations. One costs about 1/50 of an evaluation, or 1/300 with many fleets.
    sweeps = 120 if model.space.shape[0] > 100 else 24
    w, gain = np.zeros(len(model.cost)), 0.0

    for _ in range(_MOST_ITERATIONS):
        values, gain = bellman.evaluate(settings, w, gain)
        base = bellman.base(gain)
        w, best = bellman.sweep(values, base)
        improvable = bellman.improvable(settings, w, best, gain)
        if not len(improvable):
            return Optimum(settings, values, w, bellman.lower_bound(values, w, gain))

        ahead = w
        for _ in range(sweeps):
            ahead, best = bellman.sweep(best, base)
        if len(later := bellman.improvable(settings, ahead, best, gain)):
            w, improvable = ahead, later
        settings[improvable] = bellman.best_settings(w, improvable)
    raise ArithmeticError(
        f"policy iteration did not converge in {_MOST_ITERATIONS} iterations; "
        "the system's rates may lie too many orders of magnitude apart"
    )


def _first_guess(model: Model) -> np.ndarray:
    """Scores of the settings, lowest where the fleet suits the load and the queue."""
    space, system = model.space, model.system
    load = np.array([site.arrival_rate for site in sites_of(system)]) / system.service_rate
    wanted = np.minimum(
        np.maximum(np.floor(load) + 1, (space.queues + load) / 2), model.caps.servers
    )
    scores = np.zeros((model.routings, *space.shape))
    for i in range(space.sites):
        m, a = space.ready[:, i, None], space.setups[:, i, None]
        scores += (m + a - wanted[:, i]) ** 2 + 1e-6 * a
    if model.routings == 2:
        backlog = space.queues / model.caps.servers
        scores[1] += np.where(backlog[:, 0] > backlog[:, 1] + 2, -1e-7, 1e-7)
    return np.where(model.total_rate > 0, scores.ravel(), np.inf)


class _Bellman:
    """The model in the form that the iteration reads: by event rather than by time."""

    def __init__(self, model: Model) -> None:
        self.model = model
        possible = model.total_rate > 0
        self.sojourn = np.divide(1, model.total_rate, out=np.zeros(len(possible)), where=possible)
        self.cost = np.where(possible, model.cost * self.sojourn, np.inf)
        self.chances = model.rates * self.sojourn[:, None]
        self.jumps = model.rate_matrix()
        self.jumps.data = self.chances.ravel()
        # The fleets that each fleet can become, padded with itself: 8 rows for two sites, not 13.
        moves = -np.sort(-model.moves[1:], axis=0)
        moves = moves[(moves >= 0).any(axis=1)]
        self.options = np.vstack([model.moves[0], np.where(moves < 0, model.moves[0], moves)])

    def base(self, gain: float) -> np.ndarray:
        """The part of w that does not depend on v."""
        return self.cost - gain * self.sojourn

    def sweep(self, values: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One step of value iteration: w by setting, and its minimum by state."""
        w = self.jumps @ values
        w += base
        routed = w.reshape(-1, *self.model.space.shape).min(axis=0)
        best = routed.copy()
        for fleets in self.options[1:]:
            np.minimum(best, routed[fleets], out=best)
        return w, best.ravel()

    def improvable(
        self, settings: np.ndarray, w: np.ndarray, best: np.ndarray, gain: float
    ) -> np.ndarray:
        """The states where another setting beats the incumbent by more than a tie."""
        scale = np.abs(best) + self.cost[settings]
        tie = _TIE * abs(gain) * self.sojourn[settings] + _ROUNDING * scale
        return np.flatnonzero(w[settings] - best > tie)

    def best_settings(self, w: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The setting with the least w in each of `states`; ties go to NC and local routing."""
        n_queues = self.model.space.shape[1]
        fleet, queue = np.divmod(states, n_queues)
        local = self.options.T[fleet] * n_queues + queue[:, None]
        candidates = np.hstack([local + shift for shift in range(0, len(w), self.model.n_states)])
        return candidates[np.arange(len(states)), w[candidates].argmin(axis=1)]

    def evaluate(
        self, settings: np.ndarray, w: np.ndarray, gain: float
    ) -> tuple[np.ndarray, float]:
        """The values and gain of a policy, refined from a guess, on the settings that it uses."""
        is_used = np.zeros(len(w), dtype=bool)
        is_used[settings] = True
        used = np.flatnonzero(is_used)
        row = (np.cumsum(is_used, dtype=np.int32) - 1)[settings]
        chances, successors = self.chances[used], row[self.model.targets[used]]
        solver = BlockSolver(_leaky_matrix(chances, successors))

        cost, sojourn, start = self.cost[used], self.sojourn[used], row[0]
        per_gain = solver.solve(sojourn)
        x = w[used] - w[used[start]]
        previous = np.inf
        for rounds in range(12):
            change = np.einsum("pe,pe->p", chances, x[successors] - x[:, None])
            residual = cost - gain * sojourn + change
            size = (np.abs(residual) / (cost + abs(gain) * sojourn + np.abs(x) + 1e-300)).max()
            # A step that moves the gain far leaves noise behind, so one bad round is not a stall.
            if size < _ROUNDING / 8 or (rounds > 2 and previous / 2 < size < 1e-3):
                break
            previous = size
            step = solver.solve(residual)
            more_gain = step[start] / per_gain[start]
            gain += more_gain
            x += step - more_gain * per_gain
        return x[row], gain

    def lower_bound(self, values: np.ndarray, w: np.ndarray, gain: float) -> float:
        """The least Bellman residual over all states and settings, as a cost rate."""
        shape = (-1, *self.model.space.shape)
        rate = self.model.total_rate.reshape(shape)
        w = np.where(rate > 0, w.reshape(shape), 0)
        values = values.reshape(shape)
        slack = min((rate[:, to] * (w[:, to] - values)).min() for to in self.options)
        return float(gain + slack)


def _leaky_matrix(chances: np.ndarray, successors: np.ndarray) -> sparse.csr_array:
    """(1 + restart) I − P."""
    n, width = len(chances), chances.shape[1] + 1
    data = np.column_stack([-chances, np.full(n, 1 + _RESTART)])
    columns = np.column_stack([successors, np.arange(n, dtype=np.int32)])
    starts = np.arange(0, n * width + 1, width, dtype=np.int32)
    matrix = sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=(n, n))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix
