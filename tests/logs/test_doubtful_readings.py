"""Durations that are not the request's, and other readings that need a warning."""

from pathlib import Path

import numpy as np
import pytest

SAMPLES = Path(__file__).with_name("samples")
EPOCH = 1741944360
ACCESS = '192.0.2.1 - - [14/Mar/2025:09:{:02}:{:02} +0000] "GET {} HTTP/1.1" 200 9 "-" "demo 1.500"'
BALANCER = (
    "2025-03-14T09:26:01.792000Z demo 192.0.2.1:4000 198.51.100.7:80 0.000 0.050 0.000 200 200 "
    '90 512 "GET http://example.com:80/ HTTP/1.1" "demo/1" - -'
)


def access(second, path="/"):
    return ACCESS.format(*divmod(second, 60), path)


def test_a_load_balancers_time_to_the_headers_can_still_be_chosen(read):
    content = (SAMPLES / "alb_streamed.log").read_text()
    trace = read(content, service_column="target_processing_time", duration_unit="s")
    assert trace.facts.service_time == pytest.approx(0.05)


@pytest.mark.parametrize("line", [BALANCER, f"http {BALANCER}"], ids=["classic", "early ALB"])
def test_durations_that_end_at_the_headers_draw_a_warning(read, line):
    assert "too short for streamed" in read(line, service_column="duration").facts.warnings[0]


def test_the_classic_balancers_arrivals_need_no_warning(read):
    assert read(BALANCER).facts.warnings == ()


@pytest.mark.parametrize(
    "tail",
    [
        " 0.002 0.100 {}",
        " {} 0.100 0.002",
        ' "0.002" "{}" "0.100"',
        "|0.002|{}",
        " 0.002, 0.003 0.100, 0.200 {}",
        " - - {}",
        " 0.002 {} 1741944361.792 age=99.000",
        ' 0.002 {} "Bot 99.000 x"',
        " upstream_response_time 0.002 total {}",
        " 0.002/0.100/{}",
        " TLSv1.3/AES 0.002 {} app/99.000",
        " 0.002 uht=0.100 urt={} timeout=99.000",
        ' 0.002 upstream_response_time="{}"',
    ],
)
def test_the_longest_of_nginxs_timings_is_the_requests(read, tail):
    content = f"{access(5)}{tail.format('0.500')}\n{access(9)}{tail.format('8.000')}\n"
    trace = read(content, service_column="duration")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 3.5], [8, 0.5])
    assert trace.facts.warnings == ()


def test_timings_that_begin_far_into_the_log_are_compared_too(read):
    content = f"{access(5)} - - 2.400\n" * 1500 + f"{access(9)} 0.002 2.300 2.400\n" * 1500
    assert read(content, service_column="duration").facts.service_time == pytest.approx(2.4)


def test_timings_of_which_none_is_always_the_longest_draw_a_warning(read):
    content = f"{access(5)} 0.900 0.100\n{access(9)} 0.200 0.700\n"
    assert "--pattern" in read(content).facts.warnings[0]


def even(header, row, step):
    return header + "".join(f"\n{EPOCH + i * step}{row.format(i * 7 % 5 + 1)}" for i in range(8))


@pytest.mark.parametrize(
    ("content", "options", "confirmation"),
    [
        ("time\n0.25\n130.5\n171.75\n942.5\n", {}, {"unit": "s"}),
        ("end_time,duration\n5,4.25\n3,0.75\n", {}, {"duration_unit": "s"}),
        ("time,latency\n1,4.25\n3,12.5\n", {"service_column": "duration"}, {"duration_unit": "s"}),
        (even("time,count", ",{}", 60), {}, {"rows": "counts"}),
        (even("time,error,count", ",timeout,{}", 60), {}, {"rows": "counts"}),
        (even("time", "", 60), {}, {"rows": "requests"}),
        (even("time", "", 1), {}, {"rows": "requests"}),
        ("09:00:00\n09:01:00\n09:02:00\n", {}, {"rows": "requests"}),
        (even("time,ip,rtt", ",192.0.2.1,{}.5", 1), {}, {"rows": "requests"}),
        (even("time,host,status", ",a,up", 5), {}, {"rows": "requests"}),
        (even("time,url", ",/a", 60), {}, {"rows": "requests"}),
        (even("time,latency_ms", ",{}", 60), {"service_column": "duration"}, {"rows": "requests"}),
    ],
)
def test_a_doubtful_reading_draws_a_warning_until_it_is_confirmed(
    read, content, options, confirmation
):
    [(name, value)] = confirmation.items()
    [warning] = read(content, **options).facts.warnings
    assert f'{name}="{value}"' in warning
    assert read(content, **options, **confirmation).facts.warnings == ()


