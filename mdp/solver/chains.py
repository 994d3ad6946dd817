"""Where a Markov chain spends its time in the long run, from the empty system.

A policy's chain can have several closed classes, which we find from its graph. The probability of
ending in each comes from the visits to the transient states. The time within one comes from the
visits between two returns to a *reference* state.

A learned policy often has *traps*: sets of states that it leaves once in 1e20 steps or so, which
make those linear systems singular in floating point. So an ordinary sparse LU is trusted only where
it shows that the chain has none. Other chains, and all large ones, go to `elimination`, which no
trap disturbs until its probabilities underflow. To bound that error too, the chain is stopped with
a tiny probability at each step, which is far more than underflow can lose. A result stands only if
the chain all but surely finishes before it is stopped. If not, it is tried in `np.longdouble`,
whose exponents reach to 4,932 on most machines.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..model import Model
from .elimination import WorkLimit, expected_visits
from .elimination_order import elimination_order, is_narrow
from .linear_systems import SparseLU

Choices = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A policy as three parallel arrays: a state, an afterstate that it picks, and the probability."""

# An ordinary LU is tried on up to this many states. It loses about log10 of the mean steps to exit.
_MOST_LU_STATES, _MOST_LU_STEPS = 20_000, 1e7
# The probability of a stop, over the least normal number; and the most that stops may lose.
_STOP, _MOST_LOST = 1e13, 1e-15
# In operations of a matrix product, of which one core does some 3e10 in a second.
_QUICK_WORK, _MOST_WORK = 1.2e11, 5e13
_PER_TRANSITION, _PER_STATE, _PER_LU = 4e3, 2e5, 5e7

_TRAPS_MESSAGE = (
    "the policy's Markov chain has traps (sets of states that it almost never leaves) that are "
    "left too rarely for floating point to give an exact score; use estimate_gap instead"
)


def choices_of(actions: np.ndarray, model: Model) -> Choices:
    """The afterstates that a policy picks, from its action or its probabilities in each state."""
    if actions.ndim == 1:
        states, weights = np.arange(model.n_states), np.ones(model.n_states)
    else:
        states, chosen = np.nonzero(actions)
        weights, actions = actions[states, chosen], chosen
    return states, model.resolve(states, actions)[1], weights


def occupancy(model: Model, choices: Choices, *, quick: bool = False) -> np.ndarray:
    """The long-run fraction of time in each state that a policy sees, if it starts from empty.

    Args:
        model: The model that the policy plays in.
        choices: The policy, as `choices_of` gives it.
        quick: Refuse a chain that would take more than a few seconds. The work is counted from the
            chain's graph before it is done, so every machine refuses the same chains.

    Returns:
        The fractions, by state. They add up to one.

    Raises:
        ArithmeticError: The chain takes too much work or memory, or its traps are beyond the range
            of floating point.

    Examples:
        >>> from serveralloc.mdp import Action, Caps, SingleSite
        >>> model = Model(SingleSite(0.5, max_servers=1), Caps(40, (1,), (1,)))
        >>> always_on = choices_of(np.full(model.n_states, Action.IA), model)
        >>> time_fractions = occupancy(model, always_on, quick=True)
        >>> round(float(time_fractions @ model.requests), 6)  # as in M/M/1
        1.0
    """
    full, seen, limit = model.full, model.n_states, _work_limit(quick)
    transitions = len(choices[0]) * full.rates.shape[1] * (full.n_states // seen)
    limit.add(_PER_TRANSITION * transitions, full.n_states)
    # A policy acts alike in each hidden phase.
    shifts = np.arange(0, full.n_states, seen)[:, None]
    states, afterstates = ((column + shifts).ravel() for column in choices[:2])
    rates = full.rates[afterstates] * np.tile(choices[2], len(shifts))[:, None]
    rows = np.searchsorted(states, np.arange(full.n_states + 1)) * rates.shape[1]
    entries = (rates.ravel(), full.targets[afterstates].ravel(), rows.astype(np.int32))
    chain = sparse.csr_array(entries, shape=(full.n_states, full.n_states))
    return long_run(chain, *model.starts, full, limit).reshape(-1, seen).sum(axis=0)


def _work_limit(quick: bool) -> WorkLimit:
    if quick:
        return WorkLimit(_QUICK_WORK, "would take more than a few seconds to score exactly")
    return WorkLimit(_MOST_WORK, "is too large to score exactly; use estimate_gap instead")


def reached_from(chain: sparse.csr_array, starts: np.ndarray) -> np.ndarray:
    """The states that a chain with no stored zeros can reach, in order."""
    found = [breadth_first_order(chain, start, return_predecessors=False) for start in starts]
    return np.flatnonzero(np.bincount(np.concatenate(found)))


def long_run(
    chain: sparse.csr_array,
    starts: np.ndarray,
    probabilities: np.ndarray,
    model: Model | None = None,
    limit: WorkLimit | None = None,
) -> np.ndarray:
    """The fraction of time in each state of a chain of rates, which starts as `probabilities` say.

    If its states are those of a `model`, their counts give a good order of elimination.
    """
    chain.eliminate_zeros()
    time_fractions, reached = np.zeros(chain.shape[0]), reached_from(chain, starts)
    chain = _within(chain, reached)
    chain.sum_duplicates()
    leaving = chain.sum(axis=1)
    chain.data /= np.repeat(leaving, np.diff(chain.indptr))

    first = np.bincount(np.searchsorted(reached, starts), probabilities, len(reached))
    classes, limit = _closed_classes(chain), limit or _work_limit(False)
    ends = _absorption(chain, classes, first, model, reached, limit)
    for members, probability in zip(classes, ends, strict=True):
        time = _stationary(_within(chain, members), model, reached[members], limit)
        time /= leaving[members]
        time_fractions[reached[members]] = probability * time / time.sum()
    return time_fractions


def _within(chain: sparse.csr_array, states: np.ndarray) -> sparse.csr_array:
    """The chain on some sorted states that it never leaves. Slicing the columns is far slower."""
    rows, place = chain[states], np.zeros(chain.shape[0], dtype=np.int32)
    place[states] = np.arange(len(states))
    return sparse.csr_array((rows.data, place[rows.indices], rows.indptr), (len(states),) * 2)


def _closed_classes(chain: sparse.csr_array) -> list[np.ndarray]:
    """The sets of states that all lead to one another, and nowhere else."""
    count, labels = connected_components(chain, connection="strong")
    sources = np.repeat(labels, np.diff(chain.indptr))
    is_open = np.zeros(count, dtype=bool)
    is_open[sources[sources != labels[chain.indices]]] = True
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(~is_open)]


