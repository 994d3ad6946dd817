"""The belief b that a hidden phase is a burst, and how Bayes' rule moves it at each tick.

A tick is seen as an arrival, a departure, a finished setup or silence. Departures and setups are as
likely in both phases, and leave b as it is. A change of phase is one kind of silence.
"""

from typing import Any

import numpy as np

from .model import Model

ARRIVAL, _DEPARTURE, _SETUP, SILENCE = SIGNALS = range(4)
_CHANGE, _STAY = 3, 4


def signal_between(before: Any, after: Any) -> Any:
    """What a tick held, from the (n, m) before its action and after it. No action adds to m."""
    more = after[0] - before[0]
    return (more < 0) * _DEPARTURE + (more == 0) * (SILENCE - (after[1] > before[1]))


class Filter:
    """What the rates of a model with a hidden phase say of each signal.

    Attributes:
        probabilities: afterstates × signals × 2 × 2; by the phase before a tick and after it.
        targets: afterstates × signals; the state that is seen next.
        prior: The belief at the start.
    """

    def __init__(self, model: Model) -> None:
        full = model.full
        rates = full.rates.reshape(2, model.n_states, -1) / full.tick_rate
        self.probabilities = np.zeros((model.n_states, len(SIGNALS), 2, 2))
        for phase, own in enumerate(rates):
            self.probabilities[:, :SILENCE, phase, phase] = own[:, :SILENCE]
            self.probabilities[:, SILENCE, phase, phase] = own[:, _STAY]
            self.probabilities[:, SILENCE, phase, 1 - phase] = own[:, _CHANGE]
        self.targets = full.targets[: model.n_states, : len(SIGNALS)] % model.n_states
        self.prior = float(model.starts[1][1])
        self._calm, self._burst = rates[:, 0, ARRIVAL].tolist()
        self._leaves, self._returns = rates[:, 0, _CHANGE].tolist()
        self._stays = rates[..., _STAY].tolist()

    @property
    def fallback_belief(self) -> float:
        """The belief to use when rounding has made the observed arrival seem impossible."""
        return float(self._burst > 0)

    def update(self, beliefs: Any, afterstates: Any, signals: Any) -> tuple[np.ndarray, np.ndarray]:
        """The probability of each signal, and the belief after it."""
        by_phase = self.probabilities.reshape(-1, 2, 2).take(
            afterstates * len(SIGNALS) + signals, 0
        )
        calm, burst = by_phase[..., 0, :], by_phase[..., 1, :]
        to_calm, to_burst = (
            (1 - beliefs) * calm[..., phase] + beliefs * burst[..., phase] for phase in range(2)
        )
        probability = to_calm + to_burst
        certain = np.full(probability.shape, self.fallback_belief)
        return probability, np.divide(to_burst, probability, out=certain, where=probability > 0)

    def update_one(self, belief: float, state: int, signal: int) -> float:
        """The belief of `update` for one tick, from the state that is seen after it."""
        if signal == SILENCE:
            # Silence leaves the state in its afterstate.
            to_calm = (1 - belief) * self._stays[0][state] + belief * self._returns
            to_burst = belief * self._stays[1][state] + (1 - belief) * self._leaves
        elif signal == ARRIVAL:
            to_calm, to_burst = (1 - belief) * self._calm, belief * self._burst
        else:
            return belief
        return to_burst / (to_calm + to_burst) if to_calm + to_burst else self.fallback_belief


class Grid:
    """The *nodes* (n, b) of a finite model of the belief, ordered by n and then by b.

    Queues below `fine` have all of `points`. Longer ones have only 0 and 1, since with many
    requests waiting all servers work, whatever the belief.
    """

    def __init__(self, points: np.ndarray, fine: int, requests: int) -> None:
        self.points, self.fine = points, min(fine, requests + 1)
        sizes = np.where(np.arange(requests + 1) < self.fine, len(points), 2)
        self.firsts = np.cumsum(sizes) - sizes
        self.n = np.repeat(np.arange(requests + 1), sizes)
        self.beliefs = np.concatenate(
            [np.tile(points, self.fine), np.tile([0, 1], requests + 1 - self.fine)]
        )
        self.size = len(self.n)

    def split(self, n: np.ndarray, beliefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node at or below each belief, and the weight that goes to the node above."""
        below = np.searchsorted(self.points[1:-1], beliefs, side="right") * (n < self.fine)
        nodes = self.firsts[n] + below
        low, high = self.beliefs[nodes], self.beliefs[nodes + 1]
        return nodes, np.clip((beliefs - low) / (high - low), 0, 1)
