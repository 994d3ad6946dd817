"""The traced parameters. They are a system's real numbers, under the system's own names."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment

from ...mdp.systems import BurstySite, SingleSite, System, TwoSite


@struct.dataclass
class Params(environment.EnvParams):
    """The parameters of a JAX environment, as a PyTree. All of them may be traced.

    `make` returns a subclass, which adds the system's other rates and times under their usual
    names: `arrival_rate` for a `SingleSite`, `arrival_rates` and `transfer_time` for a `TwoSite`,
    or `arrival_rates` and `phase_times` for a `BurstySite`. The limits on servers, setups and
    requests set the shapes of arrays, so they belong to the environment.

    Attributes:
        max_steps_in_episode: The steps after which an episode is truncated.
        service_rate: μ, the requests that one busy server completes in one unit of time.
        setup_time: Δ, the mean time from asking for a server to having it.
        delay_weight: ω, the cost of keeping one request in the system for one unit of time.

    Examples:
        >>> from serveralloc.envs import jax as sajax
        >>> env, params = sajax.make("dual")
        >>> lighter = params.replace(arrival_rate=0.3)
        >>> lighter.arrival_rate, lighter.setup_time
        (0.3, 2.0)
    """

    max_steps_in_episode: Any = None
    service_rate: Any = None
    setup_time: Any = None
    delay_weight: Any = None


# Each kind has a class, so that `replace` refuses a parameter that the system would ignore.
@struct.dataclass
class SingleSiteParams(Params):
    arrival_rate: Any = None


@struct.dataclass
class TwoSiteParams(Params):
    arrival_rates: Any = None
    transfer_time: Any = None


@struct.dataclass
class BurstySiteParams(Params):
    arrival_rates: Any = None
    phase_times: Any = None


def _class_for(system: System) -> type[Params]:
    classes = {SingleSite: SingleSiteParams, TwoSite: TwoSiteParams, BurstySite: BurstySiteParams}
    return next(params for kind, params in classes.items() if isinstance(system, kind))


def traced_fields(system: System) -> dict[str, Any]:
    """The fields of a system that are parameters, by name. Each is a number or a pair."""
    names = (field.name for field in dataclasses.fields(_class_for(system)))
    return {name: getattr(system, name) for name in names if name != "max_steps_in_episode"}


def params_of(system: System, max_steps_in_episode: int) -> Params:
    """The parameters of a system. Pairs become arrays."""
    fields = traced_fields(system)
    pairs = {name: jnp.array(x, jnp.float32) for name, x in fields.items() if np.ndim(x)}
    return _class_for(system)(max_steps_in_episode, **fields | pairs)


def as_float32(params: Any, system: System) -> Any:
    """`params` with float32 arrays, after checking that their kind and shapes suit `system`."""
    if not isinstance(params, _class_for(system)):
        raise TypeError(
            f"this environment takes {_class_for(system).__name__}, not {type(params).__name__}; "
            "use the parameters that make() returned with it"
        )
    arrays = {}
    for name, value in traced_fields(system).items():
        arrays[name] = jnp.asarray(getattr(params, name), jnp.float32)
        if arrays[name].shape != np.shape(value):
            raise ValueError(
                f"{name} must have the shape {np.shape(value)}, not {arrays[name].shape}; "
                "for many systems at once, use jax.vmap over the parameters"
            )
    return dataclasses.replace(params, **arrays)


def flattened(params: Any, system: System) -> jax.Array:
    """The numbers in `params`, which may be a system too, as one float32 vector."""
    values = (jnp.asarray(getattr(params, name), jnp.float32) for name in traced_fields(system))
    return jax.lax.stop_gradient(jnp.hstack(list(values)))


def with_values(system: System, values: np.ndarray) -> System:
    """Undo `flattened`. The system's own checks refuse values that it cannot have."""
    # By way of text, the float32 nearest to 0.6 becomes 0.6 again.
    numbers = (float(str(value)) for value in values)
    fields: dict[str, Any] = {
        name: (next(numbers), next(numbers)) if isinstance(old, tuple) else next(numbers)
        for name, old in traced_fields(system).items()
    }
    return dataclasses.replace(system, **fields)
