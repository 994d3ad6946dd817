import gzip
import json
import os
import tracemalloc
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import ROOT, close
from hypothesis import given, settings
from hypothesis import strategies as st

import serveralloc as sa
from serveralloc.leaderboard import Entry

# Written by the release that introduced each version. Never regenerate them.
SAMPLES = ROOT / "tests" / "samples"
READERS = [
    (sa.PolicyTable.load, SAMPLES / "policy-v1.json"),
    (Entry.load, SAMPLES / "entry-v1.json"),
    (Entry.load, SAMPLES / "entry-v2-probabilities.json"),
]


def test_a_version_1_policy_table_opens_whole():
    table = sa.PolicyTable.load(SAMPLES / "policy-v1.json")
    assert table.system == sa.TwoSite(
        (0.3, 0.2), max_servers=(2, 1), transfer_time=1, max_requests=4
    )
    assert table([0, 2, 0, 0, 0, 0]) == sa.TwoSiteAction.RL_IA2_D1
    with pytest.warns(sa.CapWarning):
        assert sa.evaluate(table, table.system).gap == pytest.approx(0, abs=1e-9)


def test_a_version_1_entry_opens_whole():
    entry = Entry.load(SAMPLES / "entry-v1.json")
    assert (entry.name, entry.scenario, entry.seed, entry.steps) == ("thresholds", "dual", 3, 1000)
    assert (entry.seconds, entry.settings, entry.uses_model) == (0.5, {"low": 2, "high": 3}, True)
    assert entry.curve == ((500, 0.25), (1000, 0.0017))
    assert "numpy" in entry.versions
    # The reference's R and C for OneAlwaysOn(2, 3).
    assert sa.evaluate(entry.policy, sa.SingleSite()).objective == close(
        0.6 * 1.61560114 + 1.15052044, 1e-7
    )


def test_version_2_entries_open_whole_and_keep_their_gaps():
    for sample in SAMPLES.glob("entry-v2*"):
        Entry.load(sample).save(f"entries/{sample.name}")
    board = sa.leaderboard.build("dual", folder="entries", official=False)
    soft, timer = (next(x for x in board.rows if x.name == name) for name in ("soft", "timer"))
    assert (soft.entries[0].seed, soft.steps, soft.estimated) == (1, 1000, False)
    assert soft.entries[0].policy.probabilities[0].tolist() == pytest.approx([0.05, 0.95, 0, 0])
    # As the release that wrote them scored them.
    assert (soft.gap, timer.gap) == close((0.1207335702, 0.0257659748), 1e-7)
    assert (timer.entries[0].seed, timer.estimated) == (3, True)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("actions", x) for x in ([], "a" * 200_000, ["a" * 99], ["z" * 200_000], [7], None)),
        ("actions", ["a" * 3_000_000]),
        *(("seed", x) for x in (-1, None, 0.5)),
        *(("digest", x) for x in ("", None)),
        ("format", "other"),
    ],
    ids=lambda x: repr(x)[:12],
)
def test_a_damaged_or_short_run_is_a_value_error(field, value):
    document = json.loads(gzip.decompress((SAMPLES / "entry-v2-run.json.gz").read_bytes()))
    document["policy"][field] = value
    Path("damaged.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"damaged\.json"):
        Entry.load("damaged.json")


@pytest.mark.parametrize(("load", "sample"), READERS)
def test_a_newer_version_asks_for_an_upgrade(load, sample):
    Path("new.json").write_text(json.dumps({**json.loads(sample.read_text()), "version": 3}))
    with pytest.raises(ValueError, match=r"new\.json.*version 3.*upgrade"):
        load("new.json")


junk = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        2.5,
        10**30,
        1e308,
        float("nan"),
        "",
        "z" * 216,
        "\ud800",
        [],
        [[]],
        [1, 2, 3],
        {},
        {"a": 1},
    ]
)


def places(document):
    for key, value in document.items() if isinstance(document, dict) else enumerate(document):
        yield document, key
        if isinstance(value, dict | list):
            yield from places(value)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "sample"), READERS)
def test_any_damaged_field_is_a_value_error_or_harmless(load, sample):
    refused = []

    @settings(max_examples=400)
    @given(st.data())
    def check(data):
        document = json.loads(sample.read_text())
        parent, key = data.draw(st.sampled_from(list(places(document))))
        parent[key] = data.draw(junk)
        if data.draw(st.integers(0, 9)) == 0:
            del parent[key]
        Path("damaged.json").write_text(json.dumps(document))
        try:
            loaded = load("damaged.json")
        except ValueError as error:
            refused.append(str(error))
        else:
            loaded.save("again.json")
            assert load("again.json") == loaded

    check()
    assert len(refused) > 100
    assert all("damaged.json" in message for message in refused)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "sample"), READERS)
def test_damaged_bytes_raise_nothing_but_a_value_error(load, sample):
    @settings(max_examples=200)
    @given(st.booleans(), st.integers(0, 900), st.integers(0, 900), st.binary(max_size=4))
    def check(compress, start, length, patch):
        data = gzip.compress(sample.read_bytes(), mtime=0) if compress else sample.read_bytes()
        Path("damaged").write_bytes(data[:start] + patch + data[start + length :])
        with suppress(ValueError):
            assert type(load("damaged")) is type(load(sample))

    check()


@pytest.mark.slow
@pytest.mark.parametrize(("load", "sample"), READERS)
def test_oversized_input_is_refused_in_bounded_memory(load, sample):
    huge_caps = sample.read_text().replace('"requests": ', '"requests": 99999999')
    cases = {
        "larger than the limit": gzip.compress(b" " * 2**20) * 500,
        "not valid JSON": b"[" * 10**6,
        "past the limit": huge_caps.encode(),
    }
    for message, data in cases.items():
        Path("big").write_bytes(data)
        tracemalloc.start()
        with pytest.raises(ValueError, match=message):
            load("big")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 40 * 2**20


def test_an_interrupted_write_keeps_the_old_file_and_leaves_no_other(monkeypatch):
    old = sa.solve(sa.SingleSite()).policy
    old.save("policy.json")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sa.solve(sa.SingleSite(0.3)).policy.save("policy.json")
    assert os.listdir() == ["policy.json"]
    assert sa.PolicyTable.load("policy.json") == old
