"""A policy beside the optimal one, as grids over the states that matter. Drawing is elsewhere."""

from typing import Any, NamedTuple

import numpy as np

from ..actions import action_names
from ..control import Rule
from ..solver.optimum import solved
from ..systems import as_system
from .evaluation import Regret, Score, evaluate
from .policies import choices_of, likeliest_actions, read_policy

__all__ = ["Grid", "PolicyMap", "policy_map_data"]

_MOST_COLUMNS, _MOST_FLEETS, _MOST_QUEUE, _MOST_GRIDS = 22, 16, 8, 4


class Grid(NamedTuple):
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

    score: Score
    grids: list[Grid]


def policy_map_data(policy: Any, system: Any) -> PolicyMap:
    """For one site a grid of fleets × requests; for two, a grid of n₂ × n₁ for each main fleet."""
    best = solved(as_system(system))
    model, space = best.model, best.model.space
    actions = read_policy(policy, model, system)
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

    def grid(cells: np.ndarray, *names: Any) -> Grid:
        actions = (
            labels[np.where(cells < 0, -1, x[cells])]
            for x in (chosen, best.solution.policy.actions)
        )
        numbers = (np.where(cells < 0, 0, x[cells]) for x in (regret, time, best.share))
        return Grid(*names, *actions, *numbers)

    def fleet_name(fleet: int) -> str:
        return "; ".join(
            f"{m}, {a}" for m, a in zip(space.ready[fleet], space.setups[fleet], strict=True)
        )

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
