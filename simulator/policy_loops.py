"""Running any policy on the engine: in a compiled loop where it fits one, and else from Python."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.event_simulator import Engine
from ..engine.kernels.event_loops import TILE, TILES, scaler_loop, table_loop, tile_slot
from ..engine.kernels.state_arrays import UNKNOWN_STATE, UNLIMITED
from ..mdp.actions import Action, check_actions
from ..mdp.policy_interfaces import Cluster, Policy, Rule, Scaler, Timed
from ..mdp.systems import SingleSite, System
from ..mdp.tables import PolicyTable
from .controllers import controlling

RunUntil = Callable[[int], Any]
"""Runs until that many requests have arrived, or until all are served."""

_OFFSETS = np.indices((TILE,) * 3).reshape(3, -1)


def per_server(system: System, cluster: Cluster) -> System:
    """The system as a policy must see it: its load counts busy servers, not busy slots."""
    if (cluster.concurrency, cluster.max_servers) == (1, None):
        return system
    if not isinstance(system, SingleSite):
        raise ValueError(
            f"concurrency and max_servers are for a SingleSite, not a {type(system).__name__}"
        )
    return replace(
        system,
        arrival_rate=system.arrival_rate / cluster.concurrency,
        max_servers=cluster.max_servers or system.max_servers,
    )


@contextmanager
def running(policy: Any, engine: Engine, system: System, source: Any) -> Iterator[RunUntil]:
    """Start `policy` on a fresh engine. `source` is the user's system or environment."""
    if isinstance(policy, Policy):
        policy.check_playable(system)
    elif isinstance(policy, PolicyTable):
        policy.columns_in(system)
    if not isinstance(policy, Timed):
        standing = policy.standing_servers(system) if isinstance(policy, Rule) else 0
        busy = math.ceil(engine.opening_load / engine.cluster.concurrency)
        engine.pools[0].start(standing or busy)

    if isinstance(policy, Scaler) and type(policy).controller is Scaler.controller:
        # It starts a server by itself, and the wait for that is part of its score.
        engine.run.rescues = False
        step, memory, history = policy.program(engine, system)
        loop = scaler_loop(step)
        yield lambda until: engine.run_compiled(loop, until, memory, history)
    elif isinstance(policy, Rule | PolicyTable) and len(engine.pools) == 1 and not engine.timeline:
        yield _run_from_action_cache(policy, engine)
    else:
        with controlling(policy, engine, system, source) as control:
            control("start", 0)
            engine.run.is_warming = False
            yield lambda until: engine.run_with(control, until)


def _run_from_action_cache(policy: Rule | PolicyTable, engine: Engine) -> RunUntil:
    """The policy is asked only when the run enters a cube of states that the cache lacks."""
    pool = engine.pools[0]
    corners = np.full((TILES, 3), -TILE, np.int64)
    tiles = np.empty((TILES, TILE, TILE, TILE), np.uint8)
    caps = np.full(3, UNLIMITED, np.int64)
    if isinstance(policy, PolicyTable):
        caps[:] = policy.caps.requests, policy.caps.servers[0], policy.caps.setups[0]

    def fetch_tile() -> None:
        counts = pool.counts()
        slot = tile_slot(*counts)
        corners[slot] = [x - x % TILE for x in counts]
        n, m, a = states = corners[slot, :, None] + _OFFSETS
        actions = (
            policy.actions(n, m, a) if isinstance(policy, Rule) else policy.actions_in(states.T)
        )
        check_actions(actions, len(Action))
        tiles[slot] = actions.reshape(tiles.shape[1:])

    def run_until(until: int) -> None:
        while engine.run_compiled(table_loop, until, corners, tiles, caps) == UNKNOWN_STATE:
            fetch_tile()

    return run_until
