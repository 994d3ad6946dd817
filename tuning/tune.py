"""`tune`: autoscaler settings, chosen on the earlier part of a trace and judged on the rest."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.event_simulator import check_timers
from ..engine.workloads import Distribution, warn_if_unspread
from ..logs import Trace
from ..mdp.checks import count, positive
from ..mdp.policy_interfaces import Cluster
from ..mdp.progress import progress_bar
from ..simulator import Replay
from .candidates import Candidate, default_candidates, recommend, stress_reference, user_candidates
from .evaluation import Evaluator, OnProgress, Runs
from .explanations import explain, held_out_rank, setback
from .manifest_reading import CUSTOM_METRICS
from .manifest_writing import MOST_KNATIVE_CONCURRENCY
from .objectives import BARELY_MEETS, FAILS_UNDER_STRESS, Goal, changes
from .results import Tuning, TuningRow
from .search_space import SearchSpace, search_spaces
from .splits import ReplaySettings, TraceSplit, split_trace
from .stress import stresses_for
from .summary import summarise


def tune(
    trace: Trace,
    *,
    setup_time: float,
    service_time: float | None = None,
    p99: float | None = None,
    autoscalers: str | Iterable[str] | None = None,
    policies: Mapping[str, Any] | Iterable[Any] = (),
    delay_weight: float | None = None,
    concurrency: int = 1,
    max_servers: int | None = None,
    max_setups: int | None = None,
    warm_start: bool = True,
    drain: bool = True,
    metric_lag: float = 0.0,
    service: Distribution = "exponential",
    setup: Distribution = "deterministic",
    holdout: float = 0.5,
    trials: int | None = None,
    seed: int = 0,
    progress: bool | OnProgress = True,
    stress: bool = True,
    metric: str | None = None,
) -> Tuning:
    """Find settings for the Kubernetes HPA, KEDA or Knative that suit the requests of a trace.

    The trace is cut in two. The search and the choice of a recommendation use only the earlier
    part. The later part is held out, and is used to report how each policy does on traffic that the
    search never saw. All figures are simulated, with one queue in front of all the pods. All times
    are in seconds.

    Args:
        trace: The requests, from `read_trace` or `Trace`.
        setup_time: The mean time from asking for a pod until it takes requests.
        service_time: The mean time to serve one request, over the earlier part. By default it is
            the mean of the logged durations, which needs a trace that was read with
            `service_column="duration"`.
        p99: A target for the 99th percentile of the response time. If it is given, the search finds
            the least server time that meets it. Otherwise the search minimises the objective.
        autoscalers: One or more of `"hpa"`, `"keda"` and `"knative"`. The default is all three. To
            choose the metric as well, use `"hpa-cpu"`, `"hpa-requests"`, `"hpa-rps"`,
            `"hpa-waiting"`, `"keda-rps"`, `"keda-waiting"` or `"knative-rps"`.
        policies: Your current settings, to compare with. Each is a policy or the path of a YAML
            manifest. Pass one, a list, or a mapping from names to them.
        delay_weight: ω, the weight of response time in the objective. The default is
            1 / `service_time`, at which a second of a request's time costs as much as a second of a
            server's time. Note that `SingleSite` defaults to 1 instead.
        concurrency: The number of requests that one pod serves at once, each at full speed.
        max_servers: The most pods that may be ready or starting at once. None means no limit.
        max_setups: The most pods that may be starting at once. None means no limit.
        warm_start: If true, each run begins with as many ready pods as the policy wants for the
            load of the first minutes. Otherwise it begins with none.
        drain: If true, a released pod finishes its requests, and is paid for until then. Otherwise
            those requests go back to the queue.
        metric_lag: The age of the metrics that an autoscaler reads.
        service: The distribution of the service times, in any form that `simulate` accepts. It is
            not used if the trace has `sizes`.
        setup: The distribution of the setup times, in the same forms.
        holdout: The share of the trace's duration, at its end, that is held out. It may be from
            0.05 to 0.95.
        trials: The number of settings to try for each autoscaler, at least 10. The default is from
            100 to 400, with fewer for a larger trace, and up to 700 with `stress=False`.
        seed: The seed for the search and for the simulated service and setup times.
        progress: Whether to show a progress bar, or a function to call with (done, total, remark).
        stress: If true, the settings must also do well with 60 s of metric lag, with a setup 1.5
            times as long, and with service 1.1 times as slow.
        metric: What the custom metric in a manifest of yours counts, if its name does not say. It
            is `"requests"` (those in flight), `"waiting"` (those queued) or `"rps"` (their rate).

    Returns:
        A `Tuning`. Its `summary` says what to apply, and its `manifest()` gives the YAML.

    Raises:
        TypeError: `trace` is not a `Trace`.
        ValueError: An argument or a manifest is invalid, the trace is too short to cut in two, or
            `max_servers` cannot carry the load of the earlier part.
        OSError: A manifest cannot be read.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> tuning.recommended.name
        'KEDA, tuned'
        >>> tuning.recommended.policy.min_replicas
        4
    """
    cluster = Cluster(concurrency, warm_start, drain, metric_lag, max_servers)
    settings = ReplaySettings(
        service_time, setup_time, delay_weight, max_setups, cluster, service, setup, seed
    )
    earlier, later = split_trace(trace, settings, holdout)
    warn_if_unspread(trace)
    bar = progress_bar("Tuning", None if progress else False)
    with nullcontext(progress) if callable(progress) else bar as on_progress:
        return tune_splits(
            earlier, later, p99, autoscalers, policies, trials, stress, metric, on_progress
        )


def tune_splits(
    earlier: TraceSplit,
    later: TraceSplit,
    p99: float | None,
    autoscalers: str | Iterable[str] | None,
    policies: Mapping[str, Any] | Iterable[Any],
    trials: int | None,
    stress: bool,
    metric: str | None,
    on_progress: OnProgress,
) -> Tuning:
    """`tune`, on a trace that has been split."""
    cluster = later.setting.cluster
    if p99 is not None:
        p99 = positive("p99", p99)
    if trials is not None:
        count("trials", trials, least=10, most=100_000)
    if not isinstance(stress, bool | np.bool_):
        raise ValueError(f"stress must be True or False, not {stress!r:.60}")
    if metric not in (None, *CUSTOM_METRICS):
        raise ValueError(f"metric must be one of {', '.join(CUSTOM_METRICS)}, not {metric!r:.60}")
    names = autoscalers if autoscalers is None or isinstance(autoscalers, str) else [*autoscalers]
    # An HPA has to name a maximum. Without a limit it gets one that is far out of reach.
    replica_limit = cluster.max_servers or max(100, 10 * earlier.peak)
    yours, remarks = user_candidates(policies, search_spaces(names), replica_limit, earlier, metric)
    spaces = search_spaces(
        names, cluster.concurrency / earlier.mean_work, [x.policy for x in yours]
    )
    spaces, left_out = _runnable_spaces(spaces, later)
    untuned = [*yours, *default_candidates(spaces, replica_limit, cluster.max_servers)]

    stresses = stresses_for(cluster.metric_lag) if stress else ()
    rows_to_come = len(untuned) + len(spaces) + 1
    evaluator = Evaluator((earlier, later), stresses, spaces, rows_to_come, trials, on_progress)
    candidates, seen, chosen, bar = _choose(evaluator, earlier, untuned, p99, replica_limit)

    # Only now is the later part replayed.
    unseen = {x.name: evaluator.runs(later, x.policy) for x in candidates}
    rivals = yours or [x for x in candidates if x.kind == "default"]
    reference = min(rivals, key=lambda x: held_out_rank(unseen[x.name][0].result, p99)).name
    if evaluator.chooses_fluid:
        first = sorted(candidates, key=lambda x: (x is not chosen, x.name != reference))
        evaluator.confirm_later([(x.policy, unseen[x.name]) for x in first])
    on_progress(1000, 1000, "")

    def by_stress(runs: Runs) -> dict[str, Replay] | None:
        return {x.name: run.result for x, run in zip(stresses, runs[1:], strict=True)} or None

    rows = [
        TuningRow(
            *(x.name, x.kind, x.yours, x is chosen, x.policy),
            *(seen[x.name][0].result, unseen[x.name][0].result),
            changes(unseen[x.name][0], unseen[reference][0]),
            stress=by_stress(unseen[x.name]),
            earlier_stress=by_stress(seen[x.name]),
        )
        for x in candidates
    ]
    tried = {title: np.array(points) for title, points in evaluator.tried.items()}
    tuning = Tuning(rows, [], reference, later.floor, p99, tried, (earlier, later))
    tuning = replace(tuning, stresses=stresses, stress_reference=bar)
    tuning = replace(tuning, setback=setback(tuning))
    notes = explain(
        tuning, {name: runs[0] for name, runs in unseen.items()}, evaluator.searches_fluid
    )
    return replace(
        tuning, notes=[*notes, *left_out, *remarks], summary=summarise(tuning), metric=metric
    )


def _choose(
    evaluator: Evaluator,
    earlier: TraceSplit,
    untuned: list[Candidate],
    p99: float | None,
    replica_limit: int,
) -> tuple[list[Candidate], dict[str, Runs], Candidate | None, str]:
    """The candidates from the best down, their replays, the choice, and the stress reference."""
    # A policy that cannot run fails here, and not after the search.
    seen = {x.name: evaluator.runs(earlier, x.policy) for x in untuned}
    bar = stress_reference(untuned, seen, Goal(earlier, p99))
    goal = search_goal = Goal(earlier, p99, evaluator.conditions, seen[bar])
    if evaluator.searches_fluid:
        policy = next(x.policy for x in untuned if x.name == bar)
        search_goal = Goal(earlier, p99, evaluator.conditions, evaluator.search_runs(policy))

    candidates = {x.name: x for x in untuned}
    for found in evaluator.search(search_goal, replica_limit):
        if evaluator.searches_fluid and not evaluator.chooses_fluid:
            candidates[found.name], seen[found.name] = evaluator.confirm(found, goal)
        else:
            candidates[found.name], seen[found.name] = found, evaluator.runs(earlier, found.policy)
    chosen = recommend([*candidates.values()], seen, goal)
    confirmed = set()
    while evaluator.chooses_fluid and chosen and chosen.name not in confirmed:
        confirmed.add(name := chosen.name)
        promised = max(goal.rank(seen[name]).status, BARELY_MEETS)
        if name == bar:
            # It cannot fail against its own estimates.
            promised = FAILS_UNDER_STRESS
        chosen, seen[name] = evaluator.confirm(chosen, goal)
        candidates[name] = chosen
        if goal.rank(seen[name]).status > promised:
            chosen = recommend([*candidates.values()], seen, goal)
    return sorted(candidates.values(), key=lambda x: goal.rank(seen[x.name])), seen, chosen, bar


def _runnable_spaces(
    spaces: Mapping[str, SearchSpace], later: TraceSplit
) -> tuple[dict[str, SearchSpace], list[str]]:
    kept, notes = {}, []
    for key, space in spaces.items():
        try:
            # A hundred replays of more ticks than this would take many minutes.
            check_timers((later.start + later.trace.duration) / space.tick, 40_000_000)
            if (
                key.startswith("knative")
                and later.setting.cluster.concurrency > MOST_KNATIVE_CONCURRENCY
            ):
                raise ValueError(f"a pod may take at most {MOST_KNATIVE_CONCURRENCY:,} requests")
            kept[key] = space
        except ValueError as error:
            notes.append(f"{space.title} is left out: {error}.")
    if not kept:
        raise ValueError(f"no autoscaler can be tuned. {' '.join(notes)}")
    return kept, notes
