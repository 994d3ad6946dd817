"""Adding up the regret of an environment's ticks."""

from typing import Any

import numpy as np

from ..mdp.beliefs import signal_between
from ..mdp.solver.hidden import BeliefValues
from ..mdp.solver.optimum import solved
from ..mdp.solver.regret import regret_of
from .dynamics import Dynamics


class RegretMeter:
    """Adds up the regret of each copy in `totals`.

    With a hidden phase it uses each copy's belief, which follows from the observations alone. So
    the regret does not reveal the phase.
    """

    def __init__(self, dynamics: Dynamics, copies: int) -> None:
        self._dynamics, self.totals = dynamics, np.zeros(copies)
        self._beliefs = np.zeros(copies)
        self.restart(slice(None))

    def restart(self, which: Any) -> None:
        """Some copies begin an episode."""
        self._beliefs[which] = self._dynamics.model.starts[1][-1]

    def add(self, slots: Any, after: Any, ticks: Any = 1) -> None:
        """Count a step from these states × actions to the states `after`. With a hidden phase, a
        step has at most one tick.
        """
        dynamics, model = self._dynamics, self._dynamics.model
        if not model.is_hidden:
            self.totals += dynamics.regrets.take(slots) * ticks
            return
        best, slots = solved(dynamics.system), np.atleast_1d(slots)
        states = slots // dynamics.n_actions % model.n_states
        afterstates = dynamics.afterstates.take(slots) % model.n_states
        self.totals += np.maximum(regret_of(best, states, afterstates, self._beliefs), 0) * ticks
        signals = signal_between(dynamics.counts[states].T, dynamics.counts[after].T)
        assert isinstance(best.optimum, BeliefValues)
        self._beliefs = best.optimum.filter.update(self._beliefs, afterstates, signals)[1]
