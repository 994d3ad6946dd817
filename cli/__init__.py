"""The command line: parsing and printing."""

from .app import main

__all__ = ["main"]
