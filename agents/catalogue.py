"""The built-in agents and their settings, as plain data, and the task that each is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..mdp.checks import count, positive
from ..mdp.scenarios import SCENARIOS, suite_of, traffic_of
from ..mdp.systems import System, TwoSite
from .extras import import_extra

BUDGETS = (100_000, 1_000_000, 10_000_000)
"""The environment steps within which the leaderboard ranks."""

_AT_MOST_ONE = (
    "gamma",
    "first_gae_lambda",
    "gae_lambda",
    "critic_lambda",
    "exploration",
    "random_starts",
    "learning_rate",
    "critic_rate",
    "rate_decay",
    "mean_rate",
)


class Task(NamedTuple):
    """What a learner is given for one training run.

    Attributes:
        system: The system, which the learner uses only to make environments. For a contextual
            agent, it is the keyword arguments of the contextual environment.
        steps: The budget, in ticks over all copies of the environment.
        seed: The seed of the run.
        settings: The agent's settings.
        report: The learner calls this as it goes, with the steps so far and a function that returns
            its current policy. It returns nothing, so exact scores cannot influence the learning.
    """

    system: Any
    steps: int
    seed: int
    settings: Mapping[str, Any]
    report: Callable[[int, Callable[[], Any]], None]


@dataclass(frozen=True)
class Agent:
    """A built-in agent's learning algorithm, default budget and settings. `AGENTS` holds these.

    Attributes:
        learner: The function that learns, as `"module:function"` within `serveralloc.agents`. It is
            imported on first use, since it may need torch.
        steps: The default budget of a run, in ticks.
        settings: The default settings, by name.
        two_site_settings: The settings that have other defaults on a `TwoSite`.
        uses_model: Whether the agent knows the structure of the model. The leaderboard marks such
            agents.
        budgets: The leaderboard's budgets in which the agent has official entries.
        bursty_settings: The settings that have other defaults on a `BurstySite`.
        suites: The suites in which the agent has official entries. A sweep runs these by default.
        only_suites: Whether the agent can learn only the kinds of system that those suites have.
        more_budgets: By scenario name, one further budget in which the agent has official entries.

    Examples:
        >>> import serveralloc as sa
        >>> agent = sa.agents.AGENTS["ppo-recurrent"]
        >>> agent.steps, agent.settings["cells"]
        (10000000, 16)
        >>> agent.fits(sa.BurstySite()), agent.fits(sa.SingleSite())
        (True, False)
    """

    learner: str
    steps: int
    settings: Mapping[str, float] = field(default_factory=dict)
    two_site_settings: Mapping[str, float] = field(default_factory=dict)
    uses_model: bool = False
    budgets: tuple[int, ...] = BUDGETS
    bursty_settings: Mapping[str, float] = field(default_factory=dict)
    suites: tuple[str, ...] = ("paper",)
    only_suites: bool = False
    more_budgets: Mapping[str, int] = field(default_factory=dict)

    def budgets_on(self, scenario: str) -> list[int]:
        """List the budgets in which the agent has official entries on a scenario.

        Args:
            scenario: The scenario's name.

        Returns:
            `budgets`, followed by the scenario's entry in `more_budgets` if it has one.
        """
        more = self.more_budgets.get(scenario)
        return [*self.budgets, more] if more else [*self.budgets]

    @property
    def is_contextual(self) -> bool:
        """Whether the agent learns one policy for many systems, in the contextual environment."""
        return "contextual" in self.suites

    def fits(self, system: System) -> bool:
        """Say whether the agent can learn a system.

        Args:
            system: The system.

        Returns:
            False if the agent is made only for other kinds of system, and otherwise True.
        """
        kind = suite_of(system) if self.is_contextual else traffic_of(system)
        return not self.only_suites or kind in self.suites

    def load(self) -> Callable[[Task], Any]:
        """Import the agent's learning algorithm.

        Returns:
            The function that `learner` names. `train` calls it, and it returns the final policy.

        Raises:
            ModuleNotFoundError: If it needs the `agents` extra, and that is not installed.
        """
        module, function = self.learner.split(":")
        return getattr(import_extra(f".{module}", "agents", __package__), function)

    def checked_run(
        self, system: System, seed: int, steps: int | None, changes: Mapping[str, Any] | None
    ) -> tuple[int, int, dict[str, Any]]:
        """Check the arguments of a run, and fill in the defaults.

        Args:
            system: The system to learn.
            seed: The seed of the run.
            steps: The budget, or None for the agent's default.
            changes: New values for some of the settings, or None.

        Returns:
            The seed, the budget, and all the settings for this system.

        Raises:
            ValueError: If the agent cannot learn the system, a setting is unknown, or a value is
                out of range.
        """
        if self.is_contextual and not self.fits(system):
            raise ValueError("this agent learns many systems at once; give it the contextual suite")
        if not self.fits(system):
            traffic = "bursts" if suite_of(system) == "bursty" else "a constant rate"
            others = ", ".join(name for name, agent in AGENTS.items() if agent.fits(system))
            raise ValueError(f"this agent is not made for a system with {traffic}; use {others}")
        budget = count("steps", self.steps if steps is None else steps)
        seed = count("seed", seed, least=0, most=2**32 - 1)
        return seed, budget, self._settings_for(system, changes)

    def _settings_for(self, system: System, changes: Mapping[str, Any] | None) -> dict[str, Any]:
        """The settings for a system, with some of them changed and checked."""
        settings = {
            **self.settings,
            **(self.two_site_settings if isinstance(system, TwoSite) else {}),
            **(self.bursty_settings if suite_of(system) == "bursty" else {}),
        }
        for name, value in (changes or {}).items():
            if name not in settings:
                known = ", ".join(settings) or "none"
                raise ValueError(f"there is no setting {name!r}; this agent has: {known}")
            if isinstance(settings[name], int):
                settings[name] = count(name, value, most=16_384)
            else:
                settings[name] = positive(name, value, or_zero=name != "reward_scale")
                most = 1 if name in _AT_MOST_ONE else 100
                if settings[name] > most:
                    raise ValueError(f"{name} must be at most {most}, not {value}")
        return settings


_PPO = {
    "num_envs": 256,
    "n_steps": 32,
    "minibatches": 8,
    "n_epochs": 1,
    "learning_rate": 3e-3,
    "first_gae_lambda": 0.95,
    "clip_range": 0.2,
    "reward_scale": 0.03,
    "width": 64,
}
_WITH_MEMORY = {
    **_PPO,
    "episode_length": 1024,
    "patience": 4,
    "gamma": 0.997,
    "gae_lambda": 0.9,
    "ent_coef": 0.003,
    "sharpening": 0.003,
    "barrier": 0.001,
    "forecast_weight": 1.0,
}

AGENTS = {
    "ppo": Agent(
        "sb3_learners:learn_tuned_ppo",
        steps=10_000_000,
        settings={
            **_PPO,
            "episode_length": 250,
            "gamma": 0.998,
            "gae_lambda": 0.75,
            "ent_coef": 0.1,
            "sharpening": 0.01,
            "nc_bias": 1.0,
        },
        two_site_settings={"gae_lambda": 0.3, "sharpening": 0.0},
        # With no memory the critic cannot tell the phases apart, so returns must be long.
        bursty_settings={
            "num_envs": 64,
            "episode_length": 2000,
            "n_steps": 128,
            "gamma": 0.99,
            "first_gae_lambda": 0.99,
            "gae_lambda": 0.99,
            "ent_coef": 0.01,
            "sharpening": 0.0,
        },
        suites=("paper", "bursty"),
    ),
    "ppo-averages": Agent(
        "recurrent_ppo:learn_on_averages",
        steps=10_000_000,
        settings={**_WITH_MEMORY, "averages": 7},
        suites=("bursty",),
        only_suites=True,
    ),
    "ppo-recurrent": Agent(
        "recurrent_ppo:learn_recurrent",
        steps=10_000_000,
        settings={**_WITH_MEMORY, "cells": 16},
        suites=("bursty",),
        only_suites=True,
    ),
    "actor-critic": Agent(
        "actor_critic:learn",
        steps=1_000_000,
        settings={
            "num_envs": 256,
            "episode_length": 250,
            "rounds": 50,
            "updates": 4,
            "sweeps": 15,
            "prior_tries": 3.5,
            "learning_rate": 3e-3,
            "critic_rate": 5e-3,
            "gamma": 0.998,
            "exploration": 0.1,
            "ent_coef": 0.2,
            "width": 64,
        },
    ),
    "model-based-contextual": Agent(
        "contextual_model_based:learn",
        steps=10_000_000,
        settings={
            "num_envs": 1024,
            "episode_length": 32,
            "exploration": 0.7,
            "model_width": 32,
            "model_updates": 8000,
            "longest_queue": 32,
            "gamma": 0.9995,
            "planned_contexts": 500,
            "width": 64,
            "policy_updates": 12_000,
            "temperature": 0.01,
            "learning_rate": 0.01,
        },
        suites=("contextual",),
        only_suites=True,
    ),
    "ppo-contextual": Agent(
        "contextual_ppo:learn",
        steps=10_000_000,
        settings={
            **{x: _PPO[x] for x in ("minibatches", "first_gae_lambda", "clip_range", "width")},
            "num_envs": 512,
            "n_steps": 16,
            "n_epochs": 4,
            "learning_rate": 5e-3,
            "episode_length": 256,
            "random_starts": 0.5,
            "gamma": 0.995,
            "gae_lambda": 0.25,
            "critic_lambda": 0.7,
            "ent_coef": 0.1,
            "sharpening": 0.01,
            "barrier": 0.002,
        },
        suites=("contextual",),
        only_suites=True,
    ),
    "stock-ppo": Agent("sb3_learners:learn_stock_ppo", steps=100_000, budgets=BUDGETS[:1]),
    "stock-dqn": Agent("sb3_learners:learn_stock_dqn", steps=100_000, budgets=BUDGETS[:1]),
    "shaped-ppo": Agent(
        "sb3_learners:learn_shaped_ppo",
        steps=100_000,
        budgets=BUDGETS[:1],
        more_budgets={"pool": BUDGETS[1], "pool-slow": BUDGETS[1]},
    ),
    "shaped-dqn": Agent(
        "sb3_learners:learn_shaped_dqn",
        steps=100_000,
        budgets=BUDGETS[:1],
        more_budgets={
            x: BUDGETS[1] for x in SCENARIOS if x not in ("dual-lean", "two-site-overload")
        },
    ),
    "q-learning": Agent(
        "q_learning:learn",
        steps=10_000_000,
        settings={
            "num_envs": 256,
            "episode_length": 250,
            "longest_queue": 10,
            "learning_rate": 0.5,
            "rate_decay": 0.25,
            "mean_rate": 0.0001,
            "exploration": 0.2,
        },
        two_site_settings={"longest_queue": 5},
    ),
    "planner": Agent(
        "planner:learn",
        steps=1_000_000,
        settings={"num_envs": 256, "exploration": 0.1},
        uses_model=True,
        only_suites=True,
    ),
}
"""The built-in agents, as a dict from the name that `train` takes to an `Agent`.

