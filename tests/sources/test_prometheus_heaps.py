"""The heap presets and series that hop between workers, against a real Prometheus."""

import asyncio
import random
import time

import pytest

from monitor import load_config
from monitor.events import Sample
from monitor.sources.prometheus.history import read_history
from monitor.sources.prometheus.queries import queries_for
from tests.support.cli import rejuv, rejuv_json
from tests.support.prometheus import Prometheus

# By job: its preset, and its series as each client names them. The heap is 100 of 400 bytes.
CLIENTS = {
    "micrometer": ("jvm", {"jvm_gc_live_data_size_bytes": 100, "jvm_gc_max_data_size_bytes": 400}),
    "client_java": (
        "jvm",
        {
            'jvm_memory_pool_collection_used_bytes,pool="G1 Old Gen"': 100,
            'jvm_memory_pool_collection_used_bytes,pool="G1 Survivor Space"': 300,
            'jvm_memory_pool_max_bytes,pool="G1 Old Gen"': 400,
            'jvm_memory_pool_max_bytes,pool="Compressed Class Space"': 900,
        },
    ),
    "simpleclient": (
        "jvm",
        {
            'jvm_memory_pool_collection_used_bytes,pool="Tenured Gen"': 100,
            'jvm_memory_pool_bytes_max,pool="Tenured Gen"': 400,
        },
    ),
    "client_golang": ("go", {"go_memstats_heap_alloc_bytes": 100, "go_gc_gomemlimit_bytes": 400}),
    "prom-client": ("node", {"nodejs_heap_size_used_bytes": 100}),
}
# Go services whose heaps grow by a byte a second, by job: GOMEMLIMIT. `restarted` runs out.
GO_LIMITS = {"capped": 10_000, "uncapped": 2**63 - 1, "restarted": 870}


def scrape(job, now, worker, born):
    """Workers start within a second of each other. `restarted` is one process at a time."""
    born += (now - born) // 900 * 900 if job == "restarted" else 0
    worker = worker if job == "prefork" else 0
    heap = CLIENTS.get(job, ("", {}))[1]
    if job in GO_LIMITS:
        leaked = now - born
        heap = {"go_memstats_heap_alloc_bytes": leaked, "go_gc_gomemlimit_bytes": GO_LIMITS[job]}
    return heap | {
        "process_start_time_seconds": born + worker / 20,
        "process_cpu_seconds_total": (now - born) * (0.1 + worker / 100),
        "process_resident_memory_bytes": 1000 + worker * (now - born),
    }


@pytest.fixture(scope="module")
def born():
    return int(time.time()) - 7200


@pytest.fixture(scope="module")
def server(born):
    lines, choose = {}, random.Random(1).randrange
    for job in (*CLIENTS, *GO_LIMITS, "prefork"):
        for now in range(born + 3600, born + 7200, 30):
            for series, value in scrape(job, now, choose(3), born).items():
                name, comma, labels = series.partition(",")
                key = f'{name}{{job="{job}",instance="a"{comma}{labels}}}'
                lines.setdefault(key, []).append(f"{key} {value} {now}\n")
    with Prometheus(history="".join(map("".join, lines.values())) + "# EOF\n") as started:
        yield started


def read(server, preset, job):
    entry = {"preset": preset, "selector": f'job="{job}"'}
    config = load_config({"prometheus": {"url": server.url}, "from_prometheus": entry})
    queries = queries_for(config.from_prometheus[0])
    found = asyncio.run(read_history(config.prometheus, queries, 3000))
    return [event for event in found.events if isinstance(event, Sample)], found.warnings


@pytest.mark.parametrize("job", CLIENTS)
def test_a_preset_reads_the_heap_and_its_cap(server, born, job):
    samples, warnings = read(server, CLIENTS[job][0], job)
    heaps = {(s.value, s.limit, s.started) for s in samples if s.resource == "heap_bytes"}
    assert heaps == {(100, None if job == "prom-client" else 400, born)}
    assert warnings == []


def test_a_series_that_hops_between_workers_gives_no_readings_and_says_why(server):
    samples, warnings = read(server, "process", "prefork")
    assert samples == [] and "prefork/a hop between workers" in warnings[0]


def test_restarts_are_not_taken_for_hops(server):
    samples, warnings = read(server, "process", "restarted")
    assert len({sample.started for sample in samples}) == 4 and warnings == []


def flags(server, preset, job):
    return "--prometheus", server.url, "--preset", preset, "--selector", f'job="{job}"'


def heap_trend(server, preset, job):
    found = rejuv_json("trend", *flags(server, preset, job), "--since", "3h")["series"]
    return next(series for series in found if series["resource"] == "heap_bytes")


@pytest.mark.parametrize(("job", "limit"), [("micrometer", 400), ("prom-client", None)])
def test_trend_takes_the_same_presets(server, job, limit):
    heap = heap_trend(server, CLIENTS[job][0], job)
    assert (heap["value"], heap["limit"]) == (100, limit)


def test_trend_forecasts_a_heap_only_if_it_has_a_cap(server):
    capped, uncapped = (heap_trend(server, "go", job) for job in ("capped", "uncapped"))
    assert capped["time_to_exhaustion_seconds"] == pytest.approx(10_000 - capped["value"], rel=0.05)
    assert uncapped["aging"]
    assert (uncapped["limit"], uncapped["time_to_exhaustion_seconds"]) == (None, None)


def test_backtest_counts_a_full_heap_as_a_failure(server):
    found = rejuv_json("backtest", *flags(server, "go", "restarted"), "--step", "1m")
    failures = {row["policy"]: row["failures"] for row in found["policies"]}
    assert (failures["never"], failures["80%"]) == (3, 0)


def test_the_preset_of_another_runtime_is_pointed_out(server):
    assert "jvm finds no heap" in rejuv("trend", *flags(server, "jvm", "capped")).stderr
    assert "has no readings" in rejuv("trend", *flags(server, "jvm", "absent")).stderr
