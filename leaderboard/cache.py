"""Keeping the board's results in the user's cache folder.

A result is used again only for the same system, the same policy and the same code. A file that is
damaged, stale or cannot be written is ignored, so the cache never changes a result.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy
import platformdirs
import scipy

from ..mdp.checks import warn
from ..mdp.files import MAX_BYTES, write_atomically
from ..mdp.solver.optimum import CapWarning
from ..mdp.systems import System
from .tasks import Tasks, run_tasks

_PACKAGE = Path(__file__).parent.parent
_SCORING_CODE = ("mdp", "engine", "envs", "scoring", "baselines", "leaderboard")


def _digest_of_code() -> bytes:
    digest = hashlib.sha256(f"{numpy.__version__} {scipy.__version__}".encode())
    sources = [path for name in _SCORING_CODE for path in (_PACKAGE / name).rglob("*.py")]
    for path in sorted([*sources, *(_PACKAGE / "leaderboard" / "templates").glob("*.html")]):
        digest.update(path.read_bytes())
    return digest.digest()


# Taken on import, since the files may change under a process that still runs the old code.
_CODE = _digest_of_code()


def cache_folder() -> Path:
    """$SERVERALLOC_CACHE, or else the platform's usual folder, such as ~/.cache/serveralloc."""
    return Path(os.environ.get("SERVERALLOC_CACHE") or platformdirs.user_cache_dir("serveralloc"))


def compute(
    kind: str, tasks: Mapping[System, Tasks], cache: bool, progress: bool | None
) -> dict[System, dict[str, Any]]:
    """The result of each task. One that comes from the cache repeats the warnings that it gave.

    `kind` is a plural noun, which names the cache's files and the progress bar.
    """
    found = {system: _read(kind, system) if cache else {} for system in tasks}
    missing = {
        system: {key: task for key, task in own.items() if key not in found[system]}
        for system, own in tasks.items()
    }
    missing = {system: own for system, own in missing.items() if own}
    for system, results in run_tasks(missing, f"Computing the {kind}", progress):
        found[system] |= results
        if cache:
            _write(kind, system, found[system])

    raised = (x for system, own in tasks.items() for key in own for x in found[system][key][1])
    for message, is_about_cap in dict.fromkeys(map(tuple, raised)):
        warn(message, CapWarning if is_about_cap else UserWarning)
    return {system: {key: found[system][key][0] for key in own} for system, own in tasks.items()}


def _path(kind: str, system: System) -> Path:
    """Each installation has its own files, and an upgrade writes over them."""
    name = hashlib.sha256(os.fsencode(f"{_PACKAGE} {system!r}")).hexdigest()[:24]
    return cache_folder() / f"{kind.replace(' ', '-')}-{name}.txt"


def _checksum(path: Path, text: bytes) -> bytes:
    return hashlib.sha256(_CODE + path.name.encode() + text).hexdigest().encode()


def _read(kind: str, system: System) -> dict[str, Any]:
    # RuntimeError is for a user with no home folder.
    with suppress(OSError, RuntimeError):
        if (path := _path(kind, system)).is_file() and path.stat().st_size <= MAX_BYTES:
            checksum, _, text = path.read_bytes().partition(b"\n")
            if checksum == _checksum(path, text):
                return dict(json.loads(text))
    return {}


def _write(kind: str, system: System, results: dict[str, Any]) -> None:
    with suppress(OSError, RuntimeError):
        path, text = _path(kind, system), json.dumps(results).encode()
        write_atomically(path, _checksum(path, text) + b"\n" + text)
