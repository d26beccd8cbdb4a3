"""A real daemon reads 100,000 replicas from a real broker, evaluates them, and is scraped."""

import re
import sqlite3
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from tests.bench.speed import Row
from tests.bench.speed.fleet import Fleet, as_json
from tests.bench.speed.steady import megabytes
from tests.support.daemon import Daemon
from tests.support.events import DAY, HOUR
from tests.support.kafka import Broker
from tests.support.waiting import until

SERVICES, SERIES, PERIOD = 10_000, 300_000, 15.0
# With the two days of history, enough events for one checkpoint of the store.
ROUNDS = 80
SETTINGS = {
    "evaluate_every": PERIOD,
    "capacity": {"series": SERIES},
    "defaults": {"stale_after": "3h"},  # the history has a sample every hour
}


def produce(producer, topic, events):
    events = list(events)
    for event, record in zip(events, as_json(events), strict=True):
        producer.produce(topic, record, event.service)
    assert producer.flush(120) == 0
    return len(events)


def total(text, name):
    return sum(map(float, re.findall(rf"^{name}(?:{{.*}})? (\S+)$", text[:100_000], re.MULTILINE)))


def checkpoint_parts(database):
    with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
        return connection.execute("SELECT count(*) FROM checkpoint").fetchone()[0]


def measure(rounds=ROUNDS):
    now = time.time()
    fleet = Fleet(SERVICES, now)
    with tempfile.TemporaryDirectory() as name, Broker(Path(name) / "kafka") as kafka:
        topic = kafka.create_topic(4)
        producer = kafka.producer(
            {"compression.type": "lz4", "linger.ms": 50, "queue.buffering.max.messages": SERIES}
        )
        past = np.arange(now - 2 * DAY, now + 1, HOUR).tolist()
        sent = sum(produce(producer, topic, fleet.samples(moment)) for moment in past)
        section = {"bootstrap_servers": kafka.servers, "topic": topic}
        with Daemon(Path(name) / "daemon", kafka=section, **SETTINGS) as daemon:

            def scraped(metric):
                time.sleep(5)
                return total(daemon.request("/metrics")[1], metric)

            def has_read_all():
                return scraped("rejuv_events_total") >= sent

            until(has_read_all, 900)
            read_at = time.time()
            until(lambda: scraped("rejuv_last_evaluation_timestamp_seconds") > read_at, 900)
            process, began = psutil.Process(daemon.process.pid), time.time()
            cpu_before, scrapes, ages = sum(process.cpu_times()[:2]), [], []
            for turn in range(rounds):
                sent += produce(producer, topic, fleet.samples(began + turn * PERIOD))
                asked = time.time()
                text = daemon.request("/metrics")[1]
                scrapes.append(time.time() - asked)
                ages.append(asked - total(text, "rejuv_last_evaluation_timestamp_seconds"))
                assert (count := text.count("\nrejuv_resource_value{")) == SERIES, (
                    turn,
                    count,
                    daemon.logs(),
                )
                time.sleep(max(began + (turn + 1) * PERIOD - time.time(), 0))
            until(has_read_all, 900)
            parts = checkpoint_parts(Path(name) / "daemon/data/rejuv.sqlite")
            cores = (sum(process.cpu_times()[:2]) - cpu_before) / (rounds * PERIOD)
            peak = megabytes("VmHWM", process.pid)
    what = f"100,000 replicas and 300,000 series from Kafka, for {rounds * PERIOD / 60:g} minutes"
    yield Row(f"{what}: CPU", f"{cores:.2f} cores", "", "", "1 core", cores < 1)
    yield Row("Its peak memory", f"{peak:.0f} MB", "", "", "3 GB", peak < 3000)
    yield Row("Its checkpoint", f"{parts} parts", "", "", "written in the run", parts > 0)
    for label, seconds in ((f"A scrape of {len(text) / 1e6:.0f} MB", scrapes), ("Its age", ages)):
        ours = f"{statistics.median(seconds):.1f} s; at most {max(seconds):.1f} s"
        yield Row(f"{label} (wall time)", ours, "", "", "", True)


if __name__ == "__main__":
    print(*measure(*map(int, sys.argv[1:])), sep="\n")
