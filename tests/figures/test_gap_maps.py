import gymnasium as gym
import pytest

import serveralloc as sa


def test_each_cell_has_its_exact_gap_and_the_outline_is_the_environments_range():
    env = gym.make("ServerAllocContextual-v0", ranges={"arrival_rate": (1, 2)})
    pool = sa.baselines.FixedPool(4)
    axes = sa.figures.gap_map(pool, env, arrival_rates=[2, 1], setup_times=[1, 4]).axes[0]
    for text in axes.texts:
        rate, time = text.get_position()
        gap = sa.evaluate(pool, sa.SingleSite(rate, 1, time, 1, 8)).gap
        decimals = len(text.get_text().partition(".")[2])
        assert float(text.get_text()) == round(100 * gap, decimals)
    assert len(axes.texts) == 4
    assert axes.patches[0].get_bbox().extents.tolist() == [1, 0.5, 2, 8]
    with pytest.raises(ValueError, match="two different values"):
        sa.figures.gap_map(pool, arrival_rates=[1, 1])


def test_a_saturated_cell_has_a_dagger():
    def two_servers(observation):
        return sa.Action.IA if observation[1] + observation[2] < 2 else sa.Action.NC

    figure = sa.figures.gap_map(two_servers, arrival_rates=[0.5, 3], setup_times=[1, 4])
    marked = [text.get_position()[0] for text in figure.axes[0].texts if "†" in text.get_text()]
    assert marked == pytest.approx([3, 3])
