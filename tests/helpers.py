"""Shared by the tests: the reference values, and small tools.

The files in reference/ come from a separate implementation: explicit Markov chains for the simple
policies (good to 1e-7), and policy iteration at growing caps for the optima (good to 1e-8).
"""

import json
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import serveralloc as sa

ROOT = Path(__file__).parent.parent
MARKOV_IDS = ["ServerAlloc-v0", "ServerAllocTwoSite-v0"]
VECTOR_IDS = [*MARKOV_IDS, "ServerAllocShaped-v0"]
ALL_IDS = [*VECTOR_IDS, "ServerAllocTrace-v0"]
POOL = sa.SingleSite(1, 1, 2, max_servers=None)
FIXED = {"service": "deterministic", "setup": "deterministic"}


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def system_of(row):
    kind = sa.TwoSite if "arrival_rates" in row["system"] else sa.SingleSite
    return kind(**row["system"])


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


def servers_at(result, time):
    """The servers of a replay at a time."""
    ends, _, servers = result.timeline.T
    return round(servers[np.searchsorted(ends, time)], 6)


def python_in(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def waves(period, cycles, rate, seed=0):
    """Poisson arrivals whose rate swings between a tenth of `rate` and nearly twice it."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, period * cycles, int(2 * rate * period * cycles))
    return sa.Trace(
        times[2 * rng.random(len(times)) < 1 + 0.9 * np.sin(2 * np.pi * times / period)]
    )
