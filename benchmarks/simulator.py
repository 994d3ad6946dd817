"""The event simulator's speed, and how its time grows.

With `--peer FOLDER`, another install of the package (`pip install --target FOLDER`) is timed too.
"""

import argparse
import json
import os
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np

import serveralloc as sa

SYSTEM = sa.SingleSite(5, max_servers=None)
POLICIES = {
    "KubernetesHPA": sa.baselines.KubernetesHPA,
    "Knative": sa.baselines.Knative,
    "the optimal table": lambda: sa.solve(SYSTEM).policy,
    "ServerPerRequest": sa.baselines.ServerPerRequest,
    "a Python function": lambda: lambda state: 1 if state[1] + state[2] < 8 else 0,
}


def poisson(requests):
    return sa.Trace(np.random.default_rng(0).exponential(1 / 5, requests).cumsum())


def rate(run, requests):
    """Arrivals and departures in a second of CPU, at the best of three. Others go uncounted."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        run()
        seconds.append(time.process_time() - began)
    return 2 * requests / min(seconds)


def replay_rate(policy, requests):
    trace = poisson(requests)
    return rate(lambda: sa.replay(policy, trace, SYSTEM), requests)


def environment_rate(requests):
    env = gym.make("ServerAllocTrace-v0", trace=poisson(requests), system=SYSTEM).unwrapped

    def episode():
        (state, _), is_over = env.reset(seed=0), False
        while not is_over:
            state, _, is_over, _, _ = env.step(1 if state[1] + state[2] < 8 else 0)

    return rate(episode, requests)


def rates():
    found = {name: replay_rate(make(), 200_000) for name, make in POLICIES.items()}
    return found | {"the trace environment": environment_rate(20_000)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a folder that holds another install")
    parser.add_argument("--json", action="store_true", help="print the rates alone")
    arguments = parser.parse_args()
    if arguments.json:
        sys.exit(print(json.dumps(rates())))
    peer = {}
    if arguments.peer:
        variables = os.environ | {"PYTHONPATH": arguments.peer}
        words = [sys.executable, __file__, "--json"]
        peer = json.loads(subprocess.check_output(words, env=variables))
    for name, ours in rates().items():
        ratio = f", {ours / peer[name]:.1f}× the peer's {peer[name]:,.0f}" if peer else ""
        print(f"{name}: {ours:,.0f} events/s{ratio}")
    for kind in (sa.baselines.KubernetesHPA, sa.baselines.Knative, sa.baselines.KEDA):
        growth = [f"{replay_rate(kind(), 10**power):,.0f}" for power in (4, 5, 6, 7)]
        print(f"{kind.__name__}, from 10,000 to 10,000,000 requests: {'; '.join(growth)} events/s")
