"""Choosing the caps that a system leaves unset: a first guess, and growth where it binds."""

import math
from dataclasses import replace
from itertools import accumulate

import numpy as np

from ..model import Model
from ..policy_interfaces import Rule
from ..states import Caps, caps_of
from ..systems import Phases, SingleSite, System, phases_of, sites_of
from .policy_iteration import Optimum

# The estimated relative error that chosen caps may leave: a tenth of the 1e-6 that we promise.
# The environments' caps follow from this module, so a change to it needs new environment ids.
_TRUNCATION = 1e-7
# The estimate for a rule is cruder, so it gets more margin.
_RULE_TRUNCATION = 1e-9
# A model of up to this many states holds all of max_servers, and starts from `first_caps`.
_HELD_IN_FULL = 4_000_000
_SCALED_DOWN_LOAD = 16


def has_unset_caps(system: System) -> bool:
    """Whether the solver has to choose any cap."""
    return system.max_requests is None or any(_below_limits(system, first_caps(system)))


def first_caps(system: System) -> Caps:
    """Caps that usually suffice for the optimum. Explicit ones are kept, unless they are huge."""
    needed = _needed_servers(system)
    limits = (site.max_servers for site in sites_of(system))
    in_full = [cap if math.isinf(x) else int(x) for cap, x in zip(needed, limits, strict=True)]
    caps = _caps_with(system, in_full)
    return caps if caps.n_states <= _HELD_IN_FULL else _caps_with(system, needed)


def _needed_servers(system: System) -> list[int]:
    """Far more than the load, since the optimum starts spare setups and cancels the slowest."""
    limits = [site.max_servers for site in sites_of(system)]
    if phases_of(system):  # its limit sets the tick rate, and so always matters
        return [int(limits[0])]
    needed = (math.ceil(load + _spare_servers(load)) for load in _loads(system))
    return [int(min(pair)) for pair in zip(needed, limits, strict=True)]


def without_generous_limit(system: SingleSite) -> SingleSite:
    """The system with no limit on servers, if its own is far beyond what an optimum can use."""
    is_generous = (system.max_servers or 0) > 4 * _needed_servers(system)[0]
    return replace(system, max_servers=None) if is_generous else system


def _loads(system: System) -> list[float]:
    """By site. Site 2 may be sent all of site 1's load too."""
    return list(accumulate(site.arrival_rate / system.service_rate for site in sites_of(system)))


def _below_limits(system: System, caps: Caps) -> list[bool]:
    """By site, whether the system allows more servers than the caps hold."""
    return [cap < x.max_servers for cap, x in zip(caps.servers, sites_of(system), strict=True)]


