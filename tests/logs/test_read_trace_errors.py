"""Ambiguous, damaged and oversized logs are refused with the cause and the mend."""

import gzip
import tracemalloc

import pytest
from helpers import ROOT

from serveralloc.logs import read_trace
from serveralloc.logs.build.window import MAX_REQUESTS
from serveralloc.logs.open import decoding
from serveralloc.logs.open.archives import MAX_WORKBOOK_BYTES
from serveralloc.logs.read import dispatch
from serveralloc.logs.read.json_documents import MAX_OBJECT_BYTES


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def refusal(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError) as caught:
        read_trace(path, **options)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value)


@pytest.mark.parametrize(
    ("content", "option", "value", "duration"),
    [
        ("created,started\n0,1\n2,5\n", "time_column", "started", 4),
        ("time,logged\n1,2024-01-01 10:00\n3,2024-01-01 10:01\n", "time_column", "logged", 60),
        ("a,b\n0,1\n2,5\n", "time_column", "a", 2),
        ("0,1,7\n2,5,7\n", "time_column", "2", 4),
        ("time,time\n0,1\n2,5\n", "time_column", "2", 4),
        ("when,time_to_first_byte\n0,1\n2,5\n", "time_column", "when", 2),
        ("timestamp,offset\nnoon,1\nnight,5\n", "time_column", "offset", 4),
        ("interarrival\n1\n3\n", "time_column", "1", 2),
        ("0,5\n1,75\n", "time_column", "1", 1),
        ("0,5\n1,75\n", "decimal", ",", 1.25),
        ("2024-01-01 10:00:00,5\n2024-01-01 10:00:01,75\n", "decimal", ",", 1.25),
        ("t;n\n1.250;1\n2.500;1\n", "decimal", ".", 1.25),
        ("t;n\n1.250;1\n2.500;1\n", "decimal", ",", 1250),
        ("t\tn\n1,250\t1\n2,500\t1\n", "decimal", ",", 1.25),
        ("01/02/2024\n01/03/2024\n", "date_order", "dmy", 29 * 86_400),
        ("01/02/2024\n01/03/2024\n", "date_order", "mdy", 86_400),
        ("15/01/24\n16/01/24\n", "date_order", "dmy", 86_400),
        ("0\n86400000\n", "unit", "ms", 86_400),
        ("1700000000\n1700000000000\n", "unit", "ms", 1_698_300_000),
        ("time_s\n1700000000000\n1700000001000\n", "unit", "ms", 1),
        ("45000.25\n45000.5\n", "unit", "s", 0.25),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(path, content, option, value, duration):
    message = refusal(path, content)
    assert f"{option}=" in message
    assert "--" + option.replace("_", "-") in message
    assert read_trace(path, **{option: value}).duration == duration


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "is empty"),
        ("time,size\n", "no requests"),
        ("time\n1\n\nNaN\n", "line 4: 'NaN'"),
        ("time\n1\n0x10\n", "line 3: '0x10'"),
        ("time\n1\n1e999\n", "line 3: '1e999'"),
        ("1.5x\n2\n3\n", "line 1: '1.5x'"),
        ("time\nInvalid Date\n2024-01-01\n", "line 2: 'Invalid Date'"),
        ("t,n\ntime,x\n1,x\n", "line 2: 'time'"),
        ("#DIV/0!\n2\n3\n", "line 1: '#DIV/0!'"),
        ("about 0\n2\n3\n", "line 1: 'about 0'"),
        ("N/A\n2\n3\n", "line 1: 'N/A'"),
        ("GET,\nGET,2\nPUT,3\n", "line 1: an empty cell"),
        ("1\n2\ntime\n3\n", "line 1: '1' looks like a request"),
        ("time,n\n1,1\n,2\n", "line 3: an empty cell"),
        ("time,n\n1,1\n2\n", "line 3: '2' has 1 of 2 cells"),
        ("time,n\n1,5,1\n2,5,1\n", "line 2: '1,5,1' has 3 of 2 cells"),
        ('time,n\n1,"a\n2,b\n3,c\n', "line 2: '1,\"a' has a quote"),
        ('time,n\n1,"a\n2,"b"\n3,c\n', "line 2: '1,\"a' has a quote"),
        ('time\tn\n1\t"a\n2\tb"\n3\tc\n', "line 2: '1\\t\"a' has a quote"),
        ("id,time\n1,1\n2,2\nTotal,3\n", "line 4: 'Total' marks a summary"),
        ("t;n\n0,5;1\n1.5;1\n", "line 3: '1.5' is not a number with the decimal mark ','"),
        ("time\n1.70001E+12\n1.70002E+12\n", "line 2: '1.70001E+12' has been rounded"),
        ("2023-02-28\n2023-02-29\n", "line 2: '2023-02-29' is not a possible date"),
        ("2024-01-01\n0001-01-01\n", "line 2: '0001-01-01' is not a possible date"),
        ("2024-01-01 10:00\n2024-01-01 13:00 PM\n", "line 2: '2024-01-01 13:00 PM'"),
        ("13/01/2024\n01/13/2024\n", "the order dmy, as line 1 requires"),
        ("2024-01-01 10:00Z\n2024-01-01 10:01\n", "cannot be put in one time zone"),
        ("2024-03-31 01:00 CET\n2024-03-31 03:00 CEST\n", "cannot be put in one time zone"),
        ("23:59:59\n00:00:01\n", "may be a new day"),
        ("time\n17:04.0\n17:05.5\n", "line 2: '17:04.0'"),
        ('{"t":1}\nnull\n{"t":2}\n', "line 2: 'null' is not one JSON object"),
        ('{"t":1}\n{"t":2}{"t":3}\n', "line 2"),
        ('{"t":1}\n\n{"n":2}\n', "line 3: '{\"n\":2}' has no values for 't'"),
        ('{"t":1}\n{"t":2,"t":3}\n', "line 2"),
        ('{"t":1}\n{"t":null}\n', "line 2: 'null'"),
        pytest.param('{"t":1}\n{"t":' + "[" * 100_000 + "}\n", "line 2", id="deep json"),
        ('[{"t":1},\n{"t":2}', "line 2: '' is not sound JSON"),
        (b"time\n1\n\0\0\0\0\n2\n", "line 3 has a NUL byte"),
        (b"PK\x03\x04\x14\0", "zip data is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1", "Excel workbook; save it as xlsx"),
        (gzip.compress(b"1\n2\n3\n", mtime=0)[:-5], "gzip data is damaged"),
        ("1\n2\n".encode("utf-16")[:-1], "utf-16 text is damaged"),
    ],
)
def test_damage_is_cited(path, content, expected):
    assert expected in refusal(path, content)


