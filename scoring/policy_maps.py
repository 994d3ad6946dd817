"""A policy beside the optimal one, as grids over the states that matter. Drawing is elsewhere."""

import math
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..envs.dynamics import dynamics_of
from ..mdp.actions import action_names
from ..mdp.policy_interfaces import Rule
from ..mdp.solver.chains import choices_of
from ..mdp.solver.optimum import Solved, solved
from ..mdp.stateful_policies import BeliefPolicy
from ..mdp.systems import System, as_system
from .environment.controlled_chain import ControlledChain
from .errors import NoExactScore
from .estimation import play, replayed
from .evaluation import Regret, Score, evaluate
from .gap_estimate import GapEstimate, ScoredSteps, estimate_from, steps_of
from .reading import Reading
from .recorded_runs import RecordedRun
from .tabulation import likeliest_actions, read_policy

_MOST_COLUMNS, _MOST_FLEETS, _MOST_QUEUE, _MOST_GRIDS = 22, 16, 8, 4
# The rows of a map of the belief are finer where it spends most of its time.
_BELIEFS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1])
_TICKS, _MOST_REQUESTS = 200_000, 12


class MapPanel(NamedTuple):
    """A slice of the states. The arrays are rows × columns; a label is "" where no state exists."""

    title: str
    x_label: str
    y_label: str
    columns: list[str]
    rows: list[str]
    actions: np.ndarray
    best_actions: np.ndarray
    regret: np.ndarray
    time: np.ndarray
    best_time: np.ndarray


class PolicyMap(NamedTuple):
    """The policy's score, and the grids that hold most of its regret and its time."""

    score: Score | GapEstimate
    grids: list[MapPanel]

    @property
    def most_regret(self) -> float:
        """That of the darkest cell."""
        return max(1e-6, *(grid.regret.max() for grid in self.grids))


def policy_map_data(policy: Any, system: Any, masked: bool | None = None) -> PolicyMap:
    """For one site a grid of fleets × requests; for two, a grid of n₂ × n₁ for each main fleet;
    and with a hidden phase, a grid of beliefs × requests for each main fleet.
    """
    best = solved(as_system(system))
    if best.model.is_hidden:
        return _by_belief(policy, system, best, masked)
    model, space = best.model, best.model.space
    try:
        actions = read_policy(policy, model, system, Reading(masked=masked))
    except NoExactScore as error:
        raise ValueError(f"{error.cause}, so it has no map by state") from None
    chosen = likeliest_actions(choices_of(actions, model), model)
    score = evaluate(policy if isinstance(policy, Rule) else actions, model.system)
    assert isinstance(score.regret, Regret)

    regret, time = np.zeros((2, model.n_states))
    inside = space.contains(score.regret.states)
    visited = space.index(score.regret.states[inside])
    regret[visited] = np.maximum(score.regret.shares[inside], 0)
    time[visited] = score.regret.time[inside]
    interest = (time + best.share + regret / max(regret.sum(), 1e-6)).reshape(space.shape)
    labels = np.array([*map(_label, action_names(space.sites)), ""])

    def grid(cells: np.ndarray, *names: Any) -> MapPanel:
        actions = (
            labels[np.where(cells < 0, -1, x[cells])]
            for x in (chosen, best.solution.policy.actions)
        )
        numbers = (np.where(cells < 0, 0, x[cells]) for x in (regret, time, best.share))
        return MapPanel(*names, *actions, *numbers)

    def fleet_name(fleet: int) -> str:
        pairs = zip(space.ready[fleet], space.setups[fleet], strict=True)
        phase = ("calm: ", "burst: ")[space.phase[fleet]] if model.phases else ""
        return phase + "; ".join(f"{m}, {a}" for m, a in pairs)

    if space.sites == 1:
        fleets = np.sort(_top(interest.sum(axis=1), _MOST_FLEETS, 1e-4))
        n = _span(interest.sum(axis=0), _MOST_COLUMNS)
        axes = "requests n", "servers m, setups a", [*map(str, n)], [*map(fleet_name, fleets)]
        return PolicyMap(score, [grid(fleets[:, None] * space.shape[1] + n, "", *axes)])

    n1, n2 = (_span(np.bincount(n, interest.sum(axis=0)), _MOST_QUEUE) for n in space.queues.T)
    queues = np.stack(np.meshgrid(n1, n2), axis=-1)
    axes = "requests n₁", "requests n₂", [*map(str, n1)], [*map(str, n2)]
    exists = queues.sum(axis=-1) <= space.caps.requests
    return PolicyMap(
        score,
        [
            grid(
                np.where(exists, fleet * space.shape[1] + space.queue_index(queues), -1),
                f"m₁, a₁; m₂, a₂ = {fleet_name(fleet)}",
                *axes,
            )
            for fleet in _top(interest.sum(axis=1), _MOST_GRIDS, 0)
        ],
    )


