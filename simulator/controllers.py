"""Any kind of policy as a controller of the event simulator."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..mdp.actions import PROVISIONING, action_index, action_names, is_allowed
from ..mdp.control import Controller, Rule, Timed, order_for
from ..mdp.scoring.policies import read_policy, tabulate
from ..mdp.scoring.trained import Predictor, is_trained_model
from ..mdp.scoring.views import view_through
from ..mdp.solver.optimum import model_of
from ..mdp.systems import System, as_system
from ..mdp.tables import PolicyTable
from .engine import Engine

__all__ = ["allowed_actions", "controller_for", "state_of"]

State = tuple[int, ...]


def controller_for(policy: Any, engine: Engine, source: Any) -> Controller:
    """A controller that plays `policy`. `source` is the user's system or environment."""
    system = as_system(source)
    if isinstance(policy, Timed):
        policy.check_playable(system)
        return policy.controller(engine, system)
    decide, pools = _decider(policy, engine, system, source), engine.pools

    # Whether an action is allowed depends on the state alone, so the pair fixes the orders.
    @lru_cache(maxsize=2**18)
    def orders_for(state: State, action: int) -> tuple[bool, list[Callable[[], None]]]:
        routing, provisioning = divmod(action, len(PROVISIONING[len(pools)]))
        parts = PROVISIONING[len(pools)][provisioning if _is_allowed(provisioning, engine) else 0]
        return routing == 1, [order_for(x, pool) for x, pool in zip(parts, pools, strict=True) if x]

    def control(event: str, site: int) -> None:
        state = state_of(engine)
        engine.remote, orders = orders_for(state, decide(state))
        for order in orders:
            order()

    return control


def state_of(engine: Engine) -> State:
    """[n, m, a] for each site."""
    state: State = ()
    for pool in engine.pools:
        state += (pool.n, pool.m, pool.a)
    return state


def allowed_actions(engine: Engine) -> list[bool]:
    """Which provisioning actions the fleet allows now."""
    return [_is_allowed(i, engine) for i in range(len(PROVISIONING[len(engine.pools)]))]


def _is_allowed(provisioning: int, engine: Engine) -> bool:
    parts = PROVISIONING[len(engine.pools)][provisioning]
    for part, pool in zip(parts, engine.pools, strict=True):
        if not is_allowed(part, pool.m, pool.a, pool.max_servers, pool.max_setups):
            return False
    return True


def _decider(policy: Any, engine: Engine, system: System, source: Any) -> Callable[[State], int]:
    sites = len(engine.pools)
    if isinstance(policy, Rule):
        policy.check_playable(system)
        engine.pools[0].start(policy.standing_servers(system))
    elif isinstance(policy, np.ndarray | list | tuple) and np.ndim(policy) == 2:
        return _random_decider(policy, engine, system)
    elif isinstance(policy, PolicyTable):
        policy.check_sites(sites)
    elif is_trained_model(policy):
        return _trained_decider(policy, engine, source)
    elif callable(policy) and not isinstance(policy, type):
        # Asked at every event, since it may be random or remember things.
        view, n_actions = view_through(source), len(action_names(sites))
        return lambda state: action_index(
            view.action(policy(view.observations(np.array([state]))[0])), n_actions
        )
    else:
        policy = tabulate(policy, source)
    return lru_cache(maxsize=2**18)(policy.__call__)


def _trained_decider(policy: Any, engine: Engine, source: Any) -> Callable[[State], int]:
    """A network is asked beyond the caps too, since how it meets a burst is the question."""
    # Tabulating also checks that the model was trained on these observations.
    table = tabulate(policy, source)
    if policy.observation_space.shape == ():
        # It observes a state's index, which exists only within the caps.
        return lru_cache(maxsize=2**18)(table.__call__)
    predictor = Predictor(policy, source)

    @lru_cache(maxsize=2**18)
    def decide(state: State) -> int:
        masks = np.tile(allowed_actions(engine), (1, len(engine.pools)))
        return int(predictor.in_states(np.array([state]), masks)[0])

    return decide


def _random_decider(policy: Any, engine: Engine, system: System) -> Callable[[State], int]:
    """The environment draws a new action at every tick. Drawing once for each event is the same,
    if each action is weighed by the rate at which an event would commit it.
    """
    model = model_of(system)
    chances = read_policy(policy, model, system)
    taken, settings = model.resolve(np.arange(model.n_states)[:, None], np.arange(model.n_actions))
    weights = np.cumsum(chances * model.total_rate[settings], axis=1)
    beyond = tabulate(chances.argmax(axis=1), system)

    @lru_cache(maxsize=2**18)
    def row(state: State) -> tuple[np.ndarray, np.ndarray]:
        if (index := model.space.find(list(state))) is None:
            return np.ones(1), np.array([beyond(state)])
        return weights[index] / weights[index, -1], taken[index]

    def decide(state: State) -> int:
        thresholds, actions = row(state)
        return int(actions[thresholds.searchsorted(engine.rng.random(), side="right")])

    return decide
