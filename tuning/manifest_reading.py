"""The autoscaler that a manifest describes. What the models cannot follow is refused."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import yaml

from ..baselines import KEDA, Knative, KubernetesHPA
from ..baselines.autoscalers import Autoscaler
from ..mdp.checks import warn
from ..mdp.files import PathLike, reading_fields
from .manifest_writing import KNATIVE_PREFIX
from .metric_names import MEANINGS, duration_of, meaning_of

_MOST_BYTES = 2**19
# Nested aliases multiply, and a few dozen make a value too large to print in an error.
_MOST_ALIASES = 24
CUSTOM_METRICS = ("requests", "waiting", "rps")
# KEDA's scalers differ in the fields that hold a threshold, and that say what is measured.
_THRESHOLDS = ("threshold", "targetValue", "queueLength", "listLength", "queryValue", "value")
_METRIC_NAMES = ("query", "mode", "metricName", "valueLocation")
_SUFFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0}
for _power, _letter in enumerate("kMGTPE", 1):
    _SUFFIXES |= {_letter: 1000.0**_power, f"{_letter.upper()}i": 1024.0**_power}


@dataclass(frozen=True)
class _MetricReader:
    """Turns a manifest's metric into an autoscaler's keywords, and says what it was taken for."""

    name: str
    concurrency: int
    metric: str | None
    tell: Callable[[str], Any]

    def said(self, source: str, metric: str, more: str = "") -> None:
        self.tell(f"{self.name}: its metric, {source!r:.80}, is taken as {MEANINGS[metric]}{more}.")

    def cpu(self, percent: Any) -> float:
        if float(percent) > 100:
            raise ValueError(
                f"its CPU target is {float(percent):g}%, but a simulated pod never uses more than "
                "100% of the CPU that it requested"
            )
        self.said("cpu", "cpu")
        return float(percent) / 100

    def custom(self, source: str, value: float, is_for_each_pod: bool = True) -> dict[str, Any]:
        """`is_for_each_pod` means that the HPA divides the metric by the pods."""
        metric, unit, window, is_averaged, doubt = meaning_of(str(source), self.metric)
        if not (is_for_each_pod or is_averaged or self.metric):
            raise ValueError(
                "its metric is a total, and its target is not a value for each pod; "
                "use AverageValue"
            )
        settings: dict[str, Any] = {"metric": metric, "averaged": is_averaged and is_for_each_pod}
        more = f" over {window:g} s" if metric == "rps" else ""
        self.said(source, metric, more + (", averaged over the pods" if is_averaged else ""))
        if settings["averaged"]:
            doubt = doubt or (
                "it is a mean over the pods, which the HPA divides by the pods once more; a query "
                "with sum() is more likely meant"
            )
        if doubt:
            warn(
                f"{self.name}: the metric {source!r:.80} is simulated as {MEANINGS[metric]}, but "
                f"{doubt}. If that is wrong, so are this manifest's results. Say what it counts "
                f"with --metric (in Python, metric=), one of {', '.join(CUSTOM_METRICS)}."
            )
        if metric == "rps":
            return settings | {"target": value / unit, "rate_window": window}
        return settings | {"target": value / unit / self.concurrency}

    def only(self, what: str, items: list[Any], is_memory: Callable[[Any], bool]) -> Any:
        """The one metric or trigger, apart from memory."""
        others = [item for item in items if not is_memory(item)]
        if items and not others:
            raise ValueError(f"its {what} is memory, which is not simulated")
        if len(others) != 1:
            raise ValueError(f"it has {len(others)} {what}s, and the simulator needs exactly one")
        if len(items) > 1:
            warn(
                f"{self.name}: memory is not modelled, so only its other {what} is simulated. "
                "The real autoscaler keeps more pods whenever memory calls for them."
            )
        return others[0]


def read_if_manifest(policy: Any, *arguments: Any) -> Any:
    """A path goes to `read_manifest`, and anything else passes through."""
    return read_manifest(policy, *arguments) if isinstance(policy, str | os.PathLike) else policy


def read_manifest(
    path: PathLike,
    concurrency: int,
    metric: str | None = None,
    tell: Callable[[str], Any] = str,
) -> Autoscaler:
    """The one HPA, ScaledObject or Knative Service in a YAML file.

    `metric` says what a custom metric counts, in place of its name. `tell` gets a sentence on what
    the metric was taken to mean.
    """
    readers = {
        ("autoscaling", "HorizontalPodAutoscaler"): _hpa,
        ("keda.sh", "ScaledObject"): _keda,
        ("serving.knative.dev", "Service"): _knative,
    }
    try:
        with reading_fields():
            found = [
                (readers[key], document)
                for document in _documents(path)
                if (key := (str(document.get("apiVersion")).split("/")[0], document.get("kind")))
                in readers
            ]
            if len(found) != 1:
                raise ValueError(
                    f"it holds {len(found)} autoscalers, and must hold exactly one "
                    "HorizontalPodAutoscaler, ScaledObject or Knative Service"
                )
            reader, document = found[0]
            return reader(
                document, _MetricReader(os.path.basename(path), concurrency, metric, tell)
            )
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"cannot read the manifest {path}: {error}") from None


def _documents(path: PathLike) -> list[dict[str, Any]]:
    with open(path, "rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {_MOST_BYTES >> 10} KiB")
    try:
        if sum(isinstance(x, yaml.AliasToken) for x in yaml.scan(data)) > _MOST_ALIASES:
            raise ValueError(f"it has more than {_MOST_ALIASES} aliases")
        documents = [x for x in yaml.safe_load_all(data) if isinstance(x, dict)]
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not valid YAML ({' '.join(str(error).split()):.200})") from None
    # `kubectl get` wraps what it prints in a list.
    return [item for x in documents for item in (x["items"] if x.get("kind") == "List" else [x])]


def _hpa(document: dict[str, Any], reader: _MetricReader) -> Autoscaler:
    spec = document["spec"]
    metrics, behavior = list(spec.get("metrics") or ()), spec.get("behavior")
    if document["apiVersion"].endswith(("/v1", "/v2beta1")):
        # What these versions have no field for is kept in annotations, as JSON.
        stored = _annotations(document, "autoscaling.alpha.kubernetes.io/")
        metrics += json.loads(stored.get("metrics", "[]"))
        behavior = json.loads(stored.get("behavior", "null"), object_hook=_in_camel_case)
    if (percent := spec.get("targetCPUUtilizationPercentage")) or not metrics:
        cpu = {"name": "cpu", "targetAverageUtilization": percent or 80}
        metrics.append({"type": "Resource", "resource": cpu})
    settings = {"min_replicas": spec.get("minReplicas", 1), "max_replicas": spec["maxReplicas"]}
    settings |= _behavior(behavior)
    kind, name, target = reader.only(
        "metric", [*map(_hpa_metric, metrics)], lambda x: x[:2] == ("Resource", "memory")
    )
    if (kind, name) == ("Resource", "cpu") and target.get("averageUtilization"):
        return KubernetesHPA(reader.cpu(target["averageUtilization"]), **settings)
    if kind == "Resource" or not target.get("averageValue"):
        raise ValueError(
            "its metric has neither the CPU's averageUtilization nor a custom averageValue"
        )
    return KubernetesHPA(**reader.custom(name, _quantity(target["averageValue"])), **settings)


def _hpa_metric(metric: dict[str, Any]) -> tuple[str, str, dict[str, Any]]:
    """Its type, its name and its target, from the fields of v2 or of v2beta1."""
    kind = metric["type"]
    source = metric[kind[0].lower() + kind[1:]]
    name = source.get("name") or source.get("metricName") or source["metric"]["name"]
    older = {
        "averageUtilization": source.get("targetAverageUtilization"),
        "averageValue": source.get("targetAverageValue") or source.get("averageValue"),
    }
    return kind.removeprefix("Container"), name, older | source.get("target", {})


def _keda(document: dict[str, Any], reader: _MetricReader) -> Autoscaler:
    spec, stored = document["spec"], _annotations(document, "autoscaling.keda.sh/")
    if "paused-replicas" in stored:
        if (replicas := int(stored["paused-replicas"])) < 1:
            raise ValueError("its paused-replicas is 0, so no request would be served")
        warn(f"{reader.name}: paused-replicas holds it at {replicas:,} pods, whatever its metric.")
        return KEDA(min_replicas=replicas, max_replicas=replicas)
    for key, value in stored.items():
        if key.startswith("paused") and value.lower() != "false":
            raise ValueError(f"it has the annotation {key:.40}; remove that to simulate it")
    advanced = spec.get("advanced") or {}
    trigger = reader.only("trigger", spec["triggers"], lambda x: x["type"] == "memory")
    source = trigger["metadata"]
    _refuse(spec | advanced, "idleReplicaCount", "initialCooldownPeriod", "scalingModifiers")
    settings = _behavior((advanced.get("horizontalPodAutoscalerConfig") or {}).get("behavior"))
    settings["min_replicas"] = least = spec.get("minReplicaCount", 0)
    settings["max_replicas"] = spec.get("maxReplicaCount", 100)
    kind = trigger.get("metricType")
    if trigger["type"] == "cpu" and (kind or source.get("type")) == "Utilization":
        settings["min_replicas"] = max(1, least)
        return KubernetesHPA(reader.cpu(source["value"]), **settings)
    keys = [x for x in _THRESHOLDS if x in source]
    if trigger["type"] == "cpu" or kind not in (None, "AverageValue", "Value") or not keys:
        raise ValueError("its trigger is not a gauge or a rate with a threshold for each pod")
    # Above a minimum of zero, an activation threshold has no effect.
    if not least and any(key.startswith("activation") and float(x) for key, x in source.items()):
        raise ValueError("an activation threshold above zero is not simulated; remove it")
    name = next((source[x] for x in _METRIC_NAMES if x in source), f"{trigger['type']} {keys[0]}")
    return KEDA(
        **reader.custom(name, float(source[keys[0]]), is_for_each_pod=kind != "Value"),
        polling_interval=spec.get("pollingInterval", 30),
        cooldown_period=spec.get("cooldownPeriod", 300),
        cached_metrics=trigger.get("useCachedMetrics", False),
        **settings,
    )


def _behavior(behavior: dict[str, Any] | None) -> dict[str, Any]:
    if behavior is None:
        return {}
    settings: dict[str, Any] = {"behavior": True}
    tolerances = set()
    for key, name in (("scaleUp", "scale_up"), ("scaleDown", "scale_down")):
        rules = behavior.get(key) or {}
        tolerances.add(_quantity(rules.get("tolerance", 0.1)))
        if "stabilizationWindowSeconds" in rules:
            settings[f"{name}_window"] = rules["stabilizationWindowSeconds"]
        if "selectPolicy" in rules:
            settings[f"{name}_select"] = rules["selectPolicy"]
        if "policies" in rules:
            policies = [(x["type"], x["value"], x["periodSeconds"]) for x in rules["policies"]]
            settings[f"{name}_policies"] = policies
    if len(tolerances) > 1:
        raise ValueError("the simulator needs one tolerance for both directions; make them equal")
    return settings | {"tolerance": tolerances.pop()}


def _knative(document: dict[str, Any], reader: _MetricReader) -> Autoscaler:
    template, concurrency = document["spec"]["template"], reader.concurrency
    if _annotations(document, KNATIVE_PREFIX):
        raise ValueError(
            "Knative rejects autoscaling annotations at a Service's top level; move them to "
            "spec.template.metadata"
        )
    # Older releases spelled the annotations in camel case, and Knative still reads them.
    given = {
        key.replace("-", "").lower(): value
        for key, value in _annotations(template, KNATIVE_PREFIX).items()
    }
    for key, only in (
        ("class", "kpa.autoscaling.knative.dev"),
        ("metricaggregationalgorithm", "linear"),
        ("activationscale", "1"),
    ):
        if given.get(key, only) != only:
            raise ValueError(f"its {key} must be {only} to be simulated, not {given[key]!r:.60}")
    limit = (template.get("spec") or {}).get("containerConcurrency", 0)
    if limit and limit != concurrency:
        raise ValueError(f"its containerConcurrency is {limit!r:.20}; pass that as the concurrency")
    share = float(given.get("targetutilizationpercentage", 70)) / 100
    if (name := given.get("metric", "concurrency")) == "rps":
        metric, target = "rps", float(given.get("target", 200)) * share
    elif name == "concurrency":
        soft = min(float(given.get("target", limit or 100)), limit or float("inf"))
        if soft > concurrency:
            raise ValueError(
                f"it aims for {soft:g} requests per pod; pass a concurrency of that or more"
            )
        metric, target = "requests", soft / concurrency * share
    else:
        raise ValueError(f"its metric must be concurrency or rps to be simulated, not {name!r:.60}")
    reader.said(name, metric)
    burst = given.get("targetburstcapacity")
    return Knative(
        target=target,
        metric=metric,
        stable_window=duration_of(given.get("window", "60s")),
        panic_window_percentage=float(given.get("panicwindowpercentage", 10)),
        panic_threshold=float(given.get("panicthresholdpercentage", 200)) / 100,
        min_replicas=int(given.get("minscale", 0)),
        max_replicas=int(given.get("maxscale", 0)) or None,
        scale_down_delay=duration_of(given.get("scaledowndelay", "0s")),
        retention_period=duration_of(given.get("scaletozeropodretentionperiod", "0s")),
        target_burst_capacity=None if burst is None else float(burst),
    )


def _annotations(document: dict[str, Any], prefix: str) -> dict[str, str]:
    """Those that begin with `prefix`, without it."""
    given = (document.get("metadata") or {}).get("annotations") or {}
    return {key.removeprefix(prefix): str(x) for key, x in given.items() if key.startswith(prefix)}


def _in_camel_case(fields: dict[str, Any]) -> dict[str, Any]:
    """The annotation of a behavior has Go's names for its fields, and null for those unset."""
    return {key[:1].lower() + key[1:]: x for key, x in fields.items() if x is not None}


def _refuse(fields: dict[str, Any], *names: str) -> None:
    for name in names:
        if fields.get(name) or (name == "idleReplicaCount" and name in fields):
            raise ValueError(f"{name} is not simulated; remove it")


def _quantity(value: Any) -> float:
    """A Kubernetes quantity, such as 500m, 1e3 or 1Ki."""
    parts = re.fullmatch(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)([A-Za-z]*)", str(value))
    if not parts or parts[2] not in _SUFFIXES:
        raise ValueError(f"{value!r:.40} is not a quantity such as 5, 500m or 1Ki")
    return float(f"{float(parts[1]) * _SUFFIXES[parts[2]]:.15g}")
