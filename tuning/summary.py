"""The few lines that a tuning leads with: what to apply, what it saves and what it risks."""

import math
from typing import Any

from ..baselines import Knative
from .explanations import condition, failed_stress, fragility, out_of_reach, row_named
from .results import Tuning, TuningRow

# With this share of the objective in the requests' own service time, servers hardly count.
_MOSTLY_DELAY = 0.8
_SAME_P99 = 0.02


def summarise(tuning: Tuning) -> tuple[str, ...]:
    """Three lines, and one more each for a scaled load and for an objective that hides a saving."""
    chosen, scale = tuning.recommended, _on_scale(tuning)
    if chosen is None:
        return (f"Apply nothing. {out_of_reach(tuning)}", *scale)
    reference = row_named(tuning, tuning.reference)
    rest = _saving(tuning, chosen, reference), _risk(tuning, chosen, reference)
    if tuning.setback:
        warning = (
            f"Do not apply it on this evidence: on the held-out part, "
            f"{chosen.name} {tuning.setback}."
        )
        return (warning, *scale, *rest)
    verb = "Keep" if chosen.yours else "Apply"
    choice = f"{verb}: {chosen.name}{_main_settings(chosen.policy, tuning)}."
    return (*scale, choice, *rest, *_hidden_saving(tuning, chosen, reference))


def _main_settings(policy: Any, tuning: Tuning) -> str:
    if policy.min_replicas == policy.max_replicas:
        return ""
    each = policy.target * tuning.parts[1].setting.cluster.concurrency
    requests = "request" if _rounded(each) == "1" else "requests"
    target = {
        "cpu": f"{policy.target:.0%} CPU",
        "requests": f"{_rounded(each)} {requests} in flight per pod",
        "waiting": f"{_rounded(each)} waiting {requests} per pod",
        "rps": f"{_rounded(policy.target)} requests a second per pod",
    }[policy.metric]
    is_unlimited = isinstance(policy, Knative) and policy.max_replicas is None
    most = "or more" if is_unlimited else f"to {policy.max_replicas:,}"
    return f", with a target of {target} and {policy.min_replicas:,} {most} replicas"


def _saving(tuning: Tuning, chosen: TuningRow, reference: TuningRow) -> str:
    p99 = f"On the held-out part, its p99 is {_rounded(chosen.later.p99)} s"
    if chosen is reference:
        return f"Saves: nothing, since no tuning was clearly better. {p99}."
    change, against = chosen.changes.server_time.value, reference.name
    if not reference.yours:
        against = f"the defaults of {against}"
    saved = (
        f"Saves: {-change:.1%} of server time against"
        if change < 0
        else f"Costs: {change:.1%} more server time than"
    )
    held_out = f"{p99} against {_rounded(reference.later.p99)} s"
    if tuning.p99 is None:
        held_out += f", and the objective changes by {chosen.changes.objective.value:+z.1%}"
    line = f"{saved} {against}. {held_out}."
    if change >= 0 and fragility(tuning, reference):
        return f"{line} But {reference.name} fails under stress."
    # Without an interval that excludes zero, a saving is no promise.
    in_cost = chosen.changes.objective if tuning.p99 is None else chosen.changes.server_time
    return line if in_cost.is_clear_fall or in_cost.is_clear_rise else f"{line} That may be chance."


def _risk(tuning: Tuning, chosen: TuningRow, reference: TuningRow) -> str:
    if not (chosen.stress and reference.stress):
        return (
            "Risk: unknown. It was not tried with older metrics, a slower start or slower service."
        )
    results = chosen.stress
    peak = max(x.peak_replicas or 0 for x in (chosen.later, *results.values()))
    replicas = f"It peaks at {peak:,} replica{'' if peak == 1 else 's'}."
    if chosen.policy.min_replicas == chosen.policy.max_replicas:
        replicas = "It cannot follow a load that grows."
    if failure := failed_stress(tuning, chosen, is_earlier=False):
        return f"Risk: on the held-out part, {failure}. {replicas}"
    worst = max(tuning.stresses, key=lambda x: results[x.name].p99)
    p99, others = results[worst.name].p99, []
    if tuning.p99 is not None and p99 > tuning.p99:
        others.append("over the target")
    if chosen is not reference:
        others.append(
            f"against {_rounded(reference.stress[worst.name].p99)} s for {reference.name}"
        )
    figures = ", ".join([f"its p99 is {_rounded(p99)} s", *others])
    return f"Risk: in the worst stress test, with {condition(worst)}, {figures}. {replicas}"


def _on_scale(tuning: Tuning) -> list[str]:
    earlier, later = tuning.parts
    if (scale := later.scale) == 1:
        return []
    duration = later.start + later.trace.duration
    rate = (len(earlier.trace) + len(later.trace)) / duration
    load = (earlier.floor.server_time + later.floor.server_time) / duration
    return [
        f"Scale: this is for {scale:g} times the logged load (--scale), or {_rounded(rate)} "
        f"requests a second. The logged load fills {load / scale:,.0f} pods on average. To get "
        "settings for that load, tune without --scale."
    ]


def _hidden_saving(tuning: Tuning, chosen: TuningRow, reference: TuningRow) -> list[str]:
    """With many requests on a pod, the default objective is nearly blind to server time."""
    later, ours = tuning.parts[1], chosen.later
    delay = 1 - reference.later.cost / reference.later.objective
    work = (
        later.floor.objective
        - later.floor.server_time / later.setting.service_time / later.trace.duration
    )
    if tuning.p99 is not None or work < _MOSTLY_DELAY * reference.later.objective:
        return []
    alike = [row for row in tuning.rows if row.later.p99 <= ours.p99 * (1 + _SAME_P99)]
    cheapest = min(alike, key=lambda row: row.later.server_time)
    saving = 1 - cheapest.later.server_time / ours.server_time
    # Room for the slower service among the stresses, rounded up to two digits.
    step = 10 ** (math.floor(math.log10(1.2 * ours.p99)) - 1)
    target = math.ceil(1.2 * ours.p99 / step) * step
    line = f"More: the objective is {delay:.0%} delay, so server time hardly affects it."
    if saving > 0.02:
        line += f" {cheapest.name} takes {saving:.0%} less server time at the same p99."
    return [f"{line} To save servers, set a target, such as --p99 {target:g}."]


def _rounded(value: float) -> str:
    """Three digits, with no exponent at ordinary sizes."""
    return f"{float(f'{value:.3g}'):,g}"
