"""`ServerAllocTrace-v0`."""

import os
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from ..engine.event_simulator import Engine, allowed_actions, state_of
from ..engine.kernels.servers import is_on_last_server
from ..engine.workloads import Distribution, start_engine
from ..logs import Trace, read_trace
from ..mdp.actions import Action, action_index
from ..mdp.checks import count, plain_number
from ..mdp.files import PathLike
from ..mdp.policy_interfaces import order_for
from ..mdp.systems import SingleSite, System, sites_of
from .base import BaseEnv, chosen_system, requested_state, step_info
from .rendering import METADATA, Scene, check_render_mode, render

# Counts up to here are exact in float32.
_MOST = 2**24


class EngineChain:
    """A run of the event engine, with the methods of a `Chain`. Each step lasts until an event."""

    running: Engine | None = None
    event: str | None = None

    def __init__(self, system: System, workload: tuple[Any, ...]) -> None:
        self.system, self.workload = system, workload

    @property
    def time(self) -> float:
        """The time since the reset."""
        return self._engine().now

    @property
    def is_finished(self) -> bool:
        """Whether every request has arrived and been served."""
        return self._engine().is_finished

    def counts(self) -> np.ndarray:
        """[n, m, a]."""
        return np.array(state_of(self.running) if self.running else (0, 0, 0))

    def masks(self) -> np.ndarray:
        """Which actions are allowed, as int8."""
        return np.array(self._allowed(), dtype=np.int8)

    def reset(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> None:
        """Start a new run, with a generator of its own."""
        if np.any(requested_state(options)):
            raise ValueError(
                "ServerAllocTrace-v0 always starts empty; only the other environments take the "
                "option 'state'"
            )
        episode = np.random.default_rng(rng.integers(2**63))
        self.running, self.event = start_engine(self.system, episode, *self.workload), None

    def step(self, action: Any, rng: Any, hold: bool) -> tuple[np.ndarray, float, dict[str, Any]]:
        """The observation, the reward for each unit of time, and the info."""
        engine = self._engine()
        if engine.is_finished:
            raise gym.error.ResetNeeded("call reset() before step()")
        chosen, allowed = action_index(action, len(Action)), self._allowed()
        taken = chosen if allowed[chosen] else allowed.index(True)
        order_for(taken, pool := engine.pools[0])()
        n, m, a = pool.counts()
        cost = self.system.delay_weight * n + self.system.service_rate * (m + a)
        self.event, _ = engine.advance()
        info = step_info(self.masks(), self.event, taken, taken == chosen)
        return np.array(pool.counts(), dtype=np.float32), -cost, info

    def _engine(self) -> Engine:
        if self.running is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self.running

    def _allowed(self) -> list[bool]:
        engine = self._engine()
        allowed, pool = allowed_actions(engine), engine.pools[0]
        if engine.arrived == engine.requests:
            if is_on_last_server(engine.run, pool.record):
                allowed[Action.CA] = allowed[Action.D] = False
            if pool.n > 0 and pool.m + pool.a == 0:
                allowed[Action.NC] = False
        return allowed


class ServerAllocTraceEnv(BaseEnv, gym.Env[np.ndarray, Any]):
    """`ServerAllocTrace-v0`: run the servers of one site under a request log, or other arrivals.

    It is a simulation in continuous time, so no optimum is known for it. A policy that was trained
    on `ServerAlloc-v0` runs on it unchanged.

    ## Actions

    An `Action`, which takes effect at once. A step lasts until the next arrival, departure or end
    of a setup. After the last arrival, the last server cannot be released while requests remain,
    and one is started if they have none.

    ## Observation

    `[n, m, a]` as float32: the requests present, the ready servers, and the setups in progress.
    There is no cap on n.

    ## Reward

    −(ωn + μ(m + a)) × the duration of the step. An episode's return is minus its total cost.

    ## Start and end

    An episode always starts empty. It terminates when every request has arrived and been served.

    ## Info

    The keys of `ServerAllocEnv`, and these two:

    - `time`: the time since the reset.
    - `duration`: the length of the step.

    Args:
        trace: A `Trace`, or the path of a log. With None, each episode draws new arrivals.
        system: A `SingleSite`, or a dict of its fields. The default is `SingleSite()`.
        arrivals: The distribution of the times between arrivals, if there is no trace. It is
            "exponential", "deterministic" or "bursty", with the system's mean. A frozen SciPy
            distribution or a function `(rng, size)` is also accepted, and keeps its own mean.
        service: The distribution of the service times, in the same forms.
        setup: The distribution of the setup times, in the same forms.
        requests: The number of arrivals in an episode, if there is no trace.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        scenario: The name of a scenario, in place of `system`.
        **parameters: Keywords of `SingleSite`, which change the default system or the `scenario`.
            With a trace, `arrival_rate` defaults to the trace's mean rate.

    Raises:
        TypeError: A keyword is unknown, or `trace` is neither a `Trace` nor a path.
        ValueError: A value is out of range, a distribution is unknown, or the log is not valid.
        OSError: The log cannot be opened.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> fixed = {"service": "deterministic", "setup": "deterministic"}
        >>> env = gym.make("ServerAllocTrace-v0", trace=sa.Trace([0, 10]), max_servers=1, **fixed)
        >>> observation, info = env.reset(seed=0)
        >>> cost, terminated = 0, False
        >>> while not terminated:
        ...     observation, reward, terminated, truncated, info = env.step(sa.Action.IA)
        ...     cost -= reward
        >>> cost  # a server for 11 s, and responses after 3 s and 1 s
        15.0
    """

    metadata = METADATA
    _chain_type = EngineChain

    def __init__(
        self,
        trace: Trace | PathLike | None = None,
        system: SingleSite | None = None,
        arrivals: Distribution = "bursty",
        service: Distribution = "exponential",
        setup: Distribution = "exponential",
        requests: int = 2000,
        render_mode: str | None = None,
        *,
        scenario: str | None = None,
        **parameters: Any,
    ) -> None:
        if isinstance(trace, str | os.PathLike):
            trace = read_trace(trace)
        if trace is not None and not isinstance(trace, Trace):
            raise TypeError(f"trace must be a Trace or a path, not {type(trace).__name__}")
        if trace is not None and system is None and trace.duration > 0:
            parameters.setdefault("arrival_rate", trace.rate)
        self._system = chosen_system(SingleSite, system, scenario, parameters)
        self.render_mode = check_render_mode(render_mode)
        requests = count("requests", requests if trace is None else len(trace), most=10**8)
        workload = arrivals if trace is None else trace, service, setup, requests
        # Built once here, so that a bad distribution is refused at once.
        start_engine(self.system, np.random.default_rng(0), *workload)
        self._chain = EngineChain(self.system, workload)

        servers = min(sites_of(self.system)[0].max_servers, _MOST)
        high = np.array([max(_MOST, requests), servers, servers], dtype=np.float32)
        self.observation_space = gym.spaces.Box(np.zeros_like(high), high)
        self.action_space = gym.spaces.Discrete(len(Action))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, with no request and no server.

        Args:
            seed: A seed for the environment's random generator, or None to keep using it.
            options: This environment has none. Asking for a `state` that is not empty is an error.

        Returns:
            The first observation, and an info with the same keys as that of a step.
        """
        self._report("reset")
        super().reset(seed=plain_number(seed))
        self._chain.reset(self.np_random, options)
        info = step_info(self._chain.masks()) | {"time": 0.0, "duration": 0.0}
        return self._chain.counts().astype(np.float32), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Take an action, and advance to the next event.

        Args:
            action: The value of an `Action`.

        Returns:
            The observation, the reward, `terminated`, `truncated` and the info.
        """
        chain, began = self._chain, self._chain.time
        observation, reward_rate, info = chain.step(action, self._np_random, hold=True)
        info["time"] = now = chain.time
        info["duration"] = now - began
        return observation, reward_rate * info["duration"], chain.is_finished, False, info

    def render(self) -> Any:
        """Draw the queue, the servers and the setups.

        Returns:
            Text or an RGB array, according to `render_mode`, or None if that is not set.
        """
        return render(self.render_mode, Scene(self.system, self.state, self._chain.event, None))
