"""The daemon's metrics about itself. They are few, so they are rendered at each scrape."""

import time
from collections import Counter as Tally
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import Any, Literal, NamedTuple, Protocol, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import Metric

from monitor.events import Batch, RejectionReason
from monitor.export.metrics.exposition import SeriesValues, counter, gauge

VERSION = version("rejuv-monitor")
# A sender that is refused tries again within this time, and one stray request sets off no alert.
_REFUSAL_SECONDS = 600.0

# fmt: off
SPECS = (
    gauge("rejuv_build_info", "version",
        "Always 1; the label gives the running version of rejuv."),
    counter("rejuv_events_total", "source outcome",
        "Records received. `outcome` is accepted or rejected."),
    counter("rejuv_rejected_events_total", "source reason",
        "Records rejected, by reason. `rejuv rejected` shows the latest."),
    gauge("rejuv_last_event_age_seconds", "source",
        "Time since the source last delivered an event."),
    gauge("rejuv_source_up", "source",
        "1 while a source delivers; 0 if it fails or finds nothing. `rejuv status` says why."),
    gauge("rejuv_probe_matches", "service",
        "Number of replicas that the service's probe finds."),
    gauge("rejuv_evaluation_duration_seconds", "",
        "Time that the last evaluation took, including the rendering of its metrics."),
    gauge("rejuv_last_evaluation_timestamp_seconds", "",
        "Unix time of the last evaluation, which the reliability and aging gauges are from."),
    counter("rejuv_errors_total", "task",
        "Runs of a recurring task that failed; the log says why."),
    gauge("rejuv_config_reload_successful", "",
        "0 if the last configuration reload was rejected, so that the old settings apply."),
    gauge("rejuv_store_writable", "",
        "0 if the last write to the store failed."),
    gauge("rejuv_store_damaged_files", "",
        "Number of damaged store files that were set aside in `data_dir`."),
    gauge("rejuv_notifications_dropped", "",
        "Number of chat notifications since the daemon's start that were never delivered."),
    counter("rejuv_clock_steps_total", "",
        "Jumps of the system clock that were detected."),
    gauge("rejuv_kafka_connected", "",
        "1 while a Kafka broker answers."),
    gauge("rejuv_kafka_caught_up", "",
        "1 while no backlog of Kafka records waits to be read."),
    gauge("rejuv_kafka_lag_records", "topic partition",
        "Consumer lag: records in the partition that are not yet stored."),
    counter("rejuv_kafka_skipped_records_total", "",
        "Kafka records that were skipped because they were deleted or unreadable."),
    gauge("rejuv_kafka_in_sync_replicas", "topic",
        "In a cluster: the fewest in-sync replicas of any partition of the topic."),
    gauge("rejuv_partition_ready", "partition",
        "In a cluster: 1 once this member has caught up on a partition that it owns."),
    counter("rejuv_forwarded_events_total", "source",
        "Events forwarded through Kafka. They count as accepted where they arrive."),
    gauge("rejuv_buffered_events", "",
        "Number of events that wait in the buffer to be sent to Kafka."),
    counter("rejuv_buffer_dropped_events_total", "",
        "Events dropped because the buffer for Kafka was full."),
)
# fmt: on
_SPECS_BY_NAME = {spec.name: spec for spec in SPECS}


class SourceStatus(NamedTuple):
    """Whether an input works, with a sentence on what it reads or what is wrong."""

    source: str
    state: Literal["working", "empty", "failing"]
    message: str


class KafkaHealth(Protocol):
    """What the metrics need to know of a Kafka consumer."""

    @property
    def connected(self) -> bool: ...
    @property
    def caught_up(self) -> bool: ...
    @property
    def error(self) -> str | None: ...
    @property
    def lag(self) -> Mapping[tuple[str, int], int]: ...
    @property
    def skipped_records(self) -> int: ...


