"""The engine and its store, kept in step on the store's worker thread."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import msgspec

from monitor.config import Config
from monitor.daemon.workers.quarantine import Check, Quarantine
from monitor.daemon.workers.store import Origin, StoreWorker, dead_letters
from monitor.engine import Engine, ledger_of
from monitor.events import Batch, Event, Record, decode
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.ledger.series import SeriesTable
from monitor.policy.records import OperatorState
from monitor.snapshot import Snapshot
from monitor.store import packing
from monitor.store.store import Change, Notes

T = TypeVar("T")

# A checkpoint rewrites every series, so the journal may grow in step with their number.
_JOURNAL_EVENTS, _JOURNAL_EVENTS_PER_SERIES = 1_000_000, 100
# Also this often, so that the retention holds for what is stored as well.
_CHECKPOINT_EVERY_SECONDS = 3600.0


class EngineWorker(StoreWorker):
    """Restores the stored state into the engine when it is created."""

    def __init__(self, config: Config, metrics: DaemonMetrics) -> None:
        self._checkpointed_at, self._checkpointing = time.monotonic(), asyncio.Lock()
        # In a cluster the ledger lives in the state topic, and a ledger in the local store is left
        # untouched.
        self._is_local = not (config.kafka and config.kafka.state_topic)
        # By deleted service: since when it is not listed, and when it last sent an event since.
        self._retired: Mapping[str, float] = {}
        self._revived: dict[str, float] = {}
        super().__init__(config, metrics)
        if self._salvaged:
            # The record of a restart under way may be among what was lost.
            paused = OperatorState(paused_by="rejuv, finding its store damaged,")
            self.notes["orders/"] = msgspec.json.encode(paused)
            self._store.write(Change(notes={"orders/": self.notes["orders/"]}))

    def _restore(self, config: Config) -> None:
        self._engine = Engine(config)
        self._ledger, self._quarantine = ledger_of(self._engine), Quarantine(self._engine)
        if self._is_local:
            self._load(self._store.parts(), self._store.journal())
        super()._restore(config)

    async def ingest(
        self,
        source: str,
        records: Sequence[Record],
        *,
        origin: Origin = str,
        offsets: Mapping[tuple[str, int], int] | None = None,
        notes: Notes | None = None,
    ) -> Batch:
        """When this returns, events, dead letters, offsets and notes are durable, together."""

        received = time.time()

        def work() -> Batch:
            batch = decode(records, received)
            self._ledger.admit(batch)
            change = Change(
                batch.events, offsets or {}, notes or {}, dead_letters(source, batch, origin)
            )
            self._write(lambda: self._store.write(change))
            self._ledger.add(batch.events, received)
            for event in batch.events if self._retired else ():
                if event.time > self._retired.get(event.service, math.inf):
                    self._revived[event.service] = event.time
            self._metrics.count_events(source, batch)
            return batch

        return await self._run(work)

    @property
    def config(self) -> Config:
        return self._ledger.config

    async def reconfigure(self, config: Config) -> None:
        await self._run(lambda: setattr(self._ledger, "config", config))

    async def retire(self, since: Mapping[str, float]) -> None:
        """Hides deleted services, but keeps their history, which a reinstall then continues.

        A service stays listed if the configuration names it, or if it sends a later event.
        """

        def shows(name: str) -> bool:
            is_hidden = name in since and self._revived.get(name, 0) <= since[name]
            return not is_hidden or name in self._ledger.config.services

        def work() -> None:
            self._retired, self._ledger.shows = since, shows if since else None
            self._revived = {name: at for name, at in self._revived.items() if name in since}

        await self._run(work)

    async def evaluate(self, may_forget: bool = True) -> tuple[Snapshot, dict[str, str]]:
        """The snapshot, and for each service that had to be left out of it, the error."""

        def work() -> tuple[Snapshot, dict[str, str]]:
            self._ledger.forgets = may_forget
            return self._quarantine.evaluate(time.time()), dict(self._quarantine.errors)

        return await self._run(work)

    async def isolate(self, check: Check) -> bool:
        """Leaves out the services for which `check` fails. Returns whether there are any."""
        return await self._run(lambda: self._quarantine.isolate(time.time(), check))

    async def read_series(self, read: Callable[[SeriesTable], T]) -> T:
        return await self._run(lambda: read(self._ledger.series))

    def wants_checkpoint(self, journalled: int, last_at: float, shares: int = 1) -> bool:
        most = max(_JOURNAL_EVENTS, _JOURNAL_EVENTS_PER_SERIES * len(self._ledger.series)) / shares
        return journalled >= most or time.monotonic() - last_at > _CHECKPOINT_EVERY_SECONDS

    async def maintain(self) -> None:
        """Also checkpoints, when that is due."""
        await super().maintain()
        is_due = self.wants_checkpoint(self._store.journalled, self._checkpointed_at)
        if self._is_local and is_due and not self._checkpointing.locked():
            await self.checkpoint()

    async def checkpoint(self) -> None:
        """It can take minutes, so it leaves half of the time to events and evaluations."""
        async with self._checkpointing:
            self._checkpointed_at = began = time.monotonic()
            steps = self._store.checkpoint(self._dump(None))
            while await self._run(lambda: self._noting_failure(lambda: next(steps, False))):
                await asyncio.sleep(time.monotonic() - began)
                began = time.monotonic()

    # The steps of `ingest` one by one, for a cluster member, whose events are stored in Kafka.

    async def screen(
        self, records: Sequence[Record], pass_on: Callable[[list[Event]], list[int]]
    ) -> tuple[Batch, bytes | None]:
        """Decodes and admits records, and returns the events both as a batch and packed.

        `pass_on` gives the positions of the events that belong to another partition.
        """

        def work() -> tuple[Batch, bytes | None]:
            batch = decode(records, time.time())
            batch.remove(dict.fromkeys(pass_on(batch.events)))
            self._ledger.admit(batch)
            return batch, packing.pack_events(batch.events) if batch.events else None

        return await self._run(work)

    async def add(self, events: Sequence[Event]) -> None:
        await self._run(lambda: self._ledger.add(events, time.time()))

    def show_only(self, shows: Callable[[str], bool]) -> None:
        self._ledger.shows = shows

    async def load(self, parts: Iterable[tuple[str, bytes]], journal: Iterable[bytes]) -> int:
        return await self._run(lambda: self._load(parts, journal))

    async def dump(self, which: Callable[[str], bool]) -> list[tuple[str, bytes]]:
        return await self._run(lambda: list(self._dump(which)))

    async def drop(self, which: Callable[[str], bool]) -> None:
        await self._run(lambda: self._ledger.drop(which))

    def _load(self, parts: Iterable[tuple[str, bytes]], journal: Iterable[bytes]) -> int:
        """Returns how many events the journal held."""
        count = 0
        for name, blob in parts:
            self._ledger.load(name, packing.unpack_frame(blob))
        for events in map(packing.unpack_events, journal):
            self._ledger.add(events)
            count += len(events)
        self._ledger.recount()
        return count

    def _dump(self, which: Callable[[str], bool] | None) -> Iterable[tuple[str, bytes]]:
        return ((name, packing.pack_frame(part)) for name, part in self._ledger.dump(which))
