"""Computing the board's results side by side, and keeping them in the user's cache folder.

A result is used again only for the same system, the same policy and the same code. A file that is
damaged, stale or cannot be written is ignored, so the cache never changes a result.
"""

import hashlib
import json
import os
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy
import platformdirs
import scipy

from ..mdp.checks import warn
from ..mdp.files import MAX_BYTES, write_atomically
from ..mdp.progress import progress_bar
from ..mdp.solver.optimum import CapWarning
from ..mdp.systems import System

Tasks = Mapping[str, Callable[[], Any]]
"""Functions that return JSON's own types, each under a key that identifies its input."""

_PACKAGE = Path(__file__).parent.parent
_SCORING_CODE = ("mdp", "engine", "envs", "scoring", "baselines", "leaderboard")
_MOST_THREADS = 4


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

    def keep(system: System, results: dict[str, Any]) -> None:
        found[system] |= results
        if cache:
            _write(kind, system, found[system])

    if missing := {system: own for system, own in missing.items() if own}:
        _run(missing, keep, f"Computing the {kind}", progress)

    raised = (x for system, own in tasks.items() for key in own for x in found[system][key][1])
    for message, is_about_cap in dict.fromkeys(map(tuple, raised)):
        warn(message, CapWarning if is_about_cap else UserWarning)
    return {system: {key: found[system][key][0] for key in own} for system, own in tasks.items()}


def _run(
    tasks: Mapping[System, Tasks],
    keep: Callable[[System, dict[str, Any]], None],
    label: str,
    progress: bool | None,
) -> None:
    """Pass `keep` each system's [result, warnings] by key. A system has one thread, so that it is
    solved once. Most of the time goes into SciPy and NumPy, which run outside Python's lock.
    """
    running, lock, is_stopped = threading.local(), threading.Lock(), threading.Event()
    done, total, show_warning = 0, sum(map(len, tasks.values())), warnings.showwarning

    def note_warning(message: Any, category: type[Warning], *place: Any) -> None:
        if hasattr(running, "warnings"):
            running.warnings.append([str(message), issubclass(category, CapWarning)])
        else:
            show_warning(message, category, *place)

    def run_system(system: System) -> None:
        nonlocal done
        results = {}
        for key, task in tasks[system].items():
            if is_stopped.is_set():
                return
            running.warnings = []
            # The round trip makes a fresh result equal to a stored one.
            results[key] = json.loads(json.dumps([task(), running.warnings]))
            with lock:
                done += 1
                move(done, total)
        keep(system, results)

    with warnings.catch_warnings(), progress_bar(label, progress) as move:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note_warning  # type: ignore[assignment]
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as threads:
            try:
                list(threads.map(run_system, tasks))
            finally:
                is_stopped.set()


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
