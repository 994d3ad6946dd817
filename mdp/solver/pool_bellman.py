"""The Bellman equations of a large pool, level by level.

A *level* holds the states with one number of servers, ready or in setup. No event changes the
level, and an action moves it by at most one. In nearly all states a good policy is on its way up or
down, so one pass from the top and one from the bottom carry values along whole such runs. Only
where the policy waits or turns does it need a linear solve.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..actions import Action
from ..model import Model
from ..states import POOL_SETUPS
from .bellman import Bellman, Extrapolation

_FEWEST_SERVERS = 8


def is_large_pool(model: Model) -> bool:
    """Whether a model is one steady site with large levels, and no tight cap on setups."""
    servers, setups = model.caps.servers[0], model.caps.setups[0]
    is_wide = setups >= POOL_SETUPS or setups == servers >= _FEWEST_SERVERS
    return is_wide and model.space.sites == 1 and not model.phases


class _Level(NamedTuple):
    """Its states, each action's states and afterstates, and its transition probabilities."""

    states: slice
    moves: list[tuple[slice, slice]]
    transitions: sparse.csr_array


def _moves_in(model: Model, low: int, high: int) -> list[tuple[slice, slice]]:
    """Within the fleets of one level, each action shifts one run of them."""
    moves, n = [], model.space.shape[1]
    for after in model.moves[1:, low:high].tolist():
        if allowed := [(fleet, to) for fleet, to in enumerate(after, low) if to >= 0]:
            states, afterstates = (slice(x * n, (x + len(allowed)) * n) for x in allowed[0])
            moves.append((states, afterstates))
    return moves


class PoolBellman(Bellman):
    """For a large pool, where an afterstate is a state, and the levels lie in order."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        space = model.space
        firsts = [*np.flatnonzero(space.setups[:, 0] == 0).tolist(), space.shape[0]]
        levels = []
        for low, high in pairwise(firsts):
            states = slice(low * space.shape[1], high * space.shape[1])
            levels.append(
                _Level(states, _moves_in(model, low, high), self.transitions_from(states))
            )
        self._down_and_up = levels[::-1] + levels[1:]

        self._no_setups = np.array(firsts[:-1])
        rows = (self._no_setups[:, None] * space.shape[1] + np.arange(space.shape[1])).ravel()
        self._plane = self.transitions_from(rows)[:, rows]
        load = model.arrival_rate / model.system.service_rate
        servers = min(int(load + load**0.5) + 1, model.caps.servers[0])
        self._typical = firsts[servers] * space.shape[1] + min(int(load), model.caps.requests)
        # The work ahead goes by the levels that a policy may use, which a generous limit exceeds.
        self._useful_levels = min(len(levels), load + 8 * load**0.5 + 6)

    def afterstates_to_solve(self, afterstates: np.ndarray) -> np.ndarray:
        """All that follows from the start, from waiting, and from a rise that may turn."""
        targets, states = self.model.targets, np.arange(len(afterstates))
        falls = afterstates < states
        is_seed = np.zeros(len(afterstates), dtype=bool)
        for column in targets.T:
            is_seed |= falls[column]
        is_seed = (is_seed[afterstates] & ~falls) | (afterstates == states)
        is_seed[0] = True

        is_found, found = np.zeros(len(afterstates), dtype=bool), afterstates[is_seed]
        while len(found):
            is_found[found] = True
            found = afterstates[targets.take(found, axis=0)]
            found = np.sort(found[~is_found[found]])
            found = found[np.diff(found, prepend=-1) > 0]
        return is_found

    def propagate_values(self, afterstates: np.ndarray, w: np.ndarray, gain: float) -> np.ndarray:
        """From any other state the level at most falls and then rises before it reaches those."""
        values, base = np.empty(len(w)), self.net_cost(gain)
        for states, _, transitions in self._down_and_up:
            values[states] = w[afterstates[states]]
            np.add(transitions @ values, base[states], out=w[states])
        return values

    def look_ahead(
        self,
        w: np.ndarray,
        gain: float,
        improvable_fraction: float,
        extrapolate: Extrapolation | None,
    ) -> np.ndarray:
        """The w after some passes of value iteration, in which each level sees the one before.

        A pass takes a run further in time than a wait, so with too high a gain it favours runs.
        So it extrapolates only the gain, from the drift of the values.
        """
        w, values, base = w.copy(), np.empty(len(w)), self.net_cost(gain)
        grid, guess, waits = w.reshape(self.model.space.shape), gain, int(0.7 * self._useful_levels)
        steps = [
            (values[own], w[own], base[own], [(values[s], w[p]) for s, p in moves], transitions)
            for own, moves, transitions in self._down_and_up
        ]
        # About the time that a pass covers. Too much only slows the gain.
        elapsed = 2 * waits * self.sojourn[self._typical]
        for done in range(
            int((2.5 if improvable_fraction > 0.01 else 1) * self._useful_levels**0.5)
        ):
            before = w[self._typical]
            if done:
                self._sweep_without_setups(grid, base, waits)
            for own_values, own_w, own_base, moves, transitions in steps:
                own_values[:] = own_w
                for moving, moved in moves:
                    np.minimum(moving, moved, out=moving)
                np.add(transitions @ values, own_base, out=own_w)
            if done and extrapolate:
                guess = float(np.clip(guess + (w[self._typical] - before) / elapsed, 0, gain))
                self.net_cost(guess, out=base)
        return w

    def _sweep_without_setups(self, w: np.ndarray, base: np.ndarray, sweeps: int) -> None:
        """Cheap sweeps over the fleets with no setup, where a policy spends most of its time."""
        no_setups = self._no_setups
        plane, base = w[no_setups], base.reshape(w.shape)[no_setups].ravel()
        started = w[self.model.moves[Action.IA, no_setups]]
        started[-1] = np.inf
        for _ in range(sweeps):
            values = np.minimum(plane, started)
            np.minimum(values[1:], plane[:-1], out=values[1:])
            plane = (self._plane @ values.ravel() + base).reshape(values.shape)
        w[no_setups] = plane
