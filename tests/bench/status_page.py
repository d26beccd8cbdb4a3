"""How quick the status page is: `python -m tests.bench.status_page [SERVICES]`.

By default it has 1,000 services with 3,000 replicas, and gives the medians of 15 requests. The
times are rough, as they include the evaluations that ran meanwhile.
"""

import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import psutil

from tests.support import fleet
from tests.support.daemon import Daemon
from tests.support.waiting import until

_PATHS = ("/api/v1/status?brief", "/", "/?q=running+out", "/?service=checkout")


def populate(daemon, services):
    """Three replicas each; every tenth service leaks."""
    now = time.time()
    daemon.post(showcase := fleet.events(now))
    names = [f"service-{n:04}" for n in range(services - len({e["service"] for e in showcase}))]
    events = []
    for n, name in enumerate(names):
        events += fleet.outages(name, now, [25, 1 + n % 20])
        rise = 0 if n % 10 else 0.5 + n / 2 / services
        for replica in "abc":
            events += fleet.samples(
                name, replica, now, 9, lambda x, r=rise: fleet.GIB * (0.4 + r * x), count=16
            )
    daemon.post(events)
    until(
        lambda: daemon.status()["time"] > now + 1 and len(daemon.status()["services"]) == services,
        200,
    )


def main(services=1000):
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon(Path(folder), evaluate_every=15, **fleet.CONFIG) as daemon,
    ):
        populate(daemon, services)
        process = psutil.Process(daemon.process.pid)
        seconds, cpu_seconds, sizes = defaultdict(list), defaultdict(list), {}
        for path in _PATHS * 15:
            began, used = time.perf_counter(), sum(process.cpu_times()[:2])
            code, text = daemon.request(path)
            assert code == 200, text
            seconds[path].append(time.perf_counter() - began)
            cpu_seconds[path].append(sum(process.cpu_times()[:2]) - used)
            sizes[path] = len(text.encode())
    for path in _PATHS:
        wall, cpu = median(seconds[path]), median(cpu_seconds[path])
        print(
            f"{path:24}{wall * 1000:6.0f} ms, of CPU {cpu * 1000:4.0f} ms"
            f" ({cpu / median(cpu_seconds[_PATHS[0]]):.2f} x){sizes[path] / 1000:7.0f} kB"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
