"""Asking a trained model for its actions, behind the wrappers that it was trained with.

Gymnasium and Stable-Baselines3 are recognised by their attributes, and never imported.
"""

import copy
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .model import Model

__all__ = ["View", "is_trained_model", "predict_all", "view_through"]

_BATCH = 16_384
# Wrappers of Gymnasium and Stable-Baselines3 that leave observations and actions alone.
_TRANSPARENT = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("ActionMasker", "NormalizeReward", "TransformReward", "ClipReward", "CentredReward"),
}


class View(NamedTuple):
    """What a stack of wrappers does: to batches of observations, and to single actions."""

    observe: list[Callable[[Any], Any]]
    act: list[Callable[[Any], Any]]

    def observations(self, states: np.ndarray) -> Any:
        """What the policy sees in `states`."""
        batch = states.astype(np.float32)
        for transform in self.observe:
            batch = transform(batch)
        return batch

    def action(self, chosen: Any) -> Any:
        """What the environment receives when the policy picks `chosen`."""
        for transform in self.act:
            chosen = transform(chosen)
        return chosen


def is_trained_model(policy: Any) -> bool:
    """Whether `policy` answers `predict` as Stable-Baselines3's models and policies do."""
    return hasattr(policy, "predict") and hasattr(policy, "observation_space")


def predict_all(trained: Any, model: Model, env: Any) -> np.ndarray:
    """The deterministic action of a trained model in every state of `model`."""
    network = getattr(trained, "policy", trained)
    if hasattr(network, "lstm_actor"):
        raise ValueError("a recurrent policy depends on history, so it has no exact score")
    view = _training_view(trained, env)
    takes_masks = "action_masks" in inspect.signature(trained.predict).parameters
    actions = []
    for low in range(0, model.n_states, _BATCH):
        rows = slice(low, low + _BATCH)
        batch = view.observations(model.space.states[rows])
        if not isinstance(batch, np.ndarray):
            batch = _stack(batch)
        _check_space(trained.observation_space, batch, is_raw=not view.observe)
        masks = {"action_masks": model.masks[rows]} if takes_masks and not view.act else {}
        chosen, _ = trained.predict(batch, deterministic=True, **masks)
        actions.append([view.action(x) for x in chosen] if view.act else chosen)
    return np.concatenate(actions)


def view_through(env: Any) -> View:
    """The wrappers around an environment or a vector environment. A system has none."""
    if hasattr(env, "venv") or (hasattr(env, "num_envs") and hasattr(env, "env")):
        return _through_vector_wrapper(env)
    if hasattr(env, "envs"):
        return view_through(env.envs[0])
    if hasattr(env, "remotes"):
        names = re.findall(r"<(\w+)", env.env_method("__str__", indices=0)[0])
        if hidden := [x for x in names if x not in _TRANSPARENT and "ServerAlloc" not in x]:
            raise _OutOfReach(
                f"the model was trained behind {hidden[0]} in another process; pass an "
                "environment with the same wrappers in place of the system"
            )
    wrappers = _wrappers(env)
    if any(type(x).__name__ not in _TRANSPARENT for x in wrappers):
        _check_memoryless(wrappers)
    return _view_of(wrappers)


def _wrappers(env: Any) -> list[Any]:
    """From the outermost in."""
    return [env, *_wrappers(env.env)] if hasattr(env, "env") else []


def _view_of(wrappers: list[Any]) -> View:
    return View(
        [_one_by_one(x) for x in reversed(wrappers) if hasattr(type(x), "observation")],
        [x.action for x in wrappers if hasattr(type(x), "action")],
    )


class _OutOfReach(ValueError):
    """The wrappers live in another process."""


def _training_view(trained: Any, env: Any) -> View:
    training_env = getattr(trained, "env", None)
    if training_env is None:
        return view_through(env)
    try:
        return view_through(training_env)
    except _OutOfReach:
        if not hasattr(env, "unwrapped"):
            raise
        return view_through(env)