@pytest.mark.parametrize("record", ["null", '{"t":2} null {"t":3}', '{"t":[2]}', '{"t":1e400}'])
def test_damaged_json_past_the_opening_records_is_cited(path, record):
    assert "line 201" in refusal(path, '{"t":1}\n' * 200 + record + '\n{"t":2}\n')


@pytest.mark.parametrize(
    ("size", "column", "expected"),
    [
        ("-1", "n", "line 3: '-1' is a negative size"),
        ("inf", "n", "line 3: 'inf'"),
        ("", "n", "line 3: an empty cell"),
        ("0", "n", "every value in the column 'n' is zero"),
        ("1", "work", "service_column= (--service-column) as one of 't', 'n'"),
        ("1", "0", "a position from 1 to 2"),
        ("1", "t", "cannot hold both"),
    ],
)
def test_unusable_sizes_are_refused(path, size, column, expected):
    content = f"t,n\n1,0\n2,{size}\n"
    assert expected in refusal(path, content, time_column="t", service_column=column)


@pytest.mark.parametrize("option", ["unit", "date_order", "decimal", "rows", "duration_unit"])
def test_an_unknown_choice_is_refused(path, option):
    with pytest.raises(ValueError, match=f"{option}= .* must be one of"):
        read_trace(path, **{option: "x"})


def test_a_missing_file_is_an_os_error(path):
    with pytest.raises(FileNotFoundError):
        read_trace(path)


@pytest.mark.parametrize(
    ("limit", "fits", "past"),
    [
        ("MAX_LINES", "1\n" * 10, "1\n" * 10 + "1"),
        ("MAX_BYTES", "1\n" * 5, "1\n" * 5 + "1"),
        ("MAX_LINE_BYTES", "1\n1.00000000\n", "1\n1.000000000\n"),
    ],
)
def test_each_limit_is_exact(path, monkeypatch, limit, fits, past):
    monkeypatch.setattr(decoding, limit, 10)
    assert "the limit" in refusal(path, past)
    path.write_text(fits, newline="")
    assert len(read_trace(path)) == fits.count("\n")


def test_the_limits_are_those_that_the_manual_states():
    page = (ROOT / "docs" / "reference" / "log-formats.md").read_text("utf-8")
    for row in (
        f"`scale` | {MAX_REQUESTS:,}, or",
        f"blank ones | {decoding.MAX_LINES:,} |",
        f"decompression | {decoding.MAX_BYTES / 2**30:g} GiB |",
        f"array | {decoding.MAX_LINE_BYTES / 2**20:g} MiB |",
        f"records | {MAX_OBJECT_BYTES / 2**20:g} MiB |",
        f"archive | {MAX_WORKBOOK_BYTES / 2**20:g} MiB |",
        f"Files | {decoding.MAX_FILES:,} |",
    ):
        assert row in page


def test_too_many_columns_are_refused(path):
    assert "10,000 columns" in refusal(path, "1," * 20_000)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [(b"1\n", "lines"), (b"\n", "lines"), (b"1", "longer than"), (b"\0", "NUL")],
)
def test_a_gzip_bomb_is_refused_before_any_row_is_parsed(path, monkeypatch, pattern, expected):
    monkeypatch.setattr(dispatch, "sniff_layout", lambda *_: pytest.fail("the bomb was parsed"))
    bomb = gzip.compress(pattern * 2**22) * 2000  # 8 GiB or more
    path.write_bytes(bomb)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=expected):
            read_trace(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6  # a dozen blocks
