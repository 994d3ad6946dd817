"""Functions and torch modules: of one observation or a batch, and of arrays or tensors."""

import re
import sys
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...mdp.checks import warn
from ...mdp.stateful_policies import StatefulPolicy
from ..environment.batches import ObservationBatch, repeated, rows_of, stacked
from ..environment.env_adapter import EnvAdapter
from ..environment.snapshot import reachable, restoring
from ..environment.wrapper_audit import audit_wrappers
from ..errors import NoExactScore
from ..fingerprint import batch_norms_in, fingerprint, reaches_recurrent_layer
from ..reading import Alternative, Reading
from .base import PolicyAdapter, same_output
from .outputs import PolicyOutput, WrongShapeError, read_output, shape_of
from .recurrent_state import StateCarrier

# The size of a trial batch. It should differ from the other dimensions of a recurrent state.
_TRIAL_ROWS = 7
_MASK_NAME = re.compile(r"mask|(action|valid|legal)_masks?|(valid|legal)(_actions)?")
# These may be about actions, but not surely with 1 for an allowed one, so they are never given.
_MASK_LIKE_NAME = re.compile(r"mask|avail|allowed|forbidden|legal|valid(?!at)")


class _Form(NamedTuple):
    """A way to call a policy.

    Attributes:
        given: "one observation", "a batch", or "a batch of one" for a policy that mixes its rows.
        integer_scores: Whether a row of integers is read as scores, and not as several actions.
    """

    given: str
    tensors: bool
    integer_scores: bool = False


_ONE, _BATCH, _BATCH_OF_ONE = "one observation", "a batch", "a batch of one"


