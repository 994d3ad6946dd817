"""The Bellman equations of a model, by event rather than by time.

With g the optimal cost rate, v the relative values, and d the total rate of an afterstate p,

    w(p) = (cost(p) − g + Σ q(p, s′) v(s′)) / d(p),    v(s) = min of w over the afterstates of s.

For *any* v, the least of cost(p) + Σ q(p, s′) (v(s′) − v(s)) over all states and their afterstates
is a lower bound on every policy's cost. That is the certificate.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ..model import Model, sparse_rows

ROUNDING = 4e-15
"""The relative error that rounding leaves in v."""

# The incumbent action stays unless another is better by this fraction of g, plus rounding.
_TIE = 1e-12
# States at a time, where each needs a row of numbers.
_CHUNK = 2**13
# Extrapolation stops at this mean residual, as a fraction of g.
_NEAR, _MOST_EXTRAPOLATIONS = 3e-6, 14

Extrapolation = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float, float]]
"""From w before and after a sweep: how v and g would change if the present policy were iterated to
convergence, and the mean residual as a cost rate."""


def minimise_over(options: np.ndarray, w: np.ndarray) -> np.ndarray:
    """By state, the least of `w`, which has a row for each fleet, over the fleet's `options`."""
    best = np.minimum(w, w[options[1]])
    for fleets in options[2:]:
        np.minimum(best, w[fleets], out=best)
    return np.asarray(best.ravel())


class Bellman:
    """The steps of policy iteration that touch every state.

    Attributes:
        sojourn: by afterstate, the mean time to the next event.
        cost: by afterstate, the mean cost until then, or infinity where it is forbidden.
        options: The fleets that each fleet can become, down a column that is padded with itself.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        forbidden = np.flatnonzero(model.total_rate == 0)
        with np.errstate(divide="ignore"):
            self.sojourn = 1 / model.total_rate
        self.sojourn[forbidden] = 0
        self.cost = model.cost * self.sojourn
        self.cost[forbidden] = np.inf
        # 8 rows for two sites, not 13.
        moves = -np.sort(-model.moves[1:], axis=0)
        moves = moves[(moves >= 0).any(axis=1)]
        self.options = np.vstack([model.moves[0], np.where(moves < 0, model.moves[0], moves)])

    def net_cost(self, gain: float, out: np.ndarray | None = None) -> np.ndarray:
        """The part of w that does not depend on v."""
        out = np.multiply(self.sojourn, -gain, out=out)
        out += self.cost
        return out

    def afterstates_to_solve(self, afterstates: np.ndarray) -> np.ndarray:
        """By afterstate, where a policy's values need a linear solve. It never leaves those."""
        is_used = np.zeros(len(self.cost), dtype=bool)
        is_used[afterstates] = True
        return is_used

    def propagate_values(self, afterstates: np.ndarray, w: np.ndarray, gain: float) -> np.ndarray:
        """A policy's v. `w` is given on `afterstates_to_solve`, and is filled in elsewhere."""
        values = w[afterstates]
        np.add(self._transitions @ values, self.net_cost(gain), out=w)
        return values

    def least(self, w: np.ndarray) -> np.ndarray:
        """By state, the least w of its afterstates."""
        grids = w.reshape(-1, *self.model.space.shape)
        return minimise_over(self.options, np.minimum(*grids) if len(grids) == 2 else grids[0])

    def look_ahead(
        self,
        w: np.ndarray,
        gain: float,
        improvable_fraction: float,
        extrapolate: Extrapolation | None,
    ) -> np.ndarray:
        """The w after some sweeps of value iteration, which save evaluations.

        `improvable_fraction` is the fraction of states whose action can be improved. Far from the
        optimum the sweeps may `extrapolate`, which can make the next policy worse. Without
        extrapolation, the best policy for the result is no worse than the present one.
        """
        base = self.net_cost(gain)
        w = self._after_sweeps(w, base)
        is_far = improvable_fraction > 0.001
        if is_far and extrapolate and (ahead := self._accelerate(w, gain, extrapolate)) is not None:
            return ahead
        for _ in range(4 if is_far else 1):
            w = self._after_sweeps(w, base)
        return w

    def improvable(self, afterstates: np.ndarray, w: np.ndarray, gain: float) -> np.ndarray:
        """The states where another afterstate beats the incumbent by more than a tie."""
        best = self.least(w)
        states = np.flatnonzero(w[afterstates] > best)
        afterstates, best = afterstates[states], best[states]
        scale = np.abs(best) + self.cost[afterstates]
        tie = _TIE * abs(gain) * self.sojourn[afterstates] + ROUNDING * scale
        return states[w[afterstates] - best > tie]

    def best_afterstates(self, w: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The afterstate with the least w in each of `states`; ties go to NC and local routing."""
        n_fleets, n_queues = self.model.space.shape
        local = (self.options.T - np.arange(n_fleets)[:, None]) * n_queues
        steps = np.hstack([local + shift for shift in range(0, len(w), self.model.n_states)])
        best = np.empty(len(states), dtype=np.intp)
        for low in range(0, len(states), _CHUNK):
            some = states[low : low + _CHUNK]
            candidates = steps.take(some // n_queues, axis=0)
            candidates += some[:, None]
            choice = w.take(candidates).argmin(axis=1)
            best[low : low + _CHUNK] = candidates[np.arange(len(some)), choice]
        return best

    def lower_bound(self, values: np.ndarray, w: np.ndarray, gain: float) -> float:
        """The least Bellman residual over all states and afterstates, as a cost rate."""
        shape = self.model.space.shape
        # An afterstate's least residual is in the state with the highest value that can pick it.
        values, highest = values.reshape(shape), values.reshape(shape).copy()
        for fleets in self.model.moves[1:]:
            sources = np.arange(shape[0])
            sources[fleets[fleets >= 0]] = np.flatnonzero(fleets >= 0)
            np.maximum(highest, values[sources], out=highest)
        rate, slack = self.model.total_rate.reshape(-1, *shape), w.reshape(-1, *shape) - highest
        slack[rate == 0] = 0
        slack *= rate
        return float(gain + slack.min())

    def transitions_from(self, afterstates: slice | np.ndarray) -> sparse.csr_array:
        """Some afterstates × all states; the probability that the next event leads there."""
        probabilities = self.model.rates[afterstates] * self.sojourn[afterstates, None]
        return sparse_rows(probabilities, self.model.targets[afterstates], self.model.n_states)

    def _accelerate(self, w: np.ndarray, gain: float, step: Extrapolation) -> np.ndarray | None:
        """The w after extrapolations and sweeps in turn, or None if they do not converge."""
        base, best, residuals = self.net_cost(gain), w, [np.inf]
        for _ in range(_MOST_EXTRAPOLATIONS):
            values = self.least(w)
            change, more_gain, residual = step(w, self._transitions @ values + base)
            if not residual < 0.9 * residuals[-1]:
                break
            if residual < _NEAR * abs(gain):
                return w
            best = w
            residuals.append(residual)
            base -= more_gain * self.sojourn
            w = self._after_sweeps(self._transitions @ (values + change) + base, base)
        return best if len(residuals) > 1 and residuals[-1] < residuals[1] / 10 else None

    def _after_sweeps(self, w: np.ndarray, base: np.ndarray) -> np.ndarray:
        """After a few sweeps, or more where many fleets make a linear solve costly."""
        for _ in range(5 if self.model.space.shape[0] <= 100 else 20):
            w = self._transitions @ self.least(w)
            w += base
        return w

    @cached_property
    def _transitions(self) -> sparse.csr_array:
        return self.transitions_from(slice(None))
