"""Time `read_trace` on a large generated log, beside a plain `pyarrow.csv.read_csv` of it.

    python benchmarks/read_trace.py [--rows 10000000] [--forms iso epoch apache jsonl] [--gzip]

Each read runs in a fresh process, so that its peak memory is its own. The peer for JSON Lines is
`pyarrow.json.read_json`. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json

from serveralloc.logs import read_trace

__all__ = ["main"]

FORMS = ("iso", "epoch", "apache", "jsonl")
ROWS_AT_ONCE = 200_000


def lines_of(form: str, micros: pa.Array, sizes: pa.Array) -> pa.Array:
    if form == "epoch":
        stamps = pc.utf8_replace_slice(micros.cast(pa.string()), 10, 10, ".")
    elif form == "apache":
        seconds = pc.divide(micros, 10**6).cast(pa.timestamp("s"))
        stamps = pc.strftime(seconds, "%d/%b/%Y:%H:%M:%S -0700")
    else:
        stamps = micros.cast(pa.timestamp("us")).cast(pa.string())
    if form == "jsonl":
        pieces = ['{"time":"', stamps, '","path":"/v1/chat","size":', sizes, "}\n"]
    else:
        pieces = [stamps, ",/v1/chat,", sizes, "\n"]
    return pc.binary_join_element_wise(*pieces, "")


def write_log(path: Path, form: str, rows: int) -> None:
    """Poisson arrivals, each logged up to a second late, so that the rows are not sorted."""
    rng = np.random.default_rng(0)
    now = 1_700_000_000 * 10**6
    with pa.output_stream(path) as file:
        file.write(b"" if form == "jsonl" else b"time,path,size\n")
        for done in range(0, rows, ROWS_AT_ONCE):
            count = min(ROWS_AT_ONCE, rows - done)
            micros = now + rng.exponential(1e4, count).cumsum().astype(np.int64)
            now = micros[-1]
            micros += rng.integers(10**6, size=count)
            sizes = pa.array(rng.integers(1, 2000, count)).cast(pa.string())
            file.write("".join(lines_of(form, pa.array(micros), sizes).to_pylist()).encode())


def measure(path: Path, peer: bool) -> tuple[int, float, float]:
    """The rows read, the seconds taken and this process's peak memory in megabytes."""
    start = time.perf_counter()
    if not peer:
        rows = len(read_trace(path, service_column="size"))
    elif ".jsonl" in path.suffixes:
        rows = len(pyarrow.json.read_json(path))
    else:
        rows = len(pyarrow.csv.read_csv(path))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return rows, seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=["iso"])
    parser.add_argument("--gzip", action="store_true")
    args = parser.parse_args()

    print(f"{args.rows:,} rows, pyarrow {pa.__version__}, {pa.cpu_count()} cores")
    print("form     file MB  seconds  peak MB  peer seconds  peer MB  time ratio")
    context = multiprocessing.get_context("spawn")
    for form in args.forms:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
        ):
            name = "log.jsonl" if form == "jsonl" else "log.csv"
            path = Path(folder, f"{name}.gz" if args.gzip else name)
            pool.submit(write_log, path, form, args.rows).result()
            rows, seconds, peak = pool.submit(measure, path, False).result()
            peer_rows, peer_seconds, peer_peak = pool.submit(measure, path, True).result()
            if rows != peer_rows:
                sys.exit(f"read_trace found {rows:,} rows and its peer {peer_rows:,}")
            print(
                f"{form:<8}{path.stat().st_size / 1e6:8.0f}{seconds:9.1f}{peak:9.0f}"
                f"{peer_seconds:14.2f}{peer_peak:9.0f}{seconds / peer_seconds:12.1f}"
            )


if __name__ == "__main__":
    main()
