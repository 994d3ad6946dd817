"""Plots: the paper's figures, policy maps and replays. Importing this loads Matplotlib."""

from .maps import policy_map
from .paper import redraw
from .replays import replay_figure

__all__ = ["policy_map", "redraw", "replay_figure"]
