"""The engine and the store over 90 days in which 200 pods are each replaced twice a day."""

import tempfile
from pathlib import Path

import numpy as np
import psutil

from monitor import load_config
from monitor.daemon.workers.engine import EngineWorker
from monitor.events import Demands, Incident, Sample, Start, Stop
from monitor.export.metrics import snapshot_gauges
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.export.metrics.frame_gauges import GaugeRenderer
from monitor.store.store import Change
from tests.bench.speed import Row, alone
from tests.bench.speed.fleet import RESOURCES
from tests.support.events import HOUR, T0


def hour_of_events(hour, rng):
    now = T0 + hour * HOUR
    for slot in range(200):
        service, (life, age) = f"service-{slot // 10}", divmod(hour + slot, 12)
        pod, born = f"a-pod-with-a-long-name-{slot}-{life}", now - age * HOUR - 60
        if age == 0:
            reason = "failure" if rng.random() < 0.1 else "planned"
            yield Stop(service, born - 5, f"a-pod-with-a-long-name-{slot}-{life - 1}", reason)
            yield Start(service, born, pod, f"release-of-day-{hour // 24}")
        for resource, limit in RESOURCES.items():
            yield Sample(service, now, pod, resource, limit * rng.uniform(0.3, 0.4), limit, born)
        if slot % 10 == 0:
            yield Demands(service, now, 1000, 1)
    yield Incident(f"service-{hour % 20}", now - 600, f"incident-{hour}", end=now - 300)


def sizes():
    """Mean megabytes of memory and of the store, by day."""
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(
            {"data_dir": folder, "retention": "30d", "defaults": {"stale_after": "2h"}}
        )
        core, rng, found = EngineWorker(config, DaemonMetrics()), np.random.default_rng(0), []
        for hour in range(90 * 24):
            batch = core._engine.ingest(hour_of_events(hour, rng))
            core._store.write(Change(batch.events))
            snapshot = core._engine.evaluate(T0 + hour * HOUR)
            if hour % 6 == 5:
                snapshot_gauges.render_snapshot(snapshot, GaugeRenderer())
                list(core._store.checkpoint(core._dump(None)))
                on_disk = sum(file.stat().st_size for file in Path(folder).iterdir())
                found.append((psutil.Process().memory_info().rss / 1e6, on_disk / 1e6))
        core.close()
    return np.reshape(found, (90, -1, 2)).mean(axis=1)


def measure():
    by_day = alone(sizes)
    for name, early, late in zip(
        ("memory", "store"), by_day[35:45].mean(axis=0), by_day[80:].mean(axis=0), strict=True
    ):
        what = f"90 days of pod churn, 30 days of retention: {name}"
        yield Row(
            what,
            f"days 81 to 90: {late:.1f} MB",
            f"days 36 to 45: {early:.1f} MB",
            f"{late / early:.2f} times",
            "flat (1.05)",
            late <= 1.05 * early,
        )
