import warnings

import pytest

from serveralloc.logs import read_trace


@pytest.fixture
def read(tmp_path):
    """Reads some content as a log. Its warnings are left on the trace, for the test to check."""

    def read(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return read_trace(path, **options)

    return read
