"""The leaderboard command with a full cache, against the same command with an empty one.

python benchmarks/leaderboard.py
"""

import os
import subprocess
import sys
import tempfile
import time

COMMANDS = {"The plain command": [], "The page, with all three suites": ["-o", "board.html"]}


def seconds(words: list[str], folder: str) -> float:
    command = [sys.executable, "-m", "serveralloc", "leaderboard", *words]
    environment = os.environ | {"SERVERALLOC_CACHE": os.path.join(folder, "cache")}
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    print("| Command | First run | Later runs | Ratio |\n|---|--:|--:|--:|")
    for name, words in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            first = seconds(words, folder)
            later = min(seconds(words, folder) for _ in range(3))
        print(f"| {name} | {first:.1f} s | {later:.1f} s | {first / later:.0f}× |")
