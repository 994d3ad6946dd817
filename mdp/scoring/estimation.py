"""`estimate_gap`: a gap with an interval for any policy, by playing it."""

import sys
from array import array
from itertools import chain
from typing import Any

import numpy as np

from ..checks import count, positive
from ..model import Model
from ..solver.optimum import solved, warn_if_cap_matters
from ..systems import as_system
from .actors.base import WrittenOut
from .players import Player, playing
from .policies import is_written_out, read_policy
from .regrets import GapEstimate, estimate_from
from .stacks.comparing import warn_if_wrappers_matter

__all__ = ["STEPS", "estimate_gap", "play"]

STEPS = 200_000
_LEAST_STEPS, _MOST_STEPS = 1000, 10**8
# Each copy starts empty, so it has to run long enough to forget that.
_LEAST_STEPS_A_COPY, _BARE_COPIES = 10_000, 20
_STEPS_A_REPORT = 2000


def estimate_gap(
    policy: Any,
    env: Any,
    steps: int = STEPS,
    seed: int = 0,
    *,
    deterministic: bool = True,
    confidence: float = 0.95,
    progress: bool | None = None,
) -> GapEstimate:
    """Play any policy behind any wrappers, and average the regret of each tick.

    This serves what has no exact score: recurrent networks, stacked frames, timers and agents that
    keep learning. It measures a finite run, and so can miss a trap that `evaluate` would find. The
    run is one long episode: time limits are lifted, and a reset leaves the queue as it is.

    Args:
        policy: As for `evaluate`, but it may have memory or draw at random. A recurrent model's
            state is carried from step to step.
        env: A system or an environment, which is left as it was. Where the policy takes batches,
            the copies of a vector environment run side by side.
        steps: The decisions to play, over all copies.
        seed: For the events, and for the draws under `deterministic=False`.
        deterministic: As for `evaluate`.
        confidence: The level of the interval.
        progress: Whether to show progress on standard error; by default, if that is a terminal.
    """
    best = solved(as_system(env))
    warn_if_cap_matters(best.solution)
    if positive("confidence", confidence) >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
    runs = play(policy, env, best.model, steps, seed, deterministic, progress)
    return estimate_from(best, runs, confidence)


def play(
    policy: Any,
    env: Any,
    model: Model,
    steps: int,
    seed: int,
    deterministic: bool,
    progress: bool | None = None,
) -> list[np.ndarray]:
    """For each copy, rows of (state, action, ticks). Copy i draws from the seed `[seed, i]`."""
    steps = count("steps", steps, least=_LEAST_STEPS, most=_MOST_STEPS)
    seed = count("seed", seed, least=0, most=2**64)
    if is_written_out(policy):
        warn_if_wrappers_matter(env)
        policy, env = WrittenOut(read_policy(policy, model, env), model.space), model.system
    with playing(policy, env, model, deterministic) as player:
        copies = _copies_for(player, steps)
        player.rig.show([0] * copies)
        player.actor.forget()
        for i, walk in enumerate(player.rig.walks):
            walk.seed([seed, i])
        shown = sys.stderr.isatty() if progress is None else progress
        return _run(player, steps // copies, np.random.default_rng([seed, copies, 1]), shown)


def _copies_for(player: Player, steps: int) -> int:
    rig = player.rig
    most = min(_BARE_COPIES if rig.is_bare else rig.size, steps // _LEAST_STEPS_A_COPY)
    if most < 2 or (rig.is_bare and not player.actor.is_network):
        return 1
    rig.show([0] * most)
    player.choose(rig, most)
    return most if player.actor.takes_batches else 1


def _run(player: Player, steps: int, rng: np.random.Generator, shown: bool) -> list[np.ndarray]:
    rig, walks = player.rig, player.rig.walks
    logs = [array("q") for _ in walks]
    for step in range(1, steps + 1):
        rig.step(player.draw(player.choose(rig, len(walks)), rng))
        for log, walk in zip(logs, walks, strict=True):
            log.extend(chain.from_iterable(walk.moves))
        if shown and (step % max(1, _STEPS_A_REPORT // len(walks)) == 0 or step == steps):
            end = "\n" if step == steps else ""
            print(f"\rEstimating the gap: {step / steps:.0%}", end=end, file=sys.stderr, flush=True)
    if not all(logs):
        raise ValueError("the wrappers never stepped the environment")
    return [np.frombuffer(log, dtype=np.int64).reshape(-1, 4)[:, :3] for log in logs]
