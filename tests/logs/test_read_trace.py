"""Logs in every accepted form give the right values."""

import gzip
import os
import subprocess
import sys
import threading

import pytest

from serveralloc.logs import read_trace
from serveralloc.logs.open import decoding

TABLE = "time,user,size\n10,José,4\n10.5,b,1.25\n11.75,c,2\n"
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")
RECORDS = '{"time":10,"user":"José","size":4}\n{"time":10.5,"size":1.25}\n{"size":2,"time":11.75}\n'
SAME_LOG = {
    "csv": TABLE,
    "tsv": TABLE.replace(",", "\t"),
    "pipes": TABLE.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "no last line end": TABLE.rstrip(),
    "upper case": TABLE.upper(),
    "spaces": TABLE.replace(",", " , "),
    "trailing delimiters": TABLE.replace("\n", ",\n"),
    "trailing delimiters in rows only": TABLE.replace("\n", ",,\n").replace("size,,", "size"),
    "blank rows": "\n \n" + TABLE.replace("\n", "\n\n,,\n"),
    "title": "Request times, all of 2024\nExported,2024-01-01\n\n" + TABLE,
    "padded title": "Request times;;\n;;\n" + SEMICOLONS,
    "quoted": '"time","user","size"\n"10","a,""b""","4"\n"10.5","","1.25"\n"11.75", "c", "2"\n',
    "line breaks in a cell": TABLE.replace("José", '"one\n\ntwo, three"'),
    "unsorted": "time,size\n11.75,2\n10,4\n10.5,1.25\n",
    "utf-8 bom": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 without bom": TABLE.encode("utf-16-be"),
    "utf-32": TABLE.encode("utf-32"),
    "cp1252": TABLE.encode("cp1252"),
    "gzip": gzip.compress(TABLE.encode()),
    "gzip of utf-16": gzip.compress(SEMICOLONS.encode("utf-16")),
    "gzip members": gzip.compress(TABLE[:20].encode()) + gzip.compress(TABLE[20:].encode()),
    "jsonl": RECORDS,
    "jsonl with comment and blanks": "# export\n" + RECORDS.replace("\n", "\r\n\r\n"),
    "jsonl with mixed types and case": RECORDS.replace('"time":10.5', '"TIME":"10.5"'),
    "jsonl in cp1252": RECORDS.encode("cp1252"),
}


@pytest.mark.parametrize("form", SAME_LOG)
def test_every_way_of_saving_a_log_gives_the_same_trace(read, form):
    trace = read(SAME_LOG[form], service_column="Size")
    assert trace.times.tolist() == [0, 0.5, 1.75]
    assert trace.sizes.tolist() == [4, 1.25, 2]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("chunk", [61, 64])
def test_rows_survive_any_cut_between_blocks(read, monkeypatch, line_end, encoding, chunk):
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", chunk)
    notes = ["é", '"a\nb"', '"\n\n\n"', "x", "y"]
    rows = "".join(f"{i},{i + 1},{notes[i % 5]}\n" for i in range(60))
    content = ("t,size,note\n" + rows).replace("\n", line_end)
    trace = read(content.encode(encoding), service_column="size")
    assert trace.times.tolist() == list(range(60))
    assert trace.sizes.tolist() == list(range(1, 61))
    last_line = content.count("\n") + 1
    with pytest.raises(ValueError, match=f"line {last_line}: 'oops'"):
        read((content + "oops,1,x").encode(encoding))


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("2024-02-28 23:59:59", "2024-03-01T00:00:00.5", 86_401.5),
        ("2024-01-01", "2024-01-02 00:01", 86_460),
        ("2024-01-01 00:00:00.0000001", "2024-01-01 00:00:00.000000103999", 3e-9),
        ("2024-01-01T12:00:00+02:00", "2024-01-01t10:00:01z", 1),
        ("2024-01-01 12:00:00 UTC", "2024-01-01 06:30:02-0530", 2),
        ("2024-01-01 12:00:00 +0000 UTC", "2024-01-01 14:00:03 GMT+2", 3),
        ("2024-01-01 12:00:00 CET", "2024-01-01 12:00:04 CET", 4),
        ("2024-01-01 12:00:00,25", "2024-01-01 12:00:01,5", 1.25),
        ("2016-12-31 23:59:59", "2016-12-31 23:59:60", 1),
        ("20240101T120000Z", "20240101T120001.5Z", 1.5),
        ("2024/1/9 9:00", "2024/1/10 9:00", 86_400),
        ("31.01.2024 10:00", "01.02.2024 10:00", 86_400),
        ("1/31/24 11:59 PM", "2/1/24 12:01 AM", 120),
        ("1/2/2024 11:59:00\u202fam", "1/2/2024 12:00:00\u202fp.m.", 60),
        ("10/Oct/2000:13:55:36 -0700", "[10/Oct/2000:20:55:37 +0000]", 1),
        ("Tue, 31 Dec 2024 23:59:59 GMT", "Wed, 1 Jan 2025 00:00:00 GMT", 1),
        ("March 31, 2024 1:00 PM", "April 1, 2024 1:00 PM", 86_400),
        ("Mon Jan  1 10:00:00 UTC 2024", "Mon Jan  1 10:00:07 UTC 2024", 7),
        ("1700000000", "1700000002.5", 2.5),
        ("1700000000.000000001", "1700000000.000000004", 3e-9),
        ("1700000000000", "1700000000250", 0.25),
        ("1700000000000000", "1700000000000250", 0.00025),
        ("1700000000000000001", "1700000000000000004", 3e-9),
        ("1.700000000000000001e18", "1.700000000000000004e+18", 3e-9),
        ("1700000000", "1700000000.25" + "0" * 50 + "1", 0.25),
        ("-1", "1e2", 101),
        ("999.5", "1,000.5", 1),
        ("999,5", "1.000,5", 1),
    ],
)
def test_every_way_of_writing_a_time_gives_the_right_gap(read, first, second, gap):
    for content in (
        f"time\n{first}\n{second}\n",
        f'id,time\n1,"{first}"\n2,"{second}"\n',
        f'{{"time":"{second}"}}\n{{"time":"{first}"}}\n',
    ):
        # The tolerance is a few roundings of the gap itself, far below one of the epoch.
        assert read(content).times.tolist() == pytest.approx([0, gap], rel=1e-15, abs=0)


