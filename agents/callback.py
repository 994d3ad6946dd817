"""A Stable-Baselines3 callback that logs the exact gap."""

from statistics import fmean
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from ..mdp.checks import count
from ..mdp.scenarios import NAMED, is_inside_ranges
from ..scoring.environment.vector_containers import total_ticks_in
from ..scoring.evaluation import quick_score
from ..scoring.reading import Reading
from ..scoring.suites import drawing_envs_in, on_each_system


class ExactGapCallback(BaseCallback):
    """A Stable-Baselines3 callback that logs the model's exact gap during training.

    It scores the model's best actions, behind the training wrappers and with action masks if the
    model takes them. It does so every `every` steps and at the end of training, and logs
    `exact/gap`, `exact/objective` and `exact/saturated`. It draws no random numbers, so it does not
    change the run. A score that would take more than a few seconds to compute is left out.

    If the training environment draws a new system at each reset, the callback scores the twelve
    test systems of the contextual suite, and `exact/gap` is their mean. In place of
    `exact/objective` it then logs `exact/inside_gap` and `exact/outside_gap`, the means over the
    systems inside and outside the default training ranges.

    Args:
        system: The system or environment to score on. The default is the training environment.
        every: The number of steps between two scores, as the model's `num_timesteps` counts them.
        verbose: 1 also prints each gap.

    Attributes:
        system: The argument `system`.
        every: The argument `every`.
        curve: The (ticks, gap) pairs so far, which `leaderboard.submit` takes as its `curve`. If
            the environment holds each action for several ticks, there are more ticks than steps.
        curves: With the contextual suite, such pairs for each test system, by scenario name.
            `leaderboard.submit` then takes this as its `curve`.

    Raises:
        ValueError: If `every` is not a positive whole number.

    Examples:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> import serveralloc as sa
        >>> env, callback = gym.make("ServerAlloc-v0"), sa.agents.ExactGapCallback()
        >>> model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64, callback)
        >>> [ticks for ticks, gap in callback.curve]
        [64]
    """

    def __init__(self, system: Any = None, every: int = 10_000, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.system, self.every = system, count("every", every)
        self.curve: list[tuple[int, float]] = []
        self._scored_at = self._ticks_so_far = self._offset = 0
        self.curves: dict[str, list[tuple[int, float]]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no `curves`.
        vars(self).update({"curves": {}} | state)

    def _on_training_start(self) -> None:
        # The environment may have been used before, and the model may have been trained before.
        ticks, steps = self._total_ticks(), self.model.num_timesteps
        if steps != self._scored_at or not steps:
            self._ticks_so_far = max(ticks, steps) if steps else 0
        self._offset, self._scored_at = self._ticks_so_far - ticks, steps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._scored_at + self.every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        # An update may have followed a score at this very step.
        for curve in (self.curve, *self.curves.values()):
            if curve and curve[-1][0] == self._total_ticks() + self._offset:
                curve.pop()
        self._score()
        self.logger.dump(self.num_timesteps)

    def _total_ticks(self) -> int:
        ticks = total_ticks_in(self.training_env)
        return self.model.num_timesteps if ticks is None else ticks

    def _score(self) -> None:
        self._scored_at, self._ticks_so_far = self.num_timesteps, self._total_ticks() + self._offset
        source = self.training_env if self.system is None else self.system
        figures = self._suite_figures(source) if drawing_envs_in(source) else self._figures(source)
        if not figures:
            return
        self.curve.append((self._ticks_so_far, figures["gap"]))
        for name, value in figures.items():
            self.logger.record(f"exact/{name}", value)
        if self.verbose:
            print(f"{self._ticks_so_far:,} steps: exact gap {figures['gap']:.3%}")

    def _figures(self, source: Any, reading: Reading | None = None) -> dict[str, float]:
        if not (score := quick_score(self.model, source, reading)):
            return {}
        return {"gap": score.gap, "objective": score.objective, "saturated": float(score.saturated)}

    def _suite_figures(self, source: Any) -> dict[str, float]:
        found = on_each_system(self._figures, self.model, source, "contextual", Reading())
        for name in filter(found.get, found):
            self.curves.setdefault(name, []).append((self._ticks_so_far, found[name]["gap"]))
        if not all(found.values()):
            return {}
        inside = [x["gap"] for name, x in found.items() if is_inside_ranges(NAMED[name])]
        outside = [x["gap"] for name, x in found.items() if not is_inside_ranges(NAMED[name])]
        means = {key: fmean(x[key] for x in found.values()) for key in ("gap", "saturated")}
        return means | {"inside_gap": fmean(inside), "outside_gap": fmean(outside)}
