"""A policy written out: one action for each state, or the probability of each action."""

import base64
import dataclasses
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .actions import PROVISIONING, Action, TwoSiteAction, action_names, check_actions, toward
from .checks import count
from .files import PathLike, check_format, read_json, reading_fields, write_json
from .states import Caps, StateSpace, caps_of, layout_of
from .systems import System, phases_of, shows_phase, sites_of, system_from_dict

TABLE_FORMAT = "serveralloc-policy"
# Version 2 is for a system with bursts, which a reader of version 1 does not know.
_VERSIONS = 1, 2
PROBABILITIES_FORMAT, _PROBABILITIES_VERSION = "serveralloc-probabilities", 1
_MOST_NUMBERS = 8_000_000


class PolicyTable:
    """A policy stored as one action for each state. Call it with an observation to get the action.

    You usually get one from `solve`, `tabulate` or `PolicyTable.load`.

    The simulator and the trace environment can reach states beyond the table's caps. There the
    table starts a server if requests outnumber servers and setups, and releases one if they are
    fewer. With two sites, it routes to site 2 when site 1 has more requests for each server that it
    may use. That rule keeps the queue stable under any load that the servers can carry.

    Args:
        system: The system that the table is for.
        caps: The caps within which it lists every state.
        actions: One action for each state, in the order of `states`.

    Attributes:
        system: The system that the table was made for.
        caps: The caps within which it lists every state.
        actions: A read-only array of the action in each state, in the order of `states`.

    Raises:
        ValueError: The number of actions does not match the caps, or an action is out of range.

    Examples:
        >>> import serveralloc as sa
        >>> table = sa.solve(sa.SingleSite()).policy
        >>> table([3, 0, 0])  # three requests and no server, so it starts a setup
        1
        >>> table.actions_in([[3, 0, 0], [0, 2, 0]]).tolist()
        [1, 3]
        >>> table.save("policy.json")
        >>> sa.PolicyTable.load("policy.json") == table
        True
    """

    def __init__(self, system: System, caps: Caps, actions: np.ndarray) -> None:
        sites = len(sites_of(system))
        actions = np.asarray(actions)
        caps = caps_of(system, caps.requests, caps.servers, caps.setups)
        if len(caps.servers) != sites or actions.shape != (caps.n_states,):
            raise ValueError(
                f"the caps give {caps.n_states:,} states at {len(caps.servers)} site(s), but "
                f"there are {actions.size:,} actions for {sites} site(s)"
            )
        check_actions(actions, len(action_names(sites)))
        self.system, self.caps = system, caps
        self.actions = actions.astype(np.int8)
        self.actions.flags.writeable = False

    @cached_property
    def _space(self) -> StateSpace:
        return StateSpace(self.caps)

    @property
    def states(self) -> np.ndarray:
        """An array with one row for each state, laid out like a raw observation."""
        return self._space.states

    def __call__(self, observation: Any) -> int:
        """Look up the action for one observation.

        Args:
            observation: The raw counts: `[n, m, a]` for each site, and then any visible phase.

        Returns:
            The value of an `Action`, or of a `TwoSiteAction`.

        Raises:
            ValueError: The observation is not such a row of counts.
        """
        state = as_state(observation, self._space.width)
        index = self._space.find(state.tolist())
        return int(self._beyond_caps(state[None])[0] if index is None else self.actions[index])

    def actions_in(self, observations: Any) -> np.ndarray:
        """Look up the actions for a batch of observations.

        Args:
            observations: One row of raw counts for each observation.

        Returns:
            An array with the action for each row.

        Raises:
            ValueError: The observations are not such rows of counts.
        """
        rows, width = np.asarray(observations), self._space.width
        is_batch = rows.shape[1:] == (width,) and rows.dtype.kind in "iuf"
        if not (is_batch and ((rows >= 0) & (rows < 2**53) & (rows == np.floor(rows))).all()):
            raise ValueError(f"expected rows of {width} counts, {layout_of(width)}")
        states = rows.astype(np.int64)
        inside = self._space.contains(states)
        if inside.all():
            return self.actions[self._space.index(states)]
        actions = self._beyond_caps(states)
        actions[inside] = self.actions[self._space.index(states[inside])]
        return actions

    def check_sites(self, sites: int) -> None:
        """Check that the table was made for this many sites.

        Args:
            sites: 1 or 2.

        Raises:
            ValueError: The table was made for the other number.
        """
        if len(self.caps.servers) != sites:
            raise ValueError(
                f"the table was made for a {type(self.system).__name__}, "
                f"and this system has {'one site' if sites == 1 else 'two sites'}"
            )

    def columns_in(self, system: System) -> slice:
        """Find the part of a system's observation that the table reads.

        Args:
            system: The system on which the table is to be played.

        Returns:
            A slice of the observation. It leaves out a visible phase that the table does not use.

        Raises:
            ValueError: The system has another number of sites, or hides a phase that the table
                reads.
        """
        self.check_sites(len(sites_of(system)))
        if self.caps.phases > 1 and not shows_phase(system):
            raise ValueError(
                "the table reads the phase, which this system does not show; "
                "use a BurstySite with phase_visible=True"
            )
        return slice(self._space.width)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, PolicyTable)
            and (self.system, self.caps) == (other.system, other.caps)
            and np.array_equal(self.actions, other.actions)
        )

    def __repr__(self) -> str:
        return f"<PolicyTable of {len(self.actions):,} states for {self.system}>"

    def save(self, path: PathLike) -> None:
        """Write the table and its system to a JSON file.

        Args:
            path: The file, which is gzipped if its name ends in `.gz`. Missing folders are made.

        Raises:
            OSError: The file cannot be written.
        """
        write_json(path, table_to_document(self))

    @staticmethod
    def load(path: PathLike) -> "PolicyTable":
        """Read a table that `save` wrote. Nothing is unpickled.

        Args:
            path: The file, gzipped or not.

        Returns:
            The table.

        Raises:
            OSError: The file cannot be opened.
            ValueError: The file is damaged, is not a policy table, or has a newer format.
        """
        try:
            return table_from_document(read_json(path))
        except ValueError as error:
            raise ValueError(f"cannot read the policy table {path}: {error}") from None

    def _beyond_caps(self, states: np.ndarray) -> np.ndarray:
        wanted = []
        for i, (_, max_servers, max_setups) in enumerate(sites_of(self.system)):
            n, m, a = states[:, 3 * i : 3 * i + 3].T
            room = np.minimum(max_servers, m + max_setups)
            wanted.append(toward(np.minimum(n, room), m, a))
        if len(wanted) == 1:
            return wanted[0]
        # The paper leaves out three pairs of actions. For those, only site 1 acts.
        pairs = PROVISIONING[2]
        joint = [
            [pairs.index((x, y) if (x, y) in pairs else (x, Action.NC)) for y in Action]
            for x in Action
        ]
        backlog = states[:, 0::3] / [site.max_servers for site in sites_of(self.system)]
        remote = backlog[:, 0] > backlog[:, 1]
        return np.array(joint)[wanted[0], wanted[1]] + TwoSiteAction.R12_NC * remote


