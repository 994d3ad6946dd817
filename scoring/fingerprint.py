"""Searching the objects that a policy refers to, for state that changes or masks that go stale.

A finding proves nothing, since a policy may count its calls for a log, or hold an environment that
it never reads. But the search finds at once a timer or an exploration that acts too rarely for any
audit to see.
"""

import itertools
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
from gymnasium import Space

from .environment.snapshot import reachable, slots_of, undo_step
from .environment.vector_containers import has_processes
from .environment.wrapper_stack import is_env, layers_of
from .libraries import is_instance, library_of

_MOST_OBJECTS, _MOST_NUMBERS = 2000, 10_000
_NUMBERS_AND_TEXT = int | float | str | np.number | itertools.count
_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
# These keep caches of their own, which say nothing of the policy. All other code is searched.
_FRAMEWORKS = {
    *("serveralloc", "numpy", "scipy", "pandas", "sklearn", "numba", "gymnasium"),
    *("torch", "stable_baselines3", "sb3_contrib", "tianshou", "tensordict", "torchrl", "d3rlpy"),
    *("jax", "jaxlib", "flax", "optax", "haiku", "equinox", "sbx", "keras", "tensorflow", "ray"),
}


def fingerprint(policy: Any, generators: bool = True) -> list[Any]:
    """Values that are equal from one moment to the next unless the policy's state has changed.

    Without `generators`, drawing a random number is no change.
    """
    things = reachable([policy], _parts, _MOST_OBJECTS)
    if not generators:
        return [_mark(x) for x in things if not isinstance(x, _GENERATORS)]
    torch = sys.modules.get("torch")
    shared = random.getstate(), _state_of(np.random), torch and bytes(torch.get_rng_state().numpy())
    return [*shared, *map(_mark, things)]


@contextmanager
def preserving(policy: Any, only_on_error: bool = False) -> Iterator[None]:
    """Undo what the block does to the variables that a policy reaches, and to shared generators."""
    undo: list[Any] = [
        partial(random.setstate, random.getstate()),
        partial(np.random.set_state, np.random.get_state()),  # noqa: NPY002
    ]
    if torch := sys.modules.get("torch"):
        undo.append(partial(torch.set_rng_state, torch.get_rng_state()))
    for thing in reachable([policy], _parts, _MOST_OBJECTS):
        if isinstance(thing, FunctionType) and _is_users(thing):
            named = {
                x: thing.__globals__[x] for x in thing.__code__.co_names if x in thing.__globals__
            }
            undo.append(partial(thing.__globals__.update, named))
            undo += [partial(setattr, x, "cell_contents", y) for x, y in _cells_of(thing)]
        elif _is_searched(thing) and isinstance(getattr(thing, "__dict__", None), dict):
            undo.append(undo_step(vars(thing)))
        undo.append(undo_step(thing))
    try:
        yield
        if only_on_error:
            undo.clear()
    finally:
        for step in filter(None, undo):
            step()


def reaches_recurrent_layer(policy: Any) -> bool:
    """Whether a policy holds a recurrent layer of torch, or a recurrent model of sb3-contrib."""
    kinds = "torch.nn.RNNBase", "torch.nn.RNNCellBase", "sb3_contrib.RecurrentPPO"
    return any(is_instance(x, *kinds) for x in reachable([policy], _parts, _MOST_OBJECTS))


def batch_norms_in(policy: Any) -> list[Any]:
    """The batch normalisation layers of torch and Flax that a policy can reach."""
    kinds = [f"torch.nn.BatchNorm{x}d" for x in (1, 2, 3)]
    kinds += ["flax.nnx.BatchNorm"] if "flax.nnx" in sys.modules else []
    return [x for x in reachable([policy], _parts, _MOST_OBJECTS) if is_instance(x, *kinds)]


def stale_mask_source(policy: Any, layers: list[Any], mask: np.ndarray) -> str | None:
    """Something within reach that holds a mask, and does not follow the controlled environment."""
    for thing in reachable([policy], _parts, _MOST_OBJECTS):
        owner = thing.__self__ if isinstance(thing, MethodType) else thing
        if is_env(owner) and has_processes(base := layers_of(owner)[-1]):
            # Our own environments notice a read, but those in other processes cannot.
            is_controlled = any(base is layer for layer in layers)
            if not is_controlled or (owner is not thing and owner is base):
                return f"your {type(base).__name__}"
        held = thing.get("action_mask") if isinstance(thing, dict) else None
        if isinstance(held, np.ndarray) and held.shape[-1:] == mask.shape and (held != mask).any():
            return "an info with an action_mask"
    return None


def _state_of(generator: Any) -> tuple[bytes, int]:
    _, keys, position, *_ = generator.get_state()
    return keys.tobytes(), position


def _mark(thing: Any) -> Any:
    if isinstance(thing, _NUMBERS_AND_TEXT):
        return repr(thing)
    if isinstance(thing, np.random.Generator):
        return repr(thing.bit_generator.state)
    if isinstance(thing, np.random.RandomState):
        return _state_of(thing)
    if type(thing) is random.Random:
        return thing.getstate()
    if isinstance(thing, np.ndarray):
        return thing.tobytes() if thing.size <= _MOST_NUMBERS else None
    if is_instance(thing, "torch.Tensor"):
        is_weight = thing.requires_grad and thing.is_leaf
        is_state = not is_weight and thing.numel() <= _MOST_NUMBERS
        return repr(thing.tolist()) if is_state else None
    if is_instance(thing, "jax.Array"):
        is_key = "key" in thing.dtype.name
        return repr(thing) if is_key else _mark(np.asarray(thing))
    return len(thing) if isinstance(thing, list | deque | set | dict) else None


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, MethodType):
        return thing.__self__, thing.__func__
    if isinstance(thing, FunctionType):
        return _variables_of(thing) if _is_users(thing) else [vars(thing).get("__wrapped__")]
    attributes = getattr(thing, "__dict__", {})
    if _is_searched(thing):
        shared = vars(type(thing)).values() if _is_users(type(thing)) else ()
        return [*attributes.values(), *slots_of(thing).values(), *shared]
    if is_instance(thing, "torch.nn.Module"):
        return [*thing.children(), *thing.buffers(recurse=False)]
    return [] if is_env(thing) else [attributes.get("__wrapped__")]


def _is_searched(thing: Any) -> bool:
    """Whether the attributes of an object are variables of the policy."""
    is_nnx = type(thing).__module__.startswith("flax.nnx") and not isinstance(thing, type)
    is_plain = isinstance(thing, SimpleNamespace | Space) or _is_users(type(thing))
    return (is_plain or is_nnx) and not is_env(thing)


def _variables_of(function: FunctionType) -> list[Any]:
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    found += [value for _, value in _cells_of(function)]
    return [*found, function.__defaults__, vars(function)]


def _cells_of(function: FunctionType) -> list[tuple[Any, Any]]:
    """The cells of a closure, each with its value."""
    found = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not assigned yet.
            found.append((cell, cell.cell_contents))
    return found


def _is_users(definition: Any) -> bool:
    library = library_of(definition)
    return library not in sys.stdlib_module_names and library not in _FRAMEWORKS