def test_dense_fractional_offsets_are_seconds(read):
    times = np.random.default_rng(0).exponential(0.2, 1000).cumsum()
    assert read("\n".join(f"{time:.3f}" for time in times)).facts.warnings == ()


def traffic(seed, paths=("/", "/a", "/b")):
    rng = np.random.default_rng(seed)
    seconds = rng.exponential(rng.choice([0.1, 0.5, 2, 8]), 150).cumsum().astype(int)
    return zip(seconds.tolist(), rng.choice(paths, 150), strict=True)


@pytest.mark.parametrize(
    "prefixes",
    [("nginx-1  | ", "web-1  | "), ("Mar 14 09:00:00 h nginx: ", "Mar 14 09:00:00 h web[7]: ")],
)
@pytest.mark.parametrize("seed", range(4))
def test_a_proxy_and_its_application_in_one_file_draw_the_condition_that_keeps_one(
    read, prefixes, seed
):
    content = "".join(f"{x}{access(*request)}\n" for request in traffic(seed) for x in prefixes)
    assert "source~^web" in read(content).facts.warnings[0]
    trace = read(content, where="source~^web")
    assert (len(trace), trace.facts.warnings) == (150, ())


def test_requests_logged_twice_by_unnamed_writers_draw_a_warning(read):
    content = "".join(f"{access(i * i, f'/{i % 3}')}\n" * 2 for i in range(20))
    assert "come in pairs" in read(content).facts.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rate", [3, 10, 40])
def test_a_busy_single_path_warns_only_if_it_is_logged_twice(read, rate, seed):
    times = np.random.default_rng(seed).exponential(1 / rate, 100 * rate).cumsum()
    for delays, warnings in [((0,), 0), ((0, 0.0005), 1)]:
        trace = read("\n".join(access(int(time + x)) for time in times for x in delays))
        assert sum("come in pairs" in x for x in trace.facts.warnings) == warnings


@pytest.mark.parametrize(
    "counts",
    [[10] * 60, [30, 40] * 30, np.repeat([10, 20, 30, 40, 50, 60], 10)],
    ids=["a fixed rate", "clients in step", "a ramp"],
)
def test_a_load_tests_even_counts_are_no_sign_of_rows_logged_twice(read, counts):
    content = "".join(f"{access(second)}\n" * count for second, count in enumerate(counts))
    assert read(content).facts.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_replicas_of_one_application_draw_no_warning(read, seed):
    rows = (f"web-{i % 2}  | {access(*request)}" for i, request in enumerate(traffic(seed)))
    assert read("\n".join(rows)).facts.warnings == ()


@pytest.mark.parametrize(
    "name",
    [
        *("alb.log", "apache_combined.log", "apache_common.log", "cloudfront.log", "haproxy.log"),
        *("heroku_router.log", "iis_w3c.log", "istio_one_port.log", "s3_access.log", "uwsgi.log"),
        *("vegeta.csv", "plain.csv", "plain.jsonl", "traefik.jsonl", "ab.tsv", "jmeter.jtl"),
    ],
)
def test_two_lines_joined_into_one_never_pass_silently(read, name):
    *rows, one, other, last = (SAMPLES / name).read_text().splitlines()
    try:
        trace = read("\n".join([*rows, one + other, last]))
    except ValueError as error:
        assert f"line {len(rows) + 1}" in str(error)
    else:
        assert f"line {len(rows) + 1}" in trace.facts.warnings[0]


def test_joined_lines_of_logfmt_draw_a_warning(read):
    rows = [f"ts=2025-03-14T09:26:0{second}Z method=GET path=/" for second in (0, 1, 5, 7)]
    assert "line 3" in read("\n".join(rows[:3]) + rows[3]).facts.warnings[0]
