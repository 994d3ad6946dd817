"""The checks of tests/api/test_docstrings.py, for `serveralloc.envs.jax`, which needs gymnax."""

import pytest
from docstrings import exported_by, failed_examples, faults_in

pytest.importorskip("gymnax")

from serveralloc.envs import jax as sajax

EXPORTED = exported_by(sajax)


@pytest.mark.parametrize("name", EXPORTED)
def test_a_public_function_or_class_is_documented_in_full(name):
    assert faults_in(EXPORTED[name]) == []


@pytest.mark.parametrize("name", EXPORTED)
def test_the_examples_print_what_they_say(name):
    if report := failed_examples(EXPORTED[name]):
        pytest.fail(report, pytrace=False)
