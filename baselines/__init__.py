"""The simple policies. Each has `performance(system)`, and `best(system)` for its parameters."""

from .autoscalers import KEDA, Knative, KubernetesHPA
from .catalogue import that_fit
from .fixed import AlwaysOn, FixedPool
from .one_server import AllTogether, Batching, HoldingOn, best_single_server, state_dependent_rates
from .routing import AllLocal, AllToSite2, Balanced, Oblivious
from .two_servers import OffWhenIdle, OneAlwaysOn, two_speeds
from .unlimited import Proactive, Reactive, ServerPerRequest

__all__ = [
    "KEDA",
    "AllLocal",
    "AllToSite2",
    "AllTogether",
    "AlwaysOn",
    "Balanced",
    "Batching",
    "FixedPool",
    "HoldingOn",
    "Knative",
    "KubernetesHPA",
    "Oblivious",
    "OffWhenIdle",
    "OneAlwaysOn",
    "Proactive",
    "Reactive",
    "ServerPerRequest",
    "best_single_server",
    "state_dependent_rates",
    "that_fit",
    "two_speeds",
]
