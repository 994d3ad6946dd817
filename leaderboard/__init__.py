"""The leaderboard: stored entries, the board that ranks them, and sweeps that make them."""

from ..mdp.scenarios import SCENARIOS
from .board import Board, build
from .entries import Entry
from .page import to_html
from .rows import Row
from .standings import Standing
from .store import submit
from .sweeps import Sweep, sweep

__all__ = [
    "SCENARIOS",
    "Board",
    "Entry",
    "Row",
    "Standing",
    "Sweep",
    "build",
    "submit",
    "sweep",
    "to_html",
]
