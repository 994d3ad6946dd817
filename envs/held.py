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
        counts, masks: The counts and the allowed actions behind each index.
        shape: The numbers of states and of actions.
        observation_space: That of one copy.
        caps: The caps, which the observation space shows too.
    """

    def __init__(
        self,
        system: System,
        num_envs: int,
        episode_length: int | None = None,
        stagger: bool = True,
    ) -> None:
        self._episode_length, self._clock = episode_length, 0
        length = episode_length or 1
        head_starts = np.arange(num_envs) * length // num_envs if stagger else np.zeros(num_envs)
        self._ends_at = -head_starts % length
        self._dynamics = dynamics_of(system)
        self._rng = np.random.default_rng()
        self.states = np.zeros(num_envs, dtype=np.int64)
        self.counts = self._dynamics.model.space.states
        self.masks = self._dynamics.model.masks
        self.shape = self._dynamics.masks.shape
        self.caps = self._dynamics.model.caps
        self.observation_space = self._dynamics.spaces()[0]

    def reset(self, seed: int | None, states: np.ndarray | None = None) -> np.ndarray:
        """Empty every copy, or put it in its entry of `states`, and return the observations."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self.states, self._clock = np.zeros_like(self.states) if states is None else states, 0
        return self._dynamics.observations_in(self.states)

    def restart_due(self) -> np.ndarray:
        """Call after each step: empty the copies whose episodes end now, and say which.

        An episode lasts `episode_length` decisions. With `stagger` the first ones are shorter, by
        different amounts, so that the copies do not all start over together.
        """
        if self._episode_length is None:
            return np.zeros(len(self.states), dtype=bool)
        self._clock += 1
        due = self._ends_at == self._clock % self._episode_length
        self.states = np.where(due, 0, self.states)
        return due

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observations, the rewards summed over the ticks, and the numbers of ticks."""
        dynamics = self._dynamics
        settings = dynamics.settings.take(dynamics.slots(self.states, actions)).astype(np.int64)
        ticks, draws = dynamics.hold(settings, self._rng)
        self.states, _ = dynamics.advance(self.states, settings, draws)
        observations = dynamics.observations_in(self.states)
        return observations, dynamics.rewards[settings] * ticks, ticks

    def action_masks(self) -> np.ndarray:
        """num_envs × actions; which actions are allowed now."""
        return self._dynamics.masks_in(self.states).view(bool)
