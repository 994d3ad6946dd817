"""The environments in JAX, with gymnax's interface. Install them with the extra `jax`."""

from collections.abc import Sequence

try:
    import gymnax  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'serveralloc.envs.jax needs {error.name}: pip install "serveralloc[jax]"', name=error.name
    ) from error

import jax
import jax.numpy as jnp

from ...mdp.scenarios import scenario_named
from ...mdp.systems import System, as_system
from .environment import ServerAlloc, State
from .params import Params, params_of

__all__ = ["Params", "ServerAlloc", "State", "make"]


def make(
    system: str | System | Sequence[str | System] = "dual",
    *,
    shaped: bool = False,
    check: bool = True,
) -> tuple[ServerAlloc, Params]:
    """Make a gymnax environment and its parameters, for use under `jit`, `vmap` and `scan`.

    Args:
        system: A system or a scenario's name, or a list of them. The systems of a list may differ
            only in their rates, times and delay weights. They share one environment, whose caps are
            large enough for each.
        shaped: Whether to follow `ServerAllocShaped-v0`, which is easier to learn from.
        check: Whether `step` checks the range of its action, and any parameters that it has not
            just seen. It does so by calling back to Python. With False, no traced parameter is
            checked, and an action out of range gives a reward of NaN.

    Returns:
        The environment, and its parameters. For a list, each parameter has a leading axis with an
            entry for each system, ready for `jax.vmap`.

    Raises:
        ValueError: A scenario is unknown, the systems of a list differ in their kind or their
            limits, or the rates are too extreme for float32.

    Examples:
        >>> import jax
        >>> from serveralloc.envs import jax as sajax
        >>> env, params = sajax.make("pool")
        >>> observation, state = env.reset(jax.random.key(0), params)
        >>> observation, state, reward, *_ = env.step(jax.random.key(1), state, 1, params)
        >>> float(reward)  # one setup, and no request
        -1.0
    """
    given = system if isinstance(system, Sequence) and not isinstance(system, str) else [system]
    systems = [scenario_named(x) if isinstance(x, str) else as_system(x) for x in given]
    env = ServerAlloc(systems, shaped=shaped, check=check)
    if given is not system:
        return env, env.default_params
    each = [params_of(x, env.default_params.max_steps_in_episode) for x in systems]
    return env, jax.tree.map(lambda *values: jnp.array(values), *each)
