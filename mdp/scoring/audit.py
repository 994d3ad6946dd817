"""Playing a policy in its environment, to check that it does what it said it would.

A table is right only if the wrappers and the policy together are a function of the state. Memory or
randomness, in whatever form, shows as a step that differs from the table. Beside a run from the
empty system, the audit waits through long silences, which set off timers, and starts in random
states, which reach what a run seldom does.
"""

import time
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..actions import action_names
from ..checks import warn
from .actors.base import Answer, NoExactScore
from .actors.footprints import footprint
from .players import Player
from .stacks.batches import each, key_of, same
from .stacks.comparing import action_sampler
from .stacks.layers import is_bypassed
from .stacks.rigs import Rig
from .stacks.walks import Move

__all__ = ["Script", "audit_policy", "audit_wrappers"]

# Rounds double in length from the first to the last, until one ends past this much CPU time.
_FIRST_ROUND, _LAST_ROUND, _SECONDS = 400, 51_200, 0.15
# For a policy that is seen to change its own state.
_SUSPECT_SECONDS = 0.3
_SILENT_STATES, _EXCURSION = 3, 8


class Script(NamedTuple):
    """What a policy said that it would do.

    Attributes:
        table: By state, the action that reaches the environment, or the chances of the policy's.
        patience: For chances, the most ticks for which a draw is held while nothing happens.
    """

    table: np.ndarray
    patience: float = 1


