"""Many copies of a Markov environment, in which each action is held until something happens."""

from typing import Any

import numpy as np

from ..mdp.systems import System
from .dynamics import dynamics_of

__all__ = ["HeldActions"]


class HeldActions:
    """Action repeat: step with the same action until the observation changes.

    Most ticks of a large system hold no event, and deciding again after them teaches a learner
    nothing. The number of ticks up to the event is geometric, so it is drawn at once; what the
    learner sees is distributed exactly as if it had taken every step, and every tick is counted.

    Attributes:
        states: Each copy's state index, as `StateIndex` would show it.
        shape: The numbers of states and of actions.
        caps: The caps, which the observation space shows too.
    """

    def __init__(self, system: System, num_envs: int) -> None:
        self._dynamics = dynamics_of(system)
        self._rng = np.random.default_rng()
        self.states = np.zeros(num_envs, dtype=np.int64)
        self.shape = self._dynamics.masks.shape
        self.caps = self._dynamics.model.caps

    def reset(self, seed: int | None) -> np.ndarray:
        """Empty every copy, and return the observations."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self.states = np.zeros_like(self.states)
        return self._dynamics.observations[self.states]

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observations, the rewards summed over the ticks, and the numbers of ticks."""
        dynamics = self._dynamics
        settings = dynamics.settings.take(dynamics.slots(self.states, actions)).astype(np.int64)
        chance = dynamics.event_chance[settings]
        ticks = self._rng.geometric(chance)
        draws = self._rng.random(len(settings)) * chance
        self.states, _ = dynamics.advance(self.states, settings, draws)
        return dynamics.observations[self.states], dynamics.rewards[settings] * ticks, ticks

    def action_masks(self) -> np.ndarray:
        """num_envs × actions; which actions are allowed now."""
        return self._dynamics.masks.take(self.states, axis=0).view(bool)
