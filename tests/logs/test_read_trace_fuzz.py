"""Seeded fuzzing: a log is read rightly or refused with a ValueError, in bounded memory."""

import gzip
import tracemalloc
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from serveralloc.logs import read_trace
from serveralloc.logs.open import decoding

fuzz = settings(derandomize=True, database=None, deadline=None, max_examples=150)

LOGS = [
    b'Log\ntime,user,size\n2024-01-31 10:00:00.5+01:00,"a,b",1\n2024-02-01T10:00Z,c,2.5\n',
    b"sep=;\r\nDate;Time;size\r\n31.01.2024;1:00:00 PM;1,5\r\n01.02.2024;2:00:00 AM;1.000,5\r\n",
    b"t_ns\tsize\n1700000000000000001\t1\n1700000000000000002\t2\n",
    b'{"a":{"ts":1700000000.5},"size":1}\n{"a":{"ts":1700000001},"size":"2"}\n',
    b"0\n0.5\n1.7\n",
]
FRAGMENTS = [
    *(bytes([byte]) for byte in b'\0\n\r\t",;.:-+e9{}[]\\\xff\x1f'),
    *(b"null", b"1e999", b"9" * 60, b"\\ud800", b"\xef\xbb\xbf", b"time", b""),
]
edits = st.lists(
    st.tuples(st.integers(0, 99), st.integers(0, 4), st.sampled_from(FRAGMENTS)), max_size=4
)
options = st.fixed_dictionaries(
    {},
    optional={
        "time_column": st.sampled_from(["1", "time", 2]),
        "service_column": st.sampled_from(["size", "2"]),
        "unit": st.sampled_from(["s", "ns"]),
        "date_order": st.sampled_from(["dmy", "mdy"]),
        "decimal": st.sampled_from([".", ","]),
    },
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "log"


def damaged(data, edits):
    for position, removed, inserted in edits:
        position %= len(data) + 1
        data = data[:position] + inserted + data[position + removed :]
    return data


@pytest.mark.slow
@settings(fuzz, max_examples=400)
@given(st.sampled_from(LOGS) | st.binary(), edits, st.none() | edits, options)
def test_damage_raises_only_the_readers_own_errors(path, log, edits, gzip_edits, options):
    data = damaged(log, edits)
    path.write_bytes(
        data if gzip_edits is None else damaged(gzip.compress(data, mtime=0), gzip_edits)
    )
    try:
        trace = read_trace(path, **options)
    except ValueError as error:
        # A library's ValueError would have no remedy after a semicolon.
        assert str(error).startswith(f"{path}: ")
        assert "; " in str(error)
    else:
        assert len(trace) <= len(data.splitlines())


@pytest.mark.slow
@fuzz
@given(st.integers(0, 4), edits, st.booleans())
def test_a_damaged_row_is_never_dropped(path, row, edits, as_json):
    rows = [(b'{"t":%d,"n":"x"}' if as_json else b"%d,x") % time for time in range(5)]
    rows[row] = damaged(rows[row], [edit for edit in edits if edit[2] not in (b"\n", b"\r")])
    path.write_bytes(b"\n".join(rows if as_json else [b"t,n", *rows]))
    try:
        trace = read_trace(path)
    except ValueError:
        return
    assert len(trace) == sum(bool(line.strip(b' \t\x1f,"')) for line in rows)


@pytest.mark.slow
@fuzz
@given(
    st.lists(st.datetimes(datetime(1990, 1, 2), datetime(2099, 1, 1)), min_size=1, max_size=6),
    st.integers(-14 * 60, 14 * 60),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d/%m/%Y %I:%M:%S.%f %p %z", "%d.%m.%Y %X,%f%z"]),
)
def test_dates_agree_with_the_standard_library(path, moments, offset, form):
    moments = sorted(moment.replace(tzinfo=UTC) for moment in moments)
    zones = [timezone(timedelta(minutes=offset // (i + 1))) for i in range(len(moments))]
    lines = [m.astimezone(zone).strftime(form) for m, zone in zip(moments, zones, strict=True)]
    path.write_text("\n".join(["time", *reversed(lines)]))
    expected = [(moment - moments[0]).total_seconds() for moment in moments]
    # Each side rounds once or twice.
    assert read_trace(path, date_order="dmy").times.tolist() == pytest.approx(expected, rel=1e-15)


@pytest.mark.slow
@settings(fuzz, max_examples=40)
@given(st.sampled_from(LOGS), st.sampled_from(FRAGMENTS[:-1]), st.sampled_from([b"", b"\n"]))
def test_oversized_input_is_refused_in_bounded_memory(path, log, fragment, line_end):
    filler = gzip.compress((fragment * 100 + line_end) * (10_000 // len(fragment)), 1)
    path.write_bytes(gzip.compress(log) + filler * 200)  # about 200 MB
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "MAX_BYTES", 2**23)
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=r"the limit|NUL"):
                read_trace(path)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 50e6  # a dozen blocks
