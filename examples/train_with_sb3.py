"""Train MaskablePPO yourself, watch its exact gap, and store it as an entry."""

from sb3_contrib import MaskablePPO

import serveralloc as sa
from serveralloc.agents import ExactGapCallback, ServerAllocVecEnv, VecCentredReward, VecFeatures

if __name__ == "__main__":
    system = sa.leaderboard.SCENARIOS["dual"]
    env = VecCentredReward(VecFeatures(ServerAllocVecEnv(system, num_envs=128)))
    model = MaskablePPO(
        "MlpPolicy",
        env,
        learning_rate=lambda left: 3e-3 * left,
        n_steps=32,
        batch_size=1024,
        n_epochs=2,
        gamma=0.995,
        gae_lambda=0.8,
        ent_coef=0.02,
        seed=0,
    )
    gaps = ExactGapCallback(every=50_000, verbose=1)
    model.learn(300_000, callback=gaps)

    path = sa.leaderboard.submit(
        model, system, "my PPO", seed=0, steps=model.num_timesteps, curve=gaps.curve
    )
    print(f"Exact gap {sa.evaluate(model, system).gap:.2%}; stored as {path}")
