"""The known formats, as declarations. The engines in `tables` read them."""

from .format import Format, Oddity
from .structured import STRUCTURED, known_by_fields
from .text import TEXT

__all__ = ["STRUCTURED", "TEXT", "Format", "Oddity", "known_by_fields"]
