"""The policies to compare: rejuv's engine, and the simple rules that teams use instead."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from msgspec.structs import replace

from monitor.analysis.resources import SENTINEL
from monitor.backtest.environment import Environment, ReplicaKey, RestartPolicy
from monitor.config import Config, Service
from monitor.config.root import map_services
from monitor.engine import Engine
from monitor.events import Sample, Start, Stop, encode
from monitor.snapshot import Snapshot
from monitor.units import DAY_SECONDS, HOUR_SECONDS

_NIGHTLY_AT_SECONDS = 3 * HOUR_SECONDS
_FIT_SECONDS, _AHEAD_SECONDS, _MIN_USAGE = 6 * HOUR_SECONDS, 4 * HOUR_SECONDS, 0.7


def adapt_to_step(config: Config, step_seconds: float, sample_seconds: float = 0) -> Config:
    """Adapts `config` to one evaluation per step, and to samples `sample_seconds` apart."""
    min_stale_seconds = 3 * max(step_seconds, sample_seconds)

    def adapted(service: Service) -> Service:
        return replace(service, stale_after=max(service.stale_after, min_stale_seconds))

    return replace(map_services(config, adapted), evaluate_every=step_seconds)


class EnginePolicy:
    """The real engine, used through its public interface. `snapshot` is its latest."""

    snapshot: Snapshot

    def __init__(self, environment: Environment, config: Config) -> None:
        self._environment = environment
        self._engine = Engine(config)
        self.used_wear_out = False

    def __call__(self) -> list[ReplicaKey]:
        self._engine.ingest(encode(self._environment.events()).splitlines())
        self.snapshot = self._engine.evaluate(self._environment.now)
        self.used_wear_out |= "wear_out" in self.snapshot.due["trigger"].to_list()
        return self.snapshot.due.select("service", "replica").rows()


def never(environment: Environment, config: Config) -> RestartPolicy:
    return list


def nightly(environment: Environment, config: Config) -> RestartPolicy:
    """Restarts every replica at the first step from 03:00 UTC."""

    def due() -> list[ReplicaKey]:
        is_time = (environment.now - _NIGHTLY_AT_SECONDS) % DAY_SECONDS < environment.step_seconds
        return list(environment.ages()) if is_time else []

    return due


def daily(environment: Environment, config: Config) -> RestartPolicy:
    """Restarts each replica at the step nearest to an age of 24 hours."""
    age_seconds = DAY_SECONDS - environment.step_seconds / 2
    return lambda: [replica for replica, age in environment.ages().items() if age >= age_seconds]


def threshold(environment: Environment, config: Config, share: float) -> RestartPolicy:
    """Restarts a replica when its latest sample of a resource is at this share of the limit."""
    tracker = _UsageTracker(environment, config, keep_seconds=0)
    return lambda: [replica for replica, series in tracker.update() if series[-1][1] >= share]


def predict_linear(environment: Environment, config: Config) -> RestartPolicy:
    """Restarts when predict_linear(usage[6h], 4h) > limit and usage > 70% of the limit."""
    tracker = _UsageTracker(environment, config, keep_seconds=_FIT_SECONDS)

    def due() -> Iterator[ReplicaKey]:
        for replica, series in tracker.update():
            if series[-1][1] > _MIN_USAGE and series[0][0] < series[-1][0]:
                times, shares = np.array(series).T
                middle = times.mean()
                offsets = times - middle
                slope = offsets @ shares / (offsets @ offsets)
                if shares.mean() + slope * (environment.now + _AHEAD_SECONDS - middle) > 1:
                    yield replica

    return due


POLICIES: dict[str, Callable[[Environment, Config], RestartPolicy]] = {
    "rejuv": EnginePolicy,
    "never": never,
    "nightly": nightly,
    "80%": partial(threshold, share=0.8),
    "90%": partial(threshold, share=0.9),
    "95%": partial(threshold, share=0.95),
    "predict_linear": predict_linear,
}

_Usage = deque[tuple[float, float]]  # time, share of the limit


class _UsageTracker:
    """Keeps the recent samples, from the current life, of each resource that has a limit."""

    def __init__(self, environment: Environment, config: Config, keep_seconds: float) -> None:
        self._environment, self._config, self._keep_seconds = environment, config, keep_seconds
        self._lives: dict[ReplicaKey, dict[str, _Usage]] = {}

    def update(self) -> Iterator[tuple[ReplicaKey, _Usage]]:
        """Consumes new events, and yields each series that got a sample."""
        updated: dict[tuple[ReplicaKey, str], None] = {}
        for event in self._environment.events():
            if isinstance(event, Start | Stop):
                self._lives.pop((event.service, event.replica), None)
            elif isinstance(event, Sample) and (limit := limit_of(event, self._config)):
                replica = (event.service, event.replica)
                updated[replica, event.resource] = None
                series = self._lives.setdefault(replica, {}).setdefault(event.resource, deque())
                series.append((event.time, event.value / limit))
                oldest = max(event.time - self._keep_seconds, event.started or -np.inf)
                while len(series) > 1 and series[0][0] < oldest:
                    series.popleft()
        for replica, resource in updated:
            if usage := self._lives.get(replica, {}).get(resource):
                yield replica, usage


def limit_of(sample: Sample, config: Config) -> float | None:
    """The limit that the simple rules hold a sample against."""
    service = config.service(sample.service)
    if sample.resource in service.floors:
        return None
    limits = (service.limits.get(sample.resource), sample.limit)
    return min((limit for limit in limits if limit and 0 < limit < SENTINEL), default=None)
