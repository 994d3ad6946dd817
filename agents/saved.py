"""Opening a model that Stable-Baselines3 saved. This unpickles, so the user must have asked."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import gymnasium as gym
from sb3_contrib import ARS, QRDQN, MaskablePPO
from sb3_contrib.ars.policies import ARSPolicy
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.qrdqn.policies import QRDQNPolicy
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from ..envs import Features, MaskInObservation, StateIndex
from ..envs.single import plain_env
from ..mdp.files import PathLike
from ..mdp.systems import System
from ..scoring.errors import OtherObservations
from ..scoring.reading import Reading
from ..scoring.tabulation import to_table

# A2C and TRPO share PPO's policies, and load as PPO for prediction.
_LOADERS: dict[type, Any] = {
    MaskableActorCriticPolicy: MaskablePPO,
    ActorCriticPolicy: PPO,
    DQNPolicy: DQN,
    QRDQNPolicy: QRDQN,
    ARSPolicy: ARS,
}
_PASS_THE_FILE = "pass its VecNormalize file with --vec-normalize FILE"


def unpickle_model(
    path: PathLike, system: System, normaliser: PathLike | None, reading: Reading
) -> Any:
    """The policy of the model in a zip, behind those of our wrappers that its space calls for."""
    model = _unpickled("the Stable-Baselines3 model", path, _load)
    env: VecEnv = DummyVecEnv([lambda: _env_for(model, system)])
    if normaliser is not None:
        env = _unpickled("the VecNormalize file", normaliser, lambda x: VecNormalize.load(x, env))
    # ARS keeps only its first observation, in which a normaliser leaves no trace.
    elif isinstance(model, ARS) and model._last_original_obs is not None:
        raise ValueError(f"{path} was trained behind a VecNormalize; {_PASS_THE_FILE}")
    try:
        return to_table(model, env, reading)
    except OtherObservations:
        mend = _PASS_THE_FILE + ", if it had one, or " if normaliser is None else ""
        raise ValueError(
            f"{path} was trained on other observations than these; {mend}load it in Python and "
            "call evaluate(model, env) with the wrapped environment"
        ) from None


def _unpickled(what: str, path: PathLike, load: Callable[[Any], Any]) -> Any:
    try:
        return load(path)
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(f"cannot read {what} {path}: {error}") from None


def _load(path: PathLike) -> Any:
    data: Any = load_from_zip_file(str(path), device="cpu")[0]
    kind = data["policy_class"]
    if issubclass(kind, RecurrentActorCriticPolicy):
        raise ValueError(
            "a recurrent policy depends on history, so it has no exact score; "
            "load it in Python, and call estimate_gap(model, env)"
        )
    loader = next((x for base, x in _LOADERS.items() if issubclass(kind, base)), None)
    if loader is None or not isinstance(data["action_space"], gym.spaces.Discrete):
        raise ValueError(
            f"its action space, {data['action_space']}, needs a wrapper of yours; load it in "
            "Python, and call evaluate(model, env) with the wrapped environment"
        )
    # Without its buffer of a million steps, which an off-policy model would set up again.
    return loader.load(path, device="cpu", custom_objects={"buffer_size": 1})


def _env_for(model: Any, system: System) -> gym.Env:
    """The first of our environments whose observations have the form of the model's."""
    for env in _our_envs(system):
        if _form(env.observation_space) == _form(model.observation_space):
            return env
    raise ValueError(
        f"the model observes {model.observation_space}, which no built-in wrapper gives for this "
        "system; name its system with --scenario or the system's options, or load it in Python "
        "and call evaluate(model, env) with the wrapped environment"
    )


def _our_envs(system: System) -> Iterator[gym.Env]:
    for has_mask, wrapper in product((False, True), (None, Features, StateIndex)):
        env = wrapper(plain_env(system)) if wrapper else plain_env(system)
        yield MaskInObservation(env) if has_mask else env


def _form(space: gym.Space) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _form(part) for key, part in space.items()}
    return space.n if isinstance(space, gym.spaces.Discrete) else space.shape