def _through_vector_wrapper(wrapper: Any) -> View:
    inner = wrapper.venv if hasattr(wrapper, "venv") else wrapper.env
    view = view_through(inner)
    if hasattr(type(wrapper), "normalize_obs"):
        if wrapper.norm_obs:
            view.observe.append(lambda batch: wrapper.normalize_obs(_stack(batch)))
    elif hasattr(type(wrapper), "observations") and not hasattr(wrapper, "obs_rms"):
        view.observe.append(lambda batch: wrapper.observations(_stack(batch)))
    elif wrapper.observation_space != inner.observation_space:
        raise _depends_on_history(type(wrapper).__name__)
    return view


def _one_by_one(wrapper: Any) -> Callable[[Any], list[Any]]:
    def transform(batch: Any) -> list[Any]:
        # On a shallow copy, so that a running normaliser can be frozen without touching the user's.
        frozen = _freeze(copy.copy(wrapper))
        return [frozen.observation(row) for row in batch]

    return transform


def _check_memoryless(wrappers: list[Any]) -> None:
    """Play a copy for a moment, and see that it shows what the state alone predicts."""
    for wrapper in wrappers:
        reshapes = wrapper.observation_space != wrapper.env.observation_space
        if reshapes and not hasattr(type(wrapper), "observation"):
            raise _depends_on_history(type(wrapper).__name__)
    # A Monitor may hold an open file, and changes nothing that we look at.
    probe = _without(wrappers[0], "Monitor")
    try:
        probe = copy.deepcopy(probe)
    except TypeError:
        return
    for wrapper in _wrappers(probe):
        _freeze(wrapper)
    probe.reset(seed=0)
    probe.action_space.seed(0)
    states: list[np.ndarray] = []
    seen: list[Any] = []
    for _ in range(64):
        observation, _, terminated, truncated, _ = probe.step(probe.action_space.sample())
        # Newest first, so that a wrapper with memory cannot answer by repeating itself.
        states.insert(0, probe.unwrapped.state)
        seen.insert(0, observation)
        if terminated or truncated:
            probe.reset()
    if not _same(_stack(seen), _stack(_view_of(_wrappers(probe)).observations(np.array(states)))):
        names = (type(x).__name__ for x in wrappers)
        raise _depends_on_history(", ".join(x for x in names if x not in _TRANSPARENT))


def _freeze(wrapper: Any) -> Any:
    """Stop a running normaliser from learning."""
    if hasattr(type(wrapper), "update_running_mean"):
        wrapper.update_running_mean = False
    return wrapper


def _without(env: Any, name: str) -> Any:
    """The stack of wrappers with those of one class left out. The original is untouched."""
    if not hasattr(env, "env"):
        return env
    inner = _without(env.env, name)
    if type(env).__name__ == name:
        return inner
    env = copy.copy(env)
    env.env = inner
    return env


def _depends_on_history(name: str) -> ValueError:
    return ValueError(
        f"behind {name} the observation is not a function of the state alone, so the policy has "
        "no exact score; use an ObservationWrapper that keeps no history"
    )


def _stack(rows: Any) -> Any:
    if isinstance(rows, list) and isinstance(rows[0], dict):
        return {key: np.asarray([row[key] for row in rows]) for key in rows[0]}
    return rows if isinstance(rows, dict) else np.asarray(rows)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_same(first[key], second[key]) for key in first)
    return first.shape == second.shape and bool(np.allclose(first, second, atol=1e-6))


def _check_space(space: Any, batch: Any, is_raw: bool) -> None:
    if isinstance(batch, dict):
        return
    fits = space.shape == batch.shape[1:]
    if fits and is_raw:
        fits = (space.low == 0).all() and space.high[0] > 1
    if not fits:
        raise ValueError(
            f"the model expects observations in {space}, which this system does not give; if it "
            "was trained behind wrappers, pass the wrapped environment in place of the system"
        )
