"""Each agent learns a simple lesson in about a second. tests/slow/test_learning.py asks more."""

from functools import partialmethod

import pytest
from stable_baselines3 import DQN, PPO

import serveralloc as sa
from serveralloc.agents import AGENTS, train

pytestmark = [
    pytest.mark.usefixtures("short_audit"),
    # The systems are tiny on purpose, so their cap on requests matters.
    pytest.mark.filterwarnings("ignore::serveralloc.CapWarning"),
]

TINY = {"setup_time": 1, "max_servers": 1, "max_requests": 2}
FOUR_SERVERS = {"setup_time": 0.25, "delay_weight": 10, "max_servers": 4, "max_requests": 6}
# Each lesson is a system, and a gap that only a policy which has learned the lesson stays under.
# Here a policy that keeps its server has a gap of 218%.
RELEASE = sa.SingleSite(0.2, delay_weight=0.1, **TINY), 1.0
# Here a policy that releases its server has a gap of more than 30%.
KEEP = sa.SingleSite(0.5, delay_weight=10, **TINY), 0.1
# With bursts nothing forces a server on, so a policy that only waits has a gap of 233%.
START = sa.BurstySite((1, 2), (5, 5), **FOUR_SERVERS), 0.5

FEW_UPDATES = {"minibatches": 1, "learning_rate": 0.01, "gamma": 0.9}
SHORT_EPISODES = FEW_UPDATES | {
    "n_steps": 12,
    "episode_length": 24,
    "reward_scale": 0.3,
    "gamma": 0.98,
}
# Our own agents start out choosing NC, which fails their lesson. A stock network starts at random,
# and may pass one lesson by luck. So it gets two, which no one policy passes.
CASES = {
    "q-learning": (3000, {}, [RELEASE]),
    "planner": (1000, {}, [RELEASE]),
    "actor-critic": (1000, {"rounds": 15, "updates": 1}, [RELEASE]),
    "ppo": (1000, FEW_UPDATES, [RELEASE]),
    "ppo-averages": (1000, SHORT_EPISODES, [START]),
    "ppo-recurrent": (1000, SHORT_EPISODES, [START]),
    "stock-ppo": (400, {}, [RELEASE, KEEP]),
    "stock-dqn": (400, {}, [RELEASE, KEEP]),
    "shaped-ppo": (800, {}, [RELEASE, KEEP]),
    "shaped-dqn": (800, {}, [RELEASE, KEEP]),
}


@pytest.fixture(autouse=True)
def _faster_defaults(monkeypatch):
    """With Stable-Baselines3's own defaults, the stock agents would need minutes."""
    for algorithm, changes in {
        PPO: {"n_steps": 64, "n_epochs": 4, "learning_rate": 5e-3},
        DQN: {"target_update_interval": 20, "buffer_size": 1000, "learning_rate": 1e-2},
    }.items():
        faster = partialmethod(algorithm.__init__, gamma=0.8, **changes)
        monkeypatch.setattr(algorithm, "__init__", faster)


@pytest.mark.parametrize("name", [name for name in AGENTS if not AGENTS[name].is_contextual])
def test_an_agent_learns_when_a_server_is_worth_its_cost(name):
    steps, settings, lessons = CASES[name]

    def passes(seed):
        return all(
            train(name, system, steps=steps, seed=seed, settings=settings).curve[-1][1] < bound
            for system, bound in lessons
        )

    # Some PPO runs this short end in a local optimum. Without learning, no seed passes.
    assert any(map(passes, range(4)))
