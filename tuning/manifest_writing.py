"""An autoscaler's settings as the one Kubernetes object that holds them."""

import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import yaml

from ..baselines import KEDA, Knative, KubernetesHPA
from ..baselines.autoscalers.base import MOST_REPLICAS, check_range
from .metric_names import MEANINGS

DEFAULT_NAME = "my-service"
KNATIVE_PREFIX = "autoscaling.knative.dev/"
MOST_KNATIVE_CONCURRENCY = 1000

_CLUSTERS_OWN = ("period", "tolerance", "grace_period", "max_scale_up_rate", "max_scale_down_rate")
_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_METRIC_NAMES = {
    "requests": "http_requests_in_flight",
    "waiting": "http_requests_waiting",
    "rps": "http_requests_per_second",
}
# Knative's defaults, in seconds: a request's timeout, the longest timeout that a Service may set,
# and the deadline for a pod to start.
_TIMEOUT, _MOST_TIMEOUT, _PROGRESS_DEADLINE = 300, 600, 600


class _Dumper(yaml.SafeDumper):
    def choose_scalar_style(self) -> str:
        """Quote all text but keys. PyYAML leaves 1e3 or y bare, which Kubernetes misreads."""
        is_text = getattr(self.event, "tag", "").endswith(":str") and not self.simple_key_context
        return '"' if is_text else super().choose_scalar_style()


def manifest_text(
    policy: Any,
    name: str,
    concurrency: int,
    remarks: Iterable[str] = (),
    setup_time: float = 0.0,
    p99: float = 0.0,
) -> str:
    """YAML, under comments with `remarks` and with what is left for the user to fill in.

    `setup_time` and the `p99` of the response time set Knative's deadlines.
    """
    document, to_do = manifest_of(policy, name, concurrency), _to_do(policy, concurrency)
    if isinstance(policy, Knative):
        template = document["spec"]["template"]
        deadline = max(_PROGRESS_DEADLINE, math.ceil(3 * setup_time))
        template["metadata"]["annotations"]["serving.knative.dev/progress-deadline"] = (
            f"{deadline}s"
        )
        # A request may wait for a slow start, and then be one of the slowest.
        timeout = max(_TIMEOUT, math.ceil(1.5 * setup_time + 3 * p99))
        template["spec"]["timeoutSeconds"] = timeout
        if timeout > _MOST_TIMEOUT:
            to_do += (
                f" Raise the cluster's max-revision-timeout-seconds, by default {_MOST_TIMEOUT}, "
                f"to {timeout} or more, or Knative rejects this timeoutSeconds."
            )
    body = yaml.dump(document, None, _Dumper, sort_keys=False)
    lines = []
    for remark in [*remarks, f"Before you apply it: {to_do}"]:
        # A line break in a policy's name would end the comment.
        plain = "".join(x if x.isprintable() else ascii(x)[1:-1] for x in remark)
        lines += textwrap.wrap(plain, 100, initial_indent="# ", subsequent_indent="#   ")
    return "\n".join([*lines, body])


def manifest_of(policy: Any, name: str, concurrency: int) -> dict[str, Any]:
    """The object as plain data, or a ValueError if no object can hold the settings."""
    if not isinstance(policy, KubernetesHPA | KEDA | Knative):
        raise ValueError("no autoscaler can run it")
    check_name(name, type(policy))
    for setting in _CLUSTERS_OWN:
        if setting in policy.changed_settings():
            raise ValueError(f"its {setting} belongs to the cluster, so a manifest cannot set it")
    if getattr(policy, "averaged", False):
        raise ValueError("its metric is a mean over the pods, where the HPA expects their total")
    if isinstance(policy, Knative):
        version, kind, spec = "serving.knative.dev/v1", "Service", _knative(policy, concurrency)
    elif isinstance(policy, KEDA):
        version, kind, spec = "keda.sh/v1alpha1", "ScaledObject", _keda(policy, name, concurrency)
    else:
        version, kind = "autoscaling/v2", "HorizontalPodAutoscaler"
        spec = _hpa(policy, name, concurrency)
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec}


def check_name(name: str, kind: type) -> None:
    """Raise a ValueError unless the cluster would take this name for this kind of autoscaler."""
    # It is a label's value too. KEDA puts nine characters before it, to name its HPA.
    most = 54 if issubclass(kind, KEDA) else 63
    pattern, rule = rf"{_LABEL}(\.{_LABEL})*", ", '-' and '.', with a letter or a digit at each end"
    if issubclass(kind, Knative):
        pattern, rule = f"(?=[a-z]){_LABEL}", " and '-', with a letter first and no '-' last"
    if not (isinstance(name, str) and len(name) <= most and re.fullmatch(pattern, name)):
        raise ValueError(
            f"the name {name!r:.80} is not valid: for {kind.__name__}, a name has up to {most} "
            f"characters, which are lower-case letters, digits{rule}"
        )


def _to_do(policy: Any, concurrency: int) -> str:
    slots = "one request" if concurrency == 1 else f"{concurrency} requests"
    if isinstance(policy, Knative):
        return (
            "Replace the image, or copy the annotations, containerConcurrency and timeoutSeconds "
            "into your own Service."
        )
    if policy.metric == "cpu":
        return f"Set each pod's CPU request to the CPU that it uses with {slots} in service."
    measure = (
        f"your {'measure' if policy.metric == 'rps' else 'gauge'} of {MEANINGS[policy.metric]}"
    )
    if isinstance(policy, KEDA):
        return (
            f"Replace the server's address, and the query with {measure}. It has to count requests "
            "while there is no pod, so take it from a gateway or a queue. A pod takes "
            f"{slots} at once."
        )
    window = f", over {policy.rate_window:g} s" if policy.metric == "rps" else ""
    return (
        f"Replace {_METRIC_NAMES[policy.metric]} and its labels with {measure}{window}. A metrics "
        f"adapter has to serve it. A pod takes {slots} at once."
    )


