"""Every public function and class is documented in full, and its examples print what they say.

tests/libraries/test_jax_docstrings.py does the same for `serveralloc.envs.jax`.
"""

import dataclasses
import enum
from importlib import import_module

import interface
import pytest
from docstrings import exported_by, failed_examples, faults_in

import serveralloc as sa

# The command line is documented by its --help.
MODULES = [import_module(f"serveralloc{x}") for x in interface.MODULES if x != ".cli"]
EXPORTED = exported_by(*MODULES)
RETURNED = {
    name: kind
    for name, kind in interface.returned_classes().items()
    if kind not in EXPORTED.values()
}
WITH_EXAMPLES = {module.__name__: module for module in MODULES} | EXPORTED | RETURNED


@pytest.mark.parametrize("name", EXPORTED)
def test_a_public_function_or_class_is_documented_in_full(name):
    assert faults_in(EXPORTED[name]) == []


@pytest.mark.parametrize("name", RETURNED)
def test_a_class_that_is_only_returned_describes_what_it_holds(name):
    assert faults_in(RETURNED[name], is_exported=False) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_print_what_they_say(name):
    # conftest.py gives each test an empty folder to run in.
    if report := failed_examples(WITH_EXAMPLES[name]):
        pytest.fail(report, pytrace=False)


def test_the_checks_reach_every_public_package():
    some = sa.solve, sa.mdp.Caps, sa.envs.Features, sa.baselines.KEDA, sa.agents.train
    assert {*some, sa.leaderboard.submit, sa.figures.redraw} <= {*EXPORTED.values()}


def halve(number, *, exact=False):
    """Halve a number.

    Args:
        number: The number.
        exact: Whether to refuse an odd number.

    Returns:
        Its half.

    Raises:
        ValueError: It is odd.

    Examples:
        >>> 4 // 2
        2
    """
    if exact and number % 2:
        raise ValueError("odd")
    return number // 2


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("exact: Whether", "Whether", "lacks exact"),
        ("number: The", "number, exact: The", "number, exact, which is not an argument"),
        ("Returns:", "Result:", "no `Returns:`"),
        ("Raises:", "Errors:", "no `Raises:`"),
        ("Examples:", "Example:", "no `Examples:`"),
        (">>> 4 // 2", "4 // 2", "no `Examples:`"),
    ],
)
def test_the_check_notices_what_a_functions_docstring_lacks(old, new, fault, monkeypatch):
    assert faults_in(halve) == []
    monkeypatch.setattr(halve, "__doc__", halve.__doc__.replace(old, new))
    assert fault in "\n".join(faults_in(halve))


def test_the_check_notices_what_a_classs_docstring_lacks(monkeypatch):
    monkeypatch.setattr("docstrings._PACKAGE", __name__)

    @dataclasses.dataclass
    class Point:
        """A point.

        Attributes:
            x: Its first coordinate.
        """

        x: int
        y: int

        @property
        def norm(self): ...

        def moved(self, by) -> None:
            """Move it."""

    class Side(enum.Enum):
        """LEFT is the left side."""

        LEFT, RIGHT = range(2)

    assert faults_in(Point, is_exported=False) == [
        "`Attributes:` lacks y",
        "norm: it has no docstring",
        "moved: `Args:` lacks by",
    ]
    assert faults_in(Side, is_exported=False) == ["it does not explain RIGHT"]


@pytest.mark.parametrize("source", ["5 // 3", "halve(4)"], ids=["wrong", "with no import"])
def test_a_bad_example_fails(source, monkeypatch):
    assert failed_examples(halve) == ""
    monkeypatch.setattr(halve, "__doc__", halve.__doc__.replace("4 // 2", source))
    assert source in failed_examples(halve)
