"""Average-cost policy iteration (the paper's section V), with value iteration to look ahead."""

from typing import NamedTuple

import numpy as np

from ..model import Model, sparse_rows
from ..progress import Progress
from ..systems import TwoSite, sites_of
from .bellman import ROUNDING, Bellman
from .linear_systems import BlockSolver, fleets_if_large
from .pool_bellman import PoolBellman, is_large_pool

_MOST_ITERATIONS = 500
# The optimum is far while a step saves more than this fraction of the price of a server.
_FAR = 0.01
_RESTART = 1e-11
_MOST_ROUNDS = 12
# Where a step of inverse iteration moves the result by less than this, about its square is left.
_CONVERGED = 1e-7


class Optimum(NamedTuple):
    """The optimal afterstate of each state, v by state, w by afterstate, and the certificate."""

    afterstates: np.ndarray
    values: np.ndarray
    afterstate_values: np.ndarray
    lower_bound: float


def iterate_policies(model: Model, progress: Progress) -> tuple[Optimum, np.ndarray | None]:
    """The optimum of `model`, and its fraction of time in each state if the last solve gives that.

    Raises:
        ArithmeticError: The iteration does not converge.
    """
    bellman = PoolBellman(model) if is_large_pool(model) else Bellman(model)
    afterstates = bellman.best_afterstates(_first_guess(model), np.arange(model.n_states))
    w, gain, least_gain = np.zeros(len(model.cost)), 0.0, np.inf

    for step in range(1, _MOST_ITERATIONS + 1):
        evaluation = PolicyEvaluation(bellman, afterstates)
        gain = evaluation.refine(w, gain)
        values = bellman.propagate_values(afterstates, w, gain)
        improvable = bellman.improvable(afterstates, w, gain)
        progress.at(
            model.n_states, f"step {step} costs {gain:.8g}, and can improve in {len(improvable):,}"
        )
        if not len(improvable):
            bound = bellman.lower_bound(values, w, gain)
            return Optimum(afterstates, values, w, bound), evaluation.time_fractions()
        del values

        # Steps without extrapolation never make the policy worse, so the iteration ends.
        is_far = gain < least_gain - _FAR * model.system.service_rate
        least_gain = min(least_gain, gain)
        extrapolate = evaluation.extrapolate if is_far else None
        improvable_fraction = len(improvable) / model.n_states
        # Passes by level can stall near a poor policy, so every other step makes none.
        is_plain = (
            is_large_pool(model) and step > 3 and step % 2 == 0 and improvable_fraction > 0.003
        )
        scores = w
        if not is_plain:
            ahead = bellman.look_ahead(w, gain, improvable_fraction, extrapolate)
            if len(later := bellman.improvable(afterstates, ahead, gain)):
                scores, improvable = ahead, later
            del ahead
        afterstates[improvable] = bellman.best_afterstates(scores, improvable)
        del evaluation, extrapolate, scores
    raise ArithmeticError(
        f"policy iteration did not converge in {_MOST_ITERATIONS} iterations; "
        "the system's rates may lie too many orders of magnitude apart"
    )