def _by_belief(policy: Any, env: Any, best: Solved, masked: bool | None) -> PolicyMap:
    """No table holds the belief, so this shows what the policy did most often in a run."""
    model = best.model
    if isinstance(policy, RecordedRun):
        runs = replayed(policy)
    else:
        runs = play(policy, env, model, _TICKS, 0, Reading(masked=masked))
    steps = steps_of(best, runs)
    score: Score | GapEstimate = estimate_from(best, steps, 0.95)
    if not isinstance(policy, RecordedRun):
        with suppress(NoExactScore):
            score = evaluate(policy, env, masked=masked)
    (by_action, regret), best_time = _tally(best, steps), _time_of_optimum(model.system)
    time, labels = by_action.sum(axis=-1), np.array([*map(_label, action_names(1)), ""])
    interest = time + best_time + regret / max(regret.sum(), 1e-6)
    n = _span(interest.sum(axis=(0, 2)), _MOST_REQUESTS)

    optimum = best.solution.policy
    assert isinstance(optimum, BeliefPolicy)
    nodes, upper = optimum.grid.split(n, (_BELIEFS[1:, None] + _BELIEFS[:-1, None]) / 2)
    rows = [f"{low:g}–{high:g}" for low, high in pairwise(_BELIEFS)]
    grids = [
        MapPanel(
            f"m, a = {model.space.ready[fleet, 0]}, {model.space.setups[fleet, 0]}",
            *("requests n", "belief in a burst", [*map(str, n)], rows),
            labels[np.where(time[fleet, n], by_action[fleet, n].argmax(axis=-1), -1).T],
            labels[optimum.actions[fleet, nodes + (upper > 0.5)]],
            *(x[fleet, n].T for x in (regret, time, best_time)),
        )
        for fleet in np.sort(_top(interest.sum(axis=(1, 2)), _MOST_GRIDS, 0))
    ]
    return PolicyMap(score, grids)


def _tally(best: Solved, steps: ScoredSteps) -> tuple[np.ndarray, np.ndarray]:
    """fleets × requests × beliefs: the share of time under each action, and the part of the gap."""
    shape = *best.model.space.shape, len(_BELIEFS) - 1, best.model.n_actions
    cells = steps.states * shape[2] + np.searchsorted(_BELIEFS[1:-1], steps.beliefs)
    time = np.bincount(cells * shape[3] + steps.actions, minlength=math.prod(shape)).reshape(shape)
    regret = np.bincount(cells, steps.gaps, math.prod(shape[:3])).reshape(shape[:3])
    return time / len(cells), regret / len(cells)


@lru_cache(maxsize=3)
def _time_of_optimum(system: System) -> np.ndarray:
    best = solved(system)
    assert isinstance(best.solution.policy, BeliefPolicy)
    act, counts = best.solution.policy.fresh().act, best.model.space.states[:, None]
    chain = ControlledChain(dynamics_of(system))
    run = chain.run(lambda state: act(counts[state]).item(), _TICKS // 4, seed=0)
    return _tally(best, steps_of(best, [run]))[0].sum(axis=-1)


def _label(name: str) -> str:
    """A dot for NC, and an arrow for R12."""
    parts = [part for part in name.split("_") if part not in ("RL", "R12", "NC")]
    if name.startswith("R12"):
        parts.append("→")
    return " ".join(parts) or "·"


def _top(weights: np.ndarray, most: int, least: float) -> np.ndarray:
    order = np.argsort(-weights, kind="stable")[:most]
    return order[weights[order] > least]


def _span(weights: np.ndarray, most: int) -> np.ndarray:
    """Queue lengths from 0 to where little is left or, if those are too many, the weightiest."""
    reach = np.searchsorted(np.cumsum(weights), 0.998 * weights.sum()) + 1
    if reach <= most:
        return np.arange(min(len(weights), max(reach, 6)))
    return np.sort(_top(weights, most, -1))
