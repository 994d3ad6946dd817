"""The one interface through which the scorer calls every kind of policy."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np

from ...mdp.checks import warn
from ..environment.batches import ObservationBatch, each, same
from ..environment.env_adapter import EnvAdapter
from ..environment.snapshot import restoring
from ..fingerprint import preserving
from ..libraries import is_instance
from ..reading import Reading
from .outputs import PolicyOutput


class PolicyAdapter(ABC):
    """A user's policy, with one way to call it.

    Attributes:
        module: The torch module that does the work, if there is one.
        takes_batches: Whether it gives an output for every row, and not for the first alone.
        takes_masks: Whether it is given the masks, beside the observations.
        is_network: Whether it can be called on any observations, away from their environment.
        is_pure: Whether its library's code ensures equal outputs for equal inputs.
        has_memory: Whether it is known to carry a state from step to step.
        user_code: The policy, if it is the user's own code and not a library's.
    """

    takes_batches = is_network = True
    is_pure = takes_masks = False
    user_code: Any = None
    _state: Any = None

    def __init__(self, module: Any, reading: Reading) -> None:
        self.reading = reading
        self.module: Any = module if is_instance(module, "torch.nn.Module") else None
        parts = [] if self.module is None else list(module.modules())
        self._modes = [(part, part.training) for part in parts]
        self._weights = next(module.parameters(), None) if parts else None
        self.has_memory = any(
            is_instance(part, "torch.nn.RNNBase", "torch.nn.RNNCellBase") for part in parts
        )

    def call(self, shown: ObservationBatch) -> PolicyOutput:
        """Call the policy once. A module records no gradients."""
        with nullcontext() if self.module is None else sys.modules["torch"].no_grad():
            return self._call(shown)

    @abstractmethod
    def _call(self, shown: ObservationBatch) -> PolicyOutput: ...

    def changes_when_called(self, env: EnvAdapter, generators: bool = True) -> bool:
        """Whether a call is seen to change the policy's variables or, if asked, a generator."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """A sentence on how the policy was called."""

    def prepare(self, env: EnvAdapter) -> None:  # noqa: B027 (optional to override)
        """Called once, before any other call. It may put the environment in any state."""

    def check(self, env: EnvAdapter) -> None:
        """After all other calls, test what was assumed, and warn or add alternative readings."""
        may_depend = any(mode and _reads_mode(part) for part, mode in self._modes)
        if may_depend and self._depends_on_mode(env):
            warn(
                "the module is in training mode, and its outputs depend on the mode, as with "
                "dropout or batch normalisation. It was scored in evaluation mode. If that is "
                "what you want, call module.eval() first; to score it in training mode, wrap it "
                "in a function and pass that to estimate_gap"
            )

    def reset(self) -> None:
        """Drop the state that a recurrent network carries."""
        self._state = None

    @contextmanager
    def evaluation_mode(self) -> Iterator[None]:
        """For a module, no dropout. Afterwards each part is in its own mode."""
        with ExitStack() as stack:
            if self.module is not None:
                stack.callback(self._restore_modes)
                self.module.eval()
            yield

    @contextmanager
    def _probing(self) -> Iterator[None]:
        """Calls in this block start alike, random draws too, and leave no trace in the policy."""
        state = self._state
        with restoring([self.module]), preserving(self.user_code):
            self._state = None
            try:
                yield
            finally:
                self._state = state

    def _restore_modes(self) -> None:
        for part, mode in self._modes:
            part.training = mode

    def _depends_on_mode(self, env: EnvAdapter) -> bool:
        def outputs(in_own_mode: bool) -> list[PolicyOutput]:
            with self._probing():
                if in_own_mode:
                    self._restore_modes()
                return [self.call(shown) for shown in env.show_samples()]

        expected = outputs(False)
        if not all(map(same_output, expected, outputs(False))):
            return False  # It varies for another reason, such as a generator of NumPy's.
        try:
            return not all(map(same_output, expected, outputs(True)))
        except ValueError:  # In training mode, batch normalisation refuses a batch of one.
            return True

    def _as_tensors(self, batch: Any) -> Any:
        """Observations as tensors, on the module's device and with floats in its type."""
        torch, weights = sys.modules["torch"], self._weights
        dtype = torch.float32 if weights is None else weights.dtype
        device = None if weights is None else weights.device

        def convert(part: Any) -> Any:
            array = np.array(part)
            is_float = array.dtype.kind == "f"
            return torch.as_tensor(array, dtype=dtype if is_float else None, device=device)

        return each(convert, batch)


def _reads_mode(part: Any) -> bool:
    """Whether a module's code mentions its attribute `training`. Compiled code may."""
    kinds = [kind for kind in type(part).__mro__ if kind is not sys.modules["torch"].nn.Module]
    codes = [getattr(method, "__code__", None) for kind in kinds for method in vars(kind).values()]
    is_compiled = is_instance(part, "torch.jit.ScriptModule")
    return is_compiled or any(code and "training" in code.co_names for code in codes)


def same_output(first: PolicyOutput, second: PolicyOutput, row: int = 0) -> bool:
    """Whether one row of two outputs is the same, but for rounding."""
    pairs = [(x, y) for x, y in zip(first[:3], second[:3], strict=True) if x is not None]
    return all(y is not None and same(x[row], y[row], tolerance=1e-4) for x, y in pairs)
