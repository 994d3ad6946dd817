"""Seeded fuzzing of every sample: damage gets the reader's own error, and no line vanishes."""

import os
import random
from pathlib import Path

import pytest

SAMPLES = sorted(set(Path(__file__).with_name("samples").iterdir()))
SAMPLES = [path for path in SAMPLES if path.name != "expected.json"]
# A longer run: FUZZ_ROUNDS=1000 pytest tests/logs/test_samples_fuzz.py
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "6"))
FRAGMENTS = [
    *(bytes([byte]) for byte in b'\0\n\r\t ",;.:-=#09{}[]\\\xff\x1b'),
    *(
        b"null",
        b"-1",
        b"1e999",
        b"9" * 30,
        b"\\ud800",
        b"NaN",
        b"[]",
        b"{}",
        b"#Fields: time\n",
        b"",
    ),
]
OPTIONS = [
    *({}, {}, {}, {"service_column": "duration"}, {"rows": "rates"}, {"rows": "counter"}),
    *({"where": "2!=x"}, {"start": 2, "scale": 0.5}, {"scale": 2.5}, {"duration_column": 3}),
    *({"time_column": 2}, {"value_column": 3}, {"pattern": r"(?P<time>\d+:\d+:\d+)"}),
]


def damaged(data, rng, fragments):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(data), rng.choice([200, len(data)])) + 1)
        data = data[:at] + rng.choice(fragments) + data[at + rng.choice([0, 1, 1, 4, 30]) :]
    return data


@pytest.mark.slow
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_damage_raises_only_the_readers_own_errors(read, monkeypatch, path):
    monkeypatch.setattr("serveralloc.logs.build.window.MAX_REQUESTS", 200_000)
    rng = random.Random(path.name)
    for _ in range(ROUNDS):
        try:
            trace = read(damaged(path.read_bytes(), rng, FRAGMENTS), **rng.choice(OPTIONS))
        except ValueError as error:
            # A library's ValueError would have no remedy after a semicolon.
            assert "; " in str(error)
        else:
            assert 0 < len(trace) <= 200_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [x for x in SAMPLES if x.suffix == ".log" or x.stem in ("caddy_end_time", "traefik")],
    ids=lambda path: path.name,
)
def test_every_line_of_a_damaged_log_is_a_request_or_is_counted(read, path):
    rng, answers = random.Random(path.name), 0
    for _ in range(ROUNDS):
        data = damaged(path.read_bytes(), rng, FRAGMENTS[1:])
        try:
            trace = read(data)
        except ValueError:
            continue
        answers += 1
        assert len(trace) + trace.facts.skipped == sum(bool(x.strip()) for x in data.splitlines())
    assert answers