def as_state(observation: Any, *widths: int) -> np.ndarray:
    """A raw observation with one of these widths, as whole counts."""
    values = np.asarray(observation)
    if values.ndim == 1 and len(values) in widths and values.dtype.kind in "iuf":
        counts = values.tolist()
        is_phase_valid = len(counts) % 3 == 0 or counts[-1] in (0, 1)
        if is_phase_valid and all(0 <= value < 2**53 and value % 1 == 0 for value in counts):
            return values.astype(np.int64)
    raise ValueError(
        f"expected a raw observation of {widths[0]} counts, {layout_of(widths[0])}, "
        f"not {observation!r}"
    )


def table_to_document(table: PolicyTable) -> dict[str, Any]:
    """The stored form. Each action is one letter, with a for action 0."""
    return {
        **document_header(TABLE_FORMAT, _VERSIONS[phases_of(table.system) is not None], table),
        "actions": (table.actions + ord("a")).tobytes().decode(),
    }


def table_from_document(document: Any) -> PolicyTable:
    """Undo `table_to_document`. Any damage is a ValueError."""
    system, caps = read_header(document, TABLE_FORMAT, *_VERSIONS)
    with reading_fields():
        letters = np.frombuffer(document["actions"].encode(), dtype=np.uint8)
    return PolicyTable(system, caps, letters.astype(np.int16) - ord("a"))


