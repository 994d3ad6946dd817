"""Opening a model that Stable-Baselines3 saved. This unpickles, so the user must have asked."""

import json
import zipfile
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from ..envs.wrappers import feature_space
from ..mdp.files import PathLike
from ..mdp.scoring.policies import tabulate
from ..mdp.systems import System
from ..mdp.tables import PolicyTable
from .vec_env import ServerAllocVecEnv, VecFeatures

__all__ = ["unpickle_model"]

# By the module of the policy's class. A2C shares PPO's policies, and loads as one for prediction.
_LOADERS: dict[str, Any] = {
    "sb3_contrib.common.maskable.policies": MaskablePPO,
    "stable_baselines3.common.policies": PPO,
    "stable_baselines3.dqn.policies": DQN,
}


def unpickle_model(path: PathLike, system: System) -> PolicyTable:
    """The policy of the model in a zip, behind `Features` if its observations are those."""
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
        if module not in _LOADERS:
            raise ValueError(f"its policy is from {module}; load it in Python and pass it on")
        model = _LOADERS[module].load(path, device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(f"cannot read the Stable-Baselines3 model {path}: {error}") from None
    env = ServerAllocVecEnv(system, 1)
    has_features = model.observation_space == feature_space(env.observation_space)
    return tabulate(model, VecFeatures(env) if has_features else system)
