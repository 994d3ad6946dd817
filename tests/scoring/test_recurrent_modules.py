"""A recurrent module gets its state back, and its copies are never taken for steps in time."""

import gymnasium as gym
import pytest
import torch
from known_policies import BEST, DUAL
from sb3_contrib import RecurrentPPO
from torch import nn
from user_wrappers import make

import serveralloc as sa

pytestmark = [
    pytest.mark.usefixtures("short_audit"),
    pytest.mark.filterwarnings("error::UserWarning"),
]


class Sequential(nn.Module):
    """Takes (time, features), as torch's recurrent layers do without a batch."""

    def __init__(self, gives_actions=False):
        super().__init__()
        torch.manual_seed(1)
        self.gru, self.gives_actions = nn.GRU(3, 4), gives_actions

    def forward(self, sequence, state=None):
        hidden, state = self.gru(sequence / 3, state)
        best = torch.eye(4)[BEST.actions_in(sequence.numpy()).tolist()]
        logits = 0.5 * best + hidden
        return logits.argmax(-1) if self.gives_actions else logits, state


class KeepsItsState(Sequential):
    state = None

    def forward(self, sequence):
        logits, self.state = super().forward(sequence, self.state)
        return logits


def stepped_by_hand(module):
    state = None

    def policy(observation):
        nonlocal state
        output, state = Sequential.forward(module, torch.tensor(observation)[None], state)
        return output[0]

    return policy


@pytest.mark.parametrize("build", [Sequential, lambda: Sequential(True), KeepsItsState])
@pytest.mark.parametrize(
    "source",
    [DUAL, pytest.param(gym.make_vec("ServerAlloc-v0", 2), marks=pytest.mark.slow)],
    ids=["system", "2"],
)
def test_a_module_that_takes_a_sequence_is_not_given_copies_as_steps_in_time(
    build, source, monkeypatch
):
    monkeypatch.setattr("serveralloc.scoring.estimation._LEAST_STEPS_A_COPY", 500)
    expected = sa.estimate_gap(stepped_by_hand(build()), DUAL, 1000, masked=False)
    estimate = sa.estimate_gap(build(), source, 1000, masked=False)
    assert (estimate, "a batch of one" in estimate.notes[0]) == (expected, True)


@pytest.mark.slow
def test_a_recurrent_module_for_batches_still_runs_copies_side_by_side():
    class Batched(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = nn.LSTMCell(3, 4)

        def forward(self, batch, state=None):
            state = self.cell(batch, state)
            return state[0].sum(1), state[0], state

    notes = sa.estimate_gap(Batched(), DUAL, 20_000, masked=True).notes
    assert "2 episodes side by side" in notes[-1]


class HandMadeCell(nn.Module):
    """No layer of torch's shows that it is recurrent."""

    def forward(self, batch, z=None):
        z = batch[:, :2] * 0 if z is None else z
        z = 0.9 * z + batch[:, :2]
        return torch.where(z[:, :1] > 3, torch.eye(4)[1], torch.eye(4)[3]), z


def counting(observation, state=None):
    timer = (state or 0) + 1
    return (BEST(observation) if timer % 7 else 3), timer


@pytest.mark.parametrize("policy", [HandMadeCell(), counting])
def test_a_state_that_is_returned_is_given_back_whatever_made_it(policy):
    with pytest.raises(sa.NoExactScore, match="recurrent"):
        sa.evaluate(policy, DUAL, masked=False)
    assert "given back its state" in sa.estimate_gap(policy, DUAL, 1000, masked=False).notes[0]


def test_a_recurrent_layer_that_is_given_no_history_draws_a_warning():
    class WholeHistory(Sequential):
        def forward(self, history):
            return super().forward(history)[0]

    with pytest.warns(UserWarning, match="sequence of one step"):
        sa.estimate_gap(WholeHistory(), DUAL, 1000, masked=False)


def test_a_function_that_drops_the_state_of_a_recurrent_model_draws_a_warning():
    model = RecurrentPPO("MlpLstmPolicy", make(), policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    with pytest.warns(UserWarning, match="sequence of one step"):
        sa.estimate_gap(lambda x: model.predict(x, deterministic=True)[0], DUAL, 1000)
