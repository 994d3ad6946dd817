"""Where entries are kept, and `submit`, which adds the user's own."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..mdp.checks import count, plain_number, warn
from ..mdp.files import PathLike
from ..mdp.scenarios import scenario_named, scenario_of
from ..mdp.systems import as_system
from ..scoring.adapters.sb3 import is_trained_model
from ..scoring.environment.comparison import action_repeat_in
from ..scoring.environment.vector_containers import is_closed, total_ticks_in
from ..scoring.environment.wrapper_stack import is_env, layers_of
from ..scoring.errors import NoExactScore
from ..scoring.estimation import record
from ..scoring.libraries import is_instance
from ..scoring.reading import Reading
from ..scoring.recorded_runs import RecordedRun
from ..scoring.suites import drawing_envs_in, is_env_maker, on_each_system
from ..scoring.tabulation import plain_policy, to_table
from .entries import Entry, StoredPolicy, check_name, entry_to_document, library_versions

# A library rounds its steps up to a whole rollout.
STEPS_SLACK = 1.1

OFFICIAL = Path(__file__).parent / "official"
COMMUNITY = Path(__file__).parent / "community"


def user_folder(folder: PathLike | None) -> Path:
    """`folder`, or else $SERVERALLOC_ENTRIES, or else ./serveralloc-entries."""
    path = Path(folder or os.environ.get("SERVERALLOC_ENTRIES") or "serveralloc-entries")
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file, and entries are kept in a folder")
    return path


def entry_paths(folder: Path) -> list[Path]:
    """The files in a folder, without hidden ones such as an unfinished write."""
    found = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in found if path.is_file() and not path.name.startswith("."))


def shared_paths(folder: Path) -> list[Path]:
    """The files in a folder and in its subfolders, without the Markdown that describes them."""
    below = sorted(x for x in folder.glob("[!.]*") if x.is_dir() and not x.is_symlink())
    own = [path for path in entry_paths(folder) if path.suffix != ".md"]
    return own + [path for each in below for path in shared_paths(each)]


def entry_at(path: Path) -> Entry | None:
    """The entry in a file, or None if the file is missing or damaged."""
    try:
        return Entry.load(path)
    except (OSError, ValueError):
        return None


def entry_path(
    folder: Path, name: str, scenario: str | None, seed: int | None, identity: Any
) -> Path:
    """A safe file name. Entries share one only if their `identity`, plain data, is equal."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
    slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "agent"
    run = slug if seed is None else f"{slug}_seed{seed}"
    return folder / f"{scenario or 'custom'}_{run}_{digest}.json.gz"


def submit(
    policy: Any,
    system: Any,
    name: str,
    *,
    seed: int | None = None,
    steps: int | None = None,
    seconds: float | None = None,
    settings: Mapping[str, Any] | None = None,
    curve: Iterable[tuple[int, float]] | Mapping[str, Iterable[tuple[int, float]]] = (),
    uses_model: bool = False,
    folder: PathLike | None = None,
    deterministic: bool = True,
    as_run: bool = False,
    masked: bool | None = None,
    batched: bool | None = None,
    scores: str | None = None,
) -> Path | list[Path]:
    """Store a policy as an entry of your leaderboard. No earlier entry is ever replaced.

    Runs with the same name and settings, and about the same number of steps, share a row.

    Args:
        policy: Anything that `evaluate` or `estimate_gap` takes.
        system: A scenario's name, a system, or an environment with the wrappers that the policy
            needs. To enter all twelve systems of the contextual suite, pass a contextual
            environment that draws its systems, a function that makes an environment for a system,
            or "contextual".
        name: The agent's name on the board.
        seed: The training seed. It also seeds a recorded run.
        steps: The ticks of training, as an environment's `total_ticks` counts them. They decide the
            budget in which the entry is ranked.
        seconds: The training time.
        settings: The agent's hyperparameters, as text, numbers, and lists or dicts of those.
        curve: The learning curve, as (ticks, gap) pairs. For the contextual suite, pass a dict of
            curves by scenario.
        uses_model: Whether the agent knew the model's structure. The board marks such agents.
        folder: Where to store the entry. By default it is `$SERVERALLOC_ENTRIES`, or else
            `./serveralloc-entries`.
        deterministic: False stores the policy's probabilities, so that it is scored as it samples.
        as_run: Whether to store a recorded run, whose gap the board estimates. A policy that has no
            exact score is stored as a run in any case, with a warning.
        masked: Whether the policy's scores are masked, as for `evaluate`.
        batched: Whether the policy takes a batch of observations, as for `evaluate`.
        scores: What the policy's output means, as for `evaluate`.

    Returns:
        The path of the new file, or for the contextual suite a list of twelve paths.

    Raises:
        ValueError: If an argument is out of range, or the policy does not fit the system.

    Examples:
        >>> import serveralloc as sa
        >>> path = sa.leaderboard.submit(sa.baselines.OffWhenIdle(), "dual", "my rule")
        >>> [run["name"] for run in sa.leaderboard.build("dual", official=False).runs]
        ['my rule']
    """
    check_name(name)
    run_seed, policy = count("seed", seed or 0, least=0, most=2**64), plain_policy(policy)
    reading = Reading(deterministic, masked, batched, scores)

    def stored_form(source: Any, reading: Reading) -> StoredPolicy:
        return _stored_form(policy, source, run_seed, reading, as_run)

    if is_suite := _enters_suite(system):
        source = None if isinstance(system, str) else system
        tables = [*on_each_system(stored_form, policy, source, "contextual", reading).values()]
        settings = {**(settings or {}), **_training_contexts(policy, source)}
    else:
        source = scenario_named(system) if isinstance(system, str) else system
        tables = [stored_form(source, reading)]
    curves = _curves_for(tables, curve)
    if steps == 0 and (is_instance(policy, "torch.nn.Module") or is_trained_model(policy)):
        warn(
            "steps is 0 for a network, which ranks it in the smallest budget. If it was trained in "
            "copies of this environment, pass the sum of their total_ticks"
        )
    run, versions = (seed, _whole(steps), seconds, settings or {}), library_versions()
    entries = [
        Entry(name, scenario_of(table.system), table, *run, points, uses_model, versions)
        for table, points in zip(tables, curves, strict=True)
    ]
    _warn_if_steps_are_too_few(entries[0], policy, source)
    paths = [store_entry(entry, user_folder(folder)) for entry in entries]
    return paths if is_suite else paths[0]


