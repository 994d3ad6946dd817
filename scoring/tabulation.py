"""Reading any kind of policy into arrays over the states of a model."""

from dataclasses import is_dataclass
from functools import partial
from typing import Any

import numpy as np

from ..mdp.actions import check_actions
from ..mdp.model import Model
from ..mdp.policy_interfaces import Rule, Timed
from ..mdp.solver.chains import Choices, choices_of, occupancy
from ..mdp.solver.optimum import model_of, solved
from ..mdp.systems import as_system
from ..mdp.tables import PolicyTable, ProbabilityTable
from .action_scores import ScoreReader, are_probabilities
from .adapters.outputs import as_array
from .adapters.sb3 import is_trained_model
from .environment.comparison import action_repeat_in
from .errors import NoExactScore
from .libraries import library_of, refuse_jax_env
from .reading import Alternative, Reading, gap_figure, measure_each_reading
from .recorded_runs import RecordedRun
from .state_by_state import call_in_every_state, weighed_by_ticks


def tabulate(
    policy: Any,
    system: Any = None,
    *,
    env: Any = None,
    masked: bool | None = None,
    batched: bool | None = None,
    scores: str | None = None,
) -> PolicyTable:
    """Write a deterministic policy out as a table, with one action for each state.

    The policy is called and audited as in `evaluate`. The table holds the action that takes effect,
    so a forbidden action is stored as `NC` (no change).

    Args:
        policy: A policy, in any form that `evaluate` takes. One that returns a score for each
            action is tabulated by its best action.
        system: The environment that the policy plays in, with its wrappers, or a system. The
            default is a table's own system, or a Stable-Baselines3 model's own environment.
        env: Another name for `system`. Pass only one of the two.
        masked: Whether forbidden actions are left out of the policy's scores, as in `evaluate`.
        batched: Whether the policy takes a batch of observations, as in `evaluate`.
        scores: `"logits"` for an array of logits or Q-values, as in `evaluate`.

    Returns:
        A `PolicyTable`, which can be saved, called and scored without the policy's own code.

    Raises:
        NoExactScore: If the policy or a wrapper has memory or randomness.
        TypeError: If the policy has no known form, or there is no system to tabulate it on.
        ValueError: If the policy is an array of probabilities or a baseline with a timer, or does
            not fit the environment.

    Examples:
        >>> import serveralloc as sa
        >>> table = sa.tabulate(lambda observation: sa.Action.IA, sa.SingleSite(max_servers=2))
        >>> sa.Action(table([0, 1, 0])).name
        'IA'
        >>> sa.Action(table([0, 2, 0])).name  # a third server is forbidden
        'NC'
    """
    policy, source = policy_and_source(policy, system, env)
    model = model_of(as_system(source))
    actions = read_policy(policy, model, source, Reading(True, masked, batched, scores))
    if actions.ndim == 2:
        raise ValueError(
            "a table holds one action for each state, but this policy gives probabilities; pass "
            "their argmax to tabulate the likeliest actions"
        )
    return _table_of(actions, model)


def to_table(policy: Any, system: Any, reading: Reading) -> PolicyTable | ProbabilityTable:
    """Like `tabulate`, but a policy that samples keeps its probabilities."""
    refuse_jax_env(system)
    model = model_of(as_system(system))
    actions = read_policy(policy, model, system, reading)
    if actions.ndim == 1:
        return _table_of(actions, model)
    states, probabilities = np.arange(model.n_states)[:, None], np.zeros_like(actions)
    np.add.at(
        probabilities, (states, model.resolve(states, np.arange(model.n_actions))[0]), actions
    )
    if (np.count_nonzero(probabilities, axis=1) == 1).all():
        return _table_of(probabilities.argmax(axis=1), model)
    return ProbabilityTable(
        model.system, model.caps, probabilities / probabilities.sum(axis=1, keepdims=True)
    )


def _table_of(actions: np.ndarray, model: Model) -> PolicyTable:
    effective, _ = model.resolve(np.arange(model.n_states), actions)
    return PolicyTable(model.system, model.caps, effective)


def plain_policy(policy: Any) -> Any:
    """Unwrap the policy of an entry or another result, and convert any array to NumPy's."""
    if is_dataclass(policy) and library_of(type(policy)) == "serveralloc":
        return getattr(policy, "policy", policy)
    return as_array(policy) if hasattr(policy, "__array__") and not callable(policy) else policy


def policy_and_source(policy: Any, system: Any, env: Any = None) -> tuple[Any, Any]:
    """The unwrapped policy, and the system or environment to score it in (by default its own)."""
    if system is not None and env is not None:
        raise TypeError("pass a system or an environment, and not both")
    policy = plain_policy(policy)
    own = getattr(policy, "env" if is_trained_model(policy) else "system", None)
    source = next((x for x in (system, env, own) if x is not None), None)
    if source is None:
        raise TypeError("pass the environment that the policy plays in, or a system")
    refuse_jax_env(source)
    return policy, source


