"""How the time and memory of `solve` grow. Each case runs in a fresh process, on Linux or macOS.

The first case is the suite's largest model. With `--peer FOLDER`, another install of the package
(`pip install --target FOLDER`) is timed too.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time

from timing import fastest

import serveralloc as sa

CASES = {
    "two-site-overload-dual": sa.TwoSite((1.7, 0.04), max_servers=(2, 2)),
    "the same, cap 124": sa.TwoSite((1.7, 0.04), max_servers=(2, 2), max_requests=124),
    "(3.2, 3.2), 4 each": sa.TwoSite((3.2, 3.2), max_servers=(4, 4)),
    "λ=5, 1,000 servers": sa.SingleSite(5, max_servers=1000),
    **{f"unlimited, λ={x}": sa.SingleSite(x, max_servers=None) for x in (5, 20, 50, 100, 200)},
}
START = "import gymnasium, serveralloc; gymnasium.make('ServerAlloc-v0').reset()"


def measure(name: str) -> dict[str, float] | None:
    solve, began = sa.solve, time.perf_counter()
    try:
        best = solve(CASES[name])
    except ValueError:
        return None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": time.perf_counter() - began,
        "states": best.caps.n_states,
        "certificate": 1 - best.lower_bound / best.objective,
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def run(words: list[str], install: str | None) -> bytes:
    variables = os.environ | ({"PYTHONPATH": install} if install else {})
    return subprocess.check_output([sys.executable, *words], env=variables)


def row(name: str, peer: str | None) -> str:
    ours = json.loads(run([__file__, "--case", name], None))
    against = ""
    if peer:
        theirs = json.loads(run([__file__, "--case", name], peer))
        against = f"{theirs['seconds'] / ours['seconds']:.1f}×" if theirs else "Refused"
    return (
        f"| {name} | {ours['states']:,} | {ours['seconds']:.2f} s | {against} "
        f"| {ours['megabytes']:,.0f} MB | {ours['certificate']:.0e} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a folder that holds another install")
    parser.add_argument("--case", choices=CASES, help="measure this one alone, and print JSON")
    arguments = parser.parse_args()
    if arguments.case:
        sys.exit(print(json.dumps(measure(arguments.case))))
    installs = {"ours": None} | ({"the peer": arguments.peer} if arguments.peer else {})
    starts = fastest({k: lambda x=x: run(["-c", START], x) for k, x in installs.items()}, 10)
    print("A new process, to the first reset:", *(f"{k} {x:.2f} s;" for k, x in starts.items()))
    print("| Case | States | Time | Faster than the peer | Peak memory | Certificate |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in CASES:
        print(row(name, arguments.peer), flush=True)
