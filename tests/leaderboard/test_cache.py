"""The cache saves work, and never changes a result."""

import subprocess
import sys

import joblib
import pytest

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.leaderboard import Entry, build, cache, page, scores, submit, to_html


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SERVERALLOC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """The names of the costly functions, once for each call."""
    calls = []

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x: calls.append(name) or function(*x))

    count(scores, "score_stored")
    count(scores, "that_fit")
    count(page, "policy_map_data")
    return calls


def dual(**options):
    return build("dual", official=False, **options)


def test_a_second_board_and_page_compute_only_what_is_new(work):
    submit(b.AlwaysOn(), "dual", "first")
    board = dual()
    text = to_html(board)
    assert work == ["that_fit", "score_stored", "policy_map_data"]
    assert (dual(), to_html(dual()), len(work)) == (board, text, 3)
    submit(b.OffWhenIdle(), "dual", "second")
    assert dual() == dual(cache=False)
    assert work[3:] == ["score_stored", "that_fit", "score_stored", "score_stored"]


def test_no_cache_reads_nothing_and_writes_nothing(cli, work, folder):
    submit(b.AlwaysOn(), "dual", "mine")
    words = "leaderboard", "--scenario", "dual", "--no-official", "--format", "html"
    fresh = cli(*words, "--no-cache").stdout
    assert not folder.exists()
    assert cli(*words).stdout == cli(*words, "--no-cache").stdout == fresh
    assert len(work) == 9


def test_another_policy_in_the_same_file_gets_its_own_gap():
    path = submit(b.AlwaysOn(), "dual", "mine")
    dual()
    Entry("mine", "dual", sa.solve(sa.SingleSite()).policy).save(path)
    assert dual().runs[0]["gap"] == pytest.approx(0, abs=1e-12)


def test_the_same_table_on_another_system_gets_its_own_gap():
    systems = [sa.SingleSite(x, max_requests=60) for x in (0.3, 0.4)]
    for system in systems:
        submit(b.AlwaysOn(), system, "mine")
    for system in systems:
        (run,) = build(system).runs
        assert run["gap"] == pytest.approx(sa.evaluate(b.AlwaysOn(), system).gap)


def test_other_code_does_not_use_the_results(work, monkeypatch, tmp_path):
    dual()
    monkeypatch.setattr(cache, "_CODE", b"other")
    dual()
    assert work == ["that_fit"] * 2

    source = tmp_path / "package" / "mdp" / "solver" / "caps.py"
    source.parent.mkdir(parents=True)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "package")
    digests = {source.write_text(text) and cache._digest_of_code() for text in ("a = 1", "a = 2")}
    assert len(digests) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b"0.2566", b"0.0066"),
        lambda data: b"\xff\x00" * 100,
    ],
)
def test_a_damaged_cache_changes_no_result_and_is_written_again(folder, work, damage):
    submit(b.AlwaysOn(), "dual", "mine")
    board = dual()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert (dual(), dual(), len(work)) == (board, board, 4)


def test_one_systems_file_cannot_stand_in_for_anothers(folder):
    board = build(["dual", "single"], official=False)
    first, second = folder.iterdir()
    second.write_bytes(first.read_bytes())
    assert build(["dual", "single"], official=False) == board


def test_a_cache_that_cannot_be_written_changes_no_result(folder):
    submit(b.AlwaysOn(), "dual", "mine")
    folder.write_text("a file where the folder should be")
    assert to_html(dual()) == to_html(dual(cache=False), cache=False)


def test_a_stored_result_repeats_its_warning_and_its_error(work):
    system = sa.SingleSite(max_requests=3)
    small = sa.PolicyTable(sa.SingleSite(), sa.mdp.Caps(1, (2,), (2,)), [0] * 12)
    Entry("small", "dual", small).save("serveralloc-entries/small.json")
    for _ in range(2):
        with pytest.warns(sa.CapWarning, match="the optimum is too low"):
            assert "other caps" in build([system, "dual"], official=False).skipped[0]
    assert len(work) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="other platforms have other folders")
def test_the_default_folder_is_the_users_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("SERVERALLOC_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "serveralloc"


def test_progress_goes_to_standard_error_only_while_there_is_work(capsys):
    dual(progress=True)
    assert "Computing the gaps [##########] 100%" in capsys.readouterr().err
    dual(progress=True)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_another_process_uses_the_cache():
    board = dual()
    code = (
        "import serveralloc as sa; from serveralloc.leaderboard import scores; "
        "scores.that_fit = None; print(sa.leaderboard.build('dual', official=False).rows[1].gap)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    )
    assert float(done.stdout) == board.rows[1].gap


@pytest.mark.slow
def test_other_processes_give_the_same_board_and_the_same_warnings(monkeypatch, work):
    submit(b.AlwaysOn(), "dual", "mine")
    systems, boards = ["dual", "single", sa.SingleSite(max_requests=3)], []
    for fewest in (100, 0):
        monkeypatch.setattr("serveralloc.leaderboard.tasks._FEWEST_TASKS", fewest)
        work.clear()
        with pytest.warns(sa.CapWarning, match="the optimum is too low"):
            boards.append(build(systems, official=False, cache=False))
    assert boards[0] == boards[1]
    # With one core, the work stays in this process.
    assert work == [] or joblib.cpu_count() == 1
