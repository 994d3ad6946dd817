"""A vector environment made of single ones, in this process or in others, played copy by copy."""

import gc
import io
import pickle
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from ..libraries import is_instance, library_of
from .batches import each, repeated, stacked
from .snapshot import Sink, is_output
from .wrapper_stack import is_sb3, layers_of, normalisers_in, only_records

_SB3 = "stable_baselines3.common.vec_env."
_LIBRARIES = ("gymnasium", "stable_baselines3")


def has_processes(env: Any) -> bool:
    """Whether this keeps its copies in other processes."""
    return isinstance(env, AsyncVectorEnv) or is_instance(env, _SB3 + "SubprocVecEnv")


def is_container(env: Any) -> bool:
    """Whether this is a library's vector environment of single ones."""
    is_local = isinstance(env, SyncVectorEnv) or is_instance(env, _SB3 + "DummyVecEnv")
    return is_local or has_processes(env)


def is_closed(container: Any) -> bool:
    """Whether this kept its copies in processes that have ended."""
    return has_processes(container) and container.closed


def total_ticks_in(env: Any) -> int | None:
    """The ticks of all an environment's copies so far, or None if it does not count them."""
    base = layers_of(env)[-1]
    if not is_container(base):
        return _total_ticks(base)
    ticks = (base.env_method if is_sb3(base) else base.call)("_apply", _total_ticks)
    return None if None in ticks else sum(ticks)


def _total_ticks(base: Any) -> int | None:
    return getattr(base, "total_ticks", None)


def copies_in(container: Any) -> list[Any]:
    """The single environments of a container. Those in other processes send a copy."""
    for name in ("reset", "step_wait" if is_sb3(container) else "step"):
        if library_of(getattr(type(container), name)) not in _LIBRARIES:
            raise ValueError(
                f"{type(container).__name__} overrides how its copies are reset or stepped, which "
                "scoring cannot follow; pass a single environment that gives the policy the same "
                "observations"
            )
    if "envs" in vars(container):
        return list(container.envs)
    if is_closed(container):
        raise ValueError("the environment's processes are closed; pass an open one")
    sent = (container.env_method if is_sb3(container) else container.call)("_apply", _pickled_stack)
    if problem := next((x for x in sent if isinstance(x, str)), None):
        raise ValueError(
            f"a wrapper cannot leave its process, because it cannot be pickled ({problem}); build "
            "the same environment with DummyVecEnv or SyncVectorEnv and pass that, with "
            "model.policy in place of a model"
        )
    # These bytes come from the user's own workers, over the pipe that carries every step.
    return [pickle.loads(x) for x in sent]


class ContainerPatch:
    """Replaces a container's methods, to play the first `active` copies and repeat their rows."""

    def __init__(self, container: Any, envs: list[Any]) -> None:
        self.envs, self.active = envs, 1
        self._container = container
        if is_sb3(container):
            self._space = container.observation_space
            container.reset, container.step_wait = self._sb3_reset, self._sb3_step
            container.step_async, container.env_method = self._sb3_step_async, self._sb3_call
            container.get_attr = self._each
        else:
            self._space = container.single_observation_space
            container.reset, container.step = self._reset, self._step
            container.call = container.get_attr = self._call

    def _reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        observations, infos = zip(
            *(env.reset(seed=None) for env in self.envs[: self.active]), strict=True
        )
        return self._batch(observations), self._merged(infos)

    def _step(self, actions: Any) -> tuple[Any, ...]:
        observations, *numbers, infos = self._step_each(actions)
        return self._batch(observations), *self._filled(numbers), self._merged(infos)

    def _call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        return tuple(x(*args, **kwargs) if callable(x) else x for x in self._each(name))

    def _sb3_reset(self) -> Any:
        return self._batch([env.reset(seed=None)[0] for env in self.envs[: self.active]])

    def _sb3_step_async(self, actions: Any) -> None:
        self._actions = actions

    def _sb3_step(self) -> tuple[Any, ...]:
        observations, *numbers, infos = self._step_each(self._actions)
        rewards, terminated, truncated = self._filled(numbers)
        infos = [dict(infos[i % self.active]) for i in range(len(self.envs))]
        return self._batch(observations), rewards.astype(np.float32), terminated | truncated, infos

    def _sb3_call(self, name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [method(*args, **kwargs) for method in self._each(name, indices)]

    def _each(self, name: str, indices: Any = None) -> list[Any]:
        rows = range(len(self.envs)) if indices is None else np.atleast_1d(indices)
        return [self.envs[i].get_wrapper_attr(name) for i in rows]

    def _step_each(self, actions: Any) -> list[Any]:
        results = []
        for i, env in enumerate(self.envs[: self.active]):
            result = env.step(each(lambda part, i=i: part[i], actions))
            if result[2] or result[3]:
                result = (
                    env.reset(seed=None)[0],
                    *result[1:4],
                    {"terminal_observation": result[0]},
                )
            results.append(result)
        return list(zip(*results, strict=True))

    def _batch(self, observations: Any) -> Any:
        return repeated(_as_in(self._space, stacked(observations)), len(self.envs))

    def _filled(self, columns: list[Any]) -> list[np.ndarray]:
        return [repeated(np.array(column), len(self.envs)) for column in columns]

    def _merged(self, infos: Any) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for i, info in enumerate(infos):
            merged = self._container._add_info(merged, info, i)
        rows = np.arange(len(self.envs)) % self.active
        return each(lambda column: column[rows], merged)


def _as_in(space: Any, batch: Any) -> Any:
    """A container keeps observations in buffers of its space's types."""
    if isinstance(batch, dict):
        return {key: _as_in(space[key], part) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(map(_as_in, space, batch))
    return batch.astype(space.dtype, copy=False)


class _WithoutFiles(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return (Sink, ()) if is_output(thing) else super().reducer_override(thing)


def _pickled_stack(base: Any) -> bytes | str:
    """The outermost wrapper around `base`, pickled, or why that failed."""
    # A worker lets its parent call methods, but an environment has no link to its wrappers.
    gc.collect()
    wrappers = (x for x in gc.get_objects() if issubclass(type(x), gym.Wrapper))
    stacks = [layers for layers in map(layers_of, wrappers) if layers[-1] is base]
    file = io.BytesIO()
    try:
        _WithoutFiles(file).dump(max(stacks, key=len, default=[base])[0])
    except Exception as error:  # Pickling can raise anything, and that would end the worker.
        return str(error)
    return file.getvalue()


def may_run_users_code(layer: Any) -> bool:
    """Whether a layer may run the user's code. A library's wrapper may, in a given function."""
    is_known = only_records(layer) or is_container(layer) or any(normalisers_in([layer]))
    return not is_known and library_of(type(layer)) != "serveralloc"