def _caps_with(system: System, servers: list[int]) -> Caps:
    """These servers, and a cap on requests to suit them."""
    sites, mu = sites_of(system), system.service_rate
    if system.max_requests is not None:
        return _caps(system, system.max_requests, servers)

    load = _loads(system)[-1]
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
    """The geometric decay of the queue length's probabilities, if all servers work.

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


def scaled_down(system: System, caps: Caps) -> SingleSite | None:
    """A scaled-down version of a huge pool, whose solve predicts how `caps` must grow."""
    load = _loads(system)[0]
    if not isinstance(system, SingleSite) or system.max_requests is not None:
        return None
    if caps.n_states <= _HELD_IN_FULL or load < 2 * _SCALED_DOWN_LOAD:
        return None
    # What a pool needs beyond its load grows with the square root of the load.
    scale = math.sqrt(_SCALED_DOWN_LOAD / load)
    servers = _SCALED_DOWN_LOAD + math.ceil((caps.servers[0] - load) * scale)
    return replace(
        system,
        arrival_rate=_SCALED_DOWN_LOAD * system.service_rate,
        max_servers=servers if caps.servers[0] == system.max_servers else None,
        max_setups=system.max_setups and math.ceil(system.max_setups * scale),
    )


def caps_from_scaled_down(system: System, small: SingleSite, needed: Caps) -> Caps:
    """The first caps, plus what the scaled-down system `needed` beyond its own."""
    caps, guess = first_caps(system), first_caps(small)
    scale = math.sqrt(_loads(system)[0] / _SCALED_DOWN_LOAD)
    requests = caps.requests + math.ceil((needed.requests - guess.requests) * scale)
    servers = caps.servers[0] + math.ceil((needed.servers[0] - guess.servers[0]) * scale)
    return _caps(system, requests, [servers])


def at_chosen_server_cap(model: Model, afterstates: np.ndarray) -> np.ndarray:
    """afterstates × sites; where a site may have more servers, but the model holds no more."""
    space, caps = model.space, model.caps
    full = (space.ready + space.setups == caps.servers) & _below_limits(model.system, caps)
    return full[afterstates % model.n_states // space.shape[1]]


def caps_for_optimum(model: Model, optimum: Optimum, time_fractions: np.ndarray) -> Caps:
    """The model's caps, grown where they are estimated to move the optimum.

    `time_fractions` is the optimal policy's fraction of time in each state.
    """
    space, values, w = model.space, optimum.values, optimum.afterstate_values
    tolerance = _TRUNCATION * (time_fractions @ model.cost[optimum.afterstates])

    # An arrival turned away saves about the most that one more request costs anywhere.
    joined = model.targets[: model.n_states, : 3 * space.sites : 3]
    worth = np.abs(values[joined] - values[:, None]).max()
    dropped = time_fractions[model.at_request_cap].sum() * model.arrival_rate * worth

    # One more server would gain about what the last one does.
    forgone = []
    for site, full in enumerate(at_chosen_server_cap(model, optimum.afterstates).T):
        afterstates = optimum.afterstates[full]
        fleet = afterstates % model.n_states // space.shape[1]
        ready, setups = space.ready[fleet], space.setups[fleet]
        ready[:, site] -= setups[:, site] == 0
        setups[:, site] -= setups[:, site] > 0
        fewer = afterstates + (space.fleet_index(ready, setups) - fleet) * space.shape[1]
        gain = np.clip(w[fewer] - w[afterstates], 0, worth)
        forgone.append(time_fractions[full] @ (model.total_rate[afterstates] * gain))
    return _grown(model, dropped / tolerance, np.array(forgone) / tolerance)


def caps_for_rule(model: Model, afterstates: np.ndarray, time_fractions: np.ndarray) -> Caps:
    """The model's caps, grown where a policy that needs no caps still meets them."""
    at_requests = time_fractions[model.at_request_cap].sum() * model.caps.requests
    at_servers = time_fractions @ at_chosen_server_cap(model, afterstates) * model.caps.requests
    return _grown(model, at_requests / _RULE_TRUNCATION, at_servers / _RULE_TRUNCATION)


def is_too_large(rule: Rule, system: System) -> bool:
    """Whether a rule keeps far more servers than the optimum needs, and a model of them is huge."""
    caps, kept = first_caps(system), rule.standing_servers(system)
    return kept > caps.servers[0] and _caps(system, caps.requests, [kept]).n_states > _HELD_IN_FULL


def _grown(model: Model, requests_excess: float, servers_excess: np.ndarray) -> Caps:
    """Grow each chosen cap whose estimated error, over the tolerance, is above one."""
    requests = model.caps.requests
    if model.system.max_requests is None and requests_excess > 1:
        requests += requests if requests_excess > 1e3 else requests // 4
    servers = [
        cap + max(2, cap // (3 if excess > 1e3 else 8)) if excess > 1 else cap
        for cap, excess in zip(model.caps.servers, servers_excess, strict=True)
    ]
    caps = _caps(model.system, requests, servers)
    if model.n_states <= _HELD_IN_FULL < caps.n_states:
        is_chosen = _below_limits(model.system, model.caps)
        return _caps(
            model.system,
            requests,
            np.where(is_chosen, servers, _needed_servers(model.system)).tolist(),
        )
    return caps


def _caps(system: System, requests: int, servers: list[int]) -> Caps:
    sites = sites_of(system)
    servers = [int(min(cap, site.max_servers)) for cap, site in zip(servers, sites, strict=True)]
    setups = (int(min(cap, site.max_setups)) for cap, site in zip(servers, sites, strict=True))
    return caps_of(system, requests, tuple(servers), tuple(setups))