def _enters_suite(system: Any) -> bool:
    if isinstance(system, str):
        return system == "contextual"
    return is_env_maker(system) or bool(drawing_envs_in(system))


def _training_contexts(policy: Any, source: Any) -> dict[str, Any]:
    """The arguments of a contextual environment that a reader of the board has to know of."""
    own = getattr(policy, "env", None) if is_trained_model(policy) else None
    found: dict[str, Any] = {}
    for env in [*drawing_envs_in(source), *drawing_envs_in(own)]:
        found |= env._distribution.arguments()
        found |= {} if env.context_visible else {"context_visible": False}
    if other := found.keys() & {"ranges", "contexts"}:
        warn(
            f"the environment was made with {min(other)}=, so the entries are marked as trained on "
            "other ranges. The board's inside and outside refer to the default ranges"
        )
    return found


def _curves_for(tables: list[StoredPolicy], curve: Any) -> list[tuple[tuple[int, float], ...]]:
    scenarios = [scenario_of(table.system) for table in tables]
    if isinstance(curve, Mapping):
        if unknown := [name for name in curve if name not in scenarios]:
            raise ValueError(f"curve has {unknown[0]!r:.60}, which is no scenario of this entry")
        return [_points(curve.get(name, ())) for name in scenarios]
    if (points := _points(curve)) and len(tables) > 1:
        warn(
            "one curve cannot describe twelve systems, so it is left out; pass a dict of curves "
            "by scenario, such as the `curves` of an ExactGapCallback"
        )
        points = ()
    return [points] * len(tables)


def _points(curve: Any) -> tuple[tuple[int, float], ...]:
    return tuple((_whole(steps), gap) for steps, gap in curve)


def _stored_form(
    policy: Any, source: Any, seed: int, reading: Reading, as_run: bool
) -> StoredPolicy:
    if isinstance(policy, RecordedRun):
        if policy.system != as_system(source):
            raise ValueError("a recorded run belongs to the system that it was played on")
        return policy
    if not as_run:
        try:
            return to_table(policy, source, reading)
        except NoExactScore as error:
            warn(
                f"{error.cause}, so a run of it is stored, and the board shows an estimate; pass "
                f"as_run=True to ask for that. {error.advice}".rstrip(". ")
            )
    return record(policy, source, seed, replace(reading))


def _warn_if_steps_are_too_few(entry: Entry, policy: Any, source: Any) -> None:
    """Too few steps would rank an entry in a smaller budget than it used."""
    steps, decisions = entry.steps, getattr(policy, "num_timesteps", 0)
    if not steps:
        return
    own = getattr(policy, "env", None) if is_trained_model(policy) else None
    env = own if is_env(own) and not is_closed(layers_of(own)[-1]) else source
    ticks = (total_ticks_in(env) or 0) if is_env(env) else 0
    last = max((point[0] for point in entry.curve), default=0)
    if max(decisions, last) > STEPS_SLACK * steps:
        cause = f"the model or its curve has {max(decisions, last):,}"
    elif (ticks > STEPS_SLACK * steps or steps == decisions) and action_repeat_in(env) > 1:
        cause = "this environment holds each action for several ticks"
        cause += f", and has taken {ticks:,}" if ticks > steps else ""
    else:
        return
    warn(
        f"steps is {steps:,}, but {cause}. The board counts ticks, so pass the sum of total_ticks "
        "over all the environments that the policy was trained in"
    )


def _whole(number: Any) -> Any:
    """1e5 as an int, and anything that is no whole float as it is."""
    number = plain_number(number)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def store_entry(entry: Entry, folder: Path) -> Path:
    """Write an entry under a name that only an equal entry has."""
    path = entry_path(folder, entry.name, entry.scenario, entry.seed, entry_to_document(entry))
    entry.save(path)
    return path
