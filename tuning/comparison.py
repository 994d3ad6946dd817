"""Every policy on one trace, beside the Markov model's predictions. The scores are simulated.

Work is budgeted in events and in states, so the rows are the same on every machine.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from ..baselines import FixedPool, KubernetesHPA, OffWhenIdle
from ..baselines.autoscalers import Autoscaler
from ..baselines.base import MOST_TERMS
from ..baselines.catalogue import AUTOSCALERS, BASELINES
from ..logs import Trace
from ..mdp.performance import Performance
from ..mdp.policy_interfaces import Cluster
from ..mdp.solver.caps import first_caps, without_generous_limit
from ..mdp.solver.optimum import solve
from ..mdp.systems import SingleSite, describe
from ..mdp.tables import PolicyTable
from ..scoring import evaluate
from ..simulator import Replay
from ..simulator.replaying import detailed_replay
from .candidates import assumes_one_request
from .objectives import MEETS, Rank
from .search import best_pool_size
from .splits import ReplaySettings

FITTED = "fitted optimum"
# For each of the model's policies. They consult Python as they run, at up to 2 µs an event.
_MOST_EVENTS = 50_000_000
# A million states take some 20 s. A log of several million requests gets that many times more.
_MOST_STATES, _STATES_TO_AIM_FOR = 1_000_000, 600_000


class ComparisonRow(NamedTuple):
    """One policy's run, and what the Markov model predicted for it, where it can."""

    name: str
    result: Replay
    predicted: Performance | None


def compare_policies(
    trace: Trace,
    system: SingleSite,
    extra: Mapping[str, Any],
    settings: ReplaySettings,
    on_progress: Callable[[int, int], None],
) -> tuple[list[ComparisonRow], list[str]]:
    """Replay the autoscalers, `extra` ones, the simple policies and the optimum for `system`.

    Returns the rows from the lowest objective up, and remarks on what is missing or misleading.
    """
    cluster = settings.cluster
    load = system.arrival_rate / system.service_rate / cluster.concurrency

    def run(policy: Any, is_warm: bool = cluster.warm_start) -> Replay:
        draws = settings.seed, settings.service, settings.setup
        return detailed_replay(policy, trace, system, *draws, replace(cluster, warm_start=is_warm))[
            0
        ]

    def best_pool(is_warm: bool) -> tuple[FixedPool, Replay]:
        """With hindsight. As an HPA, a pool never has to ask Python about a long queue."""
        pool = cache(lambda n: run(KubernetesHPA(1, 1e9, min_replicas=n, max_replicas=n), is_warm))
        most = cluster.max_servers or MOST_TERMS
        size = best_pool_size(lambda n: Rank(MEETS, 0, pool(n).objective), load, most)
        return FixedPool(size), pool(size)

    on_progress(0, 1)
    modelled, predicted, last_notes = _from_the_model(system, extra, cluster, len(trace))
    policies: dict[str, Any] = {kind.__name__: kind() for kind in AUTOSCALERS}
    policies |= extra
    pool, pooled = best_pool(cluster.warm_start)
    if str(pool) not in modelled:
        policies[sized := f"{pool}, sized on the log"] = pool
        if cluster.concurrency == 1:
            predicted[sized] = pool.performance(system)
    policies |= modelled

    rows, warm, notes = [], {}, []
    for done, (name, policy) in enumerate(policies.items()):
        on_progress(done, len(policies))
        is_autoscaler = isinstance(policy, Autoscaler)
        if cluster.concurrency > 1 and assumes_one_request(policy):
            notes.append(f"{name} is left out: it assumes one request per server.")
            continue
        if is_autoscaler and load >= (policy.max_replicas or math.inf):
            notes.append(
                f"{name} is overloaded: it stops at {policy.max_replicas:,} replicas, and the log "
                f"keeps {load:,.1f} busy on average."
            )
        if isinstance(policy, PolicyTable) and policy.system != system:
            notes.append(f"{name} was made for another system ({describe(policy.system)}).")
        try:
            result = pooled if policy == pool else run(policy)
            rows.append(ComparisonRow(name, result, predicted.get(name)))
            if is_autoscaler and not cluster.warm_start:
                warm[name] = run(policy, is_warm=True)
        except ValueError as error:
            if name in extra and not is_autoscaler:
                raise
            notes.append(f"{name} is left out: {error}.")
    if not cluster.warm_start:
        pool, pooled = best_pool(is_warm=True)
        warm[str(pool)] = pooled
    on_progress(1, 1)
    rows.sort(key=lambda row: row.result.objective)
    return rows, [*_on_cold_start(rows, warm), *notes, *last_notes]


