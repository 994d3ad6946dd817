"""Manifests: what they hold, and reading them back. tests/slow checks them against the schemas."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import POOL
from manifest_cases import EXPLICIT_CASES, searchable

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.tuning.manifest_reading import read_manifest
from serveralloc.tuning.manifest_writing import manifest_of, manifest_text

_RNG = np.random.default_rng(0)
TRACE = sa.Trace(np.cumsum(_RNG.exponential(0.05, 3000) + 700 * (_RNG.random(3000) < 0.003)))


def read(text, concurrency=1):
    Path("m.yaml").write_text(text, "utf-8")
    return read_manifest("m.yaml", concurrency)


@pytest.mark.parametrize("concurrency", [1, 7])
def test_a_manifest_read_back_runs_exactly_as_its_settings_did(concurrency):
    for policy in [*EXPLICIT_CASES, *searchable(2)]:
        back = read(manifest_text(policy, "web", concurrency), concurrency)
        first, second = (sa.replay(x, TRACE, POOL, concurrency=concurrency) for x in (policy, back))
        assert first == second, policy


def test_every_setting_that_the_search_can_reach_lies_in_upstreams_ranges():
    for policy in searchable(50):
        spec = manifest_of(policy, "web", 3)["spec"]
        if isinstance(policy, b.Knative):
            given = spec["template"]["metadata"]["annotations"]
            for key, low, high in [
                ("target-utilization-percentage", 1, 100),
                ("window", 6, 3600),
                ("panic-window-percentage", 1, 100),
                ("panic-threshold-percentage", 110, 1000),
                ("min-scale", 0, int(given["autoscaling.knative.dev/max-scale"])),
                ("scale-down-delay", 0, 3600),
                ("scale-to-zero-pod-retention-period", 0, 3600),
            ]:
                assert low <= int(given[f"autoscaling.knative.dev/{key}"].removesuffix("s")) <= high
            continue
        if isinstance(policy, b.KEDA):
            assert 0 <= spec["minReplicaCount"] <= spec["maxReplicaCount"] >= 1
            if spec["minReplicaCount"] == 0:
                assert spec["pollingInterval"] == policy.polling_interval >= 1
                assert spec["cooldownPeriod"] == policy.cooldown_period >= 0
            spec = spec["advanced"]["horizontalPodAutoscalerConfig"]
        else:
            assert 1 <= spec["minReplicas"] <= spec["maxReplicas"]
        for rules in spec["behavior"].values():
            assert 0 <= rules["stabilizationWindowSeconds"] <= 3600
            assert all(
                x["value"] > 0 and 1 <= x["periodSeconds"] <= 1800 for x in rules["policies"]
            )


def test_targets_are_written_in_each_objects_own_units():
    hpa, gauge, keda, knative = (
        manifest_of(policy, "web", 8)["spec"]
        for policy in (
            b.KubernetesHPA(0.57),
            b.KubernetesHPA(0.57, metric="requests"),
            b.KEDA(target=0.57),
            b.Knative(0.57),
        )
    )
    assert hpa["metrics"][0]["resource"]["target"]["averageUtilization"] == 57
    assert "behavior" not in hpa
    assert gauge["metrics"][0]["external"]["target"]["averageValue"] == "4560m"
    assert keda["triggers"][0]["metadata"]["threshold"] == "4.56"
    annotations = knative["template"]["metadata"]["annotations"]
    assert annotations["autoscaling.knative.dev/target-utilization-percentage"] == "57"
    assert knative["template"]["spec"]["containerConcurrency"] == 8


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (b.KubernetesHPA(period=5), "period belongs to the cluster"),
        (b.KEDA(tolerance=0), "tolerance belongs to the cluster"),
        (b.Knative(grace_period=5), "grace_period belongs to the cluster"),
        (b.KubernetesHPA(0.755), "whole number"),
        (b.KubernetesHPA(scale_down_window=7200), "scale_down_window"),
        (b.Knative(stable_window=4), "stable_window"),
        (b.Knative(panic_threshold=20), "panic_threshold"),
        (b.Proactive(), "no autoscaler"),
    ],
)
def test_what_one_object_cannot_set_is_refused(policy, cause):
    with pytest.raises(ValueError, match=cause):
        manifest_of(policy, "web", 1)


@pytest.mark.parametrize("name", ["123", "1e3", "no", "y", "null", "0o17", "1.5", "2026-01-01"])
def test_a_name_stays_text(name):
    text = manifest_text(b.KEDA(), name, 1, ["one\nkind: Secret\u2028two\x85three"])
    assert text.count(f'name: "{name}"') == 2
    assert yaml.safe_load(text) == manifest_of(b.KEDA(), name, 1)


@pytest.mark.parametrize(
    ("policy", "name"),
    [
        *((b.KubernetesHPA(), x) for x in ("", "Web", "a b", "a\n", 'a"}', "-a", "a" * 64)),
        (b.KEDA(), "a" * 55),
        (b.Knative(), "1st"),
        (b.Knative(), "a.b"),
    ],
)
def test_a_name_that_the_cluster_would_refuse_is_refused(policy, name):
    with pytest.raises(ValueError, match="a name has"):
        manifest_of(policy, name, 1)


def test_manifests_as_people_write_them_are_read():
    hpa = """
kind: Deployment
---
{apiVersion: autoscaling/v1, kind: HorizontalPodAutoscaler,
 spec: {maxReplicas: 9, targetCPUUtilizationPercentage: 60}}
"""
    assert read(hpa) == b.KubernetesHPA(0.6, max_replicas=9)
    knative = """
apiVersion: serving.knative.dev/v1
kind: Service
spec:
  template:
    metadata:
      annotations:
        autoscaling.knative.dev/minScale: "1"
        autoscaling.knative.dev/target: "5"
        autoscaling.knative.dev/window: 1m30s
"""
    assert read(knative, 10) == b.Knative(0.35, stable_window=90, min_replicas=1)
    with pytest.warns(UserWarning, match="simulated as the requests in flight.* does not tell"):
        read(manifest_text(b.KEDA(), "web", 1).replace("in_flight", "total"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds 0"),
        ("a: [", "not valid YAML"),
        ("!!python/object/apply:os.getcwd []", "not valid YAML"),
        ("#" * 600_000, "larger than"),
        ("a: &a [1]\nb: [" + "*a, " * 30 + "]", "aliases"),
        ("{apiVersion: autoscaling/v2, kind: HorizontalPodAutoscaler, spec: {}}", "maxReplicas"),
        ("{apiVersion: autoscaling/v2, kind: HorizontalPodAutoscaler, spec: 3}", "wrong type"),
        (manifest_text(EXPLICIT_CASES[0], "web", 1).replace('"cpu"', '"memory"'), "its metric"),
        (manifest_text(b.KEDA(), "web", 1) + "  idleReplicaCount: 0\n", "idleReplicaCount"),
        (manifest_text(b.Knative(), "web", 1).replace('"concurrency"', "cpu"), "cpu"),
        (manifest_text(b.Knative(), "web", 4), "containerConcurrency is 4"),
    ],
    ids=lambda x: x[:20],
)
def test_a_manifest_that_the_models_cannot_follow_is_refused(text, cause):
    with pytest.raises(ValueError, match=f"cannot read the manifest m.yaml: .*{cause}"):
        read(text)
