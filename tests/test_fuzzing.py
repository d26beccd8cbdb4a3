"""Damages good input at random, with a fixed seed. Our parsers must refuse it, and never crash."""

import json
import random
from contextlib import suppress

import pytest

from monitor import ConfigError, Engine, load_config
from monitor.daemon.http.event_body import split_events
from monitor.sources.metrics import make_converter
from tests.support.cli import rejuv
from tests.support.events import T0, fleet, incident, sample, start, stop
from tests.support.needs import ROOT

PIECES = [
    *(bytes([byte]) for byte in b"\"'\\[]{},:=#&*!|\n\r\t -.0\x00\xff"),
    *(b"NaN", b"1e999", b"-1", b"9" * 30, b"null", b"true", b"[]", b"{}", b"\\ud800", b"%"),
]


def damaged(good, count):
    rng = random.Random(0)
    for _ in range(count):
        data = bytearray(good)
        for _ in range(rng.choice([1, 1, 2, 5])):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([0, 1, 1, 3, 10])] = rng.choice(PIECES)
        yield bytes(data)


@pytest.mark.parametrize("as_array", [False, True])
def test_events(as_array):
    events = [
        incident(T0, T0 + 5, updated=T0 + 9),
        start(T0, version="1"),
        sample(T0 + 1, 5, limit=9, started=T0),
        stop(T0 + 2, updated=T0 + 3),
        fleet(T0, 3, ready=2),
        dict(type="requests", service="s", time=T0, total=9, failed=1),
    ]
    good = json.dumps(events) if as_array else "\n".join(map(json.dumps, events))
    engine = Engine(load_config({}))
    for body in damaged(good.encode(), 3000):
        records, lines = split_events(body)
        batch = engine.ingest(records, now=T0)
        assert batch.accepted + batch.rejected == len(lines)
    snapshot = engine.evaluate(T0 + 10)
    assert len(snapshot.reliability) > 0 and len(snapshot.decisions) == len(snapshot.replicas)


def test_line_protocol():
    topics = [{"topic": "t", "format": "telegraf"}]
    kafka = load_config(
        {"kafka": {"bootstrap_servers": "localhost", "metric_topics": topics}}
    ).kafka
    good = (
        b'procstat,host=a,process_name=w\\ b memory_rss=5i,user="x y",num_fds=3 1767225600000000000'
    )
    found = make_converter(kafka.metric_topics[0]).convert(list(damaged(good, 5000)), T0)
    assert found.samples and found.rejections


def test_configuration(tmp_path):
    loaded = 0
    for text in damaged((ROOT / "rules/policies/jvm.yaml").read_bytes(), 500):
        (tmp_path / "rejuv.yaml").write_bytes(text)
        with suppress(ConfigError):
            loaded += bool(load_config(tmp_path / "rejuv.yaml"))
    assert 0 < loaded < 500


@pytest.mark.parametrize(
    ("command", "header", "row"),
    [
        ("report", "service,start,end", "a,2026-01-{0:02} 10:00,2026-01-{0:02} 10:30"),
        ("trend", "time,memory", "2026-01-{0:02} 10:00,{0}00 MiB"),
    ],
)
def test_tables(tmp_path, command, header, row):
    good = "\n".join([header, *map(row.format, range(1, 9))]).encode()
    codes = set()
    for text in damaged(good, 60):
        (tmp_path / "table.csv").write_bytes(text)
        codes.add(rejuv(command, tmp_path / "table.csv").exit_code)
    assert 0 in codes and codes <= {0, 1, 2}
