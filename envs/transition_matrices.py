"""The environment's exact transition probabilities, for other solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..mdp.systems import as_system
from .dynamics import dynamics_of


@dataclass(frozen=True, eq=False)
class Transitions:
    """An environment as the arrays of a discrete-time Markov decision process.

    Its best long-run mean reward per step is minus the optimal objective. State 0 is the empty
    system.

    Attributes:
        matrices: For each action, a sparse states × states matrix of transition probabilities. An
            action that is not allowed has the row of the action that replaces it.
        rewards: A states × actions array with the reward of a step.
        masks: A states × actions array that says which actions are allowed.
        states: The counts of each state, in the order that `StateIndex` uses.
        tick_rate: Λ, the number of steps in one unit of time.

    Examples:
        >>> import serveralloc as sa
        >>> mdp = sa.envs.transitions(sa.SingleSite())
        >>> mdp.states[0].tolist(), mdp.masks[0].tolist(), mdp.tick_rate
        ([0, 0, 0], [True, True, False, False], 2.6)
    """

    matrices: list[sparse.csr_array]
    rewards: np.ndarray
    masks: np.ndarray
    states: np.ndarray
    tick_rate: float

    def as_lists(self) -> dict[int, dict[int, list[tuple[float, int, float, bool]]]]:
        """Convert the arrays to the nested lists that Gymnasium's Taxi calls `P`.

        Returns:
            A dict in which `P[state][action]` is a list of `(probability, next_state, reward,
                terminated)`.
        """
        table: dict[int, dict[int, Any]] = {state: {} for state in range(len(self.states))}
        for action, matrix in enumerate(self.matrices):
            starts, probabilities, targets = (
                x.tolist() for x in (matrix.indptr, matrix.data, matrix.indices)
            )
            for state, reward in enumerate(self.rewards[:, action].tolist()):
                entries = range(starts[state], starts[state + 1])
                table[state][action] = [
                    (probabilities[i], targets[i], reward, False) for i in entries
                ]
        return table


def transitions(system: Any) -> Transitions:
    """Export the exact transition probabilities and rewards, for a solver of your own.

    Args:
        system: A system, or an environment that plays one.

    Returns:
        The arrays of the system's plain environment, in which a step is one tick.

    Raises:
        ValueError: The system has a hidden phase, so its observations are not a Markov chain.

    Examples:
        >>> import serveralloc as sa
        >>> mdp = sa.envs.transitions(sa.SingleSite(max_requests=40))
        >>> len(mdp.matrices), mdp.matrices[sa.Action.IA].shape, mdp.rewards.shape
        (4, (246, 246), (246, 4))
    """
    dynamics = dynamics_of(as_system(system))
    model = dynamics.model
    if model.is_hidden:
        raise ValueError(
            "with a hidden phase, the observations do not form a Markov chain; set "
            "phase_visible=True to get the underlying chain, whose states end with the phase"
        )
    events = sparse.csr_array(model.rate_matrix() / model.tick_rate)
    matrices = []
    for afterstates in dynamics.afterstates.T:
        stay = sparse.diags_array(1 - dynamics.event_probability[afterstates])
        matrix = sparse.csr_array(events[afterstates] + stay)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        matrices.append(matrix)
    rewards = dynamics.rewards[dynamics.afterstates]
    return Transitions(matrices, rewards, model.masks.copy(), model.space.states, model.tick_rate)
