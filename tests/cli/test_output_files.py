"""Output paths that are links and pipes, which each test makes in its own folder."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from serveralloc.mdp.files import check_writable, write_atomically

pytestmark = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs POSIX files")


@pytest.fixture
def pipe():
    """A FIFO named `pipe`, and a function that returns what was written to it."""
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    yield lambda: os.read(reader, 2**16)
    os.close(reader)


@pytest.mark.parametrize("exists", [True, False])
def test_links_are_followed_and_kept(exists):
    Path("other").mkdir()
    if exists:
        Path("other/file").write_bytes(b"older")
    Path("other/inner").symlink_to("file")
    Path("link").symlink_to("other/inner")
    write_atomically("link", b"new")
    assert Path("link").is_symlink() and Path("other/inner").is_symlink()
    assert Path("other/file").read_bytes() == b"new"
    assert sorted(os.listdir("other")) == ["file", "inner"]


def test_a_loop_of_links_is_refused_before_the_work():
    Path("link").symlink_to("link")
    with pytest.raises(OSError, match="link"):
        check_writable("link")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_an_existing_file_keeps_its_permissions(mode):
    Path("file").touch()
    os.chmod("file", mode)
    write_atomically("file", b"new")
    assert stat.S_IMODE(os.stat("file").st_mode) == mode


def test_a_file_that_root_writes_keeps_its_owner():
    Path("file").touch()
    try:
        os.chown("file", 1234, 2345)
    except OSError:
        pytest.skip("needs root")
    write_atomically("file", b"new")
    assert (os.stat("file").st_uid, os.stat("file").st_gid) == (1234, 2345)


def test_a_failed_write_through_a_link_leaves_the_old_file():
    Path("file").write_bytes(b"older")
    Path("link").symlink_to("file")
    with pytest.raises(TypeError):
        write_atomically("link", "not bytes")
    assert (Path("link").read_bytes(), sorted(os.listdir())) == (b"older", ["file", "link"])


@pytest.mark.parametrize("name", ["pipe", "link"])
def test_a_pipe_is_written_to_and_kept(pipe, name):
    Path("link").symlink_to("pipe")
    write_atomically(name, b"new")
    assert (pipe(), Path("pipe").is_fifo(), Path("link").is_symlink()) == (b"new", True, True)


def test_a_command_saves_to_a_pipe(cli, pipe):
    cli("solve", "--arrival-rate", 0.1, "--max-servers", 1, "--save", "pipe")
    assert b'"format"' in pipe() and Path("pipe").is_fifo()


@pytest.mark.slow
def test_a_link_to_redirected_output_adds_to_it():
    Path("link").symlink_to("out")
    code = (
        "from serveralloc.mdp.files import write_atomically as write; "
        "print('a', flush=True); write('link', b'b'); print('c')"
    )
    with open("out", "w") as out:
        subprocess.run([sys.executable, "-c", code], stdout=out, check=True, timeout=120)
    assert Path("out").read_text() == "a\nbc\n"
