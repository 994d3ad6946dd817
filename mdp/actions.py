"""The paper's actions, and what each does to the ready servers m and the setups a."""

import operator
from enum import IntEnum
from typing import Any

import numpy as np


class Action(IntEnum):
    """The four actions at one site. Their names are the paper's.

    Every action is accepted in every state, but one that is not allowed there acts as `NC`.

    At the cap on requests nothing arrives, so an action that would leave no server and no setup is
    not allowed there. If that rules out `NC`, the first allowed action is taken instead. A
    `BurstySite` has no such rule.

    Attributes:
        NC: 0, no change. Keep the servers and the setups as they are.
        IA: 1, initiate an allocation. Start to set up one server. It is allowed while the site is
            below its limits on servers and on setups.
        CA: 2, cancel an allocation. Stop one setup. It is allowed if a setup is in progress.
        D: 3, deallocate. Release one ready server, even a busy one. It is allowed if a server is
            ready and no setup is in progress.

    Examples:
        >>> import serveralloc as sa
        >>> policy = sa.solve(sa.SingleSite()).policy
        >>> sa.Action(policy([3, 0, 0]))  # three requests, no server and no setup
        <Action.IA: 1>
    """

    NC = 0
    """No change."""
    IA = 1
    """Initiate an allocation: start one setup."""
    CA = 2
    """Cancel one setup."""
    D = 3
    """Deallocate one ready server."""


class TwoSiteAction(IntEnum):
    """The 26 actions at two sites. Each chooses a routing, and an `Action` for each site.

    A name starts with the routing. Under `RL` each site serves its own arrivals, and under `R12`
    site 1 sends its arrivals to site 2. The rest of the name lists the actions, each followed by
    the number of its site. A site that is not named makes no change. An action that is not allowed
    makes no change at either site, but keeps its routing.

    | Local routing | Site 1 sends to site 2 | At site 1 | At site 2 |
    |---|---|---|---|
    | 0 `RL_NC` | 13 `R12_NC` | No change | No change |
    | 1 `RL_IA1` | 14 `R12_IA1` | Start a setup | No change |
    | 2 `RL_IA2` | 15 `R12_IA2` | No change | Start a setup |
    | 3 `RL_IA1_IA2` | 16 `R12_IA1_IA2` | Start a setup | Start a setup |
    | 4 `RL_CA1` | 17 `R12_CA1` | Cancel the setup | No change |
    | 5 `RL_CA2` | 18 `R12_CA2` | No change | Cancel the setup |
    | 6 `RL_CA1_CA2` | 19 `R12_CA1_CA2` | Cancel the setup | Cancel the setup |
    | 7 `RL_D1` | 20 `R12_D1` | Release a server | No change |
    | 8 `RL_D2` | 21 `R12_D2` | No change | Release a server |
    | 9 `RL_IA1_CA2` | 22 `R12_IA1_CA2` | Start a setup | Cancel the setup |
    | 10 `RL_IA2_CA1` | 23 `R12_IA2_CA1` | Cancel the setup | Start a setup |
    | 11 `RL_IA1_D2` | 24 `R12_IA1_D2` | Start a setup | Release a server |
    | 12 `RL_IA2_D1` | 25 `R12_IA2_D1` | Release a server | Start a setup |

    Examples:
        >>> import serveralloc as sa
        >>> sa.TwoSiteAction(15)  # send arrivals to site 2, and start a setup there
        <TwoSiteAction.R12_IA2: 15>
    """

    RL_NC = 0
    RL_IA1 = 1
    RL_IA2 = 2
    RL_IA1_IA2 = 3
    RL_CA1 = 4
    RL_CA2 = 5
    RL_CA1_CA2 = 6
    RL_D1 = 7
    RL_D2 = 8
    RL_IA1_CA2 = 9
    RL_IA2_CA1 = 10
    RL_IA1_D2 = 11
    RL_IA2_D1 = 12
    R12_NC = 13
    R12_IA1 = 14
    R12_IA2 = 15
    R12_IA1_IA2 = 16
    R12_CA1 = 17
    R12_CA2 = 18
    R12_CA1_CA2 = 19
    R12_D1 = 20
    R12_D2 = 21
    R12_IA1_CA2 = 22
    R12_IA2_CA1 = 23
    R12_IA1_D2 = 24
    R12_IA2_D1 = 25


EFFECTS = {Action.NC: (0, 0), Action.IA: (0, 1), Action.CA: (0, -1), Action.D: (-1, 0)}
"""The change in (m, a)."""


def _at_each_site(action: TwoSiteAction) -> tuple[Action, ...]:
    named = {part[-1]: part[:-1] for part in action.name.split("_")[1:]}
    return tuple(Action[named.get(site, "NC")] for site in "12")


PROVISIONING = {
    1: tuple((action,) for action in Action),
    2: tuple(_at_each_site(action) for action in TwoSiteAction if action < TwoSiteAction.R12_NC),
}
"""By the number of sites: the action at each site, for each provisioning part."""


def action_names(sites: int) -> tuple[str, ...]:
    """The name of each action, by index."""
    return tuple(action.name for action in (Action if sites == 1 else TwoSiteAction))


def is_allowed(action: int, m: Any, a: Any, max_servers: float, max_setups: float) -> Any:
    """Whether one site may take `action`. The counts may be ints or arrays."""
    if action == Action.IA:
        return (m + a < max_servers) & (a < max_setups)
    if action == Action.CA:
        return a > 0
    if action == Action.D:
        return (m > 0) & (a == 0)
    return True


def toward(wanted: Any, m: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The one action that brings m + a closer to `wanted`. Setups go before ready servers."""
    release = np.where(a > 0, Action.CA, Action.D)
    return np.where(m + a < wanted, Action.IA, np.where(m + a > wanted, release, Action.NC))


def action_index(action: Any, n_actions: int) -> int:
    """`action` as a plain int, if it is one of the `n_actions` actions."""
    try:
        index = operator.index(action)
    except TypeError:
        index = -1
    if not 0 <= index < n_actions:
        raise ValueError(f"an action is a whole number from 0 to {n_actions - 1}, not {action!r}")
    return index


def check_actions(actions: np.ndarray, n_actions: int) -> None:
    """Raise a ValueError unless every entry is one of the `n_actions` actions."""
    if actions.dtype.kind not in "iu" or actions.min() < 0 or actions.max() >= n_actions:
        raise ValueError(f"every action must be a whole number from 0 to {n_actions - 1}")
