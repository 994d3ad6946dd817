"""`evaluate`: the exact score of a policy, and where its gap comes from."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..mdp.checks import warn
from ..mdp.model import Model
from ..mdp.performance import Capped, Performance, measures_in
from ..mdp.policy_interfaces import Rule, Timed
from ..mdp.progress import Progress
from ..mdp.solver.caps import at_chosen_server_cap, caps_for_rule, first_caps, is_too_large
from ..mdp.solver.chains import Choices, choices_of, occupancy
from ..mdp.solver.optimum import NEGLIGIBLE, Solved, solve_model, solved, warn_if_unreliable
from ..mdp.solver.policy_iteration import Optimum
from ..mdp.solver.regret import regret_of
from ..mdp.stateful_policies import BeliefPolicy
from ..mdp.systems import System, as_system, sites_of
from .environment.comparison import is_plain, warn_if_wrappers_matter
from .reading import Reading
from .tabulation import is_explicit, likeliest_actions, policy_and_source, read_policy

# Even the optimum touches the chosen cap on servers, when it races setups.
_NEGLIGIBLE_AT_SERVER_CAP = 1e-3


@dataclass(frozen=True, eq=False)
class Regret:
    """Where a policy's gap comes from, state by state. `Score.regret` holds one.

    The fields are parallel arrays over the states that the policy visits, sorted so that the state
    with the largest part of the gap comes first. A state's part is the time spent in it, times how
    much worse the policy's action is there than the best one (the Bellman advantage that it gives
    up), divided by the optimal objective.

    Attributes:
        states: One row for each state, laid out like a raw observation. With one site, that is
            `[requests, servers, setups]`.
        shares: Each state's part of the gap. They add up to the whole gap.
        time: The long-run fraction of time that the policy spends in the state.
        actions: The action that takes effect. For a policy that samples, it is the likeliest one.
        best_actions: The optimal action.

    Examples:
        >>> import serveralloc as sa
        >>> score = sa.evaluate(sa.baselines.OffWhenIdle(), sa.SingleSite())
        >>> regret = score.regret
        >>> print(regret.states[0], f"causes {regret.shares[0]:.1%} of a gap of {score.gap:.1%}")
        [0 1 0] causes 22.3% of a gap of 23.1%
        >>> sa.Action(regret.actions[0]).name, sa.Action(regret.best_actions[0]).name
        ('D', 'NC')
    """

    states: np.ndarray
    shares: np.ndarray
    time: np.ndarray
    actions: np.ndarray
    best_actions: np.ndarray


@dataclass(frozen=True)
class Score(Performance):
    """A policy's exact long-run averages, and its gap to the optimum. `evaluate` returns one.

    Attributes:
        objective: The long-run average that the optimum minimises, ωλR + C. It is the delay weight
            times the mean number of requests in the system, plus `cost`.
        response_time: R, the mean time from a request's arrival to its response.
        cost: C, the service rate times the mean number of servers that are ready or in setup.
        gap: `objective / optimum - 1`, so 0.05 means 5% worse than the optimum. It is not clipped.
        optimum: The optimal objective. Where bursts are hidden, it is a lower bound on that.
        saturated: Whether the score depends on the caps, the limits that keep the model finite.
            That is so if the policy spends more than 1e-6 of its time at the cap on requests, or
            more than 1e-3 at a cap on servers that the solver chose. Without the caps, such a
            policy may be far worse.
        cap_probability: The fraction of time spent at the cap on requests.
        regret: The gap by state, as a `Regret`. It is None where bursts are hidden, since the best
            action then depends on more than the state. It is also None for a baseline that is
            scored by its own formula or Markov chain, such as one with a timer.
        width: How far the true optimum may lie above `optimum`, as a fraction of it. The true gap
            may be about that much smaller than `gap`. It is zero unless bursts are hidden.
        notes: Sentences that say how the policy was called, and what was assumed about it.

    Examples:
        >>> import serveralloc as sa
        >>> score = sa.evaluate(sa.baselines.OffWhenIdle(), sa.SingleSite())
        >>> print(f"{score.objective:.3f} against {score.optimum:.3f}: a gap of {score.gap:.1%}")
        2.606 against 2.116: a gap of 23.1%
        >>> score.saturated
        False
    """

    gap: float
    optimum: float
    saturated: bool
    cap_probability: float
    regret: Regret | None = field(repr=False, compare=False)
    width: float = field(default=0.0, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False, compare=False)


def evaluate(
    policy: Any,
    system: Any = None,
    *,
    deterministic: bool = True,
    env: Any = None,
    masked: bool | None = None,
    batched: bool | None = None,
    scores: str | None = None,
) -> Score:
    """Score a policy exactly, and say how far it is from the optimum.

    The policy is called in every state, and the Markov chain that results is solved for its
    long-run averages, starting from the empty system. The score therefore has no sampling noise.
    It is valid only if the policy's choice depends on the state alone, so the policy is also
    *audited*: it is played for about 12,000 steps, and refused if it shows memory or randomness.

    Some policies can be read in two ways, for example with or without the action mask. If the two
    gaps differ, a warning gives both, and names the keyword that chooses between them.

    A policy is scored within the environment's caps on requests and servers. For a baseline, the
    caps that you have not set are raised until they no longer affect the score.

    Args:
        policy: The policy, in one of these forms:

            - a function, a torch module or an object with `predict`, which takes one observation
              or a batch, and returns an action or a score for each action (higher is better);
            - a model of Stable-Baselines3, sb3-contrib or SBX, a Tianshou policy, or a TorchRL
              actor;
            - a baseline, a `PolicyTable`, or a leaderboard entry that holds a table;
            - an array with an action, or a row of action probabilities, for each state, in the
              order of `solve(system).policy.states`.
        system: The environment that the policy plays in, with its wrappers. It is put into each
            state in turn, and restored afterwards. A system, such as `SingleSite()`, is enough if
            the policy takes raw observations. The default is a table's own system, or a
            Stable-Baselines3 model's own environment.
        deterministic: True scores the policy's best action in each state. False scores the policy
            as it samples its actions. An array of probabilities is always sampled from.
        env: Another name for `system`. Pass only one of the two.
        masked: Whether forbidden actions are left out before the policy's scores are used. Pass
            what was used in training. A forbidden action that is chosen acts as `NC` (no change).
            By default they are left out, except from probabilities that are sampled from. True
            also passes the mask to a function that has a parameter `mask` or `action_masks`.
        batched: Whether a function or a module takes a batch of observations rather than a single
            one. By default this is found by trying both.
        scores: Whether the policy's scores are `"logits"` or `"probabilities"`. By default, scores
            that are sampled from count as probabilities if they add up to 1, and otherwise as
            logits. An array of logits or Q-values needs `"logits"`.

    Returns:
        A `Score`. Its `notes` say how the policy was read.

    Raises:
        NoExactScore: If the policy or a wrapper has memory or randomness. Use `estimate_gap` then.
        TypeError: If the policy has none of the forms above, or there is no system to score it on.
        ValueError: If the policy does not fit the environment, or the environment cannot be scored
            in. Examples are a normaliser that has seen no data, and an environment that draws a
            new system at each reset, which needs `evaluate_suite`.
        ArithmeticError: If the policy's Markov chain cannot be solved accurately.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> def one_server_always_on(observation):
        ...     requests, servers, setups = observation
        ...     return sa.Action.IA if servers + setups == 0 else sa.Action.NC
        >>> score = sa.evaluate(one_server_always_on, gym.make("ServerAlloc-v0"))
        >>> print(f"{score.gap:.2%} above the optimum")
        18.13% above the optimum
    """
    policy, source = policy_and_source(policy, system, env)
    return exact_score(policy, source, Reading(deterministic, masked, batched, scores))


def exact_score(policy: Any, source: Any, reading: Reading) -> Score:
    """`evaluate`, for an unwrapped policy and with its keywords in a `Reading`."""
    with Progress() as progress:
        return _score(policy, source, reading, progress)


def quick_score(policy: Any, system: Any, reading: Reading | None = None) -> Score | None:
    """For a learning curve: `evaluate`, or None if the policy's chain is too slow to solve."""
    with Progress() as progress, suppress(ArithmeticError):
        return _score(policy, system, reading or Reading(), progress, quick=True)
    return None


