"""Which environment a model of Stable-Baselines3 is scored in, and whether it fits the model.

A model may bring the environment that it was trained in. One that was loaded has forgotten it, but
keeps its spaces and its last observations, which say something of the wrappers it had.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from ...envs.dynamics import Dynamics
from ...mdp.checks import warn
from ...mdp.systems import System, as_system, describe
from ..environment.batches import leaves, rows_of, same, stacked
from ..environment.comparison import are_counts, behaviour_of
from ..environment.env_adapter import EnvAdapter, SystemAdapter, controlling
from ..environment.pinning import context_columns, show_longer_queues, unpinned
from ..environment.vector_containers import is_closed, is_container
from ..environment.wrapper_audit import audit_wrappers
from ..environment.wrapper_stack import (
    VEC_NORMALIZE,
    check_fitted,
    is_env,
    layers_of,
    normalisers_in,
    only_records,
)
from ..errors import NoExactScore, OtherObservations
from ..libraries import is_instance, library_of, private_attribute
from ..reading import Reading

_MOST_ROWS = 8


@contextmanager
def controlling_model_env(
    trained: Any, passed: Any, dynamics: Dynamics, reading: Reading
) -> Iterator[EnvAdapter]:
    """Control the model's own environment if it has one, and else the one that was passed."""
    own = getattr(trained, "env", None)
    trained_for = getattr(trained, "num_timesteps", 0) / (getattr(trained, "n_envs", None) or 1)
    if is_instance(trained, "stable_baselines3.common.base_class.BaseAlgorithm"):
        for name in ("_last_obs", "_last_original_obs"):
            private_attribute(trained, name)
    has_own = is_env(own) and not is_closed(layers_of(own)[-1])
    uses_own = has_own and _agrees_with(passed, own, dynamics, reading, trained_for)
    with controlling(own if uses_own else passed, dynamics) as env:
        check_fitted(env.layers, trained_for)
        _check_spaces(trained, env)
        if not has_own:
            _check_last_observations(trained, env)
        elif getattr(trained, "_last_obs", None) is None:
            _warn_of_lost_normaliser(trained, env)
        if uses_own:
            reading.notes.append("That is the model's own environment.")
        yield env


def _agrees_with(
    passed: Any, own: Any, dynamics: Dynamics, reading: Reading, trained_for: float
) -> bool:
    """Whether to score in the model's own environment, rather than in the one that was passed.

    What was passed may name the system alone, or be an inner part of the same stack, or be that
    stack built anew for another system. Anything else is refused.
    """
    if unpinned(passed) is own:
        return True
    own_system = _system_of(own)
    with controlling(passed, dynamics) as env:
        check_fitted(env.layers, trained_for)
        given = None if env.is_bare else behaviour_of(env)
        given_kinds, is_normalised = _wrapper_types(env), any(normalisers_in(env.layers))
    if given is None and own_system == dynamics.system:
        return True
    with controlling(own, dynamics) as env:
        parts = [*env.inner(), SystemAdapter(dynamics)]
        if own_system != dynamics.system:
            is_rebuilt = given is not None and given_kinds == _wrapper_types(env)
            if is_rebuilt and not is_normalised:
                return False
            if not (given and given.matches(behaviour_of(env), reading.deterministic)):
                _warn_of_stale_wrappers(parts, own_system)
        if given is None or any(
            given.matches(behaviour_of(x), reading.deterministic) for x in parts
        ):
            return True
        # A model that lacks the normaliser was probably loaded with the wrong environment.
        is_doubtful = is_normalised and not any(normalisers_in(env.layers))
    other_way = "" if is_doubtful else "; to score it in its own, pass model.get_env()"
    raise ValueError(
        "the model has an environment of its own, and the one that you passed gives other "
        "observations or treats actions differently. To score it in the one that you passed, "
        f"pass model.policy in place of the model{other_way}"
    )


def _system_of(env: Any) -> System | None:
    """An environment's system, or None if its copies have different systems."""
    try:
        return as_system(env)
    except (TypeError, ValueError):
        return None


def _wrapper_types(env: EnvAdapter) -> list[type]:
    """The classes in a stack, without its recorders and the container of its copies."""
    return [type(x) for x in env.layers if not only_records(x) and not is_container(x)]


def _warn_of_stale_wrappers(parts: list[EnvAdapter], own_system: System | None) -> None:
    """A wrapper may have kept a value of the system that it was built on, and no check can tell.

    That matters only if the wrapper changes what is shown or done. Ours keep no such value.
    """
    names = [
        type(layer).__name__
        for outer, inner in pairwise(parts[:-1])
        if library_of(type(layer := outer.layers[0])) != "serveralloc"
        and not (only_records(layer) or is_container(layer) or any(normalisers_in([layer])))
        and not behaviour_of(outer).matches(behaviour_of(inner))
    ]
    if names:
        built_for = f"another system ({describe(own_system)})" if own_system else "other systems"
        warn(
            f"the model played behind its own {', '.join(names)}, built for {built_for}. If that "
            "wrapper stores a parameter of the system, such as its arrival rate, the score is "
            "wrong. Build the same wrappers on the system to be scored, and pass that as env="
        )