- `ppo` is sb3-contrib's `MaskablePPO`, with tuned settings, on features and centred rewards.
- `ppo-averages` is PPO on moving averages of the arrivals, for bursty traffic.
- `ppo-recurrent` is PPO with an LSTM, for bursty traffic.
- `ppo-contextual` is PPO that learns one policy for many systems.
- `model-based-contextual` does the same by fitting a model to its steps, planning in that model
  over a list of the states, and training a network to imitate the plans.
- `actor-critic` is an off-policy actor-critic that **keeps counts of the transitions that it has
  seen, by state and action**, and computes its targets from those counts. That is why it needs few
  steps. It works only where the states are few enough to list and are visited repeatedly, so it
  does not scale to large or continuous state spaces as PPO does.
- `stock-ppo` and `stock-dqn` are Stable-Baselines3's PPO and DQN with every default, on the plain
  environment.
- `shaped-ppo` and `shaped-dqn` are the same on `ServerAllocShaped-v0`.
- `q-learning` is tabular differential Q-learning.
- `planner` knows the structure of the model. It estimates the rates and costs from its steps, and
  solves the estimated model. All the others learn from observations, masks and rewards alone.

Examples:
    >>> import serveralloc as sa
    >>> sa.agents.AGENTS["ppo"].settings["gamma"]
    0.998
"""


def agent_named(name: str) -> Agent:
    """The built-in agent with this name."""
    if name not in AGENTS:
        raise ValueError(f"there is no agent {name!r}; the agents are {', '.join(AGENTS)}")
    return AGENTS[name]
