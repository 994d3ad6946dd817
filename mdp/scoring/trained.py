"""Asking a Stable-Baselines3 model for its actions, behind the wrappers it was trained with."""

import inspect
from typing import Any

import numpy as np

from ..model import Model
from .views import stack, view_through

__all__ = ["Predictor", "is_trained_model"]

_BATCH = 16_384


def is_trained_model(policy: Any) -> bool:
    """Whether `policy` answers `predict` as Stable-Baselines3's models and policies do."""
    return hasattr(policy, "predict") and hasattr(policy, "observation_space")


class Predictor:
    """A model's deterministic actions by state. `env` gives the wrappers of a loaded model."""

    def __init__(self, trained: Any, env: Any) -> None:
        if hasattr(getattr(trained, "policy", trained), "lstm_actor"):
            raise ValueError("a recurrent policy depends on history, so it has no exact score")
        self._trained = trained
        self._is_loaded = getattr(trained, "env", None) is None
        self._view = view_through(env) if self._is_loaded else view_through(trained.env, env)
        self._takes_masks = "action_masks" in inspect.signature(trained.predict).parameters
        if self._takes_masks and self._view.changes_masks:
            raise ValueError(
                "a wrapper changes the action masks; pass a function that applies yours, "
                "lambda obs: model.predict(obs, action_masks=..., deterministic=True)[0]"
            )

    def in_states(self, states: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """The actions in some states, which may lie beyond any caps."""
        return self._predict(stack(self._view.observations(states)), masks)

    def everywhere(self, model: Model) -> np.ndarray:
        """The action in every state of `model`."""
        actions, is_familiar = [], not self._is_loaded
        for low in range(0, model.n_states, _BATCH):
            rows = slice(low, low + _BATCH)
            batch = stack(self._view.observations(model.space.states[rows]))
            if isinstance(batch, np.ndarray) and batch.shape[1:] != self._space.shape:
                raise self._other_observations()
            is_familiar = is_familiar or self._has_seen_the_like(batch)
            actions.append(self._predict(batch, model.masks[rows]))
        if not is_familiar:
            raise self._other_observations()
        return np.concatenate(actions)

    @property
    def _space(self) -> Any:
        return self._trained.observation_space

    def _predict(self, batch: Any, masks: np.ndarray) -> np.ndarray:
        extra = {"action_masks": masks} if self._takes_masks else {}
        chosen, _ = self._trained.predict(batch, deterministic=True, **extra)
        return np.array([self._view.action(x) for x in chosen]) if self._view.act else chosen

    def _has_seen_the_like(self, batch: Any) -> bool:
        """A saved model forgets its wrappers, but keeps its space and its last observations."""
        last = getattr(self._trained, "_last_obs", None)
        if not self._view.observe:
            counts = np.concatenate([self._space.high, [] if last is None else last.ravel()])
            is_whole = (counts >= 0) & (counts == np.round(counts)) & np.isfinite(counts)
            return bool(is_whole.all() and not self._space.low.any() and self._space.high[0] > 1)
        if last is None or isinstance(batch, dict):
            return True
        rows = batch.reshape(len(batch), -1)
        return any(np.isclose(rows, x.ravel(), 0.02, 0.02).all(axis=1).any() for x in last[:8])

    def _other_observations(self) -> ValueError:
        return ValueError(
            "the model was trained on other observations than these; pass the wrapped environment "
            "in place of the system, with any VecNormalize and its saved statistics"
        )