def _score(
    policy: Any, system: Any, reading: Reading, progress: Progress, quick: bool = False
) -> Score:
    best = solved(as_system(system))
    warn_if_unreliable(best.solution)
    model, optimum = best.model, best.least
    if is_explicit(policy):
        warn_if_wrappers_matter(system)
    if exact := _known_performance(policy, system):
        gap = exact.objective / optimum - 1
        measured = exact.objective, exact.response_time, exact.cost
        at_cap = exact.cap_probability if isinstance(exact, Capped) else 0.0
        notes = ("The policy's measures come from its own closed form or chain.",)
        return Score(*measured, gap, optimum, at_cap > NEGLIGIBLE, at_cap, None, best.width, notes)

    if isinstance(policy, Rule):
        progress.report("Scoring: finding the long-run share of time in each state")
        reading.notes.append(
            "The baseline was scored with each unset cap raised until it had no effect."
        )
        model, choices, share = _play_rule(policy, model)
        if model is not best.model and not model.is_hidden:
            best = solve_model(model)
            optimum = best.least
    else:
        choices = choices_of(read_policy(policy, model, system, reading), model)
        progress.report(f"Scoring: finding the long-run share of {model.n_states:,} states")
        share = occupancy(model, choices, quick=quick)

    states, afterstates, weights = choices
    time = share[states] * weights
    objective, response_time, cost = measures_in(model, afterstates, time)
    if math.isclose(objective, optimum) and _plays_optimum(best, states, afterstates, time):
        # The solver finds the same shares another way, and rounding must not make a gap of that.
        objective, response_time, cost = optimum, best.solution.response_time, best.solution.cost
    warn_if_held_back(model, afterstates, time)
    cap_probability = float(share[model.at_request_cap].sum())
    return Score(
        objective,
        response_time,
        cost,
        gap=objective / optimum - 1,
        optimum=optimum,
        saturated=is_saturated(model, states, afterstates, time),
        cap_probability=cap_probability,
        regret=None if model.is_hidden else _regret(best, choices, share),
        width=best.width,
        notes=tuple(reading.notes) or ("The table was played as it is written.",),
    )


