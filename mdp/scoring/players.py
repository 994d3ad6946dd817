"""A policy in its borrowed environment, and how its answers become actions or probabilities."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..model import Model
from .actors.base import Actor, Answer, Sight
from .actors.catalogue import actor_for
from .actors.trained import is_trained_model
from .homes import home_of
from .stacks.layers import check_fitted
from .stacks.reads import Reads, watching_reads
from .stacks.rigs import Rig, borrowed

__all__ = ["Player", "playing"]

# Admits rows that were normalised in float32.
_SUM_TOLERANCE = 1e-5


@contextmanager
def playing(policy: Any, source: Any, model: Model, deterministic: bool) -> Iterator["Player"]:
    """A policy, ready to be asked behind the wrappers that it needs."""
    actor = actor_for(policy)
    with ExitStack() as stack:
        if is_trained_model(policy):
            rig = stack.enter_context(home_of(policy, source, model))
        else:
            rig = stack.enter_context(borrowed(source, model))
            check_fitted(rig.layers)
        stack.enter_context(actor.ready())
        yield Player(actor, rig, deterministic, stack.enter_context(watching_reads()))


class Player:
    """Gives a policy's choice in what a rig shows.

    Attributes:
        reads_env: Whether the policy has read a state or a mask from the environment by itself.
    """

    def __init__(self, actor: Actor, rig: Rig, deterministic: bool, reads: Reads) -> None:
        self.actor, self.rig, self.deterministic = actor, rig, deterministic
        self.reads_env = False
        self._reads = reads
        self._gives_chances: bool | None = None
        self._meaning = self._find_meaning()

    def choose(self, sight: Sight, rows: int = 1) -> Answer:
        """The actions in the first `rows` rows or, for a policy that samples, their chances."""
        before = self._reads.count
        answer = self.actor.answer(sight, self.deterministic)
        self.reads_env |= sight is not self.rig and self._reads.count > before
        if answer.scores is not None:
            return self._from_scores(answer.scores[:rows].astype(float), sight)
        if answer.chances is not None:
            chances = answer.chances[:rows]
            return Answer(chances=chances / chances.sum(axis=1, keepdims=True))
        return Answer(answer.actions[:rows])

    def draw(self, choice: Answer, rng: np.random.Generator) -> Any:
        """The actions of a choice."""
        if choice.chances is None:
            return choice.actions
        sums = choice.chances.cumsum(axis=1)
        below = (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        return self.rig.first_action + below

    def _from_scores(self, scores: np.ndarray, sight: Sight) -> Answer:
        if np.isnan(scores).any():
            raise ValueError("the policy gave NaN as a score; its training has probably diverged")
        if not self.deterministic and self._are_chances(scores):
            return Answer(chances=scores / scores.sum(axis=1, keepdims=True))
        # Finite, so that an allowed action beats a forbidden one even at minus infinity.
        scores = np.where(self._allowed(sight), scores.clip(-1e300, 1e300), -np.inf)
        if self.deterministic:
            return Answer(self.rig.first_action + scores.argmax(axis=1))
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        return Answer(chances=weights / weights.sum(axis=1, keepdims=True))

    def _are_chances(self, scores: np.ndarray) -> bool:
        """The first answer settles whether a policy gives probabilities or logits."""
        fits = bool((scores >= 0).all() and (abs(scores.sum(axis=1) - 1) < _SUM_TOLERANCE).all())
        if self._gives_chances is None:
            self._gives_chances = fits
        if self._gives_chances and not fits:
            raise ValueError(
                "the probabilities in each state must be zero or more, and add up to 1"
            )
        return self._gives_chances

    def _allowed(self, sight: Sight) -> np.ndarray:
        masks = sight.masks()
        if self._meaning is not None:
            return masks[:, self._meaning]
        if masks.shape[1] != self.rig.n_actions:
            # What an action means depends on the state, so its wrapper sees to what is allowed.
            return np.ones((len(masks), self.rig.n_actions or 0), dtype=bool)
        return masks

    def _find_meaning(self) -> list[int] | None:
        """The action that each of the policy's stands for, if a wrapper renumbers the actions and
        leaves the masks as they are.
        """
        rig, found = self.rig, []
        if rig.is_bare or rig.n_actions is None or rig.n_actions > 1000:
            return None
        for state in np.linspace(0, rig.model.n_states - 1, 5).astype(int).tolist():
            rig.show([state])
            if not np.array_equal(rig.masks()[0], rig.model.masks[state]):
                return None
            meaning = []
            for action in range(rig.first_action, rig.first_action + rig.n_actions):
                rig.show([state])
                meaning += rig.deliver(np.array([action]))
            found.append(meaning)
        return found[0] if all(meaning == found[0] for meaning in found) else None
