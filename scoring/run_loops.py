"""The two loops over every tick of a run that NumPy cannot vectorise. Numba compiles them."""

import numpy as np

from ..engine.kernels.compiling import compiled
from ..envs.dynamics import Dynamics
from ..mdp.beliefs import Filter


def states_along(
    dynamics: Dynamics, start: int, actions: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """The state before each tick of a run whose actions and random draws are given."""
    states = np.full(len(actions) + 1, start, dtype=np.int64)
    tables = dynamics.afterstates, dynamics.thresholds, dynamics.successors
    arguments = states, _indices(actions), draws, *tables
    compiled(_fill_states, *arguments)(*arguments)
    return states[:-1]


def beliefs_along(tracker: Filter, afterstates: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The belief at the start of a run, and after each tick's afterstate and signal."""
    beliefs = np.full(len(signals) + 1, tracker.prior)
    ticks = _indices(afterstates), _indices(signals)
    arguments = beliefs, *ticks, tracker.probabilities, tracker.fallback_belief
    compiled(_fill_beliefs, *arguments)(*arguments)
    return beliefs


def _indices(values: np.ndarray) -> np.ndarray:
    """A compiled loop checks no types, so every call must pass the same ones."""
    return np.ascontiguousarray(values, dtype=np.int64)


def _fill_states(
    states: np.ndarray,
    actions: np.ndarray,
    draws: np.ndarray,
    afterstates: np.ndarray,
    thresholds: np.ndarray,
    successors: np.ndarray,
) -> int:
    for tick in range(len(actions)):
        state = states[tick]
        afterstate = afterstates[state, actions[tick]]
        for event in range(len(thresholds)):
            if draws[tick] < thresholds[event, afterstate]:
                state = successors[afterstate, event]
                break
        states[tick + 1] = state
    return 0


def _fill_beliefs(
    beliefs: np.ndarray,
    afterstates: np.ndarray,
    signals: np.ndarray,
    probabilities: np.ndarray,
    fallback_belief: float,
) -> int:
    for tick in range(len(signals)):
        belief, by_phase = beliefs[tick], probabilities[afterstates[tick], signals[tick]]
        to_calm = (1 - belief) * by_phase[0, 0] + belief * by_phase[1, 0]
        to_burst = (1 - belief) * by_phase[0, 1] + belief * by_phase[1, 1]
        total = to_calm + to_burst
        beliefs[tick + 1] = to_burst / total if total > 0 else fallback_belief
    return 0
