"""Recognising the objects of optional libraries, without importing one that the user has not."""

import sys
from functools import cache
from pkgutil import resolve_name
from typing import Any

_resolve = cache(resolve_name)


def loaded_classes(*paths: str) -> tuple[type, ...]:
    """The classes with these dotted names, less those whose library is not loaded."""
    return tuple(_resolve(path) for path in paths if path.partition(".")[0] in sys.modules)


def is_instance(thing: Any, *paths: str) -> bool:
    """Whether `thing` is an instance of a class with one of these dotted names."""
    return issubclass(type(thing), loaded_classes(*paths))


def library_of(definition: Any) -> str:
    """The top-level package that defines a class or a function."""
    return (getattr(definition, "__module__", None) or "").partition(".")[0]


def refuse_jax_env(source: Any) -> None:
    """Say what to pass in place of a gymnax environment, its parameters, or the pair of them."""
    parts = source if isinstance(source, tuple) else [source]
    if any(library_of(kind) == "gymnax" for part in parts for kind in type(part).__mro__):
        raise TypeError(
            "a policy cannot be scored in a JAX environment; pass the Gymnasium environment of the "
            "same system, which gives the same observations, such as "
            'gym.make("ServerAlloc-v0", scenario="dual"). After training with shaped=True, use '
            '"ServerAllocShaped-v0"'
        )


def private_attribute(thing: Any, name: str) -> Any:
    """An attribute that a check relies on, although another version of its library may drop it."""
    if not hasattr(thing, name):
        raise ValueError(
            f"this {type(thing).__name__} has no attribute {name}, which scoring relies on; its "
            "library has probably changed, so install the version in serveralloc's "
            "tested-versions.txt"
        )
    return getattr(thing, name)