def _from_the_model(
    system: SingleSite, extra: Mapping[str, Any], cluster: Cluster, requests: int
) -> tuple[dict[str, Any], dict[str, Performance], list[str]]:
    """The simple policies and the optimum; predictions for them and for `extra`; and remarks."""
    policies: dict[str, Any] = {}
    predicted: dict[str, Performance] = {}
    left_out = f"The simple policies, the {FITTED} and the predictions are left out"
    if cluster.concurrency > 1:
        return policies, predicted, [f"{left_out}: they assume one request per server."]
    # A request arrives and departs, and may bring a setup.
    if 3 * requests > _MOST_EVENTS:
        return policies, predicted, [f"{left_out}: each would take over {_MOST_EVENTS:,} events."]

    most_states = _MOST_STATES * max(1, requests / 1e6)
    for kind in BASELINES:
        with suppress(ValueError, ArithmeticError):
            policy = kind.best(system)
            if kind not in AUTOSCALERS:
                policies[str(policy)] = policy
            takes_a_chain = kind is OffWhenIdle and (system.max_servers or 0) > 1
            if not takes_a_chain or _states_to_score(system) <= most_states:
                predicted[str(policy)] = policy.performance(system)

    fitted = whole = without_generous_limit(system)
    while (caps := first_caps(fitted)).n_states > _STATES_TO_AIM_FOR and caps.setups[0] > 1:
        fitted = replace(fitted, max_setups=caps.setups[0] // 2)
    # Where a setup lasts over ten services, the solver grows its caps and starts again.
    if caps.n_states * (5 if system.setup_time * system.service_rate > 10 else 1) > most_states:
        return policies, predicted, [f"The {FITTED} is left out: its model has too many states."]
    try:
        predicted[FITTED] = best = solve(fitted)
    except (ValueError, ArithmeticError) as error:
        return policies, predicted, [f"There is no {FITTED}: {error}."]
    # Beyond its table the policy may use all the setups that the real system allows.
    policies[FITTED] = PolicyTable(system, best.caps, best.policy.actions)
    if fitted != whole:
        note = f"To be solved quickly, the {FITTED} assumes max_setups={fitted.max_setups}."
        return policies, predicted, [note]
    for name, policy in extra.items() if _states_to_score(whole) <= most_states else ():
        # Not every policy that can be played has an exact score.
        with suppress(ValueError):
            if not (score := evaluate(policy, whole)).saturated:
                predicted[name] = score
    return policies, predicted, []


def _states_to_score(system: SingleSite) -> float:
    """About the size of a rule's Markov chain, whose queue grows while it waits for a setup."""
    caps = first_caps(system)
    queue = 20 * system.arrival_rate * system.setup_time / caps.setups[0]
    return caps.n_states * (1 + queue / caps.requests)


def _on_cold_start(runs: list[ComparisonRow], warm: Mapping[str, Replay]) -> list[str]:
    """Remarks on the whole comparison, or else on single rows, that a warm start would change."""
    if not warm:
        return []
    best = runs[0].result
    name, result = min(warm.items(), key=lambda row: row[1].objective)
    if result.objective < best.objective and _is_much_better(result, best):
        return [
            f"The cold start dominates these scores. With --warm-start, {name} has an objective of "
            f"{result.objective:.4g} and a p99 of {result.p99:.3g} s, where the best here has "
            f"{best.objective:.4g} and {best.p99:.3g} s."
        ]
    return [
        f"The cold start dominates the score of {name}. With --warm-start, it has an objective of "
        f"{warm[name].objective:.4g} and a p99 of {warm[name].p99:.3g} s."
        for name, cold, _ in runs
        if name in warm and _is_much_better(warm[name], cold)
    ]


def _is_much_better(warm: Replay, cold: Replay) -> bool:
    return warm.objective < 0.95 * cold.objective or warm.p99 < 0.75 * cold.p99
