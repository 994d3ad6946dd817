"""A policy in its controlled environment, and how its outputs become actions or probabilities."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from ..envs.base import ACCESS_HOOK
from ..envs.dynamics import Dynamics
from ..mdp.checks import warn
from ..mdp.stateful_policies import StatefulPolicy
from .action_scores import ScoreReader
from .adapters.base import PolicyAdapter
from .adapters.callables import CallableAdapter, StatefulAdapter
from .adapters.outputs import PolicyOutput
from .adapters.sb3 import SB3Adapter, is_trained_model
from .adapters.sb3_environment import controlling_model_env
from .adapters.tianshou import TianshouAdapter
from .adapters.torchrl import TorchRLAdapter
from .environment.batches import ObservationBatch
from .environment.controlled_chain import ControlledChain, ControlledVectorChain
from .environment.env_adapter import EnvAdapter, controlling
from .environment.wrapper_stack import check_fitted
from .libraries import is_instance
from .reading import Alternative, Reading


@contextmanager
def running(
    policy: Any, source: Any, dynamics: Dynamics, reading: Reading
) -> Iterator["PolicyRunner"]:
    """A policy, ready to be called behind the wrappers that it needs.

    Afterwards `reading` has the notes and the alternatives that its calls gave rise to.
    """
    adapter = _adapter_for(policy, reading)
    with ExitStack() as stack:
        if is_trained_model(policy):
            env = stack.enter_context(controlling_model_env(policy, source, dynamics, reading))
        else:
            env = stack.enter_context(controlling(source, dynamics))
            check_fitted(env.layers)
        stack.enter_context(adapter.evaluation_mode())
        runner = PolicyRunner(adapter, env)
        stack.callback(ACCESS_HOOK.reset, ACCESS_HOOK.set(runner.on_access))
        yield runner
        if not reading.is_alternative:
            runner.report()


def _adapter_for(policy: Any, reading: Reading) -> PolicyAdapter:
    if isinstance(policy, type):
        raise TypeError(f"{policy.__name__} is a class; pass an instance, {policy.__name__}(...)")
    if isinstance(policy, StatefulPolicy):
        return StatefulAdapter(policy, reading)
    if is_trained_model(policy):
        return SB3Adapter(policy, reading)
    if is_trained_model(getattr(policy, "__self__", None)) and policy.__name__ == "predict":
        raise TypeError("pass the model itself, and not its method predict")
    if is_instance(policy, "tianshou.algorithm.algorithm_base.Algorithm"):
        policy = policy.policy
    if is_instance(policy, "tianshou.algorithm.algorithm_base.Policy"):
        return TianshouAdapter(policy, reading)
    if is_instance(policy, "tensordict.nn.TensorDictModuleBase"):
        return TorchRLAdapter(policy, reading)
    if callable(policy):
        return CallableAdapter(policy, reading)
    if callable(getattr(policy, "predict", None)):
        return CallableAdapter(policy.predict, reading, is_predict=True)
    raise TypeError(
        "a policy is a PolicyTable, an entry, an array by state, a baseline, a trained model, a "
        f"torch module, a function or an object with predict(), not {type(policy).__name__}; "
        "for an agent of your own, pass the method that chooses its action"
    )


class PolicyRunner:
    """Gives a policy's choice for what its environment shows.

    Attributes:
        reads_env: Whether the policy has read a state or a mask from the environment by itself.
    """

    def __init__(self, policy: PolicyAdapter, env: EnvAdapter) -> None:
        self.policy, self.env, self.reading = policy, env, policy.reading
        self.reads_env = self._has_other_scores = self._gave_actions = self._broke_mask = False
        self._reads = 0
        self._own_envs: dict[int, Any] = {}
        self._scores = ScoreReader(self.reading)
        self._actions = np.zeros(0) if env.all_actions is None else env.all_actions
        self._mask_columns: Any = slice(None)
        if not env.passes_actions and env.n_actions:
            self._mask_columns = self._find_mask_columns()
        policy.prepare(env)

    def choose(self, gathered: ObservationBatch | None = None) -> PolicyOutput:
        """The action for each chain in use or, for a policy that samples, its probabilities."""
        shown, before = gathered or self.env.shown, self._reads
        rows = shown.size if gathered else len(self.env.chains)
        try:
            output = self.policy.call(shown)
        except RuntimeError as error:
            if "shapes cannot be multiplied" not in str(error):
                raise
            raise ValueError(
                f"the network does not fit these observations ({error}); pass the environment "
                "that it was trained in, with its wrappers"
            ) from error
        self.reads_env |= gathered is not None and self._reads > before
        if output.scores is not None:
            self._has_other_scores |= output.has_other_scores
            allowed = self._allowed(shown)[:rows]
            chosen = self._scores.choose(output.scores[:rows], allowed, output.is_distribution)
            if self.reading.deterministic:
                return PolicyOutput(self._actions[chosen])
            return PolicyOutput(probabilities=chosen)
        if output.probabilities is not None:
            found = output.probabilities[:rows]
            choice = PolicyOutput(probabilities=found / found.sum(axis=1, keepdims=True))
        else:
            choice, self._gave_actions = PolicyOutput(output.actions[:rows]), True
        if self.reading.masked and not self._broke_mask:
            self._broke_mask = self._is_forbidden(choice, self._allowed(shown)[:rows])
        return choice

    def draw(self, choice: PolicyOutput, rng: np.random.Generator) -> Any:
        """The actions of a choice."""
        if choice.probabilities is None:
            return choice.actions
        sums = choice.probabilities.cumsum(axis=1)
        below = (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        return self._actions[below]

    def on_access(self, env: Any, access: str) -> None:
        """Refuse the read of an environment that is neither controlled nor reset by the policy."""
        if access == "reset":
            self._own_envs[id(env)] = env
            return
        self._reads += 1
        is_controlled = isinstance(env._chain, ControlledChain | ControlledVectorChain)
        if not is_controlled and id(env) not in self._own_envs:
            raise ValueError(
                "the policy reads the state or the mask of an environment that was not passed, "
                "which scoring would not update; pass that very environment, with its wrappers, "
                "in place of the system"
            )

    def report(self) -> None:
        """Add to the reading how the policy was read, and the other ways that remain."""
        reading, later_notes = self.reading, self.reading.notes[:]
        reading.notes[:] = [self.policy.describe()]
        self._scores.report()
        if self._gave_actions and self.policy.user_code is not None:
            reading.notes.append("It gave actions, of which a forbidden one acts as NC.")
        reading.notes.extend([self.env.describe(), *later_notes])
        should_sample = isinstance(self.policy, CallableAdapter) and not reading.deterministic
        if should_sample and self._gave_actions and not self.policy.changes_when_called(self.env):
            warn(
                "the policy gives one action, so deterministic=False changed nothing; to score "
                "it as it samples, pass a function that returns only the probability of each "
                "action"
            )
        if self._broke_mask:
            warn(
                "masked=True applies to scores, but this policy chooses its action itself. It "
                "chose forbidden actions, which acted as NC (no change); to mask them out, pass "
                "a function that returns its logits or Q-values"
            )
        if self.env.has_other_info_mask and reading.masked is not False:
            warn(
                'a wrapper changes info["action_mask"], but scoring takes masks from '
                "action_masks(), which does not have that change. If the policy plays with the "
                "changed mask, the score is wrong: give the wrapper a method action_masks() that "
                "returns it. If the policy plays with no mask, pass masked=False"
            )
        if self._has_other_scores:
            reading.alternatives.append(
                Alternative(
                    {"part": 1},
                    "by the first scores or action in the tuple that it returns",
                    "by the second",
                    "Pass a function that returns only the scores or the action that it acts on",
                )
            )
        self.policy.check(self.env)

    def _allowed(self, shown: ObservationBatch) -> np.ndarray:
        masks = shown.masks()
        if self._mask_columns is not None:
            masks = masks[:, self._mask_columns]
            if masks.shape[1] == len(self._actions):
                return masks
        return np.ones((len(masks), len(self._actions)), dtype=bool)

    def _is_forbidden(self, choice: PolicyOutput, allowed: np.ndarray) -> bool:
        """Whether a choice may be a forbidden action.

        NC does not count, since few policies know that it is forbidden at the cap.
        """
        if self.env.n_actions is None:
            return False
        chosen = choice.probabilities
        if chosen is None:
            chosen = np.reshape(choice.actions, (-1, 1)) == self._actions
        return bool((chosen[:, 1:] * ~allowed[:, 1:] > 1e-9).any())

    def _find_mask_columns(self) -> Any:
        """Which entry of a mask goes with each of the policy's actions, or None if no mask does.

        A wrapper may change the actions and not the masks.
        """
        env, states = self.env, self.env.sample_states()
        # An action that a wrapper objects to counts as meaning what it says.
        found = np.tile(self._actions, (len(states), 1))
        for row, state in enumerate(states):
            env.set_state(state)
            if not np.array_equal(env.masks()[0], env.model.masks[state]):
                return slice(None)
            for column, action in enumerate(self._actions):
                with suppress(Exception):
                    env.set_state(state)
                    (found[row, column],) = env.map_actions(np.array([action]))
        if (found == found[0]).all() and found.min() >= 0 and found.max() < env.model.n_actions:
            return found[0]
        allowed = env.model.masks[states]
        if found.shape != allowed.shape:
            return None
        # A guard that overrules a few actions keeps their meaning. Where an action is, say, a
        # number of servers, the wrapper sees to what is allowed, and the default is no mask.
        self._scores.masks_by_default = (found == self._actions)[allowed].mean() > 0.7
        return slice(None)