def audit_wrappers(rig: Rig) -> None:
    """Under random actions, raise unless what is shown and done depends on the state alone."""
    if not rig.is_bare:
        sample = action_sampler(rig)
        _Run(rig, lambda: [sample()]).play_round(_FIRST_ROUND // 4)


def audit_policy(player: Player, script: Script, seconds: float) -> None:
    """Raise unless a policy plays as its script says. A slow script earns a longer audit."""
    began, steps = time.thread_time(), _FIRST_ROUND
    run, is_suspect = _PolicyRun(player, script), False
    while steps <= _LAST_ROUND:
        run.play_round(steps)
        if steps == _FIRST_ROUND:
            is_suspect = run.changes_itself()
        steps *= 2
        if time.thread_time() - began > max(
            _SUSPECT_SECONDS if is_suspect else _SECONDS, seconds / 4
        ):
            break
    if is_suspect:
        warn(
            "the policy draws random numbers or changes its own variables when it is asked. That "
            f"changed no action in {run.steps:,} steps, and the score assumes that it never does; "
            "estimate_gap(policy, env) does not assume it"
        )


class _Step(NamedTuple):
    state: int
    observation: Any
    actions: Any
    moves: list[Move]


class _Run:
    """Plays a rig, and then checks each distinct step against the rig posed in that state."""

    def __init__(self, rig: Rig, act: Callable[[], Any]) -> None:
        self._rig, self._act = rig, act
        self._rng = np.random.default_rng(0)
        self._known: set[Hashable] = set()
        self._new: list[_Step] = []
        self._visits: Counter[int] = Counter()

    @property
    def steps(self) -> int:
        return self._visits.total()

    def play_round(self, steps: int) -> None:
        rig = self._rig
        rig.show([0])
        (walk,) = rig.walks
        walk.seed(steps)
        # A step that holds its action may last for very many ticks.
        self._play(steps, most_ticks=50 * steps)
        for state, _ in self._visits.most_common(_SILENT_STATES):
            rig.show([state])
            walk.quiet = steps // 6
            self._play(walk.quiet + 1, most_ticks=walk.quiet + 1)
        for state in self._rng.integers(rig.model.n_states, size=steps // 25).tolist():
            rig.show([state])
            self._play(_EXCURSION, most_ticks=50 * _EXCURSION)
        while self._new:
            self._check(self._new.pop())

    def _play(self, steps: int, most_ticks: int) -> None:
        rig, (walk,) = self._rig, self._rig.walks
        for _ in range(steps):
            state = walk.state
            seen = None if rig.is_bare else each(np.array, rig.one)
            actions = self._act()
            rig.step(actions)
            self._visits[state] += 1
            key = state, key_of(seen), key_of(actions[0]), frozenset(x[:2] for x in walk.moves)
            if key not in self._known:
                self._known.add(key)
                self._new.append(_Step(state, seen, actions, list(walk.moves)))
            self._watch(walk.moves)
            most_ticks -= sum(move.ticks for move in walk.moves)
            if most_ticks <= 0:
                return

    def _watch(self, moves: list[Move]) -> None:
        """Called after every step."""

    def _check(self, step: _Step) -> None:
        """A wrapper may go on with an action only while the policy would see no change."""
        rig = self._rig
        for state, action in {move[:2] for move in step.moves} if not rig.is_bare else ():
            rig.show([state])
            if not same(rig.one, step.observation) or rig.deliver(step.actions) != [action]:
                raise _wrappers_to_blame(rig)


class _PolicyRun(_Run):
    def __init__(self, player: Player, script: Script) -> None:
        super().__init__(player.rig, self._choose)
        self._player, self._script = player, script
        self._answers: dict[Hashable, Answer] = {}
        self._failure: NoExactScore | None = None

    def play_round(self, steps: int) -> None:
        # The wrappers are checked first, since their memory would look like the policy's.
        super().play_round(steps)
        if self._failure:
            raise self._failure

    def changes_itself(self) -> bool:
        """Whether a second question about a common state leaves a trace. A cache leaves none."""
        code = self._player.actor.users_code
        for state, _ in self._visits.most_common(2 * _SILENT_STATES) if code is not None else ():
            self._rig.show([state])
            self._ask()
            before = footprint(code)
            self._ask()
            if footprint(code) != before:
                return True
        return False

    def _choose(self) -> Any:
        player, rig = self._player, self._rig
        if not player.actor.is_pure:
            return player.draw(self._ask(), self._rng)
        key = key_of(rig.one), key_of(rig.masks()), rig.walks[0].state
        if key not in self._answers:
            self._answers[key] = self._ask()
        return player.draw(self._answers[key], self._rng)

    def _ask(self) -> Answer:
        choice, state = self._player.choose(self._rig), self._rig.walks[0].state
        expected = self._script.table[state]
        if choice.chances is not None and abs(choice.chances[0] - expected).max() > 1e-4:
            self._fail(state, "two different sets of probabilities")
        return choice

    def _watch(self, moves: list[Move]) -> None:
        if self._script.table.ndim == 1 or not moves:
            return
        ticks, patience = sum(move.ticks for move in moves), self._script.patience
        has_ended_early = ticks < patience and not moves[-1].has_event and not self._rig.starts[0]
        if ticks > patience or has_ended_early or any(move.has_event for move in moves[:-1]):
            self._failure = self._failure or _wrappers_to_blame(self._rig)

    def _check(self, step: _Step) -> None:
        super()._check(step)
        model, table = self._rig.model, self._script.table
        for state, action in {move[:2] for move in step.moves} if table.ndim == 1 else ():
            if action != table[state]:
                first, then = model.resolve(np.array(state), np.array([table[state], action]))[0]
                if first != then:
                    names = action_names(model.space.sites)
                    self._fail(state, f"two different actions, {names[first]} and {names[then]},")

    def _fail(self, state: int, what: str) -> None:
        self._failure = self._failure or NoExactScore(
            f"the policy gave {what} in state {self._rig.model.space.states[state].tolist()}; "
            "it has memory or draws at random",
            "If it only samples, let it return the probability of each action, and pass "
            "deterministic=False",
        )


def _wrappers_to_blame(rig: Rig) -> NoExactScore:
    wrappers = [x for x in rig.layers[:-1] if not is_bypassed(x)] or rig.layers[-1:]
    return NoExactScore(
        f"behind {', '.join(type(x).__name__ for x in wrappers)}, what the policy sees or does is "
        "not a function of the state",
        "If one of those is a normaliser that still learns, freeze it",
    )
