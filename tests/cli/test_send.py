import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import get_args

import msgspec
import pytest

from monitor.cli.shared.client import Client, DaemonError
from monitor.events import InputEvent
from tests.support.cli import rejuv
from tests.support.waiting import free_port

EVENTS = [
    {"type": "incident", "service": "caf\u00e9\u2028", "id": "1", "time": 100, "extra": [1, 2]},
    {"type": "start", "service": "shop", "replica": "a b", "time": "2026-01-01T00:00:00Z"},
]
LINES = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)
PRETTY = json.dumps(EVENTS, indent=2, ensure_ascii=False)


class Handler(BaseHTTPRequestHandler):
    """Speaks the daemon's route. It rejects the service `refused`, or gives `server.answer`."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.path, self.headers, body))
        events = [json.loads(line) for line in body.splitlines()]
        good = [event for event in events if event.get("service") != "refused"]
        self.server.events += good
        errors = [
            {"line": line, "reason": "future", "message": "by my clock"}
            for line, event in enumerate(events, 1)
            if event.get("service") == "refused"
        ]
        counts = {"accepted": len(good), "rejected": len(errors), "errors": errors}
        status, text = self.server.answer or (
            400 if errors and not good else 200,
            json.dumps(counts),
        )
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def daemon(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.events, server.answer = [], [], None
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("REJUV_URL", server.url)
        monkeypatch.delenv("REJUV_TOKEN", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def counts(result):
    answer = json.loads(result.stdout)
    return result.exit_code, answer["accepted"], answer["rejected"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        LINES,
        "\n" + LINES.replace("\n", "\r\n\r\n"),
        LINES.replace("\n", "\n\ufeff"),
        json.dumps(EVENTS),
        PRETTY.replace("\n", "\r\n"),
        "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    ],
    ids=["lines", "crlf", "joined", "array", "indented-array", "indented-objects"],
)
def test_every_shape_of_file_gives_the_same_events(daemon, tmp_path, text, encoding):
    (file := tmp_path / "events").write_bytes(text.encode(encoding))
    result = rejuv("send", file)
    assert (result.exit_code, result.stdout) == (0, "Accepted 2, rejected 0.\n")
    assert daemon.events == EVENTS
    path, headers, _ = daemon.requests[0]
    assert (path, headers["Content-Type"]) == ("/api/v1/events", "application/x-ndjson")


@pytest.mark.parametrize("kind", get_args(InputEvent), ids=lambda kind: kind.__name__)
def test_a_file_with_one_type_of_event_is_sent_as_it_is(daemon, kind):
    texts = dict(service="a", id="a", replica="a", resource="a", reason="planned")
    required = [field.name for field in msgspec.structs.fields(kind) if field.required]
    event = {"type": kind.__struct_config__.tag} | {name: texts.get(name, 1) for name in required}
    assert counts(rejuv("send", "-", "--json", stdin=json.dumps(event))) == (0, 1, 0)
    assert daemon.events == [event]


def test_bad_lines_are_named_and_the_rest_is_sent(daemon):
    refused = json.dumps(EVENTS[1] | {"service": "refused"})
    data = f"oops\n\n{LINES}{refused}\n".encode() + b'{"type": "start", "service": "\xe9"}'
    result = rejuv("send", "-", "--json", stdin=data)
    assert counts(result) == (2, 2, 3)
    assert daemon.events == EVENTS
    for named in ("line 1: not_json", "line 5: future", "line 6: not_utf8", "--encoding"):
        assert named in result.stderr


def test_a_bad_item_of_an_array_is_named_by_its_line():
    result = rejuv("send", "-", "--json", stdin=PRETTY.replace('"2026-01-01T00:00:00Z"', "NaN"))
    assert counts(result) == (2, 1, 1)
    assert "line 12: not_finite" in result.stderr


@pytest.mark.parametrize("text", [PRETTY[:-1], PRETTY[:-20], '{\n"type": "start",'])
def test_nothing_of_a_broken_document_is_sent(daemon, text):
    result = rejuv("send", "-", stdin=text)
    assert (result.exit_code, daemon.requests) == (2, [])
    assert "not valid JSON" in result.stderr and "line" in result.stderr


def test_a_named_code_page_is_read(daemon):
    event = EVENTS[1] | {"service": "касса"}
    data = json.dumps(event, ensure_ascii=False).encode("cp1251")
    assert rejuv("send", "-", "--encoding", "cp1251", stdin=data).exit_code == 0
    assert daemon.events == [event]


def test_a_large_file_goes_in_order_and_in_bounded_chunks(daemon):
    events = [EVENTS[0] | {"id": str(number), "cause": "x" * 200} for number in range(12_000)]
    result = rejuv("send", "-", "--json", stdin="\n".join(map(json.dumps, events)))
    assert counts(result) == (0, 12_000, 0) and daemon.events == events
    assert max(len(body) for *_, body in daemon.requests) < 2**20


def test_a_chunk_that_the_daemon_rejects_whole_is_counted():
    data = json.dumps(EVENTS[1] | {"service": "refused"})
    assert counts(rejuv("send", "-", "--json", stdin=data)) == (2, 0, 1)


def test_a_flag_beats_the_config_which_beats_the_environment(daemon, tmp_path, monkeypatch):
    nowhere = f"http://127.0.0.1:{free_port()}"
    for name, value in {"REJUV_URL": nowhere, "http_proxy": nowhere, "no_proxy": ""}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("REJUV_TOKEN", "from-env")
    (token := tmp_path / "token").write_text("from-file\n")
    (config := tmp_path / "rejuv.yml").write_text(
        f"listen: 0.0.0.0:{daemon.server_port}\ntoken: from-config\n"
    )
    for flags in (
        ["--url", daemon.url + "/"],
        ["--config", config],
        ["--config", config, "--token-file", token],
    ):
        assert rejuv("send", "-", *flags, stdin=LINES).exit_code == 0
    tokens = [headers["Authorization"] for _, headers, _ in daemon.requests]
    assert tokens == ["Bearer from-env", "Bearer from-config", "Bearer from-file"]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((401, '{"error": "wrong token"}'), "wrong token; give the daemon's token"),
        ((503, '{"error": "disk full"}'), "503: disk full"),
        ((400, '{"error": "unreadable"}'), "unreadable"),
        ((200, "<html>"), "not as a rejuv daemon does"),
        ((200, "{}"), "not a rejuv daemon"),
        ((302, ""), "answered 302"),
    ],
)
def test_a_refusal_exits_with_1_and_says_why(daemon, answer, message):
    daemon.answer = answer
    result = rejuv("send", "-", stdin=LINES)
    assert (result.exit_code, len(daemon.requests)) == (1, 1)
    assert message in result.stderr


@pytest.mark.parametrize("flag", ["--url", "--kafka"])
def test_a_target_that_is_away_exits_with_1(flag):
    address = f"127.0.0.1:{free_port()}"
    result = rejuv("send", "-", flag, address, stdin=LINES)
    assert result.exit_code == 1 and f"{address}: Connection refused" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--url", "ftp://127.0.0.1"], "not the URL of a daemon"),
        (["--url", "127.0.0.1:port"], "not the URL of a daemon"),
        (["--token-file", "no-such-file"], "cannot read the secret"),
        (["--config", "no-such-file"], "cannot be read"),
        (["--topic", "events"], "name the brokers"),
        (["--kafka", "127.0.0.1:port"], "not an address"),
        (["--to-kafka", "--token-file", "token"], "for a daemon"),
    ],
)
def test_a_bad_option_exits_with_2(daemon, flags, message):
    result = rejuv("send", "-", *flags, stdin=LINES)
    assert (result.exit_code, daemon.requests) == (2, []) and message in result.stderr


def test_the_client_gives_json_or_an_error_with_the_status(daemon):
    daemon.answer = (503, '{"ready": false}')
    assert Client(daemon.url).get("/readyz", allow=[503]) == {"ready": False}
    with pytest.raises(DaemonError) as caught:
        Client(daemon.url).post("/api/v1/pause", {"service": "shop"})
    assert caught.value.status == 503 and daemon.events == [{"service": "shop"}]


def test_events_reach_a_topic_keyed_by_service(kafka, tmp_path):
    first, second = kafka.create_topic(), kafka.create_topic()
    (config := tmp_path / "rejuv.yml").write_text(
        f"kafka: {{bootstrap_servers: '{kafka.servers}', topic: {first}}}"
    )
    for flags in (
        ["--kafka", kafka.servers, "--topic", second],
        ["--config", config, "--topic", second],
        ["--config", config, "--to-kafka"],
    ):
        assert counts(rejuv("send", "-", "--json", *flags, stdin=LINES + "oops")) == (2, 2, 1)
    for topic, times in ((first, 1), (second, 2)):
        messages = kafka.consume(topic, 2 * times)
        found = [(message.key().decode(), json.loads(message.value())) for message in messages]
        assert found == [(event["service"], event) for event in EVENTS] * times


def test_a_missing_topic_exits_with_1(kafka):
    result = rejuv("send", "-", "--kafka", kafka.servers, "--topic", "absent", stdin=LINES)
    assert result.exit_code == 1 and "the topic absent does not exist" in result.stderr
