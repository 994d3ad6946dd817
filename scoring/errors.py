"""The errors that callers of the scorer tell apart."""


class NoExactScore(ValueError):
    """Raised for a policy whose actions depend on more than the current state.

    Timers, recurrent networks, stacked frames and sticky actions all cause this, whether they are
    in the policy or in a wrapper. `estimate_gap` scores such a policy by playing it. This error is
    a kind of `ValueError`.

    Args:
        cause: What showed that the policy has no exact score.
        advice: What else the user could try.

    Attributes:
        cause: What showed that the policy has no exact score.
        advice: What else the user could try, or an empty string.

    Examples:
        >>> import gymnasium as gym
        >>> import serveralloc as sa
        >>> env = gym.wrappers.FrameStackObservation(gym.make("ServerAlloc-v0"), 2)
        >>> def policy(frames):
        ...     return sa.Action.IA
        >>> try:
        ...     score = sa.evaluate(policy, env)
        ... except sa.NoExactScore:
        ...     score = sa.estimate_gap(policy, env, steps=2000)
        >>> type(score).__name__
        'GapEstimate'
    """

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(
            f"{cause}, so it has no exact score; estimate_gap(policy, env) gives it a gap with a "
            f"confidence interval. {advice}".rstrip(". ")
        )
        self.cause, self.advice = cause, advice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.cause, self.advice)


class OtherObservations(ValueError):
    """The model was trained behind other wrappers."""

    def __str__(self) -> str:
        return (
            "the model was trained on other observations than this environment gives; pass the "
            "wrapped environment from training in place of the system, with any VecNormalize and "
            "its saved statistics"
        )
