"""released.json holds the interface of the last release. Later ones may only add to it."""

import json
import pickle
import zipfile
from pathlib import Path

import interface
import pytest
import saved_files
from helpers import ROOT

import serveralloc as sa

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def test_every_released_name_keeps_its_parameters_and_defaults():
    assert interface.broken_names(RELEASED["names"], interface.public_names()) == []


def test_every_released_flag_stays():
    assert interface.broken_flags(RELEASED["commands"], interface.commands()) == []


@pytest.mark.slow
@pytest.mark.parametrize("words", RELEASED["json_keys"])
def test_every_released_json_key_stays(words):
    assert set(RELEASED["json_keys"][words]) <= set(interface.json_keys(words))


def test_every_released_command_has_its_keys_pinned():
    assert {x.split()[0] for x in RELEASED["json_keys"]} == {
        x.split()[0] for x in RELEASED["commands"] if x.endswith(" --format")
    }


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, d=3, *, c=2, e=4, **more: 0, False),
        (lambda a, b=1, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, True),
        (lambda a, b=2, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda z, b=1, *, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_the_check_tells_a_changed_signature_from_an_addition(later, is_break):
    old, new = (
        {"f": {"parameters": interface.parameters_of(x)}} for x in (lambda a, b=1, *, c=2: 0, later)
    )
    assert bool(interface.broken_names(old, new)) == is_break


@pytest.mark.parametrize(
    ("flag", "changes", "is_break"),
    [
        ("solve --format", {"choices": ["table", "json", "csv", "markdown", "yaml"]}, False),
        ("solve --new", {}, False),
        ("solve --format", {"choices": ["table"]}, True),
        ("solve --format", {"default": "'json'"}, True),
        ("solve --format", {"required": True}, True),
        ("solve --new", {"required": True}, True),
    ],
)
def test_the_check_tells_a_changed_flag_from_an_addition(flag, changes, is_break):
    old = RELEASED["commands"]
    new = old | {flag: old["solve --format"] | changes}
    assert bool(interface.broken_flags(old, new)) == is_break


def test_the_check_sees_what_is_gone():
    assert len(interface.broken_names(RELEASED["names"], {})) == len(RELEASED["names"]) > 200
    assert len(interface.broken_flags(RELEASED["commands"], {})) == len(RELEASED["commands"]) > 80


def test_a_table_that_the_release_pickled_after_use_still_plays():
    table = pickle.loads(pickle.dumps(sa.solve(sa.SingleSite()).policy))
    expected = table([3, 1, 0])
    for name in ("width", "phase"):
        vars(table._space).pop(name, None)
    vars(table._space).pop("_by_counts")
    assert table([3, 1, 0]) == table.actions_in([[3, 1, 0]])[0] == expected


def test_a_table_checks_its_number_of_sites():
    table = sa.solve(sa.SingleSite()).policy
    table.check_sites(1)
    with pytest.raises(ValueError, match="two sites"):
        table.check_sites(2)


def same(found, expected):
    if isinstance(expected, dict):
        return found.keys() == expected.keys() and all(same(found[x], expected[x]) for x in found)
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(same, found, expected))
    # Another processor rounds differently, most of all in float32.
    return found == (pytest.approx(expected, rel=1e-6) if type(expected) is float else expected)


@pytest.mark.parametrize("name", [*saved_files.PICKLES, "models"])
def test_what_a_release_pickled_or_saved_loads_and_does_the_same(name, tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "samples" / "saved-by-a2afd14.zip") as file:
        wanted = ("ppo", "maskable-ppo", "vec-normalize") if name == "models" else (name,)
        file.extractall(tmp_path, [x for x in file.namelist() if Path(x).stem in wanted])
        expected = json.loads(file.read("expected.json"))[name]
    found = saved_files.use(name, tmp_path)
    assert same(found, expected), (found, expected)