def test_ascending_times_without_a_date_are_offsets(read):
    assert read("00:00:01.5\n25:00:00\n").duration == 89_998.5


def test_a_date_is_joined_to_its_time_of_day_and_not_to_a_duration(read):
    content = "date,time,duration\n2024-01-01,9:00,0:00:01\n2024-01-01,9:02,0:00:09\n"
    assert read(content).duration == 120


@pytest.mark.parametrize("stem", ["170000000000000000", "1700000000.00000000"])
def test_json_numbers_keep_their_nanoseconds(read, stem):
    trace = read(f'{{"ts":{stem}1}}\n{{"ts":{stem}4}}\n')
    assert trace.times.tolist() == pytest.approx([0, 3e-9], rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("t", 1500),
        ("when", 1500),
        ("time_ms", 1.5),
        ("t (ms)", 1.5),
        ("arrivalTimeMs", 1.5),
        ("TIMESTAMPMS", 1.5),
        ("Time [µs]", 0.0015),
        ("offset_nanos", 1.5e-6),
        ("time (min)", 90_000),
    ],
)
def test_the_header_gives_the_unit_and_the_option_overrides_it(read, name, gap):
    assert read(f"{name}\n0\n1500\n").duration == gap
    assert read(f"{name}\n0\n1500\n", unit="ms").duration == 1.5


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("3\n5\n", {}),
        ("Arrivals on Monday\n\n3\n5\n", {}),
        ("time\n3,5\n5,5\n", {}),
        ("GET,3\nPUT,5\n", {}),
        ("7,2024-01-01 10:00:03\n9,2024-01-01 10:00:05\n", {}),
        ("1,3\n9,5\n", {"time_column": 2}),
        ("1;3\n9;5\n", {"time_column": "2"}),
        ("a,b\n1,3\n9,5\n", {"time_column": "B"}),
        ("response_time,timestamp,end_time\n1,3,4\n9,5,14\n", {}),
        ("start_time,arrival_time\n4,3\n9,5\n", {}),
        (",value\n2024-01-01 10:00:03,1\n2024-01-01 10:00:05,1\n", {}),
        ("Date;Time\n31.12.2023;23:59:59\n01.01.2024;00:00:01\n", {}),
        ('{"req":{"time":3},"tags":[1]}\n{"req":{"time":5}}\n', {}),
        ('{"a":{"b":3}}\n{"a":{"b":"5"}}\n', {"time_column": "a.b"}),
    ],
)
def test_the_arrival_column_is_found(read, content, options):
    trace = read(content, **options)
    assert trace.times.tolist() == [0, 2]
    assert trace.sizes is None


def test_equal_times_keep_the_order_of_their_rows(read):
    trace = read("t,n\n2,1\n1,2\n2,3\n1,4\n", service_column=2)
    assert trace.times.tolist() == [0, 0, 1, 1]
    assert trace.sizes.tolist() == [2, 4, 1, 3]


def test_a_late_row_settles_the_order_and_the_mark_for_all_before_it(read, monkeypatch):
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", 64)
    content = "date;size\n" + "01/02/2024;1,250\n" * 30 + "13/02/2024;0,5\n"
    trace = read(content, service_column="size")
    assert trace.duration == 12 * 86_400
    assert trace.sizes.tolist() == [1.25] * 30 + [0.5]


def test_a_field_longer_than_the_csv_module_allows_is_read(read):
    assert len(read(f'time,prompt\n1,"{"x" * 200_000}"\n\n2,y\n')) == 2


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[SAME_LOG["gzip"]], daemon=True).start()
    assert read_trace(pipe).times.tolist() == [0, 0.5, 1.75]


def test_importing_the_reader_does_not_load_pyarrow():
    code = "import sys, serveralloc.logs; sys.exit('pyarrow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