def _absorption(
    chain: sparse.csr_array,
    classes: list[np.ndarray],
    first: np.ndarray,
    model: Model | None,
    states: np.ndarray,
    limit: WorkLimit,
) -> np.ndarray:
    """The probability of ending in each class, from the distribution of the `first` state."""
    if len(classes) == 1:
        return np.ones(1)
    is_transient = np.ones(len(first), dtype=bool)
    is_transient[np.concatenate(classes)] = False
    limit.add(_PER_STATE * int(is_transient.sum()), len(first))
    for dtype in (np.float64, np.longdouble):
        visits, _ = _visits(chain, is_transient, first, model, states, limit, dtype)
        if _is_rarely_stopped(visits):
            entered = first + visits @ chain
            ends = np.array([entered[members].sum() for members in classes], dtype=float)
            return ends / ends.sum()
    raise ArithmeticError(_TRAPS_MESSAGE)


def _stationary(
    chain: sparse.csr_array,
    model: Model | None = None,
    states: np.ndarray | None = None,
    limit: WorkLimit | None = None,
) -> np.ndarray:
    """The stationary distribution of an irreducible chain, whose rows are `states` of `model`."""
    n, limit = chain.shape[0], limit or _work_limit(False)
    if n == 1:
        return np.ones(1)
    limit.add(_PER_STATE * n, n)
    # The reference should be a common state, which a short run of the chain usually finds.
    common, backward = np.ones(n), chain.T
    for _ in range(min(100, n // 100)):
        common += backward @ common
        common /= 2
    # If it does not, a solve shows where the chain stays.
    for dtype in (np.float64, np.float64, np.longdouble, np.longdouble):
        is_other = np.arange(n) != common.argmax()
        first = (1.0 - is_other) @ chain
        visits, common = _visits(chain, is_other, first, model, states, limit, dtype)
        if _is_rarely_stopped(common):
            visits[~is_other] = 1
            return (visits / visits.sum()).astype(float)
    raise ArithmeticError(_TRAPS_MESSAGE)


def _stop_probability(dtype: Any) -> Any:
    return np.finfo(dtype).tiny * _STOP


def _is_rarely_stopped(visits: np.ndarray) -> bool:
    """The probability of being stopped is that of one step, times the mean number of steps."""
    return bool(visits.sum() * _stop_probability(visits.dtype) < _MOST_LOST)


def _visits(
    chain: sparse.csr_array,
    is_inside: np.ndarray,
    first: np.ndarray,
    model: Model | None,
    states: np.ndarray | None,
    limit: WorkLimit,
    dtype: type,
) -> np.ndarray:
    """The mean visits to each state until the chain leaves a set of states, or is stopped.

    One row starts as `first` says. The other is the sum over starts in every state of the set.
    """
    inside = np.flatnonzero(is_inside)
    rows, n = chain[inside], len(inside)
    result: np.ndarray = np.zeros((2, len(first)), dtype)
    if not n:
        return result
    within, starts = rows[:, inside], np.stack([first[inside], np.ones(n)])
    if n <= _MOST_LU_STATES or model is None or is_narrow(model):
        limit.add(_PER_LU, n)
        with suppress(RuntimeError):  # singular in floating point
            factors = SparseLU(sparse.eye_array(n, format="csr") - within)
            steps = factors.solve(np.ones(n))
            if ((steps > 0) & (steps < _MOST_LU_STEPS)).all():
                result[:, inside] = factors.solve(starts.T, transposed=True).T
                return result
    own = inside if states is None else states[inside]
    groups = elimination_order(within, model, own, allow_sparse=dtype == np.float64)
    exits = (rows @ (1.0 - is_inside)).astype(dtype) + _stop_probability(dtype)
    result[:, inside] = expected_visits(within, exits, starts, groups, limit)
    return result