def _hpa(policy: KubernetesHPA, name: str, concurrency: int) -> dict[str, Any]:
    if policy.metric == "cpu":
        percent = _whole("target, in percent,", 100 * policy.target, 1, 100)
        target = {"type": "Utilization", "averageUtilization": percent}
        metric = {"type": "Resource", "resource": {"name": "cpu", "target": target}}
    else:
        gauge = {
            "name": _METRIC_NAMES[policy.metric],
            "selector": {"matchLabels": {"service": name}},
        }
        target = {"type": "AverageValue", "averageValue": f"{policy.thousandths(concurrency)}m"}
        metric = {"type": "External", "external": {"metric": gauge, "target": target}}
    return {
        "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": name},
        "minReplicas": int(policy.min_replicas),
        "maxReplicas": int(policy.max_replicas or MOST_REPLICAS),
        "metrics": [metric],
        **_behavior(policy),
    }


def _keda(policy: KEDA, name: str, concurrency: int) -> dict[str, Any]:
    spec: dict[str, Any] = {
        "scaleTargetRef": {"name": name},
        "minReplicaCount": int(policy.min_replicas),
        "maxReplicaCount": int(policy.max_replicas or MOST_REPLICAS),
    }
    # Unless the metric is cached, these two act only on the way to and from zero.
    if policy.cached_metrics or not policy.min_replicas:
        spec["pollingInterval"] = int(policy.polling_interval)
        spec["cooldownPeriod"] = int(policy.cooldown_period)
    if policy.has_behavior:
        spec["advanced"] = {"horizontalPodAutoscalerConfig": _behavior(policy)}
    query = f'sum({_METRIC_NAMES[policy.metric]}{{service="{name}"}})'
    if policy.metric == "rps":
        window = _whole("rate_window", policy.rate_window, 1, 86_400)
        query = f'sum(rate(http_requests_total{{service="{name}"}}[{window}s]))'
    source = {
        "serverAddress": "http://prometheus.monitoring.svc:9090",
        "query": query,
        "threshold": _number(policy.thousandths(concurrency) / 1000),
    }
    trigger = {"type": "prometheus", "metricType": "AverageValue", "metadata": source}
    cached = {"useCachedMetrics": True} if policy.cached_metrics else {}
    return spec | {"triggers": [trigger | cached]}


def _behavior(policy: KubernetesHPA | KEDA) -> dict[str, Any]:
    def rules(direction: str) -> dict[str, Any]:
        window, selection, policies = (
            getattr(policy, f"scale_{direction}_{x}") for x in ("window", "select", "policies")
        )
        return {
            "stabilizationWindowSeconds": _whole(f"scale_{direction}_window", window, 0, 3600),
            "selectPolicy": selection,
            "policies": [{"type": x, "value": y, "periodSeconds": z} for x, y, z in policies],
        }

    if not policy.has_behavior:
        return {}
    return {"behavior": {"scaleUp": rules("up"), "scaleDown": rules("down")}}


def _knative(policy: Knative, concurrency: int) -> dict[str, Any]:
    def percent(what: str, share: float, low: float, high: float) -> str:
        check_range(f"its {what}, in percent,", round(100 * share, 9), low, high)
        return _number(100 * share)

    check_range("its concurrency", concurrency, 1, MOST_KNATIVE_CONCURRENCY)
    panic_share = policy.panic_window / policy.stable_window
    retention = _whole("retention_period", policy.retention_period, 0, 3600)
    if policy.metric == "rps":
        check_range("its target", policy.target, 0.01, 1e9)
        metric = {"metric": "rps", "target": _number(policy.target)}
        metric["target-utilization-percentage"] = "100"
    else:
        share = percent("target", policy.target, 1, 100)
        metric = {"metric": "concurrency", "target-utilization-percentage": share}
    settings = {
        "class": "kpa.autoscaling.knative.dev",
        **metric,
        "window": f"{_whole('stable_window', policy.stable_window, 6, 3600)}s",
        "panic-window-percentage": percent("panic_window", panic_share, 1, 100),
        "panic-threshold-percentage": percent("panic_threshold", policy.panic_threshold, 110, 1000),
        "min-scale": str(policy.min_replicas),
        "max-scale": str(policy.max_replicas or 0),
        "scale-down-delay": f"{_whole('scale_down_delay', policy.scale_down_delay, 0, 3600)}s",
        "scale-to-zero-pod-retention-period": f"{retention}s",
    }
    if policy.target_burst_capacity is not None:
        settings["target-burst-capacity"] = _number(policy.target_burst_capacity)
    annotations = {KNATIVE_PREFIX + key: value for key, value in settings.items()}
    pod = {"containerConcurrency": int(concurrency), "containers": [{"image": "example.com/image"}]}
    return {"template": {"metadata": {"annotations": annotations}, "spec": pod}}


def _whole(what: str, value: float, low: int, high: int) -> int:
    if abs(value - round(value)) > 1e-9 or not low <= round(value) <= high:
        raise ValueError(f"its {what} must be a whole number from {low} to {high}, not {value:g}")
    return round(value)


def _number(value: float) -> str:
    return f"{value:.9f}".rstrip("0").rstrip(".")
