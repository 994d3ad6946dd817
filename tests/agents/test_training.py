"""What `train` promises about its settings, its budget and its learning curve."""

import pytest

import serveralloc as sa
from serveralloc.agents import AGENTS, train

DUAL = sa.SingleSite()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gama": 0.9}, "no setting 'gama'"),
        ({"exploration": 1.5}, "exploration must be at most 1"),
        ({"exploration": -0.1}, "exploration"),
        ({"num_envs": 2.5}, "num_envs"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        train("q-learning", DUAL, steps=10, settings=settings)


def test_the_default_settings_depend_on_the_kind_of_system():
    systems = DUAL, sa.TwoSite(), sa.BurstySite()
    found = [AGENTS["ppo"].checked_run(system, 0, None, None)[2] for system in systems]
    assert [settings["gae_lambda"] for settings in found] == [0.75, 0.3, 0.99]


def test_the_curve_has_four_points_for_each_tenfold_increase_in_steps():
    reported = []
    run = train("q-learning", DUAL, steps=9000, on_progress=lambda *x: reported.append(x))
    # Each point is taken at the first step that passes its mark.
    marks = [1000, 1778, 3162, 5623, 9000]
    assert [steps for steps, _ in run.curve] == pytest.approx(marks, rel=0.05)
    assert (reported[0][1], reported[-1], max(x[0] for x in reported)) == (
        None,
        run.curve[-1],
        9000,
    )
