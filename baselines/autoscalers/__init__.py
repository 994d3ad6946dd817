"""Models of the Kubernetes HPA, KEDA and Knative, with those projects' settings and defaults.

A server is a pod, and times are in seconds.
"""

from .base import Autoscaler
from .hpa import KEDA, KubernetesHPA
from .knative import Knative

__all__ = ["KEDA", "Autoscaler", "Knative", "KubernetesHPA"]
