"""A line-up of policies on one trace. These scores are simulated, and never reach the board."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from ..baselines import FixedPool, that_fit
from ..baselines.base import minimise
from ..baselines.catalogue import AUTOSCALERS
from ..logs import Trace
from ..mdp.performance import Performance
from ..mdp.scoring.evaluation import evaluate
from ..mdp.solver.caps import first_caps
from ..mdp.solver.optimum import solve
from ..mdp.systems import SingleSite, describe
from ..mdp.tables import PolicyTable
from ..simulator import Replay, replay

__all__ = ["FITTED", "LineUp", "Replayed", "replay_all"]

FITTED = "fitted optimum"
# Sizing a pool on the log takes some twenty replays, which is too slow for a longer one.
_MOST_TO_TUNE = 100_000
_MOST_STATES = 600_000


class Replayed(NamedTuple):
    """One policy's run, and what the Markov model predicted for it, where it can."""

    name: str
    result: Replay
    predicted: Performance | None


class LineUp(NamedTuple):
    """The runs, from the lowest objective up, and remarks on what is missing."""

    runs: list[Replayed]
    notes: list[str]


def replay_all(
    trace: Trace,
    system: SingleSite,
    extra: Mapping[str, Any],
    on_progress: Callable[[int, int], None],
    **options: Any,
) -> LineUp:
    """Replay the simple policies, the optimum for `system`, the autoscalers and `extra` ones.

    `options` go to `replay`, so that every policy meets the same random numbers.
    """
    fitting = that_fit(system)
    policies: dict[str, Any] = {str(policy): policy for policy in fitting}
    predicted: dict[str, Performance] = {str(policy): exact for policy, exact in fitting.items()}
    if len(trace) <= _MOST_TO_TUNE and (pool := _best_pool(trace, system, options)) not in fitting:
        name = f"{pool}, sized on the log"
        policies[name], predicted[name] = pool, pool.performance(system)
    policies |= {kind.__name__: kind() for kind in AUTOSCALERS}
    on_progress(0, len(policies) + 1 + len(extra))

    notes, fitted = [], _quick_to_solve(system)
    try:
        predicted[FITTED] = best = solve(fitted)
        if fitted != system:
            notes.append(
                f"To be solved quickly, the {FITTED} assumes max_setups={fitted.max_setups}."
            )
        # Beyond its table the policy may use all the setups that the real system allows.
        policies[FITTED] = PolicyTable(system, best.caps, best.policy.actions)
    except (ValueError, ArithmeticError) as error:
        notes.append(f"There is no {FITTED}: {error}.")
    for name, policy in extra.items():
        policies[name] = policy
        if isinstance(policy, PolicyTable) and policy.system != system:
            notes.append(f"{name} was made for another system ({describe(policy.system)}).")
        if FITTED in policies and fitted == system:
            # Not every policy that can be played has an exact score.
            with suppress(ValueError):
                if not (score := evaluate(policy, system)).saturated:
                    predicted[name] = score

    runs = []
    for done, (name, policy) in enumerate(policies.items(), 1):
        try:
            runs.append(
                Replayed(name, replay(policy, trace, system, **options), predicted.get(name))
            )
        except ValueError as error:
            if not isinstance(policy, AUTOSCALERS):
                raise
            notes.append(f"{name} is left out: {error}.")
        on_progress(done, len(policies))
    return LineUp(sorted(runs, key=lambda run: run.result.objective), notes)


def _quick_to_solve(system: SingleSite) -> SingleSite:
    """The system or, if its model is large, one with fewer setups at once."""
    while (caps := first_caps(system)).n_states > _MOST_STATES and caps.setups[0] > 1:
        system = replace(system, max_setups=caps.setups[0] // 2)
    return system


def _best_pool(trace: Trace, system: SingleSite, options: Mapping[str, Any]) -> FixedPool:
    """The best fixed pool with hindsight. Bursts make it far larger than the model's."""
    least = math.floor(system.arrival_rate / system.service_rate) + 1

    @cache
    def objective(extra: int) -> float:
        return replay(FixedPool(least + extra), trace, system, **options).objective

    # No pool that costs more than the smallest one's whole objective can be better.
    most = min(system.max_servers or math.inf, len(trace), objective(0) / system.service_rate)
    return FixedPool(least + minimise(objective, [max(0, int(most) - least)])[0])
