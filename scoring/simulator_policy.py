"""Calling a policy on one state at a time, with no caps, as the event simulator does."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..envs.dynamics import dynamics_of
from ..mdp.actions import action_index
from ..mdp.checks import warn
from ..mdp.systems import as_system
from .adapters.base import PolicyAdapter
from .adapters.callables import CallableAdapter
from .adapters.sb3 import is_trained_model
from .environment.comparison import max_action_repeat_of, small_dynamics
from .environment.wrapper_audit import audit_wrappers
from .policy_runner import running
from .reading import Reading

Decide = Callable[[Sequence[int], Callable[[], np.ndarray]], int]
"""From the counts, and a function that gives the mask, to the action."""


@contextmanager
def deciding(policy: Any, source: Any, reading: Reading) -> Iterator[tuple[Decide, bool]]:
    """A policy's decisions behind its wrappers, and whether they can be remembered by state.

    The policy may have memory or draw at random, but its wrappers may not.
    """
    system = as_system(source)
    dynamics = dynamics_of(system) if is_trained_model(policy) else small_dynamics(system)
    with running(policy, source, dynamics, reading) as runner:
        env, adapter = runner.env, runner.policy
        _refuse_memory(adapter)
        audit_wrappers(env)
        is_first, is_direct = True, False

        def decide(counts: Sequence[int], mask: Callable[[], np.ndarray]) -> int:
            nonlocal is_first, is_direct
            if is_direct:
                return action_index(
                    adapter.user_code(np.array(counts, dtype=np.float32)), dynamics.n_actions
                )
            env.set_counts(np.array(counts), mask())
            env.shown.starts[:], is_first = is_first, False
            (action,) = env.map_actions(runner.choose().actions)
            _refuse_memory(adapter)
            # A plain function on a plain system needs none of this, and is much faster without.
            is_direct = (
                env.is_bare and isinstance(adapter, CallableAdapter) and adapter.needs_no_adapter
            )
            return action

        yield decide, adapter.is_pure
        is_by_event = not env.model.phases and not reading.is_alternative
        has_memory = is_by_event and adapter.changes_when_called(env, generators=False)
        if has_memory and max_action_repeat_of(env) == 1:
            warn(
                "the policy changes its own variables, and the simulator calls it once for each "
                "event, whereas the environment calls it at each tick. If it has memory, it "
                "plays differently here; estimate_gap(policy, env) calls it at each tick"
            )


def _refuse_memory(adapter: PolicyAdapter) -> None:
    if adapter.has_memory:
        raise ValueError(
            "a recurrent policy needs to be called at each step of the environment, and the "
            "simulator does not take those steps; score it with estimate_gap(policy, env)"
        )
