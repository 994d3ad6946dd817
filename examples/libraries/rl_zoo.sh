#!/usr/bin/env bash
# RL Zoo's PPO behind VecNormalize, from training to an entry on the board.
#
#   examples/libraries/rl_zoo.sh [STEPS]
set -euo pipefail

env=ServerAllocShaped-v0
folder=$(mktemp -d)
cat > "$folder/ppo.yml" << END
$env:
  policy: MlpPolicy
  n_timesteps: ${1:-100000}
  n_envs: 4
  n_steps: 256
  gae_lambda: 0.8
  normalize: true
END

python -m rl_zoo3.train --algo ppo --env $env --gym-packages serveralloc \
    --conf-file "$folder/ppo.yml" --log-folder "$folder" --seed 0 --eval-freq -1 --verbose 0

run=$folder/ppo/${env}_1
serveralloc evaluate "$run/$env.zip" --unpickle --vec-normalize "$run/$env/vecnormalize.pkl" \
    --submit "RL Zoo PPO"