class PolicyEvaluation:
    """The linear equations of a policy, which picks `afterstates`, ready to solve.

    An intermediate policy may have several closed classes, and then has no relative values. So the
    chain restarts from the empty system with a tiny probability at each event, which leaves one
    class and gives the worse ones huge values. The restart serves only to precondition: refinement
    against the true equations removes it wherever they have a solution.
    """

    def __init__(self, bellman: Bellman, afterstates: np.ndarray) -> None:
        model = bellman.model
        self._bellman, self._afterstates = bellman, afterstates
        self._used = used = np.flatnonzero(bellman.afterstates_to_solve(afterstates))
        row = np.empty(len(bellman.cost), dtype=np.int32)
        row[used] = np.arange(len(used))
        self._start = row[afterstates[0]]
        self._cost, self._sojourn = bellman.cost[used], bellman.sojourn[used]
        self._probabilities = model.rates.take(used, axis=0) * self._sojourn[:, None]
        self._targets = model.targets.take(used, axis=0)
        self._successors = row.take(afterstates.take(self._targets))

        # (1 + restart) I − P
        entries = np.column_stack([-self._probabilities, np.full(len(used), 1 + _RESTART)])
        matrix = sparse_rows(entries, np.column_stack([self._successors, row[used]]), len(used))
        matrix.sum_duplicates()
        self._solver = BlockSolver(matrix, fleets_if_large(model, used))
        self._per_gain = self._solver.solve(self._sojourn)

    def refine(self, w: np.ndarray, gain: float) -> float:
        """The gain, from a guess. It also corrects the guess `w` on `afterstates_to_solve`."""
        cost, sojourn, start = self._cost, self._sojourn, self._start
        x = w[self._used] - w[self._used[start]]
        previous = np.inf
        for rounds in range(_MOST_ROUNDS):
            change = np.einsum(
                "pe,pe->p", self._probabilities, x.take(self._successors) - x[:, None]
            )
            residual = cost - gain * sojourn + change
            size = (np.abs(residual) / (cost + abs(gain) * sojourn + np.abs(x) + 1e-300)).max()
            # A step that moves the gain far leaves noise behind, so one bad round is not a stall.
            if size < ROUNDING / 8 or (rounds > 2 and previous / 2 < size < 1e-3):
                break
            previous = size
            step, more_gain = self._correction(residual)
            gain += more_gain
            x += step
        w[self._used] = x
        return float(gain)

    def extrapolate(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, float, float]:
        """An `Extrapolation`, if the equations cover every afterstate that the policy picks."""
        residual = after[self._used] - before[self._used]
        step, more_gain = self._correction(residual)
        change = np.empty(len(after))
        change[self._used] = step
        return change[self._afterstates], more_gain, float(np.abs(residual / self._sojourn).mean())

    def time_fractions(self) -> np.ndarray | None:
        """The fraction of time in each state, if the factors at hand give it to full precision."""
        if not self._solver.is_direct:
            return None
        rows = np.arange(len(self._used))
        from_start = self._visits(rows == self._start)
        # From a state that recurs, the others get exactly zero.
        rough = self._visits(rows == from_start.argmax())
        visits = self._visits(rough)
        if not np.abs(from_start - visits).sum() + np.abs(rough - visits).sum() < _CONVERGED:
            return None
        flows = (self._probabilities * visits[:, None]).ravel()
        time = np.bincount(self._targets.ravel(), flows, len(self._afterstates))
        time *= self._bellman.sojourn[self._afterstates]
        return np.asarray(time / time.sum())

    def _correction(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The changes in w and in the gain that remove a residual."""
        step = self._solver.solve(residual)
        more_gain = float(step[self._start] / self._per_gain[self._start])
        return step - more_gain * self._per_gain, more_gain

    def _visits(self, start: np.ndarray) -> np.ndarray:
        """The fraction of events in each afterstate, if the chain restarts as `start` says."""
        visits = self._solver.solve(start.astype(float), transposed=True)
        return np.asarray(visits / visits.sum())


def _first_guess(model: Model) -> np.ndarray:
    """Scores of the afterstates, lowest where the fleet suits the load and the queue."""
    space, system, servers = model.space, model.system, np.array(model.caps.servers)
    load = np.array([site.arrival_rate for site in sites_of(system)]) / system.service_rate
    # Site 2 shares a long queue at site 1.
    work = np.maximum(space.queues, space.queues[:, :1]) + load
    wanted = np.minimum(np.maximum(np.floor(load) + 1, work / 2), servers)
    scores = np.zeros((model.routings, *space.shape))
    for i in range(space.sites):
        m, a = space.ready[:, i, None], space.setups[:, i, None]
        scores += (m + a - wanted[:, i]) ** 2 + 1e-6 * a
    if isinstance(system, TwoSite):
        # Requests go where they would be done sooner, though site 2 also has its own clients.
        here, there = (space.queues / (servers - [0, load[1]])).T
        is_sooner = there + system.transfer_time * system.service_rate / 2 < here
        scores[1] += np.where(is_sooner, -1e-7, 1e-7)
    return np.where(model.total_rate > 0, scores.ravel(), np.inf)