def _check_spaces(trained: Any, env: EnvAdapter) -> None:
    space, shown = trained.observation_space, env.observation_space
    most = env.model.space.states.max(axis=0)
    env.set_state(0)
    shapes = [leaf.shape for leaf in leaves(env.shown.one)]
    if shapes != _shapes_in(space) or getattr(space, "n", None) != getattr(shown, "n", None):
        raise OtherObservations
    if getattr(getattr(trained, "action_space", None), "n", env.n_actions) != env.n_actions:
        raise ValueError(
            f"the model has the actions {trained.action_space}, and this environment has "
            f"{env.n_actions}; pass the environment that it was trained in, with its wrappers"
        )
    # A model's own environment keeps its spaces while it plays another system.
    base = None if env.is_bare else env.layers[-1]
    base_space = getattr(base, "single_observation_space", getattr(base, "observation_space", None))
    has_counts = space.shape == most.shape and (env.is_bare or space == base_space)
    if (shown is not None and space != shown) or (has_counts and not _spans(space, most)):
        if _shows_counts(env) and not _could_hold_counts(space):
            raise OtherObservations
        here = f"counts up to {most.tolist()}" if shown is None or space == shown else shown
        warn(
            f"the model's observation space is {space}, and here it is {here}; it was probably "
            "trained on another system, or behind other wrappers"
        )


def _shapes_in(space: Any) -> list[tuple[int, ...]]:
    parts = getattr(space, "spaces", None)
    if parts is None:
        return [space.shape]
    ordered = [parts[key] for key in sorted(parts)] if isinstance(parts, dict) else parts
    return [shape for part in ordered for shape in _shapes_in(part)]


def _spans(space: Any, most: np.ndarray) -> bool:
    return hasattr(space, "high") and not space.low.any() and np.array_equal(space.high, most)


def _could_hold_counts(space: Any) -> bool:
    return (
        hasattr(space, "high")
        and are_counts(space.high)
        and space.high[0] > 1
        and not space.low.any()
    )


def _shows_counts(env: EnvAdapter) -> bool:
    env.set_state(env.model.n_states - 1)
    return same(env.shown.one, env.model.space.states[-1].astype(np.float32))


def _check_last_observations(trained: Any, env: EnvAdapter) -> None:
    """Some state should look as the model's environment last did."""
    last = getattr(trained, "_last_obs", None)
    if last is None:
        return
    rows = _flat(rows_of(last, slice(_MOST_ROWS)))
    if (
        not rows.any()
        and hasattr(trained, "replay_buffer")
        and trained._last_original_obs is not None
    ):
        # The run ended on a reset. An off-policy model keeps the observation before that too.
        rows = _flat(rows_of(trained._last_original_obs, slice(_MOST_ROWS)))
    if not rows.any():
        # A new normaliser shows the empty system as zeros too.
        _warn_of_lost_normaliser(trained, env)
    elif _shows_counts(env):
        if not are_counts(rows):
            raise OtherObservations
    elif not _could_show(env, rows):
        try:
            audit_wrappers(env)
        except NoExactScore:
            return  # Behind wrappers with memory, no single state shows what a run did.
        if are_counts(rows) or not any(normalisers_in(env.layers)):
            raise OtherObservations
        warn(
            "no state gives the last observations that the model saw in training; unless the "
            "normaliser's statistics were saved with this model, the score may be wrong"
        )


def _could_show(env: EnvAdapter, rows: np.ndarray) -> bool:
    """Whether some state looks like one of the rows. They may have had any context."""
    free = context_columns(env.layers[-1], lambda: next(_all_shown(env)))
    return any((np.isclose(rows, x, 0.02, 0.02) | free).all(axis=1).any() for x in _all_shown(env))


def _all_shown(env: EnvAdapter) -> Iterator[np.ndarray]:
    """The observation of each state, from the shortest queues up."""
    for state in np.argsort(env.model.space.states.sum(axis=1), kind="stable").tolist():
        env.set_state(state)
        yield _flat(stacked([env.shown.one]))
    yield from (_flat(stacked([env.shown.one])) for _ in show_longer_queues(env))


def _flat(batch: Any) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves(batch)]).astype(float)


def _warn_of_lost_normaliser(trained: Any, env: EnvAdapter) -> None:
    # Off-policy models set this attribute with or without one.
    had_one = getattr(trained, "_last_original_obs", None) is not None
    has_one = any(is_instance(x, VEC_NORMALIZE) for x in env.layers)
    if had_one and not has_one and not hasattr(trained, "replay_buffer"):
        warn(
            "the model was trained behind a VecNormalize, and this environment has none. Unless "
            "that normalised only the rewards, the score is wrong; restore it with "
            "VecNormalize.load, and load the model with that environment"
        )
