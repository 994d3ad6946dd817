import gc
import os
import sys

import pytest
from click.testing import CliRunner
from hypothesis import settings

from serveralloc.cli import main

# The tests run side by side, and more threads would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws from the literals of whatever local modules are loaded, so its examples
# would change with every edit and with the order of the tests. It has no public switch for that.
# Older versions have neither that habit nor this module.
providers = sys.modules.get("hypothesis.internal.conjecture.providers")
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_finish():
    # Otherwise each full collection of garbage walks all of torch.
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _away_from_the_users_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SERVERALLOC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SERVERALLOC_ENTRIES", raising=False)


@pytest.fixture
def cli():
    """Runs a command, and fails the test on a traceback or an unexpected exit code."""

    def run(*words, fails=False):
        result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        return result

    return run


@pytest.fixture
def short_audit(monkeypatch):
    """A short audit, for tests of something else. test_audit.py has its real length."""
    for name, value in {"_EPISODE": 400, "_IDLE_TICKS": 66, "_EXCURSIONS": 16}.items():
        monkeypatch.setattr(f"serveralloc.scoring.audit.{name}", value)


@pytest.fixture(autouse=True)
def _short_audit_in_quick_tests(request):
    is_marked = any(map(request.node.get_closest_marker, ("slow", "whole_audit")))
    if not is_marked and request.path.parent.name not in ("slow", "libraries"):
        request.getfixturevalue("short_audit")


@pytest.fixture(autouse=True)
def _without_waiting_for_the_disk(monkeypatch):
    """The tests write thousands of files, and none has to survive a power cut."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
