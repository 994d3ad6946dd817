"""What a tuning comes to, in sentences."""

import math
from collections.abc import Mapping, Sequence

from ..simulator import Replay
from .objectives import LARGE, Change, changes, stress_excess
from .results import Tuning, TuningRow
from .splits import FEWEST_BLOCKS, SplitReplay, TraceSplit
from .stress import Stress

_DAY = 86_400


def explain(tuning: Tuning, unseen: Mapping[str, SplitReplay], searched_fluid: bool) -> list[str]:
    """The recommendation, any failure on the held-out part, and the reasons to doubt it."""
    rows, chosen, p99, failure = tuning.rows, tuning.recommended, tuning.p99, tuning.setback
    earlier, later = tuning.parts
    caveats = [*_on_estimates(rows, searched_fluid), *_caveats(earlier, later, p99)]
    if chosen is None:
        return [out_of_reach(tuning), *caveats]

    pool = next(row for row in rows if row.kind == "fixed" and not row.yours)
    notes = [f"Recommended, from the earlier part of the log alone: {chosen.name}."]
    if failure:
        notes[0] += f" Do not apply it on this evidence: held out, it {failure}."
    if chosen.yours or chosen.kind == "default":
        notes.append("Nothing clearly wins: on the earlier part, no tuning was clearly better.")
    elif chosen.kind == "fixed":
        notes.append(
            "Tuning found nothing better than a fixed pool. Unlike the tuned rows, it cannot "
            "follow a load that grows."
        )
    elif _is_about_as_good(pool.earlier, chosen.earlier, p99):
        notes.append(
            f"Tuning found little but a fixed pool: on the earlier part {pool.name} does about as "
            "well, though it cannot follow a load that grows."
        )
    if p99 is not None:
        notes.append(_on_target(chosen, rows, later, p99))
    defaults = [row for row in rows if row.kind == "default" and not row.yours]
    best_default = min(defaults, key=lambda row: held_out_rank(row.later, p99))
    rivals = [tuning.reference, best_default.name, pool.name]
    if chosen.kind != "tuned":
        rivals.append(next(row.name for row in rows if row.kind == "tuned"))
    for rival in dict.fromkeys(rivals):
        if rival != chosen.name:
            notes.append(_against(tuning, chosen, row_named(tuning, rival), unseen))
    for row in rows:
        if row.yours and row is not chosen and (stress := fragility(tuning, row)):
            notes.append(f"{row.name} fails under stress: on the earlier part, {stress}.")
        if (most := getattr(row.policy, "max_replicas", None)) and earlier.load >= most:
            notes.append(
                f"{row.name} is overloaded: it stops at {most:,} replicas, and the earlier part "
                f"keeps {earlier.load:,.1f} busy."
            )
    if failure:
        notes.append(_next_step(chosen, rows, earlier, later, p99))
    room = 1 - later.floor.objective / row_named(tuning, tuning.reference).later.objective
    if p99 is None and 0 < room < 0.1:
        notes.append(_on_floor(tuning.reference, room, later))
    notes += caveats
    if p99 is None:
        notes.append(on_weight(later.setting.delay_weight, later.setting.service_time))
    return notes


def setback(tuning: Tuning) -> str | None:
    """How the recommended row failed on the held-out part, if it did."""
    chosen, p99 = tuning.recommended, tuning.p99
    if chosen is None:
        return None
    if p99 is not None and chosen.later.p99 > p99:
        return "missed the target"
    change = chosen.changes.objective if p99 is None else chosen.changes.server_time
    level, cost = held_out_rank(chosen.later, p99)
    for row in sorted(tuning.rows, key=lambda row: held_out_rank(row.later, p99)):
        its_level, its_cost = held_out_rank(row.later, p99)
        is_clear = row.name == tuning.reference and change.is_clear_rise
        is_rival = (row.yours or row.kind == "default") and its_level == level
        # One that missed the target earlier only had an easier stretch.
        is_rival &= p99 is None or row.earlier.p99 <= p99
        if not fragility(tuning, row):
            has_lost = is_clear or cost > (1 + LARGE) * its_cost
        else:
            has_lost = p99 is None and _mean_objective(chosen) > (1 + LARGE) * _mean_objective(row)
        if is_rival and has_lost:
            return f"lost to {row.name}"
    if failed_stress(tuning, chosen, is_earlier=False, allowance=LARGE):
        return "failed under stress"
    return None


