"""Choosing the caps that a system leaves unset: a first guess, and growth where it binds."""

import math

import numpy as np

from ..model import Model
from ..states import Caps, caps_of
from ..systems import Phases, System, phases_of, sites_of
from .policy_iteration import Optimum

__all__ = [
    "at_chosen_server_cap",
    "caps_for_optimum",
    "caps_for_rule",
    "first_caps",
    "has_unset_caps",
]

# The estimated relative error that chosen caps may leave: a tenth of the 1e-6 that we promise.
# The environments' caps follow from this module, so a change to it needs new environment ids.
_TRUNCATION = 1e-7
# The estimate for a rule is cruder, so it gets more margin.
_RULE_TRUNCATION = 1e-9


def has_unset_caps(system: System) -> bool:
    """Whether any cap is ours to choose."""
    unlimited = any(math.isinf(site.max_servers) for site in sites_of(system))
    return unlimited or system.max_requests is None


def first_caps(system: System) -> Caps:
    """Caps that usually suffice for the optimum. Explicit ones are kept."""
    sites, mu = sites_of(system), system.service_rate
    # Site 2 may be sent all of site 1's load too.
    loads = np.cumsum([site.arrival_rate / mu for site in sites]).tolist()
    # "Unlimited" needs well more than the load, because the optimum races setups.
    servers = [
        math.ceil(load + _spare_servers(load)) if math.isinf(limit) else int(limit)
        for load, (_, limit, _) in zip(loads, sites, strict=True)
    ]
    if system.max_requests is not None:
        return _caps(system, system.max_requests, servers)

    load = loads[-1]
    # Below this, sitting at the cap and dropping work can be cheaper than serving it.
    dropping = 1.1 * load**2 / (1 + load) * mu / system.delay_weight
    # The queue's tail falls no faster than with every server on.
    decay = max(0.5, load / sum(servers), sites[-1].arrival_rate / mu / servers[-1])
    if phases := phases_of(system):
        decay = max(decay, _decay_with_bursts(phases, servers[0] * mu))
    decay = min(decay, 1 - 1e-15)
    tail = math.log(1e-9 * (1 - decay)) / math.log(decay)
    requests = load + 3 * math.sqrt(load) + dropping + tail

    # Where it surely pays to release every server, a batch gathers and then waits out a setup.
    during_setup, saving = load * mu * system.setup_time, (1 - load) * mu / system.delay_weight
    if during_setup < 0.4 * saving:
        at_once = sum(min(cap, site.max_setups) for cap, site in zip(servers, sites, strict=True))
        requests = max(requests, math.sqrt(during_setup * saving) + 10 * during_setup / at_once)
    return _caps(system, math.ceil(requests), servers)


def _decay_with_bursts(phases: Phases, capacity: float) -> float:
    """The factor by which the chance of a long queue falls with each request, if all servers work.

    It is the x below 1 at which the phases' generator, plus (λ_z / x − capacity)(1 − x) on its
    diagonal, is singular. Less the root x = 1, that determinant is a cubic.
    """
    calm, burst = (np.poly1d([-capacity, rate]) for rate in phases.arrival_rates)
    x, (first, second) = np.poly1d([1, 0]), phases.times
    roots = ((1 - x) * calm * burst - x * (calm / second + burst / first)).roots.real
    return float(roots[roots < 1].max(initial=0))


def _spare_servers(load: float) -> float:
    """A large model gets more margin, since it is slow to solve twice."""
    return (6 if load < 8 else 8) * math.sqrt(load) + 5


def at_chosen_server_cap(model: Model, settings: np.ndarray) -> np.ndarray:
    """settings × sites; where an unlimited site has all the servers that the model holds."""
    space = model.space
    unlimited = np.isinf([site.max_servers for site in sites_of(model.system)])
    full = (space.ready + space.setups == model.caps.servers) & unlimited
    return full[settings % model.n_states // space.shape[1]]


def caps_for_optimum(model: Model, optimum: Optimum, share: np.ndarray) -> Caps:
    """The model's caps, grown where they are estimated to move the optimum.

    `share` is the optimal policy's share of time in each state.
    """
    space, values, w = model.space, optimum.values, optimum.setting_values
    tolerance = _TRUNCATION * (share @ model.cost[optimum.settings])

    # An arrival turned away saves about the most that one more request costs anywhere.
    joined = model.targets[: model.n_states, : 3 * space.sites : 3]
    worth = np.abs(values[joined] - values[:, None]).max()
    dropped = share[model.at_request_cap].sum() * model.arrival_rate * worth

    # One more server would gain about what the last one does.
    forgone = []
    for site, full in enumerate(at_chosen_server_cap(model, optimum.settings).T):
        settings = optimum.settings[full]
        fleet = settings % model.n_states // space.shape[1]
        ready, setups = space.ready[fleet], space.setups[fleet]
        ready[:, site] -= setups[:, site] == 0
        setups[:, site] -= setups[:, site] > 0
        fewer = settings + (space.fleet_index(ready, setups) - fleet) * space.shape[1]
        gain = np.clip(w[fewer] - w[settings], 0, worth)
        forgone.append(share[full] @ (model.total_rate[settings] * gain))
    return _grown(model, dropped / tolerance, np.array(forgone) / tolerance)


def caps_for_rule(model: Model, settings: np.ndarray, share: np.ndarray) -> Caps:
    """The model's caps, grown where a policy that needs no caps still meets them."""
    at_requests = share[model.at_request_cap].sum() * model.caps.requests
    at_servers = share @ at_chosen_server_cap(model, settings) * model.caps.requests
    return _grown(model, at_requests / _RULE_TRUNCATION, at_servers / _RULE_TRUNCATION)


def _grown(model: Model, requests_excess: float, servers_excess: np.ndarray) -> Caps:
    """Grow each chosen cap whose estimated error, over the tolerance, is above one."""
    requests = model.caps.requests
    if model.system.max_requests is None and requests_excess > 1:
        requests += requests if requests_excess > 1e3 else requests // 4
    servers = [
        cap + max(2, cap // (3 if excess > 1e3 else 8)) if excess > 1 else cap
        for cap, excess in zip(model.caps.servers, servers_excess, strict=True)
    ]
    return _caps(model.system, requests, servers)


def _caps(system: System, requests: int, servers: list[int]) -> Caps:
    limits = (site.max_setups for site in sites_of(system))
    return caps_of(system, requests, tuple(servers), tuple(map(int, map(min, servers, limits))))
