"""What a stack of wrappers shows a policy, and what it does with the policy's actions.

A wrong guess here would give a wrong score that looks exact, so what cannot be checked is refused.
Gymnasium and Stable-Baselines3 are recognised by their attributes, and never imported.
"""

import copy
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

__all__ = ["View", "stack", "view_through"]

# Wrappers, single and vector, that are known to leave observations, actions and masks alone.
_TRANSPARENT = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("NormalizeReward", "TransformReward", "ClipReward", "CentredReward", "RecordVideo"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecCentredReward", "DictInfoToList"),
}
_PROBE_STEPS = 200


class View(NamedTuple):
    """Transforms of batches of observations and of single actions, and whether masks change."""

    observe: list[Callable[[Any], Any]]
    act: list[Callable[[Any], Any]]
    changes_masks: bool = False

    def observations(self, states: np.ndarray) -> Any:
        """What the policy sees in `states`: an array, or a list of observations."""
        batch = states.astype(np.float32)
        for transform in self.observe:
            batch = transform(batch)
        return batch

    def action(self, chosen: Any) -> Any:
        """What the environment receives when the policy picks `chosen`."""
        for transform in self.act:
            chosen = transform(chosen)
        return chosen


def view_through(env: Any, stand_in: Any = None) -> View:
    """The wrappers around an environment or a vector environment. A system has none.

    `stand_in` is an environment that takes the place of copies in other processes.
    """
    if hasattr(env, "venv") or (hasattr(env, "num_envs") and hasattr(env, "env")):
        return _through_vector_wrapper(env, stand_in)
    if hasattr(env, "envs"):
        return view_through(env.envs[0])
    if hasattr(env, "processes"):
        text = (env.env_method if hasattr(env, "remotes") else env.call)("__str__")[0]
        hidden = [x for x in re.findall(r"<(\w+)", text) if x not in _TRANSPARENT]
        if hidden := [x for x in hidden if not x.startswith("ServerAlloc")]:
            if hasattr(stand_in, "env") and not hasattr(stand_in, "num_envs"):
                return view_through(stand_in)
            raise ValueError(
                f"{hidden[0]} is out of reach in another process; pass a single environment with "
                "the same wrappers in place of the system"
            )
    wrappers = _wrappers(env)
    is_plain = all(type(x).__name__ in _TRANSPARENT for x in wrappers)
    return _view_of(wrappers, changes_masks=not is_plain and _probe(env))


def stack(rows: Any) -> Any:
    """A list of observations as one batch."""
    if isinstance(rows, list) and isinstance(rows[0], dict):
        return {key: np.asarray([row[key] for row in rows]) for key in rows[0]}
    return rows if isinstance(rows, dict) else np.asarray(rows)


def _through_vector_wrapper(wrapper: Any, stand_in: Any) -> View:
    is_sb3, kind = hasattr(wrapper, "venv"), type(wrapper)
    view = view_through(wrapper.venv if is_sb3 else wrapper.env, stand_in)
    if hasattr(kind, "normalize_obs"):
        if wrapper.norm_obs:
            view.observe.append(lambda batch: wrapper.normalize_obs(stack(batch)))
    elif is_sb3 and hasattr(kind, "observations"):
        view.observe.append(lambda batch: wrapper.observations(stack(batch)))
    elif kind.__name__ not in _TRANSPARENT:
        mend = "if it is a function of the observation alone, give it a method observations(batch)"
        raise ValueError(
            f"there is no telling what {kind.__name__} shows a policy in each state; "
            + (mend if is_sb3 else "pass a single wrapped environment instead")
        )
    return view


def _wrappers(env: Any) -> list[Any]:
    """From the outermost in."""
    return [env, *_wrappers(env.env)] if hasattr(env, "env") else []


def _view_of(wrappers: list[Any], changes_masks: bool = False) -> View:
    def one_by_one(wrapper: Any) -> Callable[[Any], list[Any]]:
        frozen = _freeze(copy.copy(wrapper))
        return lambda batch: [frozen.observation(row) for row in batch]

    return View(
        [one_by_one(x) for x in reversed(wrappers) if hasattr(type(x), "observation")],
        [x.action for x in wrappers if hasattr(type(x), "action")],
        changes_masks,
    )


def _probe(env: Any) -> bool:
    """Play a copy, and raise unless it behaves as its view predicts. Says if it changes masks."""
    names = ", ".join(n for x in _wrappers(env) if (n := type(x).__name__) not in _TRANSPARENT)
    try:
        probe = copy.deepcopy(_without_recorders(env))
    except TypeError as error:
        raise ValueError(f"cannot copy {names} to see what it shows a policy ({error})") from None
    for wrapper in _wrappers(probe):
        _freeze(wrapper)
    base, step = probe.unwrapped, probe.unwrapped.step
    received: list[Any] = []

    def recording_step(action: Any) -> Any:
        received.append(action)
        return step(action)

    base.step = recording_step
    probe.reset(seed=0)
    probe.action_space.seed(0)
    played, changes_masks = [], False
    for _ in range(_PROBE_STEPS):
        action = probe.action_space.sample()
        observation, _, terminated, truncated, _ = probe.step(action)
        played.append((base.state, observation, action))
        masks = probe.get_wrapper_attr("action_masks")()
        changes_masks |= not np.array_equal(masks, base.action_masks())
        if terminated or truncated:
            probe.reset()

    # Newest first, so that a wrapper with memory cannot answer by repeating itself.
    states, seen, actions = map(list, zip(*reversed(played), strict=True))
    view = _view_of(_wrappers(probe))
    if not (
        _same(stack(seen), stack(view.observations(np.array(states))))
        and _same(np.array(received[::-1]), np.array([view.action(x) for x in actions]))
    ):
        raise ValueError(
            f"behind {names}, what the policy sees or does is not a function of the state's "
            "observation or of its action alone, so it has no exact score; use an "
            "ObservationWrapper or an ActionWrapper that reads only its argument"
        )
    return changes_masks


def _freeze(wrapper: Any) -> Any:
    """Stop a running normaliser from learning."""
    if hasattr(type(wrapper), "update_running_mean"):
        wrapper.update_running_mean = False
    return wrapper


def _without_recorders(env: Any) -> Any:
    """The stack without the wrappers that hold open files. The original is untouched."""
    if not hasattr(env, "env"):
        return env
    inner = _without_recorders(env.env)
    if type(env).__name__ in ("Monitor", "RecordVideo"):
        return inner
    env = copy.copy(env)
    env.env = inner
    return env


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return isinstance(second, dict) and all(_same(first[key], second[key]) for key in first)
    return first.shape == second.shape and bool(np.allclose(first, second, atol=1e-6))
