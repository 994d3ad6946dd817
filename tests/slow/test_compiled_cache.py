"""Numba's cache of the compiled simulator."""

import os
import subprocess
import sys

import pytest

CODE = """
import serveralloc as sa
from serveralloc.baselines import KEDA
sa.replay(KEDA(), sa.Trace([0, 50]), sa.SingleSite(1, max_servers=None))
"""


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_cache_is_written_again(tmp_path, suffix):
    def run():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
        command = [sys.executable, "-c", CODE]
        return subprocess.run(
            command, env=variables, capture_output=True, text=True, check=True, timeout=600
        )

    run()
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert "data saved" in run().stdout
    third = run().stdout
    assert "data loaded" in third and "data saved" not in third
