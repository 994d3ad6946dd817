"""`solve`: the optimum of a system, on a model whose caps do not matter."""

import warnings
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..checks import warn
from ..model import Model
from ..performance import Performance, measures_in
from ..progress import Progress
from ..stateful_policies import BeliefPolicy
from ..states import MAX_STATES, Caps, StateSpace, caps_of
from ..systems import System, as_system, with_phase_visible
from ..tables import PolicyTable
from .caps import caps_for_optimum, caps_from_scaled_down, first_caps, has_unset_caps, scaled_down
from .chains import occupancy
from .hidden import BeliefValues, check_belief_model_size, solve_hidden
from .policy_iteration import Optimum, iterate_policies

NEGLIGIBLE = 1e-6
"""The share of time at the cap on requests above which a result depends on that cap."""

_UNCERTIFIED = 1e-4


class CapWarning(UserWarning):
    """An explicit `max_requests` is low enough to change the optimum."""


@dataclass(frozen=True)
class Solution(Performance):
    """The optimum: `objective`, `response_time` and `cost`, and the following.

    Attributes:
        lower_bound: No policy has a lower objective within `caps`. With a hidden phase the optimum
            lies between this and `objective`, and gaps are measured from this.
        caps: The caps of the model that was solved.
        cap_probability: The share of time at the cap on requests.
        policy: An optimal policy: a table or, with a hidden phase, one that tracks a belief. Call
            that with each observation in turn, and `reset()` it between episodes.
    """

    lower_bound: float
    caps: Caps
    cap_probability: float
    policy: PolicyTable | BeliefPolicy = field(repr=False)


class Solved(NamedTuple):
    """A solution, its model, its values, and its share of time in each state.

    With a hidden phase, the shares are those of the optimum that sees it.
    """

    model: Model
    solution: Solution
    optimum: Optimum | BeliefValues
    share: np.ndarray

    @property
    def least(self) -> float:
        """What gaps are measured from."""
        return self.solution.lower_bound if self.model.is_hidden else self.solution.objective

    @property
    def width(self) -> float:
        """How far above `least` the optimum may lie, as a share of it."""
        return self.solution.objective / self.least - 1


def solve(system: Any) -> Solution:
    """The optimal policy of a system, or of an environment's system, and its performance.

    Caps left unset are chosen so that the objective is within 1e-6 (relative) of the uncapped one.
    An explicit `max_requests` is honoured, with a `CapWarning` if it matters. With a hidden phase
    the optimum is bracketed, to 0.05% or better.
    """
    solution = solved(as_system(system)).solution
    warn_if_cap_matters(solution)
    if isinstance(solution.policy, BeliefPolicy):
        return replace(solution, policy=solution.policy.fresh())
    return solution


def warn_if_cap_matters(solution: Solution) -> None:
    """Issue a `CapWarning` to the caller's caller, if the optimum spends time at the cap."""
    if solution.cap_probability > NEGLIGIBLE:
        warnings.warn(
            f"the optimal policy is at max_requests={solution.caps.requests} for "
            f"{solution.cap_probability:.2g} of the time and drops arrivals there, so the optimum "
            "is too low; raise max_requests, or leave it unset",
            CapWarning,
            stacklevel=3,
        )


def model_of(system: System) -> Model:
    """The one model that the solver, the evaluator and the environments share."""
    if not has_unset_caps(system):
        return Model(system, first_caps(system))
    # A hidden phase takes the caps of the visible one, whose solve is quick.
    model = solved(with_phase_visible(system)).model
    return model if model.system == system else Model(system, caps_of(system, *astuple(model.caps)))


@lru_cache(maxsize=12)
def solved(system: System) -> Solved:
    """Solve at growing caps, until the chosen ones no longer matter."""
    caps = first_caps(system)
    if with_phase_visible(system) != system:
        check_belief_model_size(caps)
        return _solve_with_hidden_phase(system)
    StateSpace.check_size(caps)
    if small := scaled_down(system, caps):
        caps = caps_from_scaled_down(system, small, solved(small).model.caps)
    with Progress() as progress:
        while True:
            StateSpace.check_size(caps)
            if caps.n_states > MAX_STATES:
                solved.cache_clear()  # it has room for one such model
            progress.at(caps.n_states, "building the model")
            result = solve_model(Model(system, caps), progress)
            if has_unset_caps(system):
                assert isinstance(result.optimum, Optimum)
                caps = caps_for_optimum(result.model, result.optimum, result.share)
            if caps == result.model.caps:
                return result
            del result


# These take seconds, so the quick solves of a whole leaderboard must not push them out.
@lru_cache(maxsize=3)
def _solve_with_hidden_phase(system: System) -> Solved:
    model, visible = model_of(system), solved(with_phase_visible(system))
    assert isinstance(visible.optimum, Optimum)
    with Progress() as progress:
        policy, values = solve_hidden(model, visible.optimum, visible.share, progress)
    solution = Solution(
        **asdict(policy.performance), lower_bound=values.lower_bound, caps=model.caps, policy=policy
    )
    return Solved(model, solution, values, visible.share.reshape(2, -1).sum(axis=0))


def solve_model(model: Model, progress: Progress | None = None) -> Solved:
    """Solve one model as it is, with `progress` reports if the caller has begun some."""
    if progress is None:
        with Progress() as progress:
            progress.at(model.n_states, "starting")
            return solve_model(model, progress)
    optimum, share = iterate_policies(model, progress)
    afterstates = optimum.afterstates
    if share is None:
        progress.at(model.n_states, "measuring the optimal policy")
        share = occupancy(model, (np.arange(model.n_states), afterstates, np.ones(model.n_states)))
    objective, response_time, cost = measures_in(model, afterstates, share)
    if (width := 1 - optimum.lower_bound / objective) > _UNCERTIFIED:
        warn(
            f"this optimum is certified only to {width:.1g} of its value; the system's rates may "
            "lie too many orders of magnitude apart"
        )
    solution = Solution(
        objective,
        response_time,
        cost,
        lower_bound=min(optimum.lower_bound, objective),
        caps=model.caps,
        cap_probability=float(share[model.at_request_cap].sum()),
        policy=PolicyTable(model.system, model.caps, model.actions_to(afterstates)),
    )
    return Solved(model, solution, optimum, share)
