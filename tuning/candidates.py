"""The candidate policies of a tuning, and the choice among them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..baselines import AlwaysOn, FixedPool, Knative
from ..baselines.autoscalers import Autoscaler
from ..baselines.base import Baseline
from ..mdp.policy_interfaces import Policy
from ..mdp.tables import PolicyTable, ProbabilityTable
from .manifest_reading import read_if_manifest
from .manifest_writing import manifest_of
from .objectives import FAILS_UNDER_STRESS, LARGE, Goal, changes
from .search import TIE_FOR_SAFETY
from .search_space import SearchSpace
from .splits import SplitReplay, TraceSplit

# Costs this close are a tie. Under a target and stress, safety is worth more than that.
_TIE = 0.005
_SAME_RISK = 0.05


class Candidate(NamedTuple):
    """A named policy. Only one that a manifest can hold may be recommended."""

    name: str
    kind: str
    policy: Any
    yours: bool = False
    is_deployable: bool = True


def default_candidates(
    spaces: Mapping[str, SearchSpace], replica_limit: int, limit: int | None
) -> list[Candidate]:
    """Each autoscaler as it comes. The HPA's default metric is the CPU."""
    kinds = {type(x.default): x.default for x in reversed([*spaces.values()])}
    chosen = dict.fromkeys(kinds[type(x.default)] for x in spaces.values())
    return [Candidate(str(x), "default", _capped(x, replica_limit, limit)) for x in chosen]


def user_candidates(
    policies: Mapping[str, Any] | Iterable[Any],
    spaces: Mapping[str, SearchSpace],
    replica_limit: int,
    earlier: TraceSplit,
    metric: str | None,
) -> tuple[list[Candidate], list[str]]:
    """The user's policies, and remarks on them."""
    if isinstance(policies, str | os.PathLike) or not isinstance(policies, Iterable):
        policies = [policies]
    if not isinstance(policies, Mapping):
        policies = marked_as_yours((_name_of(x), x) for x in policies)
    cluster = earlier.setting.cluster
    candidates: list[Candidate] = []
    notes: list[str] = []
    for label, given in policies.items():
        name = str(label) if "(yours" in str(label) else f"{label} (yours)"
        policy = read_if_manifest(given, cluster.concurrency, metric, notes.append)
        kind = "default"
        if cluster.concurrency > 1 and assumes_one_request(policy):
            notes.append(f"{name} is left out: it assumes one request per server.")
            continue
        if isinstance(policy, FixedPool):
            policy, kind = next(iter(spaces.values())).pinned(policy.servers), "fixed"
        if isinstance(policy, Autoscaler):
            policy = _capped(policy, replica_limit, cluster.max_servers)
        elif not earlier.is_held:
            notes.append(f"{name} is left out: with so many requests, only autoscalers are run.")
            continue
        try:
            manifest_of(policy, "yours", cluster.concurrency)
            candidates.append(Candidate(name, kind, policy, yours=True))
        except ValueError as error:
            notes.append(f"{name} is shown, but cannot be recommended: {error}.")
            candidates.append(Candidate(name, kind, policy, yours=True, is_deployable=False))
    return candidates, notes


def marked_as_yours(named: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The user's policies, by names that say so and that differ from one another."""
    pairs = list(named)
    mark = "{} (yours, {})" if len(pairs) > 1 else "{} (yours)"
    return {mark.format(name, i): policy for i, (name, policy) in enumerate(pairs, 1)}


def stress_reference(
    untuned: Sequence[Candidate], runs: Mapping[str, Sequence[SplitReplay]], goal: Goal
) -> str:
    """The best of yours or the best default, whichever does better under stress.

    So settings of yours that collapse under a stress do not excuse others that do.
    """

    def under_stress(name: str) -> tuple[float, float]:
        results = [run.result for run in runs[name]]
        if goal.p99 is None:
            return 0, sum(x.objective for x in results)
        return max(goal.p99, *(x.p99 for x in results)), results[0].server_time

    groups = (
        [x.name for x in untuned if x.yours == yours and x.is_deployable] for yours in (True, False)
    )
    best = [min(names, key=lambda x: goal.rank(runs[x][:1])) for names in groups if names]
    return min(best, key=under_stress)


def recommend(
    candidates: Sequence[Candidate], runs: Mapping[str, Sequence[SplitReplay]], goal: Goal
) -> Candidate | None:
    """The best on the earlier part, unless it does not clearly beat what needs no tuning.

    In a near tie the safest under stress wins, and then the first of `candidates`.
    """
    candidates = [x for x in candidates if x.is_deployable]
    scores = {x.name: goal.rank(runs[x.name]) for x in candidates}
    ranked = sorted(candidates, key=lambda x: scores[x.name])
    status, shortfall, cost = scores[ranked[0].name]
    if status >= FAILS_UNDER_STRESS and goal.p99 is not None:
        return None
    is_stressed = len(runs[ranked[0].name]) > 1
    tie = TIE_FOR_SAFETY if is_stressed and goal.p99 is not None else _TIE
    tied = [x for x in candidates if scores[x.name] <= (status, shortfall, cost * (1 + tie))]
    if is_stressed:
        # A fixed pool looks safe on the traffic that it was sized for, and only there.
        near = [
            x for x in ranked if scores[x.name] <= (status, shortfall, cost * (1 + TIE_FOR_SAFETY))
        ]
        scaling = [x for x in near if x.kind != "fixed"]
        tied = [x for x in tied if x in scaling] or scaling[:1] or tied
        least = min(goal.risk(runs[x.name]) for x in tied)
        tied = [x for x in tied if goal.risk(runs[x.name]) <= least * (1 + _SAME_RISK)]
    best = tied[0]

    def beats(one: Candidate, other: Candidate) -> bool:
        if scores[one.name].status != scores[other.name].status:
            return scores[one.name].status < scores[other.name].status
        found = changes(runs[one.name][0], runs[other.name][0])
        change = found.objective if goal.p99 is None else found.server_time
        return change.is_clear_fall or (change.high is None and change.value < -LARGE)

    yours = next((x for x in ranked if x.yours), None)
    default = next(x for x in ranked if x.kind == "default" and not x.yours)
    if yours and not beats(best, yours):
        return yours
    # A default takes the place of your settings on the same terms as any other change.
    if not beats(best, default) and (not yours or beats(default, yours)):
        return default
    return best


def assumes_one_request(policy: Any) -> bool:
    """Whether the policy comes from the decision model, where a server takes one at a time."""
    is_modelled = isinstance(policy, Baseline | PolicyTable | ProbabilityTable)
    return is_modelled and not isinstance(policy, Autoscaler | FixedPool | AlwaysOn)


def _capped(policy: Any, replica_limit: int, limit: int | None) -> Autoscaler:
    """The policy with the maximum that its manifest must name for the simulation to hold."""
    most = policy.max_replicas
    if most is None and not (limit or isinstance(policy, Knative)):
        most = max(replica_limit, policy.min_replicas)
    if limit:
        most = min(most or limit, limit)
    least = min(policy.min_replicas, most or policy.min_replicas)
    return replace(policy, min_replicas=least, max_replicas=most)


def _name_of(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return os.path.basename(policy)
    return str(policy) if isinstance(policy, Policy) else type(policy).__name__