def failed_stress(
    tuning: Tuning, row: TuningRow, is_earlier: bool, allowance: float = 0.0
) -> str | None:
    """How a row fails its worst stress on one part, if it does by more than `allowance`."""
    if not tuning.stresses:
        return None
    bar, p99 = row_named(tuning, tuning.stress_reference), tuning.p99
    ours, theirs = ((x.earlier_stress if is_earlier else x.stress) or {} for x in (row, bar))
    stress = max(tuning.stresses, key=lambda x: stress_excess(ours[x.name], theirs[x.name], p99))
    one, other = ours[stress.name], theirs[stress.name]
    if stress_excess(one, other, p99) <= allowance:
        return None
    found = f"with {condition(stress)}, its p99 is {one.p99:.4g} s"
    if p99 is not None and other.p99 <= p99:
        return f"{found}, against the target of {p99:g} s"
    if p99 is None:
        found += f" and its objective {one.objective:.4g}"
    theirs_said = f"{other.p99:.4g} s" + (f" and {other.objective:.4g}" if p99 is None else "")
    return f"{found}, against {theirs_said} for {bar.name}"


def fragility(tuning: Tuning, row: TuningRow) -> str | None:
    """How a row fails a stress on the earlier part, if the stress is what makes it fail."""
    if not tuning.stresses:
        return None
    bar = row_named(tuning, tuning.stress_reference)
    already = stress_excess(row.earlier, bar.earlier, tuning.p99)
    allowance = (1 + already) * (1 + LARGE) - 1 if already > 0 else 0
    return failed_stress(tuning, row, is_earlier=True, allowance=allowance)


def _mean_objective(row: TuningRow) -> float:
    results = [row.later, *(row.stress or {}).values()]
    return sum(x.objective for x in results) / len(results)


def condition(stress: Stress) -> str:
    """Such as "60 s of metric lag"."""
    lag = f"{stress.metric_lag:g} s of metric lag"
    if stress.setup_factor != 1:
        return f"a start-up {stress.setup_factor:g} times as long and {lag}"
    if stress.service_factor != 1:
        return f"service {stress.service_factor:g} times as slow and {lag}"
    return lag


def row_named(tuning: Tuning, name: str | None) -> TuningRow:
    """The row with this name."""
    return next(row for row in tuning.rows if row.name == name)


def on_weight(delay_weight: float, service_time: float) -> str:
    """What ω means, in seconds."""
    if math.isclose(delay_weight * service_time, 1, rel_tol=1e-4):
        return (
            f"With ω = {delay_weight:g}, which is 1 / the service time, a second of a request's "
            "time and a second of a server's time count the same in the objective."
        )
    return (
        f"With ω = {delay_weight:g}, a second that one request spends in the system counts as much "
        f"as {delay_weight * service_time:.3g} s of server time."
    )


def held_out_rank(result: Replay, p99: float | None) -> tuple[float, float]:
    """Lower is better. Under a target, those that meet it come first, by their server time."""
    return (0, result.objective) if p99 is None else (max(result.p99, p99), result.server_time)


def percent(change: Change) -> str:
    """Such as "-15.2% (-18.0% to -12.3%)"."""
    if change.low is None or change.high is None:
        return _signed(change.value)
    if 1 + change.high > 1000 * (1 + change.low):
        return f"{_signed(change.value)} (very uncertain)"
    return f"{_signed(change.value)} ({_signed(change.low)} to {_signed(change.high)})"


