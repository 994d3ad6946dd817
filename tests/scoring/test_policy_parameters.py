"""A function's parameters for a mask or for `deterministic` are set, or draw a warning."""

from functools import partial

import numpy as np
import pytest
from helpers import close
from known_policies import BEST, DUAL
from two_readings import FREE, LOGITS, MASKED, both
from user_wrappers import make

import serveralloc as sa

pytestmark = [
    pytest.mark.usefixtures("short_audit"),
    pytest.mark.filterwarnings("error::UserWarning"),
]


def test_a_second_argument_that_is_no_state_keeps_its_default():
    def policy(observation, mask=None):
        assert mask is None
        return np.eye(4)[BEST(observation)], np.ones(1)

    assert sa.evaluate(policy, DUAL, masked=False).gap == 0


def test_a_parameter_for_the_mask_gets_both_gaps_and_the_mask_on_request():
    def act(observation, mask=None):
        return int(np.where(True if mask is None else mask, LOGITS, -np.inf).argmax())

    with both(FREE, MASKED, "masked=True"):
        sa.evaluate(act, DUAL)
    assert sa.evaluate(act, make(), masked=True).gap == close(MASKED, 1e-9)
    with pytest.warns(UserWarning, match="info was left unset"):
        sa.evaluate(lambda x, info=None: 1, DUAL)


def test_a_parameter_deterministic_is_set_for_the_best_action():
    class Agent:
        def predict(self, observation, state=None, deterministic=False):
            return BEST(observation) if deterministic else np.random.default_rng().integers(4), None

    assert sa.evaluate(Agent(), DUAL).gap == 0


@pytest.mark.parametrize("name", ["avail_actions", "invalid_action_masks"])
def test_a_parameter_that_may_take_a_mask_is_not_left_unset_in_silence(name):
    act = eval(f"lambda observation, {name}=None: 1")
    with pytest.warns(UserWarning, match=f"{name} was left unset"):
        sa.evaluate(act, DUAL)
    assert sa.evaluate(act, DUAL, masked=False).gap == close(FREE, 1e-9)


def test_a_parameter_deterministic_gets_both_gaps_when_the_policy_is_to_sample():
    def probabilities(observation, deterministic=True):
        return np.array([0, 1.0, 0, 0] if deterministic else [0, 0.9, 0, 0.1])

    reading = {"deterministic": False, "masked": False}
    sampled = sa.evaluate(lambda x: probabilities(x, False), DUAL, **reading).gap
    with both(FREE, sampled, "partial(policy, deterministic=False)"):
        sa.evaluate(probabilities, DUAL, **reading)
    assert sa.evaluate(partial(probabilities, deterministic=False), DUAL, **reading).gap == sampled
