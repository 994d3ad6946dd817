"""The suite of scenarios, stored entries, sweeps, and the board that ranks them."""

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
