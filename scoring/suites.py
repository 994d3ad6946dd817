"""`evaluate_suite`: one policy on each system of a suite."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import gymnasium as gym

from ..envs.base import ACCESS_HOOK, BaseEnv
from ..envs.contexts import context_of
from ..envs.contextual import ContextualBase
from ..envs.shaped import ServerAllocShapedEnv
from ..envs.single import plain_env
from ..mdp.checks import warn
from ..mdp.scenarios import scenario_named, suite_named
from ..mdp.systems import System, as_system, describe, sites_of
from .adapters.sb3 import is_trained_model
from .environment.comparison import behaviour_of, small_dynamics
from .environment.env_adapter import controlling
from .environment.pinning import Pinned
from .environment.vector_containers import copies_in, is_closed, is_container, may_run_users_code
from .environment.wrapper_stack import is_env, layers_of, only_records, steppable
from .errors import NoExactScore
from .estimation import estimate_gap
from .evaluation import Score, exact_score
from .gap_estimate import GapEstimate
from .libraries import library_of, refuse_jax_env
from .reading import Reading
from .recorded_runs import RecordedRun
from .tabulation import is_explicit, plain_policy

_Result = TypeVar("_Result")

# Whole audits would be nine tenths of a suite's time, and memory shows on most systems alike.
_LATER_AUDITS = 0.05


def evaluate_suite(
    policy: Any,
    env: Any = None,
    suite: str | Iterable[Any] = "contextual",
    *,
    deterministic: bool = True,
    masked: bool | None = None,
    batched: bool | None = None,
    scores: str | None = None,
    estimate: bool | None = None,
    steps: int = 50_000,
    seed: int = 0,
) -> dict[str, Score | GapEstimate]:
    """Score one policy on each system of a suite.

    A policy without memory gets exact scores, as from `evaluate`. One with memory gets estimates,
    as from `estimate_gap`. Each estimate is one long episode. A recurrent model starts each episode
    afresh, but a function's own variables carry over from one system to the next.

    To save time, only the first system gets a full audit for memory. If that finds none, the others
    get an audit that is a twentieth as long. So memory that shows late, and on one system only, can
    be missed; `evaluate` on that system audits it in full. If the environment has a wrapper of your
    own, every system gets a full audit.

    Args:
        policy: A policy, in any form that `evaluate` takes.
        env: The environment that the policy plays in, with its wrappers. It is switched to each
            system in turn, and restored afterwards. If a wrapper stores a parameter of the system,
            pass a function instead, which takes a system and returns a wrapped environment for it.
            By default a Stable-Baselines3 model plays in its own environment, and any other policy
            sees raw observations.
        suite: `"contextual"`, `"paper"` or `"bursty"`, or a list of scenario names and systems.
        deterministic: False scores the policy as it samples its actions, as in `evaluate`.
        masked: Whether forbidden actions are left out of the policy's scores, as in `evaluate`.
        batched: Whether the policy takes a batch of observations, as in `evaluate`.
        scores: Whether the policy's scores are `"logits"` or `"probabilities"`, as in `evaluate`.
        estimate: True always estimates the gaps, and False never does. By default they are
            estimated, with a warning, only if the policy has no exact score.
        steps: The number of steps to play for each estimate.
        seed: The seed of each estimate.

    Returns:
        A dict from each scenario's name to its `Score` or `GapEstimate`. For a system that was
            given without a name, the key is a description of it.

    Raises:
        NoExactScore: If `estimate` is False, and the policy or a wrapper has memory or randomness.
        TypeError: If the policy has no known form, or `env` is no environment.
        ValueError: If the suite is unknown, or the environment cannot play one of its systems.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.baselines.OffWhenIdle()
        >>> for name, score in sa.evaluate_suite(policy, suite=["single", "dual"]).items():
        ...     print(f"{name}: {score.gap:.1%}")
        single: 27.7%
        dual: 23.1%
    """
    if not isinstance(estimate, bool | None):
        raise ValueError(f"estimate must be True, False or None, not {estimate!r:.60}")
    keywords: dict[str, Any] = {"masked": masked, "batched": batched, "scores": scores}
    keywords["deterministic"] = deterministic

    def score(source: Any, reading: Reading) -> Score | GapEstimate:
        if not estimate:
            try:
                return exact_score(plain_policy(policy), source, reading)
            except NoExactScore as error:
                if estimate is False:
                    raise
                warn(
                    f"{error.cause}, so its gap is an estimate; pass estimate=True to ask for "
                    f"that. {error.advice}".rstrip(". ")
                )
        return estimate_gap(policy, source, steps, seed, **keywords)

    return on_each_system(score, policy, env, suite, Reading(**keywords))


def on_each_system(
    measure: Callable[[Any, Reading], _Result],
    policy: Any,
    env: Any,
    suite: str | Iterable[Any],
    reading: Reading,
) -> dict[str, _Result]:
    """Call `measure` with what `evaluate` takes for each system, and a fresh copy of `reading`.

    An error names the system. Each distinct warning is given once, with the systems that drew it.
    """
    systems, policy = _systems_in(suite), plain_policy(policy)
    if env is None and is_trained_model(policy) and is_env(own := getattr(policy, "env", None)):
        env = None if is_closed(layers_of(own)[-1]) else own
    source_for = _sources(env, systems.values())
    if not is_explicit(policy):
        _warn_if_wrappers_keep_a_system(source_for(next(iter(systems.values()))))
    results: dict[str, _Result] = {}
    warned: dict[tuple[type[Warning], str], list[str]] = {}
    for name, system in systems.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            has_memory = any(isinstance(x, GapEstimate | RecordedRun) for x in results.values())
            share = _LATER_AUDITS if results and not has_memory else 1.0
            try:
                results[name] = measure(source_for(system), replace(reading, audit_share=share))
            except Exception as error:
                error.add_note(f"This was on {name}.")
                raise
        for key in dict.fromkeys((x.category, str(x.message)) for x in caught):
            warned.setdefault(key, []).append(name)
    for (category, message), names in warned.items():
        place = "every system" if len(names) == len(systems) > 1 else ", ".join(names)
        warnings.warn(f"{message} (on {place})", category, stacklevel=3)
    return results


def drawing_envs_in(source: Any) -> list[Any]:
    """The environments inside `source` that draw a new system at each reset, if any."""
    with suppress(TypeError, ValueError):
        as_system(source)
        return []
    with suppress(ValueError):
        return [x for x in _bases_in(source) if isinstance(x, ContextualBase) and x._distribution]
    return []


def is_env_maker(env: Any) -> bool:
    """Whether this is a function that makes environments. TorchRL's environments are callable."""
    return isinstance(env, type) or (callable(env) and not hasattr(env, "reset"))


def _systems_in(suite: str | Iterable[Any]) -> dict[str, System]:
    if isinstance(suite, str):
        return dict(suite_named(suite))
    if not isinstance(suite, Iterable) or not (listed := list(suite)):
        raise ValueError(
            f"a suite is a name, or a non-empty list of scenarios and systems, not {suite!r:.60}"
        )
    systems: dict[str, System] = {}
    for item in listed:
        system = scenario_named(item) if isinstance(item, str) else as_system(item)
        name = item if isinstance(item, str) else describe(system)
        # A description rounds the parameters.
        systems[name if systems.get(name, system) == system else repr(system)] = system
    return systems


def _bases_in(env: Any) -> list[Any]:
    inner = layers_of(steppable(env))[-1]
    return [layers_of(x)[-1] for x in copies_in(inner)] if is_container(inner) else [inner]


def _sources(env: Any, systems: Iterable[System]) -> Callable[[System], Any]:
    """What to pass to `evaluate` for a system. An environment that cannot play one is refused."""
    if env is None or isinstance(env, System):
        return lambda system: system
    if isinstance(env, str):
        raise TypeError(f"env must be an environment, not a name; did you mean suite={env!r}?")
    refuse_jax_env(env)
    if is_env_maker(env):
        return lambda system: _made_by(env, system)
    base = _bases_in(env)[0]
    if isinstance(base, ContextualBase):
        for system in systems:
            context_of(system)
    if isinstance(base, ContextualBase) or not isinstance(base, BaseEnv):
        return lambda system: Pinned(env, system)

    sites = len(sites_of(base.system))
    is_bare = isinstance(env, gym.Env) and all(map(only_records, layers_of(env)[:-1]))
    make = ServerAllocShapedEnv if isinstance(base, ServerAllocShapedEnv) else plain_env
    can_remake = is_bare and library_of(type(base)) == "serveralloc"
    if not can_remake and any(len(sites_of(system)) != sites for system in systems):
        raise ValueError(
            "this suite has systems with another number of sites than the environment has; pass "
            "as env= a function that makes an environment for a given system, or pass as suite= "
            "only the scenarios that fit"
        )
    return lambda system: Pinned(env, system) if len(sites_of(system)) == sites else make(system)


def _made_by(make: Callable[[System], Any], system: System) -> Any:
    env = make(system)
    if (played := as_system(env)) != system:
        raise ValueError(
            f"the function passed as env was given {describe(system)}, but made an environment "
            f"for {describe(played)}; it must use the system that it is given"
        )
    return env


def _warn_if_wrappers_keep_a_system(source: Any) -> None:
    """A user's wrapper may hold a value of a system that is no longer played.

    It can have got one from a parameter that never changed, or by choosing the context itself.
    Otherwise it had to follow the environment's own draws in training, and so follows these too.
    """
    if not isinstance(source, Pinned):
        return
    accesses: set[str] = set()
    with controlling(source, small_dynamics(as_system(source))) as env:
        parts = [*env.inner()]
        suspects = [pair for pair in pairwise(parts) if may_run_users_code(pair[0].layers[0])]
        if not suspects:
            return
        token = ACCESS_HOOK.set(lambda _, access: accesses.add(access))
        try:
            env.set_state(0)
        finally:
            ACCESS_HOOK.reset(token)
        distribution = getattr(env.layers[-1], "_distribution", None)
        varies = distribution and all(low < high for low, high in distribution.bounds)
        if varies and "context" not in accesses:
            return
        names = [
            type(outer.layers[0]).__name__
            for outer, inner in suspects
            if not behaviour_of(outer).matches(behaviour_of(inner))
        ]
    if names:
        warn(
            f"the policy played each system behind the same {', '.join(names)}. If that wrapper "
            "stores a parameter of one system, such as its arrival rate, the scores are wrong. "
            "Pass as env= a function that builds the wrappers on the system that it is given"
        )
