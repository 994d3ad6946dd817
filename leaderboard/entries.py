"""An entry: a policy and how it was made. It holds no score that the board would trust."""

import math
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import metadata
from typing import Any

from ..mdp.checks import count, positive
from ..mdp.files import PathLike, check_format, read_json, reading_fields, write_json
from ..mdp.scenarios import NAMED
from ..mdp.systems import describe
from ..mdp.tables import (
    PROBABILITIES_FORMAT,
    TABLE_FORMAT,
    PolicyTable,
    ProbabilityTable,
    probabilities_from_document,
    probabilities_to_document,
    table_from_document,
    table_to_document,
)
from ..scoring.recorded_runs import RUN_FORMAT, RecordedRun, run_from_document, run_to_document

StoredPolicy = PolicyTable | ProbabilityTable | RecordedRun

_FORMAT = "serveralloc-entry"
_LIBRARIES = (
    "serveralloc",
    "gymnasium",
    "numpy",
    "scipy",
    "stable-baselines3",
    "sb3-contrib",
    "torch",
)
_LONGEST_NAME, _LONGEST_CURVE = 100, 10_000


@dataclass(frozen=True)
class Entry:
    """One run of one agent, as `submit` stores it. It holds the policy, and no score.

    Attributes:
        name: The agent's name on the board: one line of at most 100 characters.
        scenario: The scenario's name, or None for a system that is not a scenario.
        policy: The final policy, from which the board computes the gap. It is a `PolicyTable`, a
            table of `probabilities`, or a recorded run of a policy with memory.
        seed: The training seed, if it was stated.
        steps: The ticks of training, if they were stated.
        seconds: The training time, if it was stated.
        settings: The agent's hyperparameters.
        curve: The learning curve, as (steps, gap) pairs. It is drawn, and never ranked.
        uses_model: Whether the agent knew the model's structure.
        versions: The versions of Python and of the libraries that made the run.

    Raises:
        ValueError: If a field is out of range, or the policy is not for the scenario's system.

    Examples:
        >>> import serveralloc as sa
        >>> table = sa.solve(sa.SingleSite()).policy
        >>> sa.leaderboard.Entry("my table", "dual", table, seed=0).save("entry.json")
        >>> entry = sa.leaderboard.Entry.load("entry.json")
        >>> entry.name, entry.policy == table
        ('my table', True)
    """

    name: str
    scenario: str | None
    policy: StoredPolicy = field(repr=False)
    seed: int | None = None
    steps: int | None = None
    seconds: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    curve: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    uses_model: bool = False
    versions: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_name(self.name)
        if self.scenario is not None and NAMED.get(self.scenario) != self.policy.system:
            raise ValueError(
                f"its policy was made for another system ({describe(self.policy.system)}) than "
                f"the scenario {self.scenario!r:.60}"
            )
        if len(self.curve) > _LONGEST_CURVE:
            raise ValueError(f"a curve has at most {_LONGEST_CURVE:,} points")
        if not isinstance(self.uses_model, bool):
            raise ValueError(f"uses_model must be True or False, not {self.uses_model!r:.60}")
        seed, steps, seconds = self.seed, self.steps, self.seconds
        checked = {
            "seed": None if seed is None else count("seed", seed, least=0, most=2**64),
            "steps": None if steps is None else count("steps", steps, least=0),
            "seconds": None if seconds is None else positive("seconds", seconds, or_zero=True),
            "curve": tuple(_point(*point) for point in self.curve),
            "settings": _plain({**self.settings}),
            "versions": _plain({**self.versions}),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def save(self, path: PathLike) -> None:
        """Write the entry as JSON.

        Args:
            path: The file, which is compressed if its name ends in `.gz`.
        """
        write_json(path, entry_to_document(self))

    @staticmethod
    def load(path: PathLike) -> "Entry":
        """Read a stored entry.

        Args:
            path: A file that `save` or `submit` wrote.

        Returns:
            The entry.

        Raises:
            ValueError: If the file is damaged, or holds no entry.
        """
        try:
            return entry_from_document(read_json(path))
        except ValueError as error:
            raise ValueError(f"cannot read the entry {path}: {error}") from None


def check_name(name: Any) -> None:
    """Raise a ValueError unless `name` can stand on one line of a table."""
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise ValueError(f"a name must be one line of printable text, not {name!r:.60}")
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"a name has at most {_LONGEST_NAME} characters, not {len(name):,}")


def entry_to_document(entry: Entry) -> dict[str, Any]:
    """The stored form. A table of version 1 keeps that version, which every release reads."""
    plain = {x.name: getattr(entry, x.name) for x in fields(entry) if x.name != "policy"}
    if isinstance(entry.policy, PolicyTable):
        policy = table_to_document(entry.policy)
        version = policy["version"]
    elif isinstance(entry.policy, ProbabilityTable):
        version, policy = 2, probabilities_to_document(entry.policy)
    else:
        version, policy = 2, run_to_document(entry.policy)
    return {"format": _FORMAT, "version": version, **plain, "policy": policy}


def entry_from_document(document: Any) -> Entry:
    """Undo `entry_to_document`. Any damage is a ValueError."""
    check_format(document, _FORMAT, 1, 2)
    with reading_fields():
        values = {x.name: document[x.name] for x in fields(Entry)}
        read = table_from_document if document["version"] == 1 else _policy_of_version_2
        return Entry(**{**values, "policy": read(values["policy"])})


def _policy_of_version_2(document: Any) -> StoredPolicy:
    if document["format"] == TABLE_FORMAT:
        return table_from_document(document)
    if document["format"] == PROBABILITIES_FORMAT:
        return probabilities_from_document(document)
    if document["format"] == RUN_FORMAT:
        return run_from_document(document)
    raise ValueError(
        f"an entry of version 2 cannot hold {document['format']!r:.60}; "
        "if the file is newer, upgrade serveralloc"
    )


def load_table_or_entry(path: PathLike) -> PolicyTable | Entry:
    """Read a file of either stored format."""
    try:
        document = read_json(path)
        is_table = isinstance(document, dict) and document.get("format") == TABLE_FORMAT
        return table_from_document(document) if is_table else entry_from_document(document)
    except ValueError as error:
        raise ValueError(f"cannot read {path} as a policy table or an entry: {error}") from None


@cache
def library_versions() -> Mapping[str, str]:
    """The versions of Python and of the installed libraries that can change a run."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _point(steps: Any, gap: Any) -> tuple[int, float]:
    if (not isinstance(gap, int | float) and not hasattr(gap, "item")) or not -1 <= gap < 1e300:
        raise ValueError(f"a gap in the curve must be a finite number, not {gap!r:.60}")
    return count("a step in the curve", steps, least=0), float(gap)


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy in JSON's own types, so that what is stored is what is loaded."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if depth < 8 and isinstance(value, dict):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if depth < 8 and isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    if (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    raise ValueError(
        "settings hold only text, finite numbers, and shallow lists and dicts of them, "
        f"not {type(value).__name__}"
    )
