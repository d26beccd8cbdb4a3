"""Speed and memory, each beside its baseline in the same run: `make bench [ARGS="ingest ..."]`.

Each module has `measure()`, which yields rows. Times are CPU times of all threads.

    Part | How
    `ingest` | 900,000 samples of 30,000 series, LZ4-compressed on a real broker, are read until
        they are durable and folded into their buckets. The median ratio of seven turns, with each
        run in a new interpreter.
    `weibull` | 50 lives a service, a fifth censored. The rivals fit 40 of the services, one at a
        time.
    `evaluation` | Two days of samples, a third of the services leaking, five past lives a replica.
        The mean of 24 evaluations, each after a new sample of every series, in its own process.
        It includes merging the samples, and leaves out decoding them.
    `large_fleet` | A daemon with a local store reads two days of hourly samples, and then 20
        minutes of live ones, from one broker. Its peak memory covers all of that.
    `sidecar` | The real daemon with default periods, for two minutes, scraped every 15 s. Memory is
        the resident size.
    `ninety_days` | The engine and the store on a simulated clock: 200 pods, each replaced twice a
        day, and 30 days of retention. Days 81 to 90 are compared with days 36 to 45.
    `files` | The whole commands, with `--json`, on CSV files with ISO dates: incidents of 200
        services in two years, and the memory of 20 pods every 15 s.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

FIRST_RELEASE = "f052ffb"


class Row(NamedTuple):
    what: str
    ours: str
    baseline: str
    result: str
    target: str
    met: bool


def cpu_seconds(work, repeats=1):
    """The median of some runs."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return sorted(times)[repeats // 2]


def alone(function, *arguments):
    """Runs in a new interpreter, whose memory and caches are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
