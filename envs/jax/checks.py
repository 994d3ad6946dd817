"""Checks on traced actions and parameters, which compiled code cannot raise or warn about itself.

A step calls back to Python only if some copy has an action out of range, or parameters other than
those of its last step. All the copies under `vmap` share one such call.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from ...mdp.checks import warn
from ...mdp.solver.caps import first_caps
from ...mdp.solver.optimum import model_of
from ...mdp.states import Caps
from ...mdp.systems import System, describe, sites_of
from .params import traced_fields
from .tables import base_rates, with_unit_rates

# Products of three parameters, and long sums of those, must stay inside the range of a float32.
_SMALLEST, _LARGEST = 1e-9, 1e9
# Draws are multiples of 2⁻²⁴, which can put a probability this small off by about 1%.
_RAREST_EVENT = 1e-5


def shared_caps(systems: Sequence[System]) -> Caps:
    """The smallest caps that hold those of each system's Gymnasium environment."""
    if not systems:
        raise ValueError("the list of systems is empty")
    for system in systems:
        if with_unit_rates(system) != with_unit_rates(systems[0]):
            names = ", ".join(traced_fields(systems[0]))
            raise ValueError(
                f"the systems of one environment may differ only in {names}, "
                f"but the list has {systems[0]} and {system}"
            )
    each = [model_of(system).caps for system in set(systems)]
    servers = np.max([caps.servers for caps in each], axis=0).tolist()
    setups = np.max([caps.setups for caps in each], axis=0).tolist()
    return type(each[0])(max(caps.requests for caps in each), tuple(servers), tuple(setups))


def check_float32(system: System, busiest: np.ndarray) -> None:
    """Refuse a system that float32 would play wrongly. `busiest` is that of the `Tables`."""
    for name, value in traced_fields(system).items():
        numbers = value if isinstance(value, tuple) else (value,)
        if any(x and not _SMALLEST <= x <= _LARGEST for x in numbers):
            raise ValueError(
                f"in float32, {name} must lie between {_SMALLEST:g} and {_LARGEST:g}, not {value}; "
                "choose another unit of time"
            )
    rates = np.array(base_rates(system))
    rarest = rates[rates > 0].min() / (rates @ busiest.T).max()
    if rarest < _RAREST_EVENT:
        raise ValueError(
            f"the rarest event has a probability of {rarest:.2g} in a tick, and float32 draws none "
            f"below {_RAREST_EVENT:g} accurately; use the Gymnasium environment for "
            f"{describe(system)}"
        )


def warn_if_caps_are_small(systems: Sequence[System], caps: Caps) -> None:
    """Warn if the solver would choose larger caps than these for one of the systems.

    Solving them all would take too long, so most are judged by the solver's first guess. That
    can miss a system where dropping work pays, so the likeliest such system is solved.
    """
    needs = [(system, first_caps(system)) for system in systems]
    suspects = [system for system in systems if _full_queue_is_cheap(system, caps)]
    if suspects and all(_fits(needed, caps) for _, needed in needs):
        likeliest = max(suspects, key=lambda x: _load(x) * x.service_rate * x.setup_time)
        needs.append((likeliest, model_of(likeliest).caps))
    for system, needed in needs:
        if not _fits(needed, caps):
            warn(
                f"the caps may change the results for {describe(system)}: it calls for "
                f"{_in_words(needed)}, and this environment holds {_in_words(caps)}; "
                "give make() a list with the most demanding systems"
            )
            return


def _fits(needed: Caps, caps: Caps) -> bool:
    return needed.requests <= caps.requests and all(map(operator.le, needed.servers, caps.servers))


def _load(system: System) -> float:
    return sum(site.arrival_rate for site in sites_of(system)) / system.service_rate


def _full_queue_is_cheap(system: System, caps: Caps) -> bool:
    """Whether it costs less than twice as much as a pool that carries the load."""
    return system.delay_weight * caps.requests < 2 * system.service_rate * (_load(system) + 1)


def _in_words(caps: Caps) -> str:
    return f"{caps.requests} requests and {' + '.join(map(str, caps.servers))} servers"


def call_where(needed: jax.Array, function: Callable[..., None], *arrays: jax.Array) -> jax.Array:
    """Call a Python function with a row of each array for each copy where it is `needed`.

    Returns a zero. The caller must use it, or the compiler drops the call.
    """

    def on_host(needed: Any, *arrays: Any) -> np.ndarray:
        function(*(np.asarray(array)[np.asarray(needed)] for array in arrays))
        return np.zeros((), np.int32)

    # Under a plain vmap, `cond` would take both branches at every step.
    @custom_vmap
    def call(needed: jax.Array, *arrays: jax.Array) -> jax.Array:
        zero = jnp.zeros((), jnp.int32)
        return jax.lax.cond(
            needed.any(), lambda: jax.pure_callback(on_host, zero, needed, *arrays), lambda: zero
        )

    @call.def_vmap
    def call_for_all(size: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[Any, bool]:
        pairs = zip(arrays, is_batched, strict=True)
        return call(
            *(x if has_axis else jax.lax.broadcast(x, [size]) for x, has_axis in pairs)
        ), False

    return call(needed, *arrays)
