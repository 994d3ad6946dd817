"""Finding the action, or the scores of the actions, in whatever a policy returned."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads `special` on first use, which keeps that out of every start


class PolicyOutput(NamedTuple):
    """One of: an action for each row; a score for each action in each row; or its probability.

    Attributes:
        probabilities: Those with which a library plays its own policy, so that no question is open.
        is_distribution: Whether the scores are the probabilities of a distribution object.
        has_other_scores: Whether they came in a tuple with other scores, or before an action.
    """

    actions: Any = None
    scores: np.ndarray | None = None
    probabilities: np.ndarray | None = None
    is_distribution: bool = False
    has_other_scores: bool = False


class WrongShapeError(ValueError):
    """The result does not fit the way in which the policy was called."""


def _is_distribution(result: Any) -> bool:
    """Whether this is a distribution over the actions, such as torch's `Categorical`."""
    return hasattr(result, "sample") and hasattr(result, "logits")


def as_array(result: Any) -> np.ndarray:
    """An array of any library as NumPy's. Of a distribution, that is its logits."""
    if _is_distribution(result):
        # TensorFlow Probability keeps only the parameter that it was given.
        result = result.logits_parameter() if result.logits is None else result.logits
    if hasattr(result, "detach"):
        result = result.detach().cpu()
        result = (result.double() if result.is_floating_point() else result).numpy()
    array = np.asarray(result)
    # NumPy itself has no bfloat16, and takes it for raw bytes.
    return array.astype(float) if "float" in array.dtype.name and array.dtype.kind != "f" else array


def shape_of(part: Any) -> tuple[int, ...] | None:
    """The shape of an array or of a distribution's logits, and None for anything else."""
    if _is_distribution(part):
        return as_array(part).shape
    return tuple(part.shape) if hasattr(part, "shape") else None


def read_output(
    result: Any, n_actions: int | None, rows: int | None, part: int = 0, kinds: str = "iuf"
) -> PolicyOutput:
    """Read what a policy gave for a batch of `rows`, or for one observation if that is None.

    Args:
        n_actions: The number of actions, if they are `Discrete`.
        part: Of several sets of scores in a tuple, the one to take.
        kinds: The kinds of NumPy type that scores may have.
    """
    if rows is None and isinstance(result, int | np.integer):
        return PolicyOutput([result])
    if rows is None and n_actions is None:
        return PolicyOutput([as_array(result) if hasattr(result, "detach") else result])
    size = rows or 1
    score_shapes = (
        [(size, n_actions)] if rows else [(1, n_actions), (n_actions,), (1, 1, n_actions)]
    )
    has_others = False
    if isinstance(result, tuple) and hasattr(result, "indices"):  # What torch's max() gives.
        result = result.indices
    if isinstance(result, Mapping):
        raise WrongShapeError(
            f"the policy gave a dict with the keys {', '.join(map(str, result))}; pass a function "
            "that returns only its action or its scores"
        )
    if isinstance(result, tuple) and result:
        result, has_others = _part_of(result, n_actions, score_shapes, part)
    array = as_array(result)
    if n_actions is None and array.shape[:1] == (size,):
        return PolicyOutput(array)
    if array.shape in (((size,), (size, 1)) if rows else ((), (1,), (1, 1))):
        return PolicyOutput(array.reshape(-1) if rows else [array.item()])
    if array.shape in score_shapes and array.dtype.kind in kinds:
        scores, is_distribution = array.reshape(size, -1).astype(float), _is_distribution(result)
        scores = scipy.special.softmax(scores, axis=1) if is_distribution else scores
        return PolicyOutput(None, scores, None, is_distribution, has_others)
    raise WrongShapeError(
        f"the policy gave {array.dtype} of shape {array.shape}; for each observation it must give "
        f"an action, or one score for each of the {n_actions} actions"
    )


def _part_of(
    result: tuple[Any, ...], n_actions: int | None, score_shapes: list[Any], part: int
) -> tuple[Any, bool]:
    """Of (action, log_prob), (value, logits) and their like, the action or the scores.

    The second value is whether the tuple has other scores, or an action after its scores.
    """
    if len(result) == n_actions and all(map(np.isscalar, result)):
        if isinstance(result[0], int | np.integer) and np.array(result).dtype.kind == "f":
            raise WrongShapeError(
                f"{result} could be an action with other numbers, or a score for each action; "
                "return the action alone, or the scores as an array"
            )
        return np.array(result), False
    scores = [x for x in result if shape_of(x) in score_shapes]
    actions = [x for x in result if _is_integer(x) and shape_of(x) not in score_shapes]
    if actions and (actions[0] is result[0] or not scores):
        return actions[0], False
    candidates = scores + actions or [result[0]]
    return candidates[part], len(candidates) > 1


def _is_integer(part: Any) -> bool:
    is_number = np.isscalar(part) or hasattr(part, "dtype")
    return is_number and as_array(part).dtype.kind in "iu"


def from_distribution(distribution: Any, deterministic: bool) -> PolicyOutput:
    """The likeliest actions of a library's torch distribution, or its probabilities."""
    if not hasattr(distribution, "probs"):
        if not deterministic:
            raise ValueError("deterministic=False needs a policy with discrete actions")
        return PolicyOutput(as_array(distribution.mean))
    probabilities = as_array(distribution.probs)
    if deterministic:
        return PolicyOutput(probabilities.argmax(axis=1))
    return PolicyOutput(probabilities=probabilities)
