"""Simple policies to compare with: the paper's, and models of three real autoscalers.

Each is a frozen dataclass of its parameters. `performance(system)` gives its exact long-run
averages, and the class method `best(system)` chooses its parameters for a system. `simulate` runs
any of them, and is the only way to score an autoscaler on a system.

The policies that need only the current `[n, m, a]` can also be called with an observation, to play
in an environment. The others need timers, memory or several actions at once.
"""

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
