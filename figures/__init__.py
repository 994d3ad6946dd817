"""Plots of the paper's experiments, of policies and their gaps, and of replayed logs.

All but `redraw` return a Matplotlib figure, which `savefig` writes to a file.
"""

from .experiments import redraw
from .gap_maps import gap_map
from .policy_maps import policy_map
from .replays import replay_figure
from .tunings import frontier_figure, timeline_figure

__all__ = ["frontier_figure", "gap_map", "policy_map", "redraw", "replay_figure", "timeline_figure"]
