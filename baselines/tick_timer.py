"""The hold-on timer under bursts, where it counts ticks, and its exact measures."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..mdp.actions import Action, toward
from ..mdp.model import Model, tick_rate_with_bursts
from ..mdp.performance import Capped, measures_in
from ..mdp.solver.caps import caps_for_rule, first_caps
from ..mdp.solver.chains import long_run
from ..mdp.systems import System, with_phase_visible
from .base import minimise

_MOST_STAGES, _FEW_STAGES, _MOST_TICKS = 2000, 50, 10**9


class TickTimer(NamedTuple):
    """Keep a server or a setup for each request, and release an idle server when a timer ends.

    The timer runs while a server is idle. It has `stages` stages, and a tick ends one with the
    probability `probability`.
    """

    stages: int
    probability: float

    @classmethod
    def lasting(cls, hold_time: float, stages: int | None, system: System) -> "TickTimer":
        """The timer with this mean. It has at most one stage for each tick."""
        ticks = hold_time * tick_rate_with_bursts(system)
        if stages is None or stages >= ticks - 1e-3:
            return cls(1, 0.0) if math.isinf(ticks) else cls(round(ticks), 1.0)
        return cls(stages, stages / ticks)

    def step(self, counts: Any, done: Any, ends_stage: Any) -> tuple[Any, Any]:
        """The action in (n, m, a) with `done` stages behind it, and the stages behind it then."""
        n, m, a = counts
        is_holding = (n < m) & (a == 0) & (done < self.stages)
        return np.where(is_holding, Action.NC, toward(n, m, a)), (done + ends_stage) * is_holding

    def player(self, rng: np.random.Generator) -> Callable[[tuple[int, ...]], int]:
        """A function from each tick's counts to its action."""
        done = 0

        @lru_cache(maxsize=2**16)
        def step(counts: tuple[int, ...], done: int, ends_stage: bool) -> list[int]:
            return [*map(int, self.step(np.array(counts[:3]), done, ends_stage))]

        def act(counts: tuple[int, ...]) -> int:
            nonlocal done
            action, done = step(counts, done, rng.random() < self.probability)
            return action

        return act

    def performance(self, system: System) -> Capped:
        """From the chain over states and stages, at caps that do not matter."""
        if self.stages > _MOST_STAGES:
            raise ValueError(
                f"under bursts, a timer can be scored with at most {_MOST_STAGES:,} stages, and "
                f"this one has {self.stages:,}. A timer of fixed length has a stage for each tick; "
                "set stages to a smaller number"
            )
        seen = with_phase_visible(system)
        caps = first_caps(seen)
        while True:
            model = Model(seen, caps)
            states, afterstates, time = self._time_in(model)
            time_fractions = np.bincount(states, time, model.n_states)
            if (
                caps := caps_for_rule(model, np.arange(model.n_states), time_fractions)
            ) == model.caps:
                at_cap = float(time_fractions[model.at_request_cap].sum())
                return Capped(*measures_in(model, afterstates, time), at_cap)

    def _time_in(self, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state with each count of stages that it can have, its afterstate, and its time."""
        counts = model.space.states.T[:3]
        is_idle = (counts[0] < counts[1]) & (counts[2] == 0)
        idle = np.flatnonzero(is_idle)
        states = np.concatenate([np.arange(model.n_states), np.tile(idle, self.stages)])
        done = np.repeat(np.arange(self.stages + 1), [model.n_states, *[len(idle)] * self.stages])
        place = model.n_states - len(idle) + np.cumsum(is_idle) - 1

        rates, targets = [], []
        for ends_stage, probability in ((0, 1 - self.probability), (1, self.probability)):
            actions, then = self.step(counts[:, states], done, ends_stage)
            afterstates = model.resolve(states, actions)[1]
            after, then = model.targets[afterstates], then[:, None]
            is_running = is_idle[after] & (then > 0)
            targets.append(np.where(is_running, place[after] + then * len(idle), after))
            rates.append(probability * model.rates[afterstates])
        rows = np.arange(len(states) + 1, dtype=np.int32) * 2 * model.rates.shape[1]
        entries = np.hstack(rates).ravel(), np.hstack(targets).ravel().astype(np.int32), rows
        chain = sparse.csr_array(entries, shape=(len(states), len(states)))
        return states, afterstates, long_run(chain, *model.starts)


def best_ticks(system: System) -> tuple[int, int | None]:
    """The best timer's mean length, and its stages if it is too long to have one for each tick."""

    @cache
    def objective(stages: int, ticks: int) -> float:
        timer = TickTimer(stages, stages / ticks) if ticks > stages else TickTimer(ticks, 1.0)
        return timer.performance(system).objective

    # Long timers are slow to score, so look no further than twice the best so far.
    most, rough = 8, partial(objective, _FEW_STAGES)
    while most < _MOST_TICKS and rough(most) < rough(most // 2):
        most *= 2
    if most > _MOST_STAGES:
        return minimise(rough, [most])[0], _FEW_STAGES
    return minimise(partial(objective, _MOST_STAGES), [most])[0], None