def read_policy(policy: Any, model: Model, env: Any, reading: Reading | None = None) -> np.ndarray:
    """The action in each state, or the probability of each action in each state."""
    reading = reading or Reading()
    if isinstance(policy, RecordedRun):
        raise NoExactScore("this is a recorded run, and not the policy that played it")
    if isinstance(policy, Timed):
        if policy.at_ticks(model.system, np.random.default_rng(0)):
            raise NoExactScore(
                f"{policy} counts ticks for a timer, which a table of actions cannot do"
            )
        raise ValueError(
            f"{policy} lies outside the decision model, which allows one action for each event "
            "and has no timers or memory; call its performance() method, or pass it to simulate()"
        )
    if not is_explicit(policy):
        call = partial(call_in_every_state, policy, env, model)
        return measure_each_reading(call, reading, partial(_gap_figure, model))
    if isinstance(policy, Rule):
        policy.check_playable(model.system)
        return policy.actions(*model.space.states.T[:3])
    if isinstance(policy, PolicyTable):
        states = model.space.states[:, policy.columns_in(model.system)]
        if policy.caps == model.caps:
            return policy.actions
        reading.notes.append(
            "The table was made for other caps. Beyond them it starts a server where requests "
            "outnumber servers and setups, and releases one where they are fewer."
        )
        return policy.actions_in(states)
    if isinstance(policy, ProbabilityTable) and policy.caps != model.caps:
        raise ValueError(f"these probabilities are for {policy.caps}, and not for {model.caps}")
    if isinstance(policy, ProbabilityTable):
        return policy.probabilities / policy.probabilities.sum(axis=1, keepdims=True)
    read = partial(_read_array, np.asarray(policy), env, model)
    return measure_each_reading(read, reading, partial(_gap_figure, model))


def is_explicit(policy: Any) -> bool:
    """Whether a policy is given by state, so that it needs no environment."""
    return isinstance(
        policy, Rule | Timed | PolicyTable | ProbabilityTable | np.ndarray | list | tuple
    )


def likeliest_actions(choices: Choices, model: Model) -> np.ndarray:
    """In each state, the action that most often takes effect."""
    states, afterstates, weights = choices
    likeliest = np.empty(model.n_states, dtype=np.int64)
    rising = np.argsort(weights, kind="stable")
    likeliest[states[rising]] = afterstates[rising]
    return model.actions_to(likeliest)


def _gap_figure(model: Model, table: np.ndarray) -> str:
    states, afterstates, weights = choices = choices_of(table, model)
    objective = occupancy(model, choices)[states] * weights @ model.cost[afterstates]
    return gap_figure(objective / solved(model.system).least - 1)


def _read_array(table: np.ndarray, env: Any, model: Model, reading: Reading) -> np.ndarray:
    n_states, n_actions = model.n_states, model.n_actions
    if table.shape == (n_states,):
        check_actions(table, n_actions)
        reading.notes.append("The array gives each state's action. A forbidden one acts as NC.")
        return table
    if table.shape != (n_states, n_actions) or table.dtype.kind not in "iufb":
        raise ValueError(
            f"a policy array has shape ({n_states},) for actions or ({n_states}, {n_actions}) for "
            f"probabilities, in the order of envs.StateIndex(env).states, not {table.shape}"
        )
    table = table.astype(float)
    if reading.scores == "logits":
        reader = ScoreReader(reading)
        table = reader.choose(table, model.masks, False)
        reader.report()
    elif reading.scores or are_probabilities(table):
        # Like a table, it is played as it is written, unless the user asks for the mask.
        literal = Reading(False, bool(reading.masked), scores="probabilities")
        table = ScoreReader(literal).choose(table, model.masks, False)
        way = "with forbidden ones masked out" if reading.masked else "with no mask"
        reading.notes.append(f"The array gives the probability of each action, {way}.")
    else:
        raise ValueError(
            "the probabilities in each state must be zero or more, and add up to 1; for logits or "
            'Q-values, pass scores="logits"'
        )
    if table.ndim == 1 or model.phases or (repeat := action_repeat_in(env)) == 1:
        return table
    if reading.holds_draws:
        return weighed_by_ticks(table, model, repeat)
    reading.alternatives.append(
        Alternative(
            {"holds_draws": True},
            "if an action is drawn at every tick",
            "if each draw is held, as this environment holds actions",
            "Pass the system for the first, or a function of the observation for the second",
        )
    )
    return table
