"""Reads the topics of `kafka.metric_topics`."""

import asyncio
import time
from collections.abc import Iterator

import msgspec

from monitor.clients.kafka.reader import RecordStamp
from monitor.config.kafka import Kafka
from monitor.config.topics import MetricTopic
from monitor.daemon.roles.base import Role, lag_reason
from monitor.daemon.workers.store import StoreWorker
from monitor.events import Batch
from monitor.export.metrics.daemon_metrics import DaemonMetrics, SourceStatus
from monitor.export.metrics.daemon_metrics import KafkaHealth as Status
from monitor.sources.kafka.group_offsets import GroupOffsetsFollower
from monitor.sources.kafka.positions import FetchedBatch
from monitor.sources.kafka.source import KafkaSource, KafkaStatus
from monitor.sources.metrics import ConvertedMessages, make_converter
from monitor.sources.metrics.activity import TopicActivity
from monitor.sources.saved_state import restore

_LOOK_SECONDS = 0.5


class _Position(msgspec.Struct):
    first_records: dict[int, RecordStamp] = {}
    offsets: dict[int, int] = {}
    # The services whose replicas are named by PID. Saved, so that names outlast a restart.
    with_workers: list[str] = []


class _Topic:
    def __init__(self, kafka: Kafka, settings: MetricTopic, role: Role, store: StoreWorker) -> None:
        self.name, self._source_name = settings.topic, settings.format
        # Use a group of its own: brokers refuse outside commits to a group that has members.
        self._config = msgspec.structs.replace(
            kafka, topic=self.name, group=f"{kafka.group}.{self.name}"
        )
        self._role, self._store = role, store
        self._converter = make_converter(settings)
        self._key = f"metric_topic/{self.name}"
        self._position = restore(store.notes.get(self._key), _Position, self._key) or _Position()
        if not settings.replica:
            self._converter.workers.services.update(self._position.with_workers)
        self._activity = TopicActivity(settings, self._converter)
        self._commits = GroupOffsetsFollower(self._config)
        self._source: KafkaSource | None = None
        self._skipped_before = 0
        self._unstored: ConvertedMessages | None = None

    @property
    def status(self) -> KafkaStatus:
        return (self._source or self._commits).status

    @property
    def skipped_records(self) -> int:
        return self._skipped_before + self.status.skipped_records

    async def run(self, metrics: DaemonMetrics) -> None:
        while True:
            if self._config.state_topic:
                await self._commits.follow(until=self._is_ours)
            # In a cluster, what any member has committed is safe in the events topic.
            offsets = self._commits.offsets or {
                (self.name, partition): at for partition, at in self._position.offsets.items()
            }
            self._position.offsets = {partition: at for (_, partition), at in offsets.items()}
            self._source = KafkaSource(
                self._config, offsets, self._deliver, self._position.first_records
            )
            async with asyncio.TaskGroup() as tasks:
                reading = tasks.create_task(self._source.run())
                while self._is_ours():
                    metrics.sources[self._key] = self._assess()
                    await asyncio.sleep(_LOOK_SECONDS)
                reading.cancel()
            metrics.sources.pop(self._key, None)
            self._skipped_before = self.skipped_records
            self._source = self._unstored = None

    def _assess(self) -> SourceStatus:
        if self.status.error:
            return SourceStatus(self._source_name, *self.status.describe(self.name))
        return SourceStatus(self._source_name, *self._activity.assess())

    def _is_ours(self) -> bool:
        return self._role.leads(self.name)

    async def _deliver(self, batch: FetchedBatch) -> None:
        """The offsets are stored last, so a crash can repeat samples but cannot lose them."""
        if self._unstored is None:  # otherwise this is a retry of the same batch
            self._unstored = await asyncio.to_thread(
                self._converter.convert, batch.values, time.time()
            )
            self._activity.record(self._unstored)
        found, source = self._unstored, self._source_name
        if found.samples:
            # Unlike `observe`, this waits for Kafka, so a backlog cannot overflow the buffer.
            records = list(map(msgspec.json.encode, found.samples))
            await self._role.accept(source, records, lambda n: batch.origin(found.indices[n]))
            found.samples = []
        await self._store.settle(source, Batch([], found.rejections), batch.origin, forwarded=0)
        found.rejections = []
        moved = {partition: at for (_, partition), at in batch.offsets.items()}
        place = _Position(dict(batch.first_records), self._position.offsets | moved)
        place.with_workers = sorted(self._converter.workers.services)
        await self._role.observe(source, [], {self._key: msgspec.json.encode(place)})
        self._position, self._unstored = place, None


class MetricTopics:
    def __init__(self, kafka: Kafka, role: Role, store: StoreWorker) -> None:
        self._role = role
        self._topics = [_Topic(kafka, settings, role, store) for settings in kafka.metric_topics]

    async def run(self, metrics: DaemonMetrics) -> None:
        async with asyncio.TaskGroup() as tasks:
            for topic in self._topics:
                tasks.create_task(topic.run(metrics))

    def behind(self) -> str | None:
        return self._role.behind() or next(self._reasons(), None)

    def status(self) -> KafkaStatus:
        """The combined status of these topics and the events topic."""
        own = self._role.status()
        assert own is not None
        parts: list[Status] = [own, *(topic.status for topic in self._topics)]
        return KafkaStatus(
            connected=all(part.connected for part in parts),
            error=next((part.error for part in parts if part.error), None),
            lag={key: lag for part in parts for key, lag in part.lag.items()},
            caught_up=all(part.caught_up for part in parts),
            skipped_records=own.skipped_records + sum(t.skipped_records for t in self._topics),
        )

    def _reasons(self) -> Iterator[str]:
        for topic in self._topics:
            if why := lag_reason(topic.status):
                yield f"{why} (topic {topic.name})"
