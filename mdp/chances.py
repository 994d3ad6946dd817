"""A stochastic policy written out: the probability of each action in each state."""

import base64
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .actions import action_names
from .files import check_format, reading_fields
from .states import Caps
from .systems import System
from .tables import setting_from_document, setting_to_document

__all__ = ["CHANCES_FORMAT", "ChanceTable", "chances_from_document", "chances_to_document"]

CHANCES_FORMAT, _VERSION = "serveralloc-probabilities", 1
_MOST_NUMBERS = 8_000_000


@dataclass(frozen=True, eq=False)
class ChanceTable:
    """Drawn afresh at each tick. `probabilities` is states × actions, for the model with `caps`."""

    system: System
    caps: Caps
    probabilities: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        chances = self.probabilities
        if chances.shape != _shape(self.caps):
            raise ValueError(f"its probabilities must have the shape {_shape(self.caps)}")
        if not (((chances >= 0) & (chances <= 1)).all() and (abs(chances.sum(1) - 1) < 1e-9).all()):
            raise ValueError(
                "the probabilities in each state must be zero or more, and add up to 1"
            )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ChanceTable)
            and (self.system, self.caps) == (other.system, other.caps)
            and np.array_equal(self.probabilities, other.probabilities)
        )


def _shape(caps: Caps) -> tuple[int, int]:
    shape = caps.n_states, len(action_names(len(caps.servers)))
    if shape[0] * shape[1] > _MOST_NUMBERS:
        raise ValueError(f"a stochastic policy is stored with at most {_MOST_NUMBERS:,} numbers")
    return shape


def chances_to_document(table: ChanceTable) -> dict[str, Any]:
    """The stored form. Doubles, since a tiny chance of leaving a trap decides the long run."""
    packed = zlib.compress(table.probabilities.astype("<f8").tobytes())
    return {
        "format": CHANCES_FORMAT,
        "version": _VERSION,
        **setting_to_document(table.system, table.caps),
        "probabilities": base64.b64encode(packed).decode(),
    }


def chances_from_document(document: Any) -> ChanceTable:
    """Undo `chances_to_document`. Any damage is a ValueError."""
    check_format(document, CHANCES_FORMAT, _VERSION)
    system, caps = setting_from_document(document)
    states, actions = _shape(caps)
    with reading_fields():
        packed = base64.b64decode(document["probabilities"], validate=True)
    unpacker = zlib.decompressobj()
    try:
        data = unpacker.decompress(packed, 8 * states * actions + 1)
    except zlib.error as error:
        raise ValueError(f"its probabilities are damaged ({error})") from None
    if len(data) != 8 * states * actions or not unpacker.eof:
        raise ValueError(f"it does not hold {states:,} × {actions} probabilities")
    return ChanceTable(system, caps, np.frombuffer(data, "<f8").reshape(states, actions))
