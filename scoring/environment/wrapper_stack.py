"""The layers of a stack of wrappers, and the few kinds that need handling while it is scored.

No score rests on knowing a wrapper. One that is not known here is simply played.
"""

import dataclasses
import sys
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import VectorEnv

from ...envs.base import BaseEnv
from ...mdp.checks import warn
from ...mdp.systems import System
from ..libraries import is_instance, library_of, loaded_classes, private_attribute
from .pinning import unpinned

_SB3 = "stable_baselines3.common.vec_env."
VEC_NORMALIZE = _SB3 + "VecNormalize"

# These only record, check or end episodes. Played, they would write files and open windows.
_RECORDERS = (
    *(wrappers.TimeLimit, wrappers.PassiveEnvChecker, wrappers.RenderCollection),
    *(wrappers.RecordVideo, wrappers.HumanRendering),
    # Older versions of Gymnasium lack these.
    *(getattr(wrappers.vector, x, wrappers.TimeLimit) for x in ("RecordVideo", "HumanRendering")),
)
_OTHER_RECORDERS = (
    *("stable_baselines3.common.monitor.Monitor", _SB3 + "VecMonitor", _SB3 + "VecVideoRecorder"),
    "minari.DataCollector",
)
_PASS_ACTIONS = (
    *(gym.Wrapper, gym.ObservationWrapper, gym.RewardWrapper, wrappers.OrderEnforcing),
    *(wrappers.NormalizeReward, wrappers.RecordEpisodeStatistics),
    *(wrappers.vector.NormalizeReward, wrappers.vector.RecordEpisodeStatistics),
    *(gym.vector.VectorObservationWrapper, gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv),
)
_SB3_PASS_ACTIONS = VEC_NORMALIZE, _SB3 + "DummyVecEnv", _SB3 + "SubprocVecEnv"
_NORMALISERS = wrappers.NormalizeObservation, wrappers.vector.NormalizeObservation
_FEW_OBSERVATIONS = 1000
# TorchRL's transforms that leave observations and actions as they are.
_HARMLESS = "Compose StepCounter InitTracker RewardSum TensorDictPrimer DoubleToFloat".split()  # noqa: SIM905


def is_sb3(env: Any) -> bool:
    """Whether this is a `VecEnv` of Stable-Baselines3."""
    return is_instance(env, _SB3 + "VecEnv")


def is_env(thing: Any) -> bool:
    """Whether this has one of the three interfaces that can be played."""
    return issubclass(type(thing), gym.Env | VectorEnv) or is_sb3(thing)


def steppable(env: Any) -> Any:
    """The environment itself, or the one that TorchRL holds unchanged."""
    if is_env(env := unpinned(env)):
        return env
    if is_instance(env, "torchrl.envs.TransformedEnv"):
        parts = [x for x in env.transform.modules() if is_instance(x, "torchrl.envs.Transform")]
        if all(type(part).__name__ in _HARMLESS for part in parts):
            return steppable(env.base_env)
    if is_instance(env, "torchrl.envs.GymWrapper") and env.wrapper_frame_skip == 1:
        return private_attribute(env, "_env")
    raise ValueError(
        f"a {type(env).__name__} cannot be put in each state, so scoring cannot find the "
        "observations that it would give; pass the Gymnasium environment, and make any transform "
        "of the observations the first step of the policy"
    )


def layers_of(env: Any) -> list[Any]:
    """The wrappers from the outermost in, and then what they wrap."""
    if isinstance(env, BaseEnv):
        return [env]
    held = [x for x in vars(env).values() if is_env(x)]
    inner = vars(env).get("venv", vars(env).get("env", held[0] if len(held) == 1 else None))
    return [env, *layers_of(inner)] if is_env(inner) else [env]


def only_records(layer: Any) -> bool:
    """Whether both `reset` and `step` are those of a wrapper that only records or ends episodes."""
    names = "reset", "step_wait" if is_sb3(layer) else "step"
    kinds = *_RECORDERS, *loaded_classes(*_OTHER_RECORDERS)
    return any(all(_has_method_of(layer, name, [kind]) for name in names) for kind in kinds)


