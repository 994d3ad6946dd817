"""Train `model-based-contextual` with seed 0, time its suite, and draw its gap map.

python benchmarks/gap_map.py FILE
"""

import sys
import time

import gymnasium as gym

import serveralloc as sa
from serveralloc.figures.style import save

if __name__ == "__main__":
    env = gym.make("ServerAllocContextual-v0")
    policy = sa.agents.train("model-based-contextual", env).policy
    began = time.process_time()
    sa.evaluate_suite(policy, env, masked=True)
    print(f"evaluate_suite: {time.process_time() - began:.1f} CPU seconds", flush=True)
    title = "The exact gap of model-based-contextual after 10M steps"
    save(sa.figures.gap_map(policy, env, masked=True, title=title), sys.argv[1])
