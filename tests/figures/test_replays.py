"""The plots of logs stay readable over weeks, with long names, and when one policy is far off."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.figures.tunings import frontier


def test_a_far_policy_and_a_long_name_leave_the_rest_of_a_replay_readable():
    trace = sa.Trace(np.random.default_rng(0).uniform(0, 21 * 86_400, 2000))
    system = sa.SingleSite(trace.rate, max_servers=None)
    one, two, many = (sa.replay(b.FixedPool(x), trace, system) for x in (1, 2, 5000))
    results = {"_$one^{": one, "two": two, "x" * 400: replace(many, p99=1e6)}
    figure = sa.figures.replay_figure(results, "y" * 400)
    FigureCanvasAgg(figure).draw()

    first, second, third, trade = figure.axes
    assert third.get_xlabel().startswith("days")
    assert first.get_ylim() == second.get_ylim() < (0, 4) < (0, 5000) < third.get_ylim()
    assert trade.get_xlim()[1] < 3 * 21
    assert trade.get_ylim()[1] < 10
    (legend,) = figure.subfigs[1].legends
    labels = [text.get_text().strip() for text in legend.get_texts()]
    assert labels[0] == "_$one^{"
    assert labels[2].endswith("off the scale: 105,000 days, 1,000,000 s")
    for artist in (legend, *figure.texts):
        box = artist.get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_the_frontier_holds_the_points_that_nothing_beats_on_both_axes():
    points = np.array([[3, 1], [1, 5], [2, 5], [1, 6], [2, 3], [4, 1], [2, 3]])
    assert frontier(points).tolist() == [[1, 5], [2, 3], [3, 1]]


def marks_in(axes):
    """The (server time, p99) of each labelled point, in the axes' units."""
    return {line.get_label().strip(): line.get_xydata()[0].tolist() for line in axes.lines}


def test_a_replay_is_marked_at_its_server_time_and_p99():
    result = sa.replay(b.FixedPool(2), sa.Trace(range(30)), sa.SingleSite(1))
    axes = sa.figures.replay_figure({"two": result}).axes[-1]
    assert axes.get_xlabel() == "server time (seconds)"
    assert marks_in(axes)["two"] == [result.server_time, result.p99]


def test_the_frontier_figure_has_the_earlier_part_on_the_left_and_the_later_on_the_right():
    earlier, later, floor = (Stub(server_time=x, p99=x / 10) for x in (20, 30, 10))
    row = Stub(name="mine", kind="tuned", recommended=False, earlier=earlier, later=later)
    parts = [Stub(floor=floor)] * 2
    tuning = Stub(rows=[row], candidates={"x": [[25, 4]]}, parts=parts, p99=None, setback=None)
    left, right = map(marks_in, sa.figures.frontier_figure(tuning).axes)
    assert (left["mine"], left["candidates"], right["mine"]) == ([20, 2], [25, 4], [30, 3])