def passes_actions(layer: Any) -> bool:
    """Whether a layer's `step` is code that is known to hand each action on unchanged.

    This only saves time: any other layer is tried with each action, and the audit checks both.
    """
    names = ("step", "step_async", "step_wait") if is_sb3(layer) else ("step",)
    kinds = *_PASS_ACTIONS, *loaded_classes(*_SB3_PASS_ACTIONS)
    return only_records(layer) or all(
        _has_method_of(layer, name, kinds)
        or library_of(getattr(type(layer), name)) == "serveralloc"
        for name in names
    )


def _has_method_of(layer: Any, name: str, kinds: Iterable[type]) -> bool:
    # A method on the instance is the user's, unless it is another object's, as ours are.
    is_replaced = name in vars(layer) and getattr(vars(layer)[name], "__self__", layer) is layer
    method = getattr(type(layer), name)
    return not is_replaced and any(method is getattr(kind, name, None) for kind in kinds)


def prepare(layers: list[Any]) -> None:
    """Freeze the normalisers of a stack, lift its time limits, and bypass its recorders."""
    # Where a policy is shown the time within an episode, episodes have to end.
    shows_time = any(isinstance(layer, wrappers.TimeAwareObservation) for layer in layers)
    for layer, inner in reversed(list(zip_longest(layers, layers[1:]))):
        if hasattr(type(layer), "update_running_mean"):
            layer.update_running_mean = False
        if is_instance(layer, VEC_NORMALIZE):
            layer.training = False
        if isinstance(layer, wrappers.TimeLimit):
            # It still counts, since a policy may read its count.
            if not shows_time:
                private_attribute(layer, "_max_episode_steps")
                layer._max_episode_steps = sys.maxsize
        elif only_records(layer):
            step = "step_wait" if is_sb3(layer) else "step"
            vars(layer).update({"reset": inner.reset, step: getattr(inner, step)})


def normalisers_in(layers: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Each layer that normalises observations, with each of its running statistics."""
    for layer in layers:
        kinds = *_NORMALISERS, *loaded_classes(VEC_NORMALIZE)
        if isinstance(layer, kinds) and vars(layer).get("norm_obs", True):
            private_attribute(layer, "obs_rms")
        found = vars(layer).get("obs_rms") if vars(layer).get("norm_obs", True) else None
        for statistics in found.values() if isinstance(found, dict) else [found]:
            if all(hasattr(statistics, name) for name in ("mean", "var", "count")):
                yield layer, statistics


def check_fitted(layers: list[Any], trained_for: float = 0) -> None:
    """Refuse a normaliser that has seen nothing but resets, and warn of one that has seen little.

    `trained_for` is the steps of each copy in the policy's training, where that is known.
    """
    for layer, statistics in normalisers_in(layers):
        mean, variance = np.asarray(statistics.mean), np.asarray(statistics.var)
        is_new = not mean.any() and (variance == 1).all()
        # The sum of squares is still that of the tiny prior.
        has_no_spread = statistics.count >= 1 and variance.max() * statistics.count < 0.01
        if is_new or has_no_spread:
            raise ValueError(
                f"this {type(layer).__name__} has seen no data, so it scales observations "
                "differently than in training; pass the very environment that the policy was "
                "trained in, or copy its obs_rms to this one with set_wrapper_attr or "
                "VecNormalize.load"
            )
        if 1 <= statistics.count < (trained_for / 2 or _FEW_OBSERVATIONS):
            warn(
                f"this {type(layer).__name__} has seen only {statistics.count:,.0f} observations; "
                "unless it is the one that the policy was trained behind, the score is wrong"
            )


def check_parameters(layers: list[Any], system: System) -> None:
    """Warn of a parameter that was set on a wrapper, as Stable-Baselines3's `set_attr` does."""
    for name, value in dataclasses.asdict(system).items():
        for layer in layers:
            held = vars(layer).get(name, value)
            if isinstance(held, int | float | tuple | np.number) and not np.array_equal(
                held, value
            ):
                warn(
                    f"this {type(layer).__name__} has {name}={held}, but its environment plays "
                    f"{name}={value}. Setting an attribute does not change a system; make another "
                    "environment for that"
                )
