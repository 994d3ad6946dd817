"""Maps of a policy's actions: beside the optimal ones, or by queue and belief in a burst."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.special import expit, logit

from ..mdp.solver.optimum import model_of
from ..mdp.stateful_policies import BeliefPolicy
from ..mdp.systems import as_system, describe, sites_of
from ..scoring import Score
from ..scoring.policy_maps import MapPanel, policy_map_data
from ..scoring.tabulation import plain_policy
from .style import styled

_REGRET = LinearSegmentedColormap.from_list("regret", ["white", "#f08a3c"])
_TIME = LinearSegmentedColormap.from_list("time", ["white", "#6bb3e0"])
# In the order of `Action`. With no setup in progress there is none to cancel.
_FILLS = ("#eeeeee", "#0072b2", "white", "#e69f00")
_MEANINGS = {1: "start a setup", 0: "change nothing", 3: "release a server"}
_MOST_PANELS, _IN_A_ROW, _LEAST_BELIEF = 8, 5, 0.002


def policy_map(
    policy: Any, system: Any, name: str = "policy", *, masked: bool | None = None
) -> Figure:
    """Draw a policy's action in each state beside the optimal action, to show where it loses.

    The policy's map is shaded by each state's contribution to the gap, and the optimum's by the
    time spent there. Only the states that matter most by those two measures are shown.

    With a hidden phase, the map is made from a simulated run. Its axes are then the number of
    requests and the probability of a burst. The policy from `solve` gets a finer map of its own.

    Args:
        policy: A policy in any form that `evaluate` takes. With a hidden phase it may have memory.
        system: A system, or the environment, with its wrappers, that the policy plays in.
        name: The title of the policy's map.
        masked: Whether the policy chooses only among the allowed actions, as for `evaluate`.

    Returns:
        The figure.

    Raises:
        ValueError: The policy cannot be read as an action in each state, as with an autoscaler.

    Examples:
        >>> import serveralloc as sa
        >>> figure = sa.figures.policy_map(sa.baselines.OffWhenIdle(), sa.SingleSite())
        >>> figure.get_suptitle()
        'Gap 23.147%.  λ = 0.6; μ = 1; Δ = 2; ω = 1; servers: 2'
    """
    policy = plain_policy(policy)
    if isinstance(policy, BeliefPolicy) and policy.system == as_system(system):
        return _belief_map(policy)
    score, grids = data = policy_map_data(policy, system, masked)
    rows, columns = grids[0].actions.shape
    cell = 0.3 if len(grids) == 1 and not grids[0].title else 0.4
    most_regret = 100 * data.most_regret
    most_time = 100 * max(grid.best_time.max() for grid in grids)
    with styled():
        size = max(7.5, 2 * columns * cell + 1.6), len(grids) * (rows * cell * 0.8 + 0.7) + 1.9
        figure = Figure(figsize=size, layout="constrained")
        panels = figure.subplots(len(grids), 2, squeeze=False)
        for (left, right), grid in zip(panels, grids, strict=True):
            shade = {"cmap": _REGRET, "norm": PowerNorm(0.5, 0, most_regret)}
            regret = _draw(left, name, grid, grid.actions, grid.time, grid.regret, shade)
            shade = {"cmap": _TIME, "norm": PowerNorm(0.5, 0, most_time)}
            time = _draw(
                right, "optimum", grid, grid.best_actions, grid.best_time, grid.best_time, shade
            )
        bar: dict[str, Any] = {"location": "bottom", "aspect": 30, "shrink": 0.9, "pad": 0.02}
        labels = "part of the gap (percentage points)", "share of time (%)"
        for mesh, column, label in zip((regret, time), panels.T, labels, strict=True):
            figure.colorbar(mesh, ax=column, label=label, ticks=MaxNLocator(3), format="%g", **bar)
        saturated = ", saturated" if score.saturated else ""
        about = "" if isinstance(score, Score) else "≈"
        figure.suptitle(
            f"Gap {about}{round(score.gap, 5) + 0.0:.3%}{saturated}.  {describe(as_system(system))}"
        )
        routing = ", → routes to site 2" if len(sites_of(as_system(system))) > 1 else ""
        figure.supxlabel(
            "IA starts a setup, CA cancels one, D releases a server, · changes nothing"
            f"{routing}.\nBold: differs from the optimum. Grey: never visited.",
            fontsize=8,
        )
    return figure


def _draw(
    axes: Axes,
    name: str,
    grid: MapPanel,
    actions: np.ndarray,
    time: np.ndarray,
    values: np.ndarray,
    shade: dict[str, Any],
) -> Any:
    mesh = axes.pcolormesh(100 * values, edgecolors="#dddddd", linewidth=0.4, **shade)
    for (i, j), label in np.ndenumerate(actions):
        axes.text(
            j + 0.5,
            i + 0.5,
            label.replace(" ", "\n", 1) if len(label) > 5 else label,
            ha="center",
            va="center",
            fontsize=6.5 if grid.title else 8,
            color="black" if time[i, j] > 1e-9 else "#b0b0b0",
            fontweight="bold" if label != grid.best_actions[i, j] else "normal",
        )
    axes.set_xticks(np.arange(len(grid.columns)) + 0.5, grid.columns)
    axes.set_yticks(np.arange(len(grid.rows)) + 0.5, grid.rows)
    axes.set(xlabel=grid.x_label, ylabel=grid.y_label)
    axes.set_title(f"{name}: {grid.title}" if grid.title else name)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    return mesh


def _belief_map(policy: BeliefPolicy) -> Figure:
    """A panel for each number of ready servers, with no setup in progress."""
    space, grid = model_of(policy.system).space, policy.grid
    servers = np.unique(np.linspace(0, space.caps.servers[0], _MOST_PANELS).round().astype(int))
    edges = expit(np.linspace(logit(_LEAST_BELIEF), logit(1 - _LEAST_BELIEF), 201))
    nodes, upper = grid.split(np.arange(grid.fine), (edges[1:, None] + edges[:-1, None]) / 2)
    fleets = space.fleet_index(servers[:, None], np.zeros((len(servers), 1), dtype=int))
    actions = policy.actions[fleets][:, nodes + (upper > 0.5)]
    # Up to a little past the last queue at which anything changes.
    changes = np.flatnonzero((actions[..., 1:] != actions[..., :-1]).any(axis=(0, 1)))
    shown = min(grid.fine, changes.max(initial=1) + 4)

    rows = math.ceil(len(servers) / _IN_A_ROW)
    columns = math.ceil(len(servers) / rows)
    with styled():
        figure = Figure(figsize=(max(6.5, 2 * columns), 2.3 * rows + 0.9), layout="constrained")
        panels = figure.subplots(rows, columns, sharey=True, squeeze=False)
        for axes, m, own in zip(panels.flat, servers, actions, strict=False):
            xs = np.arange(shown + 1) - 0.5
            axes.pcolormesh(xs, edges, own[:, :shown], cmap=ListedColormap(_FILLS), vmin=0, vmax=4)
            axes.set(yscale="logit", xlabel="requests n", title=f"{m} ready")
            axes.set_yticks(ticks := (0.01, 0.1, 0.5, 0.9, 0.99), map(str, ticks))
            axes.locator_params(axis="x", integer=True, nbins=6)
            axes.minorticks_off()
            axes.grid(False)
        for axes in panels.flat[len(servers) :]:
            axes.set_visible(False)
        for axes in panels[:, 0]:
            axes.set_ylabel("belief in a burst")
        figure.suptitle(f"The best action with no setup in progress\n{describe(policy.system)}")
        keys = [Patch(color=_FILLS[action], label=text) for action, text in _MEANINGS.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure
