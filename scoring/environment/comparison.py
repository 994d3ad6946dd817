"""Whether two stacks of wrappers show a policy the same, and do the same with its actions."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...envs.base import BaseEnv
from ...envs.dynamics import Dynamics
from ...mdp.actions import Action
from ...mdp.checks import warn
from ...mdp.model import Model
from ...mdp.solver.caps import first_caps
from ...mdp.states import caps_of
from ...mdp.systems import System, as_system
from .batches import leaves, same, stacked
from .env_adapter import EnvAdapter, SystemAdapter, controlling
from .pinning import unpinned
from .wrapper_stack import is_env, layers_of, only_records

_STATES, _STEPS = 16, 3
_ENDLESS = 2000


class Behaviour(NamedTuple):
    """What a stack showed in some states, and did with some actions.

    Attributes:
        first_actions: What the first action in each state reached the environment as.
        steps: For each step, whether its action got there unchanged, and outlasted an event.
    """

    observations: list[Any]
    masks: list[np.ndarray]
    first_actions: list[set[int]]
    steps: list[tuple[bool, bool]]
    max_action_repeat: float

    def matches(self, other: "Behaviour", deterministic: bool = True) -> bool:
        """Whether a policy would score the same behind both stacks."""
        return (
            all(map(same, self.observations, other.observations))
            and all(map(same, self.masks, other.masks))
            and (self.first_actions, self.steps) == (other.first_actions, other.steps)
            and (deterministic or self.max_action_repeat == other.max_action_repeat)
        )


def behaviour_of(env: EnvAdapter) -> Behaviour:
    """How a stack behaves in a fixed sample of states, under a fixed sample of actions."""
    behaviour, sample = Behaviour([], [], [], [], max_action_repeat_of(env)), action_sampler(env)
    for state in np.random.default_rng(0).integers(env.model.n_states, size=_STATES).tolist():
        env.set_state(state)
        (chain,) = env.chains
        chain.seed(state)
        behaviour.observations.append(stacked([env.shown.one]))
        behaviour.masks.append(env.masks())
        for step in range(_STEPS):
            env.step([action := sample()])
            mapped = {move.action for move in chain.moves}
            if step == 0:
                behaviour.first_actions.append(mapped)
            is_unchanged = env.n_actions is not None and mapped == {action}
            behaviour.steps.append((is_unchanged, any(move.has_event for move in chain.moves[:-1])))
    return behaviour


def max_action_repeat_of(env: EnvAdapter) -> float:
    """The ticks that one step lasts when nothing happens. Infinity holds until the next event."""
    env.set_state(0)
    (chain,) = env.chains
    chain.suppress_events(_ENDLESS)
    # With bursts any action but NC is seen at once, and ends the wait.
    can_wait = env.model.phases and env.n_actions == env.model.n_actions
    env.step([Action.NC if can_wait else action_sampler(env)()])
    ticks = sum(move.ticks for move in chain.moves)
    return math.inf if ticks > _ENDLESS else ticks


def action_repeat_in(source: Any) -> float:
    """`max_action_repeat_of` for a user's system or environment, or 1 if it cannot be played."""
    with suppress(Exception), controlling(source, small_dynamics(as_system(source))) as env:
        return max_action_repeat_of(env)
    return 1


def action_sampler(env: EnvAdapter) -> Callable[[], Any]:
    """Gives seeded random actions, and allowed ones, since a wrapper may object to the others."""
    if env.n_actions is None or env.all_actions is None:
        space = copy.deepcopy(env.action_space)
        space.seed(0)
        return space.sample
    rng, actions = np.random.default_rng(0), env.all_actions

    def sample() -> Any:
        mask = env.masks()[0]
        return actions[
            (rng.random(len(actions)) + (mask if len(mask) == len(actions) else 0)).argmax()
        ]

    return sample


def small_dynamics(system: System) -> Dynamics:
    """A few states of a system, to try wrappers in without solving it."""
    caps = first_caps(system)
    servers, setups = (tuple(min(cap, 3) for cap in x) for x in (caps.servers, caps.setups))
    return Dynamics(Model(system, caps_of(system, min(caps.requests, 12), servers, setups)))


def is_plain(source: Any) -> bool:
    """Whether this is a system, or an environment that shows raw counts and takes raw actions."""
    if isinstance(source, System):
        return True
    dynamics = small_dynamics(as_system(source))
    with controlling(source, dynamics) as env:
        # With bursts a policy may count the ticks, so holding an action matters too.
        return behaviour_of(env).matches(
            behaviour_of(SystemAdapter(dynamics)), not env.model.phases
        )


def warn_if_wrappers_matter(source: Any) -> None:
    """Warn if wrappers would change the play of a table or baseline, which is scored without."""
    if not is_env(unpinned(source)):
        return
    *wrappers, base = layers_of(unpinned(source))
    if isinstance(base, BaseEnv) and all(map(only_records, wrappers)):
        return
    dynamics, differs = small_dynamics(as_system(source)), False
    # The score needs nothing from the wrappers, so no failure of theirs may stop it.
    with suppress(Exception), controlling(source, dynamics) as env:
        ours, plain = behaviour_of(env), behaviour_of(SystemAdapter(dynamics))
        seen, counts = (np.concatenate(leaves(tuple(x.observations)), None) for x in (ours, plain))
        differs = env.n_actions == dynamics.n_actions and ours.steps != plain.steps
        differs |= seen.shape == counts.shape and are_counts(seen) and not same(seen, counts)
    if differs:
        warn(
            "this environment's wrappers change the actions or the counts in the observation, "
            "but a table, an array or a baseline is scored without them; to score it with the "
            "wrappers, pass it as a function of the observation"
        )


def are_counts(values: np.ndarray) -> bool:
    """Whether all are whole numbers, and none is negative."""
    return bool(((values >= 0) & np.isfinite(values) & (values == np.round(values))).all())


def warn_if_copies_differ(env: EnvAdapter) -> None:
    """Each copy of a container may have a normaliser of its own."""
    env.set_state(min(1, env.model.n_states - 1))
    seen = env.each_copy()
    if not all(same(observation, seen[0]) for observation in seen):
        warn(
            "the copies of this vector environment show one state differently, as happens when "
            "each has its own normaliser; the score is for the first copy"
        )
