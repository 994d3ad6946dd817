"""The gaps behind the board: of the stored policies, the simple policies and the optimum."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..baselines import that_fit
from ..baselines.references import references_for
from ..mdp.performance import Performance
from ..mdp.scenarios import MIDDLE_CONTEXT, suite_of
from ..mdp.solver.optimum import model_of, solved, warn_if_unreliable
from ..mdp.systems import System
from ..mdp.tables import ProbabilityTable
from ..scoring import GapEstimate, Score, evaluate
from ..scoring.estimation import rescore
from ..scoring.recorded_runs import RecordedRun
from .cache import compute
from .entries import Entry, StoredPolicy

MIDDLE_OPTIMUM = "the optimum of the middle system"
_MIDDLE_REQUESTS = 160


class EntryFile(NamedTuple):
    """An entry, and where it came from: "official", "community" or "local"."""

    path: Path
    source: str
    entry: Entry


class ScoredRun(NamedTuple):
    """An entry with its recomputed gap. `interval` is None if that gap is exact."""

    path: Path
    source: str
    entry: Entry
    digest: str
    gap: float
    saturated: bool
    interval: tuple[float, float] | None

    @property
    def has_false_curve(self) -> bool:
        """Whether the entry's curve ends somewhere else than its policy does."""
        if not self.entry.curve:
            return False
        steps, claimed = max(reversed(self.entry.curve), key=lambda point: point[0])
        if self.interval:
            # The curve may hold another estimate, with an error of its own.
            return abs(claimed - self.gap) > 1e-4 + 2 * (self.interval[1] - self.interval[0])
        if self.entry.steps and steps < 0.99 * self.entry.steps:
            # Training went on, so the two may differ, but a curve that ends far better misleads.
            return claimed < self.gap / 2 - 1e-3
        # Room for a curve that was rounded.
        return abs(claimed - self.gap) > 1e-4 + 0.01 * self.gap


class BaselineGaps(NamedTuple):
    """What agents are compared with on one system.

    Attributes:
        width: How far apart the bounds on the optimum are.
        policies: The name, kind and gap of each policy, and whether it is in the paper.
    """

    width: float
    policies: list[tuple[str, str, float, bool | None]]


def load_entries(paths: list[Path], source: str, problems: list[str]) -> list[EntryFile]:
    """The entries in some files. The reason why a file holds none is added to `problems`."""
    found = []
    for path in paths:
        try:
            found.append(EntryFile(path, source, Entry.load(path)))
        except (ValueError, OSError) as error:
            problems.append(str(error))
    return found


def score_systems(
    files: Mapping[System, list[EntryFile]], problems: list[str], cache: bool, progress: bool | None
) -> dict[System, tuple[BaselineGaps, list[ScoredRun]]]:
    """Score each system's entries. The reason why one has no score is added to `problems`."""
    digests = {system: [digest_of(x.entry.policy) for x in own] for system, own in files.items()}
    tasks: dict[System, dict[str, Any]] = {}
    for system, own in files.items():
        tasks[system] = {"baselines": partial(_baseline_gaps, system)}
        for digest, file in zip(digests[system], own, strict=True):
            tasks[system][digest] = partial(_figures_or_error, file.entry.policy)

    scored = {}
    for system, results in compute("gaps", tasks, cache, progress).items():
        runs = []
        for digest, file in zip(digests[system], files[system], strict=True):
            if isinstance(results[digest], str):
                problems.append(f"{file.path} cannot be scored: {results[digest]}")
            else:
                gap, saturated, interval = results[digest]
                runs.append(ScoredRun(*file, digest, gap, saturated, interval and tuple(interval)))
        scored[system] = BaselineGaps(*results["baselines"]), runs
    return scored


def score_stored(policy: StoredPolicy) -> Score | GapEstimate:
    """The exact score of a stored table, or the estimate from a recorded run."""
    if policy.caps != model_of(policy.system).caps:
        raise ValueError("it was made for other caps than its system has")
    return rescore(policy) if isinstance(policy, RecordedRun) else evaluate(policy, policy.system)


def digest_of(policy: StoredPolicy) -> str:
    """Equal for equal policies of one system."""
    if isinstance(policy, RecordedRun):
        content = repr((policy.seed, policy.digest, policy.actions)).encode()
    else:
        table = policy.probabilities if isinstance(policy, ProbabilityTable) else policy.actions
        content = table.tobytes()
    return hashlib.sha256(f"{type(policy).__name__} {policy.caps}".encode() + content).hexdigest()


def _figures_or_error(policy: StoredPolicy) -> Any:
    try:
        score = score_stored(policy)
    except (ValueError, ArithmeticError) as error:
        return str(error)
    interval = score.gap_interval if isinstance(score, GapEstimate) else None
    return score.gap, bool(score.saturated), interval


def _baseline_gaps(system: System) -> BaselineGaps:
    best = solved(system)
    warn_if_unreliable(best.solution)
    policies: list[tuple[str, str, float, bool | None]] = [
        (name, "reference", exact.objective / best.least - 1, None)
        for name, exact in _references(system).items()
    ]
    policies += [
        (str(policy), "simple", exact.objective / best.least - 1, policy.is_in_paper_for(system))
        for policy, exact in that_fit(system).items()
    ]
    return BaselineGaps(best.width, policies)


def _references(system: System) -> dict[str, Performance]:
    if suite_of(system) != "contextual":
        return references_for(system)
    # A table gives up near its own cap, so it is solved well past this system's.
    middle = replace(MIDDLE_CONTEXT, max_requests=_MIDDLE_REQUESTS)
    return {MIDDLE_OPTIMUM: evaluate(solved(middle).solution.policy, system)}
