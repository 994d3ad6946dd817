"""The Trace class."""

import pickle

import numpy as np
import pytest

from serveralloc.logs import Trace


def test_times_are_sorted_stably_and_start_at_zero():
    trace = Trace([7, 5, 7, 5], sizes=(1, 2, 3, 4))
    assert trace.times.tolist() == [0, 0, 2, 2]
    assert trace.sizes.tolist() == [2, 4, 1, 3]


def test_the_summary_follows_from_the_gaps():
    trace = Trace([10, 11, 14])  # gaps of 1 and 3: mean 2, standard deviation 1
    assert (len(trace), trace.duration, trace.rate, trace.burstiness) == (3, 4, 0.5, 0.5)


@pytest.mark.parametrize("quantity", ["rate", "burstiness"])
@pytest.mark.parametrize("times", [[1], [2, 2]])
def test_a_trace_of_one_instant_has_no_rate_or_burstiness(times, quantity):
    with pytest.raises(ValueError, match=f"{quantity} .* is undefined"):
        getattr(Trace(times), quantity)


def test_the_arrays_are_read_only_copies_even_after_pickling():
    given = np.array([1.0, 2.0])
    trace = Trace(given, given)
    given[:] = 9
    for copy in (trace, pickle.loads(pickle.dumps(trace))):
        assert (copy.times.tolist(), copy.sizes.tolist()) == ([0, 1], [1, 2])
        assert not copy.times.flags.writeable
        assert not copy.sizes.flags.writeable


@pytest.mark.parametrize(
    ("times", "sizes", "message"),
    [
        ([], None, "empty"),
        ([0, np.nan], None, r"times\[1\] is nan"),
        ([-1e308, 1e308], None, "span"),
        ([[0, 1]], None, "one-dimensional"),
        (["soon"], None, "real numbers"),
        (np.array(["2024-01-01"], "datetime64[ms]"), None, "real numbers"),
        ([0, 1], [1], "each of the 2 times"),
        ([0, 1], [1, -1], "negative"),
        ([0, 1], [1, np.inf], "finite"),
        ([0, 1], [0, 0], "all zero"),
    ],
)
def test_invalid_values_are_refused(times, sizes, message):
    with pytest.raises(ValueError, match=message):
        Trace(times, sizes)
