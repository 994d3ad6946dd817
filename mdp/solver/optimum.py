"""`solve`: the optimum of a system, on a model whose caps do not matter."""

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
"""The fraction of time at the cap on requests above which a result depends on that cap."""

# How far the lower bound may lie below the optimum, and with a hidden phase.
_UNCERTIFIED, _PROMISED_WIDTH = 1e-4, 5e-4


class CapWarning(UserWarning):
    """Warns that the `max_requests` of a system is low enough to change its optimum.

    The model drops arrivals at that cap, so a low cap rewards a policy for leaving work undone. The
    warning is issued if the optimal policy spends more than 1e-6 of its time there. Raise
    `max_requests`, or leave it unset.

    Examples:
        >>> import warnings
        >>> import serveralloc as sa
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     solution = sa.solve(sa.SingleSite(max_requests=5))
        >>> caught[0].category is sa.CapWarning
        True
    """


@dataclass(frozen=True)
class Solution(Performance):
    """An optimal policy and its long-run averages, as `solve` returns them.

    Attributes:
        objective: ωλR + C, the policy's total cost per unit of time.
        response_time: R, the mean time from a request's arrival to its response.
        cost: C, which is μ times the mean number of servers that are ready or in setup.
        lower_bound: A bound that no policy's objective can fall below, within `caps`. It is usually
            within 1e-9 of `objective`. With a hidden phase, the optimum lies between the two, and
            gaps are measured from this bound.
        caps: The caps of the model that was solved.
        cap_probability: The fraction of time that the policy spends at the cap on requests.
        policy: A `PolicyTable`. With a hidden phase it is a `BeliefPolicy`, which has memory: call
            it with each observation in turn, and `reset()` it between episodes.

    Examples:
        >>> import serveralloc as sa
        >>> best = sa.solve(sa.SingleSite())
        >>> print(f"R = {best.response_time:.3f}, C = {best.cost:.3f}")
        R = 1.644, C = 1.130
        >>> best.objective - best.lower_bound < 1e-9
        True
    """

    lower_bound: float
    caps: Caps
    cap_probability: float
    policy: PolicyTable | BeliefPolicy = field(repr=False)


class Solved(NamedTuple):
    """A solution, its model, its values, and the `share` of time in each state.

    With a hidden phase, `share` is that of the optimal policy that can see the phase.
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
        """How far above `least` the optimum may lie, as a fraction of it."""
        return self.solution.objective / self.least - 1


def solve(system: Any) -> Solution:
    """Find the optimal policy of a system, by average-cost policy iteration.

    Caps that the system leaves unset are chosen so that the objective is within 1e-6 (relative) of
    that with no caps. With a hidden phase, the result is a lower and an upper bound on the optimum.
    They are at most 0.05% apart, or else there is a warning.

    A solve that takes more than 3 seconds reports its progress on standard error.

    Args:
        system: A `SingleSite`, `TwoSite` or `BurstySite`, or an environment that plays one.

    Returns:
        The optimal policy, its long-run averages, and a lower bound that certifies it.

    Raises:
        TypeError: The argument is neither a system nor one of this package's environments.
        ValueError: The model would be too large. The limit is 30,000,000 states for a `SingleSite`
            that may set up 32 or more servers at once, 1,500,000 with a hidden phase (counting each
            belief), and 4,000,000 otherwise.
        ArithmeticError: The iteration does not converge. That can happen if the system's rates lie
            many orders of magnitude apart.

    Warns:
        CapWarning: The system's own `max_requests` is low enough to change the optimum.

    Examples:
        >>> import serveralloc as sa
        >>> best = sa.solve(sa.SingleSite(arrival_rate=0.6, setup_time=2, max_servers=2))
        >>> round(best.objective, 4)
        2.1163
        >>> sa.Action(best.policy([0, 2, 0])).name  # no request, and two idle servers
        'D'
    """
    solution = solved(as_system(system)).solution
    warn_if_unreliable(solution)
    if isinstance(solution.policy, BeliefPolicy):
        return replace(solution, policy=solution.policy.fresh())
    return solution


def warn_if_unreliable(solution: Solution) -> None:
    """Warn if the optimum spends time at the cap on requests, or lies far from its lower bound."""
    if solution.cap_probability > NEGLIGIBLE:
        warn(
            f"the optimal policy is at max_requests={solution.caps.requests} for "
            f"{solution.cap_probability:.2g} of the time and drops arrivals there, so the optimum "
            "is too low; raise max_requests, or leave it unset",
            CapWarning,
        )
    width = 1 - solution.lower_bound / solution.objective
    if isinstance(solution.policy, BeliefPolicy):
        if width > _PROMISED_WIDTH:
            warn(
                f"the bounds on this optimum are {width:.2%} apart; a finer grid would be too large"
            )
    elif width > _UNCERTIFIED:
        warn(
            f"this optimum is certified only to a relative error of {width:.1g}, which is how far "
            "its lower bound lies below it; the system's rates may lie too many orders of "
            "magnitude apart"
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
    optimum, time_fractions = iterate_policies(model, progress)
    afterstates = optimum.afterstates
    if time_fractions is None:
        progress.at(model.n_states, "measuring the optimal policy")
        time_fractions = occupancy(
            model, (np.arange(model.n_states), afterstates, np.ones(model.n_states))
        )
    objective, response_time, cost = measures_in(model, afterstates, time_fractions)
    solution = Solution(
        objective,
        response_time,
        cost,
        lower_bound=min(optimum.lower_bound, objective),
        caps=model.caps,
        cap_probability=float(time_fractions[model.at_request_cap].sum()),
        policy=PolicyTable(model.system, model.caps, model.actions_to(afterstates)),
    )
    return Solved(model, solution, optimum, time_fractions)