def document_header(name: str, version: int, policy: Any) -> dict[str, Any]:
    """The fields that every stored policy starts with: its format, its system and its caps."""
    system, caps = map(dataclasses.asdict, (policy.system, policy.caps))
    return {"format": name, "version": version, "system": system, "caps": caps}


def read_header(document: Any, name: str, *versions: int) -> tuple[System, Caps]:
    """Undo `document_header`. Any damage is a ValueError."""
    check_format(document, name, *versions)
    with reading_fields():
        system, caps = system_from_dict(document["system"]), document["caps"]
        servers = tuple(count("a cap on servers", x) for x in caps["servers"])
        setups = tuple(count("a cap on setups", x) for x in caps["setups"])
        caps = caps_of(system, count("the cap on requests", caps["requests"]), servers, setups)
    if not len(servers) == len(setups) == len(sites_of(system)):
        raise ValueError("its caps are for another number of sites than its system")
    if any(a > m for a, m in zip(setups, servers, strict=True)):
        raise ValueError("its cap on setups is above its cap on servers")
    StateSpace.check_size(caps)
    return system, caps


@dataclass(frozen=True, eq=False)
class ProbabilityTable:
    """A stochastic policy, sampled at each tick. `probabilities` is states × actions."""

    system: System
    caps: Caps
    probabilities: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        probabilities = self.probabilities
        if probabilities.shape != _shape(self.caps):
            raise ValueError(f"its probabilities must have the shape {_shape(self.caps)}")
        if not (
            ((probabilities >= 0) & (probabilities <= 1)).all()
            and (abs(probabilities.sum(1) - 1) < 1e-9).all()
        ):
            raise ValueError(
                "the probabilities in each state must be zero or more, and add up to 1"
            )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ProbabilityTable)
            and (self.system, self.caps) == (other.system, other.caps)
            and np.array_equal(self.probabilities, other.probabilities)
        )


def _shape(caps: Caps) -> tuple[int, int]:
    shape = caps.n_states, len(action_names(len(caps.servers)))
    if shape[0] * shape[1] > _MOST_NUMBERS:
        raise ValueError(
            f"a stochastic policy is stored with at most {_MOST_NUMBERS:,} numbers, and this one "
            f"has {shape[0]:,} states × {shape[1]} actions"
        )
    return shape


def probabilities_to_document(table: ProbabilityTable) -> dict[str, Any]:
    """The stored form. Doubles, since a tiny probability of leaving a trap decides the long run."""
    packed = zlib.compress(table.probabilities.astype("<f8").tobytes())
    return {
        **document_header(PROBABILITIES_FORMAT, _PROBABILITIES_VERSION, table),
        "probabilities": base64.b64encode(packed).decode(),
    }


def probabilities_from_document(document: Any) -> ProbabilityTable:
    """Undo `probabilities_to_document`. Any damage is a ValueError."""
    system, caps = read_header(document, PROBABILITIES_FORMAT, _PROBABILITIES_VERSION)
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
    return ProbabilityTable(system, caps, np.frombuffer(data, "<f8").reshape(states, actions))
