"""Shared by the tests: the reference values, and small tools.

The files in reference/ come from a separate implementation: explicit Markov chains for the simple
policies (good to 1e-7), and policy iteration at growing caps for the optima (good to 1e-8).
"""

import dataclasses
import json
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import serveralloc as sa
from serveralloc.mdp.systems import system_from_dict

ROOT = Path(__file__).parent.parent
MARKOV_IDS = ["ServerAlloc-v0", "ServerAllocTwoSite-v0"]
VECTOR_IDS = [*MARKOV_IDS, "ServerAllocShaped-v0", "ServerAllocBursty-v0"]
ALL_IDS = [*VECTOR_IDS, "ServerAllocTrace-v0"]
POOL = sa.SingleSite(1, 1, 2, max_servers=None)
# Short phases, so that a short run sees many of them.
BURSTY = sa.BurstySite((0.1, 1.4), (12, 5), setup_time=2, max_servers=2)
SEEN = dataclasses.replace(BURSTY, phase_visible=True)
FIXED = {"service": "deterministic", "setup": "deterministic"}


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def system_of(row):
    return system_from_dict(row["system"])


def close(expected, rel):
    """A relative tolerance alone; pytest's default adds an absolute one."""
    return pytest.approx(expected, rel=rel, abs=0)


def global_generators():
    """The states of Python's and NumPy's process-wide generators."""
    _, keys, position, *_ = np.random.get_state()  # noqa: NPY002
    return random.getstate(), keys.tolist(), position


def stationary(rates):
    """The stationary distribution of a chain given as {(from, to): rate}, by a dense solve."""
    states = sorted({state for pair in rates for state in pair})
    index = {state: i for i, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for (source, target), rate in rates.items():
        generator[index[source], index[target]] += rate
        generator[index[source], index[source]] -= rate
    generator[:, -1] = 1
    return dict(zip(states, np.linalg.solve(generator.T, np.eye(len(states))[-1]), strict=True))


def bursty_tick(system, state, action):
    """The chance of each next (n, m, a, z) and the cost, written out apart from the package."""
    (n, m, a, z), most = state, system.max_servers
    if action == 1 and m + a < most:
        a += 1
    elif action == 2 and a:
        a -= 1
    elif action == 3 and m and not a:
        m -= 1
    pairs = zip(system.arrival_rates, system.phase_times, strict=True)
    fastest = max(system.service_rate, 1 / system.setup_time)
    tick_rate = max(rate + 1 / time for rate, time in pairs) + most * fastest
    rates = {
        (n + 1, m, a, z): system.arrival_rates[z] * (n < system.max_requests),
        (n - 1, m, a, z): min(n, m) * system.service_rate,
        (n, m + 1, a - 1, z): a / system.setup_time,
        (n, m, a, 1 - z): 1 / system.phase_times[z],
    }
    rates[n, m, a, z] = tick_rate - sum(rates.values())
    probabilities = {after: rate / tick_rate for after, rate in rates.items() if rate > 1e-12}
    return probabilities, system.delay_weight * n + system.service_rate * (m + a)


def bursty_objective(system, decide):
    """`decide((n, m, a), memory)` gives a list of (chance, action, next memory)."""
    todo, costs, rates = [((0, 0, 0, 0), 0)], {}, {}
    while todo:
        state, memory = here = todo.pop()
        if here in costs:
            continue
        costs[here] = 0
        for weight, action, then in decide(state[:3], memory):
            probabilities, cost = bursty_tick(system, state, action)
            costs[here] += weight * cost
            for after, chance in probabilities.items():
                rates[here, (after, then)] = rates.get((here, (after, then)), 0) + weight * chance
                todo.append((after, then))
    return sum(share * costs[here] for here, share in stationary(rates).items())


def servers_at(result, time):
    """The servers of a replay at a time."""
    ends, _, servers = result.timeline.T
    return round(servers[np.searchsorted(ends, time)], 6)


def python_in(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(*arguments):
    """The output of a fresh Python. The timeout only turns a hang into a failure."""
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    return done.stdout


def waves(period, cycles, rate, seed=0):
    """Poisson arrivals whose rate swings between a tenth of `rate` and nearly twice it."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, period * cycles, int(2 * rate * period * cycles))
    return sa.Trace(
        times[2 * rng.random(len(times)) < 1 + 0.9 * np.sin(2 * np.pi * times / period)]
    )