class CallableAdapter(PolicyAdapter):
    """Its form is found at the first call, by trying each in turn.

    One of the form `output, state = policy(observation, state)` gets its state back.

    Attributes:
        needs_no_adapter: Whether it takes one observation as an array, and gives an integer.
    """

    def __init__(self, function: Any, reading: Reading, is_predict: bool = False) -> None:
        super().__init__(function, reading)
        self.user_code, self.needs_no_adapter = function, False
        self.is_network = is_predict or self.module is not None
        self.takes_batches = self._gives_scores = False
        self._form: _Form | None = None
        if self.module is not None:
            _check_forward(function)
        signature_of = function if self.module is None else function.forward
        self._carrier = StateCarrier(function, signature_of, self.has_memory)
        self._mask_name = next(filter(_MASK_NAME.fullmatch, self._carrier.parameters), None)
        fixed = getattr(function, "keywords", ())
        self._unset = [name for name in self._carrier.parameters if name not in fixed]

    def prepare(self, env: EnvAdapter) -> None:
        if self.module is not None:
            self._samples = [rows_of(stacked([shown.one]), 0) for shown in env.show_samples()]

    def _call(self, shown: ObservationBatch) -> PolicyOutput:
        if self._form:
            try:
                return self._call_as(self._form, shown)
            except (TypeError, IndexError) as error:
                # A call that only explores succeeds in any form, and so can settle the wrong one.
                error.add_note(
                    f"{self.describe()} If it needs another form of input, pass batched=True or "
                    "batched=False, or convert the observation inside the function."
                )
                raise
        # A function can hide a network, whose mode is then not ours to set.
        layers = batch_norms_in(self.user_code)
        with restoring(layers):
            before = fingerprint(layers, generators=False)
            output = self._find_form(shown)
            if fingerprint(layers, generators=False) != before:
                raise ValueError(
                    "the policy uses batch normalisation in training mode, so scoring would give a "
                    "wrong gap and overwrite its statistics; call eval() on the network first"
                )
        return output

    def _find_form(self, shown: ObservationBatch) -> PolicyOutput:
        errors: list[Exception] = []
        for form in self._forms():
            try:
                # A recurrent module that starts with one copy never gets more.
                may_get_rows = shown.size > 1 or not self.has_memory
                if form.given == _BATCH and self.module is not None and may_get_rows:
                    self._check_rows_are_apart(form, shown)
                output = self._call_as(form, shown)
            except Exception as error:  # A policy may fail in any way on the wrong form.
                errors.append(error)
            else:
                self._form = form._replace(integer_scores=True)
                self.takes_batches = form.given == _BATCH
                self.is_network &= self.takes_batches
                self._gives_scores = output.scores is not None
                return output
        # A result of the wrong shape says more than a failure on the wrong kind of input.
        cause = next((error for error in errors if isinstance(error, WrongShapeError)), errors[0])
        if self.module is None or isinstance(cause, WrongShapeError):
            raise cause
        raise ValueError(
            f"the module fails on these observations ({cause}); pass the environment that it was "
            "trained in, with its wrappers"
        ) from cause

    def describe(self) -> str:
        assert self._form is not None
        kind = "tensors" if self._form.tensors else "arrays"
        text = f"The policy was called on {self._form.given} at a time, as {kind}"
        text += ", in evaluation mode" if self.module is not None else ""
        return text + (", and given back its state." if self._state is not None else ".")

    def check(self, env: EnvAdapter) -> None:
        super().check(env)
        if self._carrier.doubt:
            warn(self._carrier.warning)
        elif self._state is None and reaches_recurrent_layer(self.user_code):
            self._warn_if_it_forgets(env)
        self._check_unset_parameters()
        if self.reading.batched is None and self._batch_differs(env):
            self.reading.alternatives.append(
                Alternative(
                    {"batched": True},
                    "if it takes one observation",
                    "if it takes a batch of observations",
                    "Pass batched=False or batched=True",
                    is_known_to_run=True,
                )
            )

    def _check_unset_parameters(self) -> None:
        if self._mask_name and self.reading.masked is None:
            self.reading.alternatives.append(
                Alternative(
                    {"masked": True},
                    f"with its parameter {self._mask_name} left unset",
                    "if that is given the action mask",
                    "Pass masked=True to give it the mask, or masked=False",
                    is_known_to_run=True,
                )
            )
        elif self.reading.masked is None:
            for name in filter(_MASK_LIKE_NAME.search, self._unset):
                warn(
                    f"the policy's parameter {name} was left unset. If it is for the action mask, "
                    "wrap the policy in a function with a parameter named mask, and pass "
                    "masked=True; if it is not, pass masked=False"
                )
        if "info" in self._carrier.parameters and self.module is None:
            warn(
                "the policy's parameter info was left unset; if it reads the mask there, pass a "
                "function of one observation that calls env.unwrapped.action_masks()"
            )
        # In Flax, a parameter of this name switches dropout off, and says nothing of sampling.
        if "deterministic" in self._unset and self._gives_scores and not self.reading.deterministic:
            self.reading.alternatives.append(
                Alternative(
                    {"tells_to_sample": True},
                    "with its parameter deterministic left unset",
                    "with that set to False",
                    "Pass functools.partial(policy, deterministic=False), or the same with True",
                )
            )

    def _forms(self) -> list[_Form]:
        kinds = (False, True) if "torch" in sys.modules else (False,)
        forms = [_Form(_BATCH, self.module is not None)] if self.is_network else []
        forms += [_Form(given, tensors) for tensors in kinds for given in (_ONE, _BATCH)]
        # Late, because four whole numbers may also be the actions of four copies.
        forms += [_Form(_ONE, False, True), *(_Form(_BATCH_OF_ONE, x) for x in kinds)]
        batched = self.reading.batched
        return [x for x in dict.fromkeys(forms) if batched in (None, x.given != _ONE)]

    def _call_as(self, form: _Form, shown: ObservationBatch) -> PolicyOutput:
        given = {_ONE: shown.one, _BATCH: shown.batch}.get(form.given)
        given = rows_of(shown.batch, slice(1)) if given is None else given
        given = self._as_tensors(given) if form.tensors else given
        rows, part = shown.size if form.given == _BATCH else None, self.reading.part
        self._carrier.state = self._state
        result, state, could_swap = self._carrier.call(
            given, self._keywords(form, shown), rows or 1, shown.n_actions, part
        )
        kinds = "iuf" if rows or form.integer_scores else "f"
        if form.given == _BATCH_OF_ONE and shown.n_actions is None:
            rows = 1
        output = read_output(result, shown.n_actions, rows, part, kinds)
        self._state, self.has_memory = state, self.has_memory or state is not None
        self.needs_no_adapter = (
            isinstance(result, int | np.integer) and form[:2] == (_ONE, False) and state is None
        )
        return output._replace(has_other_scores=True) if could_swap else output

    def _keywords(self, form: _Form, shown: ObservationBatch) -> dict[str, Any]:
        """The further arguments that the reading answers."""
        keywords: dict[str, Any] = {}
        is_told = self.reading.deterministic or self.reading.tells_to_sample
        if is_told and "deterministic" in self._unset:
            keywords["deterministic"] = self.reading.deterministic
        if self.reading.masked and self._mask_name:
            masks = repeated(shown.masks(), shown.size if form.given == _BATCH else 1)
            masks = masks[0] if form.given == _ONE else masks
            keywords[self._mask_name] = self._as_tensors(masks) if form.tensors else masks
        return keywords

    def _check_rows_are_apart(self, form: _Form, shown: ObservationBatch) -> None:
        """A module may mix the rows of a batch: by a softmax over them, or as steps in time."""
        size, last = shown.size if shown.size > 1 else _TRIAL_ROWS, self._samples[-1]

        def last_output(others: list[Any]) -> tuple[PolicyOutput, Any]:
            rows = [others[i % len(others)] for i in range(size - 1)]
            with self._probing():
                trial = shown._replace(batch=stacked([*rows, last]), size=size)
                return self._call_as(form, trial), self._state

        (alike, state), (again, _), (mixed, _) = map(last_output, ([last], [last], self._samples))
        if same_output(alike, again, -1) and not same_output(alike, mixed, -1):
            raise ValueError("its output for one row depends on the other rows")
        shapes = [x for x in map(shape_of, reachable([state], lambda _: ())) if x]
        if shapes and not any(size in shape for shape in shapes):
            raise ValueError("it keeps one state for all the rows of a batch")

    def changes_when_called(self, env: EnvAdapter, generators: bool = True) -> bool:
        for shown in islice(env.show_samples(), 0, None, 4):
            with self._probing():
                self.call(shown)
                before = fingerprint(self.user_code, generators)
                self.call(shown)
                if fingerprint(self.user_code, generators) != before:
                    return True
        return False

    def _warn_if_it_forgets(self, env: EnvAdapter) -> None:
        """Stacked frames give a recurrent layer its history, and are no function of the state."""
        with suppress(NoExactScore):
            if not self.changes_when_called(env, generators=False):
                audit_wrappers(env)
                warn(
                    "the policy has a recurrent layer, but neither keeps a state nor returns "
                    "one, so it saw each observation as a sequence of one step. If it needs the "
                    "whole history or a hidden state, wrap it in a function that takes one "
                    "observation and stores those itself"
                )

    def _batch_differs(self, env: EnvAdapter) -> bool:
        """Whether a policy that took one observation does something else with a batch of one."""

        def outputs(form: _Form) -> list[PolicyOutput]:
            with self._probing():
                return [self._call_as(form, shown) for shown in env.show_samples()]

        if self._form is None or self._form.given != _ONE:
            return False
        try:
            batched = outputs(self._form._replace(given=_BATCH_OF_ONE))
        except Exception:  # It takes no batch.
            return False
        alone = outputs(self._form)
        if all(map(same_output, alone, batched)):
            return False
        # A form whose output never varies is not the meant one, if the other's does.
        ignores_batch = all(same_output(x, batched[0]) for x in batched)
        ignores_one = all(same_output(x, alone[0]) for x in alone)
        is_repeatable = all(map(same_output, alone, outputs(self._form)))
        return is_repeatable and (ignores_one or not ignores_batch)


class StatefulAdapter(PolicyAdapter):
    """One of our own policies with memory. A copy plays, so the user's keeps its own state."""

    def __init__(self, policy: StatefulPolicy, reading: Reading) -> None:
        super().__init__(None, reading)
        self._policy, self.has_memory = policy.fresh(), True

    def _call(self, shown: ObservationBatch) -> PolicyOutput:
        return PolicyOutput(self._policy(shown.batch))

    def describe(self) -> str:
        return "A copy of the policy played, starting with no memory."

    def reset(self) -> None:
        self._policy = self._policy.fresh()


def _check_forward(module: Any) -> None:
    if getattr(module.forward, "__func__", None) is sys.modules["torch"].nn.Module.forward:
        parts = ", ".join(f".{name}" for name, _ in module.named_children()) or "it has none"
        raise TypeError(
            f"{type(module).__name__} has no forward(); pass the part of it that gives logits or "
            f"Q-values ({parts})"
        )