def length(seconds: float) -> str:
    """A span of time in a unit that suits it."""
    for unit, size in (("days", _DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.95 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def _signed(share: float) -> str:
    return f"{share:+.1%}" if share < 1 else f"{share:+,.0%}"


def _is_about_as_good(one: Replay, other: Replay, p99: float | None) -> bool:
    level, cost = held_out_rank(other, p99)
    return held_out_rank(one, p99) <= (level, 1.01 * cost)


def _against(
    tuning: Tuning, chosen: TuningRow, rival: TuningRow, unseen: Mapping[str, SplitReplay]
) -> str:
    p99 = tuning.p99
    found = changes(unseen[chosen.name], unseen[rival.name])
    change = found.objective if p99 is None else found.server_time
    figures = f"server time {percent(found.server_time)}, p99 {percent(found.p99)}"
    if p99 is None:
        figures = f"objective {percent(change)}, {figures}"
    if all(abs(x.value) < 0.0005 for x in found):
        return f"Held out, it does no better or worse than {rival.name}."
    if p99 is not None and max(rival.later.p99, chosen.later.p99) > p99:
        meets = "misses" if rival.later.p99 > p99 else "meets"
        meaning = f"{rival.name} {meets} the target, with a p99 of {rival.later.p99:.4g} s."
    elif p99 is not None and rival.earlier.p99 > p99:
        meaning = (
            f"{rival.name} misses the target earlier in the log, with a p99 of "
            f"{rival.earlier.p99:.4g} s."
        )
    elif change.value > 0 and fragility(tuning, rival):
        meaning = f"{rival.name} costs less, but failed under stress on the earlier part."
    elif change.low is None:
        meaning = (
            "It lost, though that may be chance." if change.value > 0 else "That may be chance."
        )
    elif change.is_clear_fall:
        meaning = _on_gain(tuning, chosen, rival)
    elif change.is_clear_rise:
        meaning = "It clearly lost, so do not prefer it on this evidence."
    elif change.value > LARGE:
        # One surge that swamps a policy leaves a wide interval, and is no less of a warning.
        meaning = "It lost, though not in every stretch of time."
    else:
        meaning = "Neither clearly wins."
    return f"Held out, against {rival.name}: {figures}. {meaning}"


def _on_gain(tuning: Tuning, chosen: TuningRow, rival: TuningRow) -> str:
    """A gain is clear only if it holds under each stress, on both parts."""
    if not tuning.stresses:
        return "That gain is beyond chance, but was not tried under stress."
    cost = "objective" if tuning.p99 is None else "server_time"
    for part in ("stress", "earlier_stress"):
        ours, theirs = getattr(chosen, part), getattr(rival, part)
        for stress in tuning.stresses:
            if getattr(ours[stress.name], cost) >= getattr(theirs[stress.name], cost):
                where = "" if part == "stress" else ", on the earlier part"
                return f"That gain is lost with {condition(stress)}{where}."
    if failure := failed_stress(tuning, chosen, False) or failed_stress(tuning, chosen, True):
        return f"That gain has a price: {failure}."
    return "That is a clear gain, and it holds under stress."


def _on_estimates(rows: Sequence[TuningRow], searched_fluid: bool) -> list[str]:
    notes = (
        ["With so many requests, the search ran on a fluid model, which is an approximation."]
        if searched_fluid
        else []
    )
    results = [x for row in rows for x in (row.earlier, row.later, *(row.stress or {}).values())]
    if any(x.estimated for x in results):
        notes.append(
            "The figures marked as estimated (≈) come from the fluid model. The others come from "
            "simulating every request."
        )
    return notes


def _next_step(
    chosen: TuningRow,
    rows: Sequence[TuningRow],
    earlier: TraceSplit,
    later: TraceSplit,
    p99: float | None,
) -> str:
    """What to try after a setback."""
    step = "Next, tune on more of the traffic, with a smaller --holdout or a longer log."
    if later.peak > 1.5 * earlier.peak:
        step = (
            f"The later part has a peak that the search never saw: {later.peak:,} busy servers, "
            f"against {earlier.peak:,}. {step} The earlier part should include such a peak."
        )
    best = min(rows, key=lambda row: held_out_rank(row.later, p99))
    if best.kind == "tuned" and best is not chosen:
        step += (
            f" The best on the held-out part was {best.name}; "
            "use --autoscaler to tune only that kind."
        )
    return step


def _on_floor(reference: str, room: float, later: TraceSplit) -> str:
    remark = f"No policy could cut the objective of {reference} by more than {room:.1%}"
    even = 1 / later.setting.service_time
    if later.setting.delay_weight < 2 * even:
        if later.setting.cluster.concurrency > 1:
            return f"{remark}: the rest is the work itself. To save servers, set a p99 target."
        return f"{remark}: the rest is the work itself."
    return (
        f"{remark}: at this delay weight, most of it is the requests' own service time. To save "
        "servers, set a p99 target, or leave the delay weight at its default of 1 / the service "
        f"time, {even:.3g}. A second of a request's time then counts as much as one of a server's."
    )


def _on_target(chosen: TuningRow, rows: Sequence[TuningRow], later: TraceSplit, p99: float) -> str:
    if chosen.later.p99 <= p99:
        return (
            f"Held out, it meets the target of {p99:g} s, with a p99 of {chosen.later.p99:.4g} s."
        )
    if later.floor.p99 > p99:
        rest = f"It cannot be met there: service alone has a p99 of {later.floor.p99:.4g} s."
    else:
        rest = f"Of the {len(rows)} rows, {sum(x.later.p99 <= p99 for x in rows)} met it."
    return (
        f"Held out, it misses the target of {p99:g} s, with a p99 of {chosen.later.p99:.4g} s, so "
        f"do not rely on it. {rest}"
    )


def out_of_reach(tuning: Tuning) -> str:
    """Why nothing is recommended."""
    rows, earlier, p99 = tuning.rows, tuning.parts[0], tuning.p99
    assert p99 is not None
    opening = f"The target of {p99:g} s cannot be met, so nothing is recommended."
    if earlier.floor.p99 > p99:
        return (
            f"{opening} Service alone, with no waiting, has a p99 of {earlier.floor.p99:.4g} s on "
            "the earlier part."
        )
    for row in rows:
        if row.earlier.p99 <= p99 and (failure := failed_stress(tuning, row, is_earlier=True)):
            return (
                f"The target of {p99:g} s cannot be met under stress, so nothing is recommended. "
                f"On the earlier part {row.name} meets it, but {failure}. --no-stress ignores that."
            )
    # One of yours that met it is one that no manifest can hold.
    closest = min((x for x in rows if x.earlier.p99 > p99), key=lambda row: row.earlier.p99)
    return (
        f"{opening} On the earlier part the closest was {closest.name}, with a p99 of "
        f"{closest.earlier.p99:.4g} s. The likely cause is a limit on servers or setups, or a "
        "cold start."
    )


def _caveats(earlier: TraceSplit, later: TraceSplit, p99: float | None) -> list[str]:
    notes, setting = [], later.setting
    shortest = min(earlier.trace.duration, later.trace.duration)
    if min(earlier.blocks, later.blocks) < FEWEST_BLOCKS:
        notes.append(
            "The log is too short to tell a gain from chance. For a confidence interval, each "
            f"part needs {length(FEWEST_BLOCKS * setting.shortest_block)} and 100 requests. The "
            f"earlier part has {length(earlier.trace.duration)} and {len(earlier.trace):,} "
            f"requests, and the later has {length(later.trace.duration)} and {len(later.trace):,}."
        )
    elif shortest < 0.95 * _DAY:
        notes.append(
            f"The log is too short to show a daily cycle: a part spans {length(shortest)}. The "
            "settings and the intervals hold only for traffic like it."
        )
    silence = later.start - earlier.trace.duration
    if silence > max(setting.shortest_block, 0.05 * (later.start + later.trace.duration)):
        notes.append(
            f"The log is cut in a silence of {length(silence)}, which neither part holds. So the "
            "figures leave out what idle servers cost during it, which favours a fixed pool or a "
            "high minimum. Change the holdout to move the cut."
        )
    if shortest > 10 * setting.service_time and not 2 / 3 < later.load / earlier.load < 3 / 2:
        notes.append(
            f"The load changed: it keeps {earlier.load:.3g} servers busy in the earlier part, and "
            f"{later.load:.3g} in the later."
        )
    if (limit := setting.cluster.max_servers) and later.load >= limit:
        notes.append(f"The later part overloads the limit of {limit:,} servers under any policy.")
    if setting.cluster.concurrency == 1:
        notes.append(
            "With one request per pod, these figures need one queue in front of all the pods. With "
            "round-robin or random load balancing, the p99 is far longer under any settings, and "
            "the saving may be lost."
        )
    if p99 is not None and later.trace.sizes is None and setting.service == "exponential":
        notes.append(
            "The service times were drawn as exponential, so service alone has a p99 of 4.6 times "
            "its mean. If yours vary in another way, take them from the log with --service-column."
        )
    return notes
