"""Any kind of policy as a Python controller of the event simulator."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from ..engine.bursty_traffic import ticking
from ..engine.event_simulator import (
    Engine,
    State,
    allowed_actions,
    is_provisioning_allowed,
    state_of,
)
from ..mdp.actions import PROVISIONING, Action, is_allowed
from ..mdp.checks import warn
from ..mdp.performance import Performance
from ..mdp.policy_interfaces import Controller, Policy, Timed, order_for
from ..mdp.solver.optimum import model_of
from ..mdp.stateful_policies import StatefulPolicy
from ..mdp.systems import System, as_system, shows_phase
from ..mdp.tables import PolicyTable
from ..scoring.adapters.sb3 import is_trained_model
from ..scoring.environment.comparison import is_plain
from ..scoring.reading import Reading, measure_each_reading
from ..scoring.recorded_runs import RecordedRun
from ..scoring.simulator_policy import deciding
from ..scoring.tabulation import is_explicit, plain_policy, read_policy, tabulate

_Result = TypeVar("_Result", bound=Performance)


@dataclass(frozen=True)
class _PolicyWithReading:
    policy: Any
    reading: Reading


def run_each_reading(run: Callable[[Any], _Result], policy: Any, reading: Reading) -> _Result:
    """`run(policy)` with its `notes`. It runs again for each other way to read the policy."""
    policy = plain_policy(policy)
    if isinstance(policy, Policy | PolicyTable):
        return run(policy)
    result: Any = measure_each_reading(
        lambda each: run(_PolicyWithReading(policy, each)),
        reading,
        lambda each: f"an objective of {each.objective:.5g}",
    )
    return replace(result, notes=tuple(reading.notes))


@contextmanager
def controlling(policy: Any, engine: Engine, system: System, source: Any) -> Iterator[Controller]:
    """A controller that plays `policy` in Python. `source` is the user's system or environment."""
    is_compared = isinstance(policy, _PolicyWithReading)
    policy, reading = (policy.policy, policy.reading) if is_compared else (policy, Reading())
    with ExitStack() as stack:
        if isinstance(policy, Timed):
            decide = policy.at_ticks(system, engine.rng)
        else:
            decide = _decider(policy, engine, source, reading, stack)
        if decide is None:
            yield policy.controller(engine, system)
        elif engine.timeline:
            engine.most_timers = math.inf
            yield ticking(_at_a_tick(decide, engine, system), engine, system, engine.timeline)
        else:
            yield _controller(decide, engine)
    for _, taken, other, *_ in () if is_compared else reading.alternatives:
        warn(
            f"the policy's results hold {taken}, and may differ {other}. replay() compares the "
            "two; or pass the table from tabulate(), whose keywords say how to read the policy"
        )


def _at_a_tick(
    decide: Callable[[State], int], engine: Engine, system: System
) -> Callable[[int], None]:
    pool, shown = engine.pools[0], shows_phase(system)
    orders = [order_for(action, pool) for action in Action]

    def act(phase: int) -> None:
        _, m, a = counts = pool.counts()
        action = decide((*counts, phase) if shown else counts)
        if action and is_allowed(action, m, a, pool.max_servers, pool.max_setups):
            orders[action]()

    return act


def _controller(decide: Callable[[State], int], engine: Engine) -> Controller:
    pools = engine.pools
    read_state = pools[0].counts if len(pools) == 1 else partial(state_of, engine)

    # Whether an action is allowed depends on the state alone, so the pair fixes the orders.
    @lru_cache(maxsize=2**18)
    def orders_for(state: State, action: int) -> tuple[bool, list[Callable[[], None]]]:
        routing, provisioning = divmod(action, len(PROVISIONING[len(pools)]))
        parts = PROVISIONING[len(pools)][
            provisioning if is_provisioning_allowed(provisioning, engine) else 0
        ]
        return routing == 1, [order_for(x, pool) for x, pool in zip(parts, pools, strict=True) if x]

    def control(event: str, site: int) -> None:
        state = read_state()
        engine.remote, orders = orders_for(state, decide(state))
        for order in orders:
            order()

    return control


def _decider(
    policy: Any, engine: Engine, source: Any, reading: Reading, stack: ExitStack
) -> Callable[[State], int]:
    system = as_system(source)
    if isinstance(policy, RecordedRun):
        raise ValueError("a recorded run cannot be simulated; pass the policy that played it")
    if is_explicit(policy) or _observes_an_index(policy):
        table = read_policy(
            policy, model_of(system), system if is_explicit(policy) else source, reading
        )
        # That compared the readings exactly, so the simulation need not be run again.
        reading.alternatives.clear()
        if table.ndim == 2:
            return _random_decider(table, engine, system)
        return lru_cache(maxsize=2**18)(tabulate(table, system).__call__)
    if isinstance(policy, StatefulPolicy) and engine.timeline:
        if policy.width != 3 + shows_phase(system) or not is_plain(source):
            raise ValueError(
                "the simulator can only run this policy on the raw counts that it was made for, "
                "with no wrappers; to run it behind wrappers, use estimate_gap(policy, env)"
            )
        tracker = policy.fresh()
        return lambda state: tracker.act(np.array([state])).item()
    return _calling_decider(policy, engine, source, reading, stack)


def _observes_an_index(policy: Any) -> bool:
    """A state has an index only within the caps."""
    return is_trained_model(policy) and policy.observation_space.shape == ()


def _calling_decider(
    policy: Any, engine: Engine, source: Any, reading: Reading, stack: ExitStack
) -> Callable[[State], int]:
    """A network is called beyond the caps too, since how it meets a burst is the question."""
    decide, is_pure = stack.enter_context(deciding(policy, source, reading))

    def mask() -> np.ndarray:
        return np.array(allowed_actions(engine) * len(engine.pools))

    def ask(state: State) -> int:
        return decide(state, mask)

    # Any other is called at every event, since it may be random or remember things.
    return lru_cache(maxsize=2**18)(ask) if is_pure else ask


def _random_decider(
    probabilities: np.ndarray, engine: Engine, system: System
) -> Callable[[State], int]:
    """The environment draws a new action at every tick. Drawing once for each event is the same,
    if each action is weighed by the rate at which an event would commit it.
    """
    model = model_of(system)
    taken, afterstates = model.resolve(
        np.arange(model.n_states)[:, None], np.arange(model.n_actions)
    )
    weights = np.cumsum(probabilities * model.total_rate[afterstates], axis=1)
    beyond = tabulate(probabilities.argmax(axis=1), system)

    @lru_cache(maxsize=2**18)
    def row(state: State) -> tuple[np.ndarray, np.ndarray]:
        if (index := model.space.find(list(state))) is None:
            return np.ones(1), np.array([beyond(state)])
        return weights[index] / weights[index, -1], taken[index]

    def decide(state: State) -> int:
        thresholds, actions = row(state)
        return int(actions[thresholds.searchsorted(engine.rng.random(), side="right")])

    return decide
