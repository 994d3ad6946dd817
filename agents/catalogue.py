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
    """One training run. A learner uses `system` only to make environments.

    It calls `report(steps so far, a function that returns its current policy)` as it goes. Nothing
    comes back, so the exact evaluator cannot steer it.

    For a contextual agent, `system` is the keywords of the contextual environment.
    """

    system: Any
    steps: int
    seed: int
    settings: Mapping[str, Any]
    report: Callable[[int, Callable[[], Any]], None]


@dataclass(frozen=True)
class Agent:
    """A learner with its default budget and settings.

    Attributes:
        learner: "module:function" in this folder. It is imported on use, since it may need torch.
        two_site_settings: Those that differ for a system with two sites.
        uses_model: Whether it knows the model's structure. The leaderboard marks these.
        budgets: Those of the leaderboard in which it has official entries.
        bursty_settings: Those that differ for a system with bursts.
        suites: Those in which it has official entries, and which a sweep gives it by default.
        only_suites: Whether it cannot learn other systems than those suites have.
        more_budgets: By scenario, a further budget in which its runs are quick enough to enter.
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
        """The budgets of its official entries on a scenario."""
        more = self.more_budgets.get(scenario)
        return [*self.budgets, more] if more else [*self.budgets]

    @property
    def is_contextual(self) -> bool:
        """Whether it learns one policy for many systems, in the contextual environment."""
        return "contextual" in self.suites

    def fits(self, system: System) -> bool:
        """Whether it can learn a system."""
        kind = suite_of(system) if self.is_contextual else traffic_of(system)
        return not self.only_suites or kind in self.suites

    def load(self) -> Callable[[Task], Any]:
        """The function that learns."""
        module, function = self.learner.split(":")
        return getattr(import_extra(f".{module}", "agents", __package__), function)

    def checked_run(
        self, system: System, seed: int, steps: int | None, changes: Mapping[str, Any] | None
    ) -> tuple[int, int, dict[str, Any]]:
        """A run's seed, steps and settings, checked, with the defaults filled in."""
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


def agent_named(name: str) -> Agent:
    """The built-in agent with this name."""
    if name not in AGENTS:
        raise ValueError(f"there is no agent {name!r}; they are {', '.join(AGENTS)}")
    return AGENTS[name]
