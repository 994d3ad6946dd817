"""The check of tests/api/test_release.py, for `serveralloc.envs.jax`, which needs gymnax."""

import json

import interface
import pytest
from helpers import ROOT

pytest.importorskip("gymnax")

from serveralloc.envs import jax as sajax


def test_every_released_name_keeps_its_parameters_and_defaults():
    released = json.loads((ROOT / "tests" / "api" / "released.json").read_text())["jax_names"]
    assert "serveralloc.envs.jax.make" in released
    assert interface.broken_names(released, interface.names_in(sajax)) == []
