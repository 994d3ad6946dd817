"""Time `read_trace` on a large generated log, beside a plain `pyarrow.csv.read_csv` of it.

    python benchmarks/read_trace.py [--rows 10000000] [--forms iso epoch nginx jsonl] [--gzip]

Each read runs in a fresh process, so that its peak memory is its own. The peer for JSON Lines is
`pyarrow.json.read_json`, and for nginx the same CSV reader, split at spaces and kept to the columns
of the time. `nginx` is the combined format, and `nginx-rt` adds a duration. Needs Linux or macOS.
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

FORMS = ("iso", "epoch", "apache", "jsonl", "nginx", "nginx-rt")
ROWS_AT_ONCE = 200_000
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0"


def lines_of(form: str, micros: pa.Array, sizes: pa.Array) -> pa.Array:
    if form == "epoch":
        stamps = pc.utf8_replace_slice(micros.cast(pa.string()), 10, 10, ".")
    elif form in ("apache", "nginx", "nginx-rt"):
        seconds = pc.divide(micros, 10**6).cast(pa.timestamp("s"))
        stamps = pc.strftime(seconds, "%d/%b/%Y:%H:%M:%S -0700")
    else:
        stamps = micros.cast(pa.timestamp("us")).cast(pa.string())
    if form == "jsonl":
        pieces = ['{"time":"', stamps, '","path":"/v1/chat","size":', sizes, "}\n"]
    elif form.startswith("nginx"):
        pieces = ["192.0.2.1 - - [", stamps, '] "GET /v1/items/', sizes, '?page=2 HTTP/1.1" 200 ']
        pieces += [sizes, f' "https://example.com/shop" "{AGENT}"']
        if form == "nginx-rt":
            pieces += [" 0.", pc.utf8_slice_codeunits(pc.utf8_lpad(sizes, 4, "0"), 1)]
        pieces.append("\n")
    else:
        pieces = [stamps, ",/v1/chat,", sizes, "\n"]
    return pc.binary_join_element_wise(*pieces, "")


def write_log(path: Path, form: str, rows: int) -> None:
    """Poisson arrivals, each logged up to a second late, so that the rows are not sorted."""
    rng = np.random.default_rng(0)
    now = 1_700_000_000 * 10**6
    with pa.output_stream(path) as file:
        file.write(b"" if form.startswith(("jsonl", "nginx")) else b"time,path,size\n")
        for done in range(0, rows, ROWS_AT_ONCE):
            count = min(ROWS_AT_ONCE, rows - done)
            micros = now + rng.exponential(1e4, count).cumsum().astype(np.int64)
            now = micros[-1]
            micros += rng.integers(10**6, size=count)
            sizes = pa.array(rng.integers(1, 2000, count)).cast(pa.string())
            file.write("".join(lines_of(form, pa.array(micros), sizes).to_pylist()).encode())


def measure(path: Path, form: str, peer: bool) -> tuple[int, float, float, float]:
    """The rows read, the seconds by the clock and of CPU, and the peak memory in megabytes."""
    start, cpu_start = time.perf_counter(), time.process_time()
    is_text = form.startswith("nginx")
    if not peer:
        rows = len(read_trace(path, service_column=None if is_text else "size"))
    elif is_text:
        table = pyarrow.csv.read_csv(
            path,
            pyarrow.csv.ReadOptions(autogenerate_column_names=True),
            pyarrow.csv.ParseOptions(delimiter=" "),
            pyarrow.csv.ConvertOptions(include_columns=["f3", "f4"]),
        )
        rows = len(table)
    elif form == "jsonl":
        rows = len(pyarrow.json.read_json(path))
    else:
        rows = len(pyarrow.csv.read_csv(path))
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return rows, seconds, cpu, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=["iso"])
    parser.add_argument("--gzip", action="store_true")
    args = parser.parse_args()

    print(f"{args.rows:,} rows, pyarrow {pa.__version__}, {pa.cpu_count()} cores")
    print("form     file MB  seconds    CPU  peak MB  peer seconds  peer MB  time ratio")
    context = multiprocessing.get_context("spawn")
    for form in args.forms:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
        ):
            name = "log.jsonl" if form == "jsonl" else "log.csv"
            path = Path(folder, f"{name}.gz" if args.gzip else name)
            pool.submit(write_log, path, form, args.rows).result()
            rows, seconds, cpu, peak = pool.submit(measure, path, form, False).result()
            peer_rows, peer_seconds, _, peer_peak = pool.submit(measure, path, form, True).result()
            if rows != peer_rows:
                sys.exit(f"read_trace found {rows:,} rows and its peer {peer_rows:,}")
            print(
                f"{form:<8}{path.stat().st_size / 1e6:8.0f}{seconds:9.1f}{cpu:7.1f}{peak:9.0f}"
                f"{peer_seconds:14.2f}{peer_peak:9.0f}{seconds / peer_seconds:12.1f}"
            )


if __name__ == "__main__":
    main()