class DaemonMetrics:
    """A daemon that only forwards events passes `evaluates=False`, and has no evaluation gauges."""

    def __init__(self, evaluates: bool = True) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.store_error: str | None = None
        self.reload_error: str | None = None
        self.kafka: Callable[[], KafkaHealth | None] = lambda: None
        self.partitions: Callable[[], Mapping[int, bool]] = dict
        self.in_sync_replicas: Callable[[], Mapping[str, int]] = dict
        # By a key of the reporter's choice, since one source may have several entries.
        self.sources: dict[object, SourceStatus] = {}
        self._refusals: dict[str, tuple[float, str]] = {}  # by source: when, and why
        self.probe_matches: dict[str, int] = {}
        self.accepted: Tally[str] = Tally()
        self.rejected: Tally[tuple[str, str]] = Tally()
        self._last_event: dict[str, float] = {}
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        _gauge("rejuv_build_info", registry).labels(VERSION).set(1)
        if_evaluating = registry if evaluates else None
        self.evaluation_seconds = _gauge("rejuv_evaluation_duration_seconds", if_evaluating)
        self.evaluated_at = _gauge("rejuv_last_evaluation_timestamp_seconds", if_evaluating)
        self.job_errors = _counter("rejuv_errors_total", registry)
        reloaded = _gauge("rejuv_config_reload_successful", registry)
        reloaded.set_function(lambda: self.reload_error is None)
        self.damaged_stores = _gauge("rejuv_store_damaged_files", registry)
        self.notifications_dropped = _gauge("rejuv_notifications_dropped", registry)
        self.clock_steps = _counter("rejuv_clock_steps_total", registry)
        self.outbox_events = _gauge("rejuv_buffered_events", registry)
        self.outbox_dropped = _counter("rejuv_buffer_dropped_events_total", registry)
        self._forwarded = _counter("rejuv_forwarded_events_total", registry)
        registry.register(self)

    def add_source(self, source: str) -> None:
        """Makes the source's counters exist at zero."""
        self.accepted[source] += 0

    def count_events(self, source: str, batch: Batch, forwarded: int = 0) -> None:
        if forwarded:
            self._forwarded.labels(source).inc(forwarded)
        self.accepted[source] += batch.accepted
        self.rejected.update((source, rejection.reason) for rejection in batch.rejections)
        if batch.accepted or forwarded:
            self._last_event[source] = time.monotonic()
        if source == "http" and (batch.accepted or forwarded):
            self.sources[source] = SourceStatus(source, "working", "it has posted events")
            self.note_refusal(source, None)
        elif source == "http" and batch.rejections:
            why = "every record of a request was rejected; see `rejuv rejected`"
            self.note_refusal(source, why)

    def note_refusal(self, source: str, why: str | None) -> None:
        """A source that pushes is failing for a while after a refusal, unless None follows."""
        if why is None:
            self._refusals.pop(source, None)
        else:
            self._refusals[source] = time.monotonic(), why

    def source_states(self) -> list[dict[str, Any]]:
        """Each source's entries, with the epoch time at which it last delivered an event."""
        now = time.monotonic()
        refused = {
            source: SourceStatus(source, "failing", why)
            for source, (at, why) in list(self._refusals.items())
            if now - at < _REFUSAL_SECONDS
        }
        entries = [each for each in list(self.sources.values()) if each.source not in refused]
        last = {source: time.time() - (now - at) for source, at in list(self._last_event.items())}
        return [
            entry._asdict()
            | {"last_data": None if _is_about_one_service(entry) else last.get(entry.source)}
            for entry in (*entries, *refused.values())
        ]

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """Called by the registry at each scrape, for the metrics that are read from state."""
        return (_SPECS_BY_NAME[name].family(series) for name, series in self._series())

    def _series(self) -> Iterator[tuple[str, SeriesValues]]:
        outcomes, reasons, ages = [], [], []
        for source, accepted in list(self.accepted.items()):
            rejected = {why: self.rejected[source, why] for why in get_args(RejectionReason)}
            outcomes.append(((source, "accepted"), accepted))
            outcomes.append(((source, "rejected"), sum(rejected.values())))
            reasons += [((source, why), count) for why, count in rejected.items()]
            if source in self._last_event:
                ages.append(((source,), time.monotonic() - self._last_event[source]))
        yield "rejuv_events_total", outcomes
        yield "rejuv_rejected_events_total", reasons
        yield "rejuv_last_event_age_seconds", ages
        is_up: dict[str, bool] = {}
        for entry in self.source_states():
            is_up[entry["source"]] = (
                is_up.get(entry["source"], True) and entry["state"] == "working"
            )
        yield "rejuv_source_up", [((source,), up) for source, up in is_up.items()]
        yield "rejuv_probe_matches", [((name,), n) for name, n in list(self.probe_matches.items())]
        yield "rejuv_store_writable", [((), self.store_error is None)]
        if kafka := self.kafka():
            yield "rejuv_kafka_connected", [((), kafka.connected)]
            yield "rejuv_kafka_caught_up", [((), kafka.caught_up)]
            yield "rejuv_kafka_skipped_records_total", [((), kafka.skipped_records)]
            lag = [((topic, str(number)), count) for (topic, number), count in kafka.lag.items()]
            yield "rejuv_kafka_lag_records", lag
        replicas = [((topic,), count) for topic, count in self.in_sync_replicas().items()]
        yield "rejuv_kafka_in_sync_replicas", replicas
        ready = [((str(number),), is_ready) for number, is_ready in self.partitions().items()]
        yield "rejuv_partition_ready", ready


def _is_about_one_service(entry: SourceStatus) -> bool:
    """Such an entry has no time of its own, as the source's last event may be another service's."""
    return entry.source in ("probe", "health") and entry.state != "working"


def _gauge(name: str, registry: CollectorRegistry | None) -> Gauge:
    spec = _SPECS_BY_NAME[name]
    return Gauge(name, spec.help, spec.labels, registry=registry)


def _counter(name: str, registry: CollectorRegistry) -> Counter:
    spec = _SPECS_BY_NAME[name]
    return Counter(name, spec.help, spec.labels, registry=registry)