def _known_performance(policy: Any, source: Any) -> Performance | None:
    """The measures of a policy that the model cannot play, where they are known anyway."""
    if isinstance(policy, Timed):
        return policy.performance(as_system(source))
    if isinstance(policy, Rule) and is_too_large(policy, as_system(source)):
        return policy.performance(as_system(source))
    if isinstance(policy, BeliefPolicy) and policy.system == as_system(source) and is_plain(source):
        return policy.performance
    return None


def _plays_optimum(
    best: Solved, states: np.ndarray, afterstates: np.ndarray, time: np.ndarray
) -> bool:
    """Whether a policy picks the optimum's afterstates wherever it spends time."""
    optimum = best.optimum
    return (
        isinstance(optimum, Optimum) and not time[afterstates != optimum.afterstates[states]].any()
    )


def rule_performance(rule: Rule, system: System) -> Performance:
    """A rule's measures from its Markov chain, for where no closed form is known."""
    model, (_, afterstates, _), share = _play_rule(rule, Model(system, first_caps(system)))
    return Performance(*measures_in(model, afterstates, share))


def _play_rule(rule: Rule, model: Model) -> tuple[Model, Choices, np.ndarray]:
    while True:
        choices = choices_of(read_policy(rule, model, None), model)
        share = occupancy(model, choices)
        caps = caps_for_rule(model, choices[1], share)
        if caps == model.caps:
            return model, choices, share
        model = Model(model.system, caps)


def _regret(best: Solved, choices: Choices, share: np.ndarray) -> Regret:
    model, optimum = best.model, best.solution.objective
    states, afterstates, weights = (column[share[choices[0]] > 0] for column in choices)
    rate = regret_of(best, states, afterstates)
    shares = np.bincount(states, weights * rate, model.n_states) * share / optimum

    visited = np.flatnonzero(share)
    order = visited[np.argsort(-shares[visited], kind="stable")]
    return Regret(
        states=model.space.states[order],
        shares=shares[order],
        time=share[order],
        actions=likeliest_actions(choices, model)[order],
        best_actions=best.solution.policy.actions[order].astype(np.int64),
    )


def is_saturated(
    model: Model, states: np.ndarray, afterstates: np.ndarray, time: np.ndarray
) -> bool:
    """Whether a policy with these shares of time spends a real part of it at a cap."""
    at_requests = time[model.at_request_cap[states]].sum()
    at_servers = time[at_chosen_server_cap(model, afterstates).any(axis=1)].sum()
    return bool(at_requests > NEGLIGIBLE or at_servers > _NEGLIGIBLE_AT_SERVER_CAP)


def warn_if_held_back(model: Model, afterstates: np.ndarray, time: np.ndarray) -> None:
    """Warn if a policy sits at a chosen cap on servers, where the user gave a higher limit."""
    at_cap = time @ at_chosen_server_cap(model, afterstates) > _NEGLIGIBLE_AT_SERVER_CAP
    for site, cap, is_held in zip(sites_of(model.system), model.caps.servers, at_cap, strict=True):
        if is_held and math.isfinite(site.max_servers):
            warn(
                f"scoring allows only {cap} of the {site.max_servers:,} servers, since the "
                "optimum needs no more. This policy reaches that cap and may want more, so its "
                "true gap may be far larger; simulate() has no such cap"
            )
