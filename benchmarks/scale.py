"""How the time and memory of `solve` grow. Each case runs in a fresh process, on Linux or macOS.

The peer is the suite's largest model, solved in the same run.
"""

import dataclasses
import multiprocessing
import resource
import sys
import time

import serveralloc as sa

LARGEST = sa.TwoSite((1.7, 0.04), max_servers=(2, 2))
CASES = {
    "two-site-overload-dual": LARGEST,
    **{f"the same, cap {n}": dataclasses.replace(LARGEST, max_requests=n) for n in (55, 87, 124)},
    **{f"unlimited, λ={lam}": sa.SingleSite(lam, max_servers=None) for lam in (4, 10, 20, 50)},
    "(3.2, 3.2), 4 each": sa.TwoSite((3.2, 3.2), max_servers=(4, 4)),
    "(6, 0.4), 4 each": sa.TwoSite((6, 0.4), max_servers=(4, 4)),
}


def measure(system: sa.SingleSite | sa.TwoSite) -> tuple[int, float, float]:
    began = time.perf_counter()
    states = sa.solve(system).caps.n_states
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return states, seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    print("| Case | States | Time | States, as a ratio | Time, as a ratio | Peak memory |")
    print("|---|--:|--:|--:|--:|--:|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(measure, CASES.values(), chunksize=1)
    for name, (states, seconds, megabytes) in zip(CASES, results, strict=True):
        ratios = f"{states / results[0][0]:.1f} | {seconds / results[0][1]:.1f}"
        print(f"| {name} | {states:,} | {seconds:.2f} s | {ratios} | {megabytes:,.0f} MB |")
