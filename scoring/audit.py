"""Playing a policy in its environment, to check that it follows its table.

A table is right only if the wrappers and the policy together are a function of the state. Memory or
randomness, in whatever form, shows as a step that differs from the table.
"""

from collections.abc import Hashable

import numpy as np

from ..envs.vector import TIME_LIMIT
from ..mdp.actions import action_names
from ..mdp.checks import warn
from ..mdp.progress import Progress
from .adapters.outputs import PolicyOutput
from .environment.batches import key_of
from .environment.comparison import max_action_repeat_of
from .environment.env_adapter import EnvAdapter
from .environment.vector_containers import may_run_users_code
from .environment.wrapper_audit import AuditRun, wrapper_error
from .errors import NoExactScore
from .fingerprint import fingerprint, stale_mask_source
from .policy_runner import PolicyRunner

# One whole episode of the longest registered length, and then the other two parts of an `AuditRun`.
_EPISODE, _IDLE_TICKS, _EXCURSIONS = TIME_LIMIT, 500, 64
_COMMON_STATES = 6


def audit_policy(runner: PolicyRunner, table: np.ndarray) -> None:
    """Raise unless a policy plays as its table says.

    By state, `table` has the action that reaches the environment, or the probability of each of the
    policy's own actions.
    """
    env, policy, rng = runner.env, runner.policy, np.random.default_rng(0)
    outputs: dict[Hashable, PolicyOutput] = {}
    differing: list[tuple[int, str]] = []

    def act() -> np.ndarray:
        state = env.chains[0].visible_state
        # A library's own code gives equal outputs for equal inputs, so it is called once for each.
        key = policy.is_pure and (
            state,
            key_of(env.shown.one),
            policy.takes_masks and key_of(env.masks()),
        )
        if not key or key not in outputs:
            outputs[key] = output = runner.choose()
            found = output.probabilities
            if found is not None and abs(found[0] - table[state]).max() > 1e-4:
                differing.append((state, "two different sets of probabilities"))
        return runner.draw(outputs[key], rng)

    # A user's wrapper always gets a full audit, since it may act on some systems alone.
    share = 1.0 if any(map(may_run_users_code, env.layers)) else runner.reading.audit_share
    # This raises first for the wrappers, since their memory would look like the policy's.
    with Progress() as progress:
        lengths = [max(1, int(x * share)) for x in (_EPISODE, _IDLE_TICKS, _EXCURSIONS)]
        progress.report(f"Scoring: auditing an episode of {lengths[0]:,} steps")
        run = AuditRun(env, act, *lengths)
    if table.ndim == 1:
        differing += _other_actions(run, env, table)
    else:
        _check_action_repeat(run, env)
    if differing:
        state, what = differing[0]
        raise NoExactScore(
            f"the policy gave {what} in state {env.model.space.states[state].tolist()}; "
            "it has memory or draws at random",
            "If it only samples, pass a function that returns the probability of each action"
            + (", and deterministic=False" if runner.reading.deterministic else ""),
        )
    steps = run.visits.total()
    runner.reading.notes.append(f"An audit of {steps:,} steps found no memory or randomness.")
    if policy.user_code is not None:
        _warn_of_stale_mask_source(runner)
        _warn_of_changing_state(runner, run)


def _other_actions(run: AuditRun, env: EnvAdapter, table: np.ndarray) -> list[tuple[int, str]]:
    """The states in which an action took effect that is not the table's."""
    played = [move[:2] for step in run.steps.values() for move in step.moves]
    states, actions = np.array(played, dtype=np.int64).reshape(-1, 2).T
    first, then = (env.model.resolve(states, x)[0] for x in (table[states], actions))
    names = action_names(env.model.space.sites)
    return [
        (states[i], f"two different actions, {names[first[i]]} and {names[then[i]]},")
        for i in np.flatnonzero(first != then)
    ]


def _check_action_repeat(run: AuditRun, env: EnvAdapter) -> None:
    """A random action has to be held until the next event, or for the same ticks every time."""
    longest = max_action_repeat_of(env)
    for _, _, moves, has_ended in run.steps.values():
        ticks = sum(move.ticks for move in moves)
        is_cut_short = moves and ticks < longest and not moves[-1].has_event and not has_ended
        if ticks > longest or is_cut_short or any(move.has_event for move in moves[:-1]):
            raise wrapper_error(env)


def _warn_of_stale_mask_source(runner: PolicyRunner) -> None:
    env = runner.env
    for state in (0, env.model.n_states - 1):
        env.set_state(state)
        if source := stale_mask_source(runner.policy.user_code, env.layers, env.model.masks[state]):
            warn(
                f"the policy can reach {source}, which scoring does not update; if it reads its "
                "mask or its state there, the score is wrong. Pass the environment that the "
                "policy reads, and let the policy call that environment's action_masks() or read "
                "its state at each step"
            )
            return


def _warn_of_changing_state(runner: PolicyRunner, run: AuditRun) -> None:
    """Warn if a second call in the same state changes the policy. Filling a cache does not."""
    for state, _ in run.visits.most_common(_COMMON_STATES):
        runner.env.set_state(state)
        runner.choose()
        before = fingerprint(runner.policy.user_code)
        runner.choose()
        if fingerprint(runner.policy.user_code) != before:
            warn(
                "the policy draws random numbers or changes its own variables when it is called. "
                f"That changed no action in {run.visits.total():,} steps, and the score assumes "
                "that it never does; if it can, use estimate_gap(policy, env) instead"
            )
            return
