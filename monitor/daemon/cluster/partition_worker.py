"""Consumes one partition of the events topic, and keeps its state in the state topic."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

import msgspec

from monitor import events as schema
from monitor.clients.kafka.errors import KafkaClientError
from monitor.clients.kafka.membership import Membership
from monitor.config.kafka import Kafka
from monitor.daemon.workers.engine import EngineWorker
from monitor.events import Event
from monitor.rollout.journal import Journal
from monitor.sources.kafka.positions import FetchedBatch, FirstRecords, decode_first_records
from monitor.sources.kafka.source import KafkaSource, KafkaStatus
from monitor.store import packing
from monitor.store.database import StoreError
from monitor.store.store import Notes
from monitor.store.topic import FencedError, Forward, StateTopic

_log = logging.getLogger(__name__)
_CONFIRM_SECONDS = 2.0
_FIRST_RECORDS_NOTE = "first_records"


@dataclass(frozen=True)
class MemberContext:
    """What the partition workers of one member share."""

    config: Kafka
    engine: EngineWorker
    journal: Journal
    membership: Membership
    # How many partitions own services. Any beyond them only forward.
    owners: int
    owner_of: Callable[[str], int]
    # Called when what this member may show has changed.
    changed: Callable[[], None]
    # Partitions fall due together. They take turns, so that evaluations can run between them, and
    # only one partition's checkpoint is in memory.
    checkpointing: asyncio.Lock = field(default_factory=asyncio.Lock)


class PartitionWorker:
    def __init__(self, partition: int, context: MemberContext) -> None:
        self.partition, self._context, self._engine = partition, context, context.engine
        # Restored and caught up, so that its services may be shown and acted on.
        self.ready = False
        self._log: StateTopic | None = None
        self._source: KafkaSource | None = None
        self._error: str | None = None
        self._lock = asyncio.Lock()
        self._failure: StoreError | None = None
        self._offset: int | None = None
        self._first_records: FirstRecords = {}
        self._journalled, self._checkpointed_at, self._skipped = 0, time.monotonic(), 0

    @property
    def status(self) -> KafkaStatus:
        if self._source is None:
            return KafkaStatus(self._error is None, self._error, {}, False, self._skipped)
        status = self._source.status
        return replace(status, skipped_records=self._skipped + status.skipped_records)

    async def run(self) -> None:
        """Until cancelled. After any failure to write, it starts again from the state topic."""
        membership = self._context.membership
        try:
            while True:
                await membership.settled.wait()
                # A partition that moves is fenced and cancelled at the same moment. Without a task
                # of its own, the error would take the place of the cancellation.
                async with asyncio.TaskGroup() as attempt:
                    attempt.create_task(self._serve_until_interrupted())
                # Wait long enough to learn of a rebalance, so as not to fence the new owner.
                await asyncio.sleep(1.5 * membership.heartbeat_seconds)
        finally:
            self._hide()
            await self._engine.drop(self._owns)

    async def write(self, events: Sequence[Event], notes: Notes) -> None:
        if not self.ready:
            raise StoreError(f"partition {self.partition} is not ours to write")
        async with self._writing() as log:
            await log.write(packing.pack_events(list(events)) if events else None, notes)
            await self._engine.add(events)

    async def forget(self, service: str) -> None:
        async with self._writing() as log:
            await self._engine.drop(service.__eq__)
            await self._checkpoint(log)

    async def _checkpoint(self, log: StateTopic) -> None:
        await log.checkpoint(await self._engine.dump(self._owns))
        self._journalled, self._checkpointed_at = 0, time.monotonic()

    def _owns(self, service: str) -> bool:
        return self._context.owner_of(service) == self.partition

    def _hide(self) -> None:
        if self.ready:
            self.ready = False
            self._context.journal.drop(self._owns)
            self._context.changed()

    async def _serve_until_interrupted(self) -> None:
        try:
            await self._serve()
        except* (StoreError, KafkaClientError) as group:
            error = group.exceptions[0]
            if str(error) != self._error:
                about = {"partition": self.partition, "error": str(error)}
                _log.warning("a partition is interrupted", extra=about)
            self._error = str(error)
            # With the broker down no other member owns it either, so its last figures stay visible.
            if isinstance(error, FencedError):
                self._hide()

    async def _serve(self) -> None:
        config = self._context.config
        events = (config.topic, self.partition)
        assert config.state_topic is not None
        state = (config.state_topic, self.partition % self._context.owners)
        log = StateTopic(config, events, state)
        try:
            restored = await log.open(self._context.owners)
            self._hide()
            await self._engine.drop(self._owns)
            self._journalled = await self._engine.load(restored.parts, restored.journal)
            offsets = {} if restored.offset is None else {events: restored.offset}
            self._first_records = decode_first_records(restored.notes.get(_FIRST_RECORDS_NOTE))
            self._source = KafkaSource(
                config, offsets, self._deliver, self._first_records, only=self.partition
            )
            self._log, self._offset, self._failure, self._error = log, restored.offset, None, None
            notes = restored.notes
            del restored
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._source.run())
                tasks.create_task(self._supervise(self._source, notes))
        finally:
            self._skipped = self.status.skipped_records
            self._log = self._source = None
            await log.close()

    async def _supervise(self, source: KafkaSource, notes: Notes) -> None:
        """Shows the partition once it is caught up, and keeps checking that it is still ours.

        Another producer's open transaction may hide events for minutes. That holds restarts, but
        the figures up to it are shown.
        """
        confirmed_at, turn = 0.0, self._context.checkpointing
        while self._failure is None:
            if not self.ready and source.status.is_drained:
                self._context.journal.apply(notes)
                self.ready = True
                self._context.changed()
                _log.info("a partition is ready", extra={"partition": self.partition})
            if time.monotonic() - confirmed_at > _CONFIRM_SECONDS:
                async with self._writing() as log:
                    await log.confirm(self._offset)
                confirmed_at = time.monotonic()
            if not turn.locked() and self._engine.wants_checkpoint(
                self._journalled, self._checkpointed_at, self._context.owners
            ):
                async with turn, self._writing() as log:
                    await self._checkpoint(log)
            await asyncio.sleep(0.2)
        raise self._failure

    @asynccontextmanager
    async def _writing(self) -> AsyncIterator[StateTopic]:
        """Serialises writes, so that the state topic and the ledger change together."""
        async with self._lock:
            if self._log is None or self._failure is not None:
                raise self._failure or StoreError(f"partition {self.partition} is being restored")
            try:
                yield self._log
            except BaseException as error:
                self._failure = (
                    error if isinstance(error, StoreError) else StoreError("a write was cut short")
                )
                raise

    async def _deliver(self, fetched: FetchedBatch) -> None:
        owner_of, forwards = self._context.owner_of, list[Forward]()

        def pass_on(events: list[Event]) -> list[int]:
            """The positions of the events that are another partition's."""
            owners = {name: owner_of(name) for name in {event.service for event in events}}
            if set(owners.values()) <= {self.partition}:
                return []
            foreign = [
                n for n, event in enumerate(events) if owners[event.service] != self.partition
            ]
            for event in map(events.__getitem__, foreign):
                forwards.append(
                    (owners[event.service], event.service.encode(), schema.encode([event]))
                )
            return foreign

        batch, packed = await self._engine.screen(fetched.values, pass_on)
        offset = next(iter(fetched.offsets.values()), self._offset)
        notes = {}
        if fetched.first_records != self._first_records:
            notes[_FIRST_RECORDS_NOTE] = msgspec.json.encode(fetched.first_records)
        async with self._writing() as log:
            await log.write(packed, notes, offset, forwards)
            self._first_records = fetched.first_records
            await self._engine.add(batch.events)
            self._offset, self._journalled = offset, self._journalled + batch.accepted
        await self._engine.settle("kafka", batch, fetched.origin, forwarded=len(forwards))
