"""The store, used from one worker thread so that the event loop stays free."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from monitor.config import Config
from monitor.events import Batch, Event, Record, decode
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.store.database import StoreDamagedError, StoreError
from monitor.store.salvage import salvage
from monitor.store.store import KEPT_REJECTIONS, Change, DeadLetter, Notes, Store

_log = logging.getLogger(__name__)
T = TypeVar("T")
Origin = Callable[[int], str]


class StoreWorker:
    """Stores notes, dead letters and the outbox. Coroutines raise StoreError if the disk fails."""

    def __init__(self, config: Config, metrics: DaemonMetrics) -> None:
        self._metrics = metrics
        self._worker = ThreadPoolExecutor(1, "rejuv-engine")
        self._salvaged = False
        try:
            self._open(config)
        except StoreDamagedError as error:
            aside = salvage(config.data_dir)
            about = {"error": str(error), "kept_as": str(aside)}
            _log.error("the store was damaged; what could be read is restored", extra=about)
            self._open(config)
            self._salvaged = True
        metrics.damaged_stores.set_function(
            lambda: len(list(config.data_dir.glob("damaged-*.sqlite")))
        )

    def _open(self, config: Config) -> None:
        self._store = Store(config.data_dir)
        try:
            self._restore(config)
        except StoreError:
            self._store.close()
            raise

    def _restore(self, config: Config) -> None:
        # Read once at start-up, and not updated afterwards.
        self.offsets, self.notes = self._store.offsets(), self._store.notes()

    async def decode(self, records: Sequence[Record]) -> Batch:
        return await self._run(lambda: decode(records, time.time()))

    async def settle(self, source: str, batch: Batch, origin: Origin, forwarded: int) -> None:
        """Counts a batch in the metrics, and stores its dead letters if the disk allows."""
        self._metrics.count_events(source, batch, forwarded)
        if batch.rejections:
            change = Change(rejected=dead_letters(source, batch, origin))
            with suppress(StoreError):
                await self._run(lambda: self._write(lambda: self._store.write(change)))

    async def rejected(self, most: int) -> list[DeadLetter]:
        return await self._run(lambda: self._store.rejected(most))

    async def enqueue(
        self, source: str, records: Sequence[Record], notes: Notes, most: int
    ) -> None:
        """Puts events in the outbox, which holds at most `most`."""

        def work() -> None:
            batch = decode(records, time.time())
            refused = dead_letters(source, batch, str)
            change = Change(notes=notes, rejected=refused, outgoing=batch.events)
            self._write(lambda: self._store.write(change))
            self._metrics.count_events(source, Batch([], batch.rejections), batch.accepted)
            self._metrics.outbox_dropped.inc(self._store.outbox.trim(most))
            self._metrics.outbox_events.set(self._store.outbox.size)

        await self._run(work)

    async def oldest_queued(self, about: int) -> tuple[int, list[Event]]:
        return await self._run(lambda: self._store.outbox.oldest(about))

    async def dequeue(self, last: int) -> None:
        await self._run(lambda: self._store.outbox.remove(last))
        self._metrics.outbox_events.set(self._store.outbox.size)

    async def maintain(self) -> None:
        """Tries a write, to find out whether a failed store works again."""
        if self._metrics.store_error:
            trial = Change(notes={"written_at": b"%f" % time.time()})
            await self._run(lambda: self._write(lambda: self._store.write(trial)))

    def close(self) -> None:
        self._worker.shutdown()
        self._store.close()

    def _write(self, write: Callable[[], None]) -> None:
        self._noting_failure(write)
        if self._metrics.store_error is not None:
            _log.info("the store can be written again")
            self._metrics.store_error = None

    def _noting_failure(self, work: Callable[[], T]) -> T:
        """For work whose success does not prove that the store can be written."""
        try:
            return work()
        except StoreError as error:
            if self._metrics.store_error is None:
                _log.error("cannot write to the store", extra={"error": str(error)})
            self._metrics.store_error = str(error)
            raise

    async def _run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)


def dead_letters(source: str, batch: Batch, origin: Origin) -> list[DeadLetter]:
    now = time.time()
    return [
        DeadLetter(now, source, origin(r.index), r.reason, r.message, r.record)
        for r in batch.rejections[-KEPT_REJECTIONS:]
    ]
