"""The event simulator's speed, against CartPole's steps in the same run, and how its time grows."""

from functools import partial

import numpy as np
from environments import STEPS, single
from timing import fastest

import serveralloc as sa

SYSTEM = sa.SingleSite(5, max_servers=None)

if __name__ == "__main__":
    policies = {"the optimal table": sa.solve(SYSTEM).policy, "Knative": sa.baselines.Knative()}
    for name, policy in policies.items():
        for requests in (10_000, 100_000, 1_000_000):
            trace = sa.Trace(np.random.default_rng(0).exponential(1 / 5, requests).cumsum())
            replay = partial(sa.replay, policy, trace, SYSTEM)
            seconds = fastest({"ours": replay, "peer": single("CartPole-v1")}, rounds=2)
            # Arrivals and departures alone; setups and timers are events too, and go uncounted.
            rate = 2 * requests / seconds["ours"]
            ratio = rate * seconds["peer"] / STEPS
            print(f"{name}, {requests:,} requests: {rate:,.0f} events/s, {ratio:.1f}× CartPole")
