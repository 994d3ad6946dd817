"""Write a small bursty request log, to try `serveralloc replay` without a log of your own."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    silences = rng.exponential(40, 3000) * (rng.random(3000) < 0.01)
    seconds = np.cumsum(rng.exponential(0.2, 3000) + silences)
    start = datetime(2026, 1, 5, 9, tzinfo=UTC)
    rows = [
        f"{(start + timedelta(seconds=x)).isoformat()},{rng.integers(10, 500)}" for x in seconds
    ]
    Path("requests.csv").write_text("\n".join(["timestamp,tokens", *rows, ""]))
    print("Wrote requests.csv")
