import shlex
import shutil

import pytest
from helpers import ROOT

from serveralloc.cli import main

WITH_EXAMPLES = ["solve", "compare", "evaluate", "replay", "tune"]


@pytest.mark.parametrize("name", [*WITH_EXAMPLES, "figures"])
def test_every_flag_has_help(name):
    flags = [x for x in main.commands[name].params if x.param_type_name == "option"]
    assert flags
    assert [x.name for x in flags if not x.help] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_in_the_help_runs(cli, name):
    shutil.copy(ROOT / "tests" / "logs" / "samples" / "apache_combined.log", "access.log")
    example = cli(name, "--help").stdout.split("Example:\n")[1].splitlines()[0]
    program, *words = shlex.split(example)
    assert (program, words[0]) == ("serveralloc", name)
    assert "objective" in cli(*words).stdout
