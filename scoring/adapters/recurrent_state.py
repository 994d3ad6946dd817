"""Giving a policy of the form `output, state = policy(observation, state)` its state back.

Which argument takes the state, and which part of the result holds it, is read from names and
shapes. Whatever that leaves open is kept as a `doubt`, which the user is warned of.
"""

import inspect
import re
from typing import Any

import numpy as np

from .outputs import shape_of

_STATE = re.compile(r"(?i).*(state|hidden|carry|mem)|[hc][x0s]?$")
_NOT_STATE = re.compile(
    r"(?i).*(mask|action|info|done|start|key|rng|seed|determ|train|temp|eps)|method|mutable|capture"
)
_ADVICE = "pass a function of one observation that keeps the state itself"


class StateCarrier:
    """Calls a function, with the state that it last returned if it takes one.

    Args:
        signature_of: What has the function's parameters, such as a module's `forward`.
        is_recurrent: Whether it is known to have a recurrent layer.

    Attributes:
        name: The parameter that takes the state, if there is one.
        parameters: The names of all the parameters after the observation.
        state: The last state, or None before there is one.
        doubt: Why the state may have been mishandled, or an empty string.
    """

    def __init__(self, function: Any, signature_of: Any, is_recurrent: bool) -> None:
        self._function, self.doubt = function, ""
        self.state: Any = None
        first, others = _parameters(signature_of)
        named = [x for x in others if _STATE.match(x.name)]
        unknown = [x for x in others if not _NOT_STATE.match(x.name) and x not in named]
        is_module = signature_of is not function
        possible = [x for x in unknown if x.default is None or (is_module and x.default is x.empty)]
        self._parameter = next(iter(named or possible), None)
        self.name = self._parameter and self._parameter.name
        self._is_certain = bool(named) or is_recurrent
        self._has_unknown_inputs = bool(unknown)
        self._is_module, self._has_several_states = is_module, len(named) > 1
        self.parameters = [x.name for x in others]
        self._signature = ", ".join([first, *(x.name for x in others)])
        self._needs_more = any(x.default is x.empty and x is not self._parameter for x in others)

    def call(
        self, given: Any, keywords: dict[str, Any], rows: int, n_actions: int | None, part: int
    ) -> tuple[Any, Any, bool]:
        """The result without its state, that state, and whether the two could be swapped."""
        result = self._call(given, keywords)
        if isinstance(result, list) and len({shape_of(x) or () for x in result}) > 1:
            result = tuple(result)
        if not isinstance(result, tuple) or len(result) < 2 or hasattr(result, "indices"):
            return result, None, False
        if len(result) == n_actions and all(map(np.isscalar, result)):
            return result, None, False
        return self._split(result, rows, n_actions, part)

    def _call(self, given: Any, keywords: dict[str, Any]) -> Any:
        parameter = self._parameter
        starts_as_none = parameter and parameter.default is parameter.empty and self.state is None
        try:
            if parameter is None or (self.state is None and not starts_as_none):
                return self._function(given, **keywords)
            if parameter.kind is parameter.POSITIONAL_ONLY:
                return self._function(given, self.state, **keywords)
            return self._function(given, **keywords, **{parameter.name: self.state})
        except (TypeError, AttributeError) as error:
            if self._needs_more:
                raise TypeError(
                    f"the policy takes ({self._signature}), but scoring can give it only an "
                    f"observation and a recurrent state; {_ADVICE}. A parameter named mask is "
                    "given the action mask if you pass masked=True"
                ) from error
            if starts_as_none:
                raise TypeError(
                    f"the policy failed with {self.name}=None at its first call ({error}); give "
                    f"that parameter the initial state as its default, or {_ADVICE}"
                ) from error
            raise

    def _split(
        self, result: tuple[Any, ...], rows: int, n_actions: int | None, part: int
    ) -> tuple[Any, Any, bool]:
        shapes = [() if np.isscalar(x) else shape_of(x) for x in result]
        present = [i for i, x in enumerate(result) if x is not None]
        # Actions and values have one number for each row. Scores have one for each action.
        numbers = [i for i in present if shapes[i] in ((), (rows,), (rows, 1), (1, 1))]
        scores = [
            i for i in present if shapes[i] in ((n_actions,), (rows, n_actions), (1, 1, n_actions))
        ]
        scores = [i for i in scores if i not in numbers]
        main = 0 if 0 in numbers + scores or n_actions is None else next(iter(scores + numbers), 0)
        found = [i for i in present if i != main and i not in numbers + scores]

        if self.name and not found and self._is_certain:
            # A torch module gives its state last, and one of Flax's cells gives it first.
            if len(scores) == len(result) == 2 and not self._is_module:
                return result[part], result[1 - part], True
            integers = [i for i in numbers if isinstance(result[i], int)]
            kinds = ([i for i in kind if i != main] for kind in (scores, integers, numbers))
            found = next(filter(None, kinds), [])[::-1]
        elif not found and self._has_unknown_inputs and len(present) > 1:
            self.doubt = "it returns more than one thing, and has a parameter that was left unset"
        if not self.name or not found:
            if found:
                self.doubt = "part of its result is not an action, a score or a value"
            return result, None, False
        if len(found) > 1 and self._has_several_states:
            raise TypeError(f"the policy takes its state in several arguments; {_ADVICE}")
        if len(found) > 1:
            self.doubt = (
                f"several parts of its result could be the state, and part {found[0] + 1} was "
                f"passed as {self.name}"
            )
        return result[: found[0]] + result[found[0] + 1 :], result[found[0]], False

    @property
    def warning(self) -> str:
        """The doubt, with what to do about it."""
        return (
            f"the policy may not have been given its recurrent state: {self.doubt}. If it has a "
            f"state, {_ADVICE}. If it has none, return only the action or the scores"
        )


def _parameters(function: Any) -> tuple[str, list[inspect.Parameter]]:
    """The name of the first parameter, and the others."""
    try:
        first, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return "", []
    return first.name, [x for x in others if not _is_star(x)]


def _is_star(parameter: inspect.Parameter) -> bool:
    return parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
