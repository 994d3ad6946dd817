"""Tables and JSON logs that are known by the names of their fields."""

import re
from collections.abc import Iterable
from dataclasses import replace

from .format import ONLY_TO_HEADERS, Format, RowWarning

_K6 = Format(
    "k6",
    '{"metric":"http_reqs","type":"Point","data":{"time":"2025-03-14T09:26:01Z","value":1}}\n'
    '{"metric":"http_req_duration","type":"Point",'
    '"data":{"time":"2025-03-14T09:26:01Z","value":250}}',
    fields=("metric", "type", r"data\.time", r"data\.value"),
    time=("data.time", "timestamp"),
    duration="data.value",
    duration_unit="ms",
    where=("type=Point", "metric=http_reqs", "metric_name=http_reqs"),
    where_timed=("type=Point", "metric=http_req_duration", "metric_name=http_req_duration"),
    note="k6 stamps a request when it ends, and its durations are not subtracted.",
)
_LOCUST = "Timestamp,User Count,Type,Name,Requests/s"

STRUCTURED = (
    Format(
        "Caddy",
        '{"ts":1741944361.792,"msg":"handled request","request":{"uri":"/"},"duration":0.25}',
        fields=("ts", "duration", r"request\.(uri|remote_ip|remote_addr)"),
        time=("ts",),
        is_end=True,
        duration_unit="s",
        # Its errors and its proxy's debug lines repeat the request.
        where=("msg~^(handled request|NOP)$",),
        marks=("request.uri", "request.remote_ip", "request.remote_addr"),
    ),
    Format(
        "Traefik",
        '{"Duration":250000000,"StartUTC":"2025-03-14T09:26:01.542Z","time":"2025-03-14T09:26:01Z"}',
        fields=("Start(UTC|Local)", "Duration|RequestMethod|DownstreamStatus"),
        time=("StartUTC", "StartLocal"),
        duration="Duration",
        duration_unit="ns",
        marks=("StartUTC", "StartLocal"),
    ),
    Format(
        "Google Cloud request log",
        '{"httpRequest":{"latency":"0.25s","status":200},"timestamp":"2025-03-14T09:26:01.542Z"}',
        fields=("timestamp", r"httpRequest\.\w+"),
        time=("timestamp",),
        duration="httpRequest.latency",
        marks=("httpRequest.requestMethod", "httpRequest.status", "httpRequest.latency"),
        row_warnings=(
            RowWarning("logName", "std(out|err)$", "are the application's own log of its requests"),
        ),
    ),
    Format(
        "Envoy or Istio",
        '{"start_time":"2025-03-14T09:26:01.542Z","response_flags":"-","duration":250}',
        fields=("start_time", "response_flags|upstream_cluster"),
        time=("start_time",),
        duration_unit="ms",
        marks=("start_time",),
        row_warnings=(
            RowWarning("upstream_cluster", "^outbound", "are calls that the pod made to others"),
            RowWarning("method", "^-?$", "are TCP connections"),
        ),
    ),
    Format(
        "nginx",
        '{"time_iso8601":"2025-03-14T09:26:01+00:00","request_time":"0.250","remote_addr":"::1"}',
        fields=(
            "msec|time_iso8601|time_local|time|@?timestamp",
            "request_time",
            "remote_addr|body_bytes_sent|upstream_response_time|time_iso8601|time_local"
            "|upstream_addr|http_user_agent|request_uri",
        ),
        time=("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp"),
        is_end=True,
        duration="request_time",
        duration_unit="s",
        marks=("request_time",),
    ),
    Format(
        "CloudFront",
        '{"date":"2025-03-14","time":"09:26:01","x-edge-location":"AAA1","time-taken":"0.250"}',
        fields=("date", "time", "time-taken", "x-edge-.*"),
        is_end=True,
        duration="time-taken",
        duration_unit="s",
    ),
    Format(
        "AWS Application Load Balancer",
        "time,target_processing_time,request_creation_time\n"
        "2025-03-14T09:26:01.792Z,0.25,2025-03-14T09:26:01.542Z",
        fields=("request_creation_time", "target_processing_time"),
        time=("request_creation_time",),
        duration="target_processing_time",
        duration_unit="s",
        duration_warning=ONLY_TO_HEADERS,
    ),
    Format(
        "OpenTelemetry's Python console",
        '{"context":{"span_id":"0x1"},"kind":"SpanKind.SERVER","start_time":"2025-03-14T09:26:01Z"}',
        fields=(r"context\.span_id", "kind", "start_time"),
        time=("start_time",),
        where=("kind~(?i)server",),
        service="resource.attributes.service.name",
    ),
    Format(
        "OpenTelemetry's Go console",
        '{"SpanContext":{"SpanID":"1"},"SpanKind":2,"StartTime":"2025-03-14T09:26:01Z"}',
        fields=(r"SpanContext\.SpanID", "SpanKind", "StartTime"),
        time=("StartTime",),
        where=("SpanKind=2",),
    ),
    Format(
        "JMeter",
        "timeStamp,elapsed,label\n1741944361542,250,home",
        fields=("timeStamp", "elapsed", "label|responseCode"),
        time=("timeStamp",),
        duration="elapsed",
        duration_unit="ms",
        row_warnings=(
            RowWarning("responseMessage", "^Number of samples in transaction", "sum up other rows"),
            RowWarning("label", r"-\d+$", "may be parts of another row, such as its redirects"),
        ),
    ),
    Format(
        "ApacheBench",
        "starttime\tseconds\tctime\tdtime\tttime\twait\n"
        "Fri Mar 14 09:26:01 2025\t1741944361\t1\t249\t250\t240",
        fields=("starttime", "seconds", "ctime", "dtime", "ttime"),
        time=("seconds",),
        duration="ttime",
        duration_unit="ms",
    ),
    Format(
        "Vegeta",
        '{"code":200,"timestamp":"2025-03-14T09:26:01.542Z","latency":250000000,"bytes_out":0,'
        '"bytes_in":5,"error":""}',
        fields=("timestamp", "code", "latency", "bytes_out", "bytes_in", "error"),
        time=("timestamp",),
        duration="latency",
        duration_unit="ns",
    ),
    Format(
        "Gatling",
        "record_type,request_name,start_timestamp,response_time_ms\nrequest,home,1741944361542,250",
        fields=("record_type", "request_name", "start_timestamp", "response_time_ms"),
        time=("start_timestamp",),
        duration="response_time_ms",
        where=("record_type=request",),
        row_warnings=(RowWarning("is_incoming", "true", "are messages that the server sent"),),
    ),
    Format(
        "hey",
        "response-time,DNS+dialup,status-code,offset\n0.2500,0.0010,200,1.5420",
        fields=("response-time", r"DNS\+dialup", "offset"),
        time=("offset",),
        offset_unit="s",
        duration="response-time",
        duration_unit="s",
    ),
    Format(
        "oha",
        "request-start,DNS+dialup,request-duration,status\n1.542,0.001,0.25,200",
        fields=("request-start", r"DNS\+dialup", "request-duration"),
        time=("request-start",),
        offset_unit="s",
        duration="request-duration",
        duration_unit="s",
    ),
    _K6,
    replace(
        _K6,
        sample="metric_name,timestamp,metric_value,check\n"
        "http_reqs,1741944361,1.0,\nhttp_req_duration,1741944361,250.0,",
        fields=("metric_name", "timestamp", "metric_value", "check|error|method|scenario"),
        duration="metric_value",
    ),
    # These have Mooncake's fields too, but count in seconds.
    Format(
        "Qwen-Bailian trace",
        '{"chat_id":1,"parent_chat_id":-1,"timestamp":61.1,"input_length":9,"hash_ids":[0]}',
        fields=("timestamp", "parent_chat_id", "hash_ids"),
        time=("timestamp",),
        offset_unit="s",
    ),
    Format(
        "Mooncake trace",
        '{"timestamp":1526,"input_length":9,"output_length":4,"hash_ids":[0]}',
        fields=("timestamp", "input_length", "output_length", "hash_ids"),
        time=("timestamp",),
        offset_unit="ms",
    ),
    Format(
        "BurstGPT trace",
        "Timestamp,Model,Request tokens,Response tokens,Log Type\n61,demo,9,4,API log",
        fields=("Timestamp", "Request tokens", "Response tokens", "Log Type"),
        time=("Timestamp",),
        offset_unit="s",
        duration="Elapsed time",
    ),
    Format(
        "Locust history",
        f"{_LOCUST},Total Request Count\n"
        "1741944361,1,,Aggregated,0,0\n1741944362,1,,Aggregated,1,1",
        fields=("Timestamp", "Name", "Total Request Count"),
        time=("Timestamp",),
        where=("Name=Aggregated",),
        rows="counter",
        value="Total Request Count",
    ),
    Format(
        "Locust history",
        f"{_LOCUST}\n1741944361,1,,Aggregated,0\n1741944362,1,,Aggregated,1",
        fields=("Timestamp", "Name", "Requests/s"),
        time=("Timestamp",),
        where=("Name=Aggregated",),
        rows="rates",
        value="Requests/s",
    ),
)


def format_with_fields(names: Iterable[str]) -> Format | None:
    """The first format whose fields are all among these."""
    names = list(names)
    return next((spec for spec in STRUCTURED if has_fields(names, spec.fields)), None)


def has_fields(names: list[str], patterns: Iterable[str]) -> bool:
    """Whether each pattern matches one of the names. Underscores count as spaces."""
    lines = "\n".join(names).replace(" ", "_")
    return all(re.search(f"(?im)^(?:{x.replace(' ', '_')})$", lines) for x in patterns)
