"""The daemon's durable state: a checkpoint of the ledger, and a journal of the events since."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from monitor import events
from monitor.events import Event
from monitor.store import packing
from monitor.store.database import Database, StoreError
from monitor.store.outbox import Outbox

KEPT_REJECTIONS = 1000
# Small values by key, such as a restart's record or a probe's state. None removes a key.
Notes = Mapping[str, bytes | None]


@dataclass(frozen=True)
class DeadLetter:
    """A rejected record. `origin` is its position in the source, such as a line or an offset."""

    time: float
    source: str
    origin: str
    reason: str
    message: str
    record: bytes


@dataclass
class Change:
    """One transaction's worth of writes."""

    events: list[Event] = field(default_factory=list)
    offsets: Mapping[tuple[str, int], int] = field(default_factory=dict)
    notes: Notes = field(default_factory=dict)
    rejected: list[DeadLetter] = field(default_factory=list)
    # For the outbox.
    outgoing: list[Event] = field(default_factory=list)


class Store:
    """Methods raise StoreError when the disk fails."""

    def __init__(self, directory: Path) -> None:
        self._database = Database(directory)
        self._select = self._database.select
        self.outbox = Outbox(self._database)
        ((self.journalled,),) = self._select("SELECT coalesce(sum(count), 0) FROM journal")

    def write(self, change: Change) -> None:
        with self._database.transaction() as db:
            if change.events:
                packed = packing.pack_events(change.events)
                db.execute("INSERT INTO journal VALUES (NULL, ?, ?)", (len(change.events), packed))
            db.executemany(
                "REPLACE INTO offsets VALUES (?, ?, ?)",
                [(*partition, offset) for partition, offset in change.offsets.items()],
            )
            self.outbox.add(db, change.outgoing)
            for key, value in change.notes.items():
                if value is None:
                    db.execute("DELETE FROM notes WHERE key = ?", (key,))
                else:
                    db.execute("REPLACE INTO notes VALUES (?, ?)", (key, value))
            if change.rejected:
                db.executemany(
                    "INSERT INTO rejected VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                    [
                        (
                            r.time,
                            r.source,
                            r.origin,
                            r.reason,
                            r.message,
                            r.record[: events.MAX_RECORD_BYTES],
                        )
                        for r in change.rejected
                    ],
                )
                db.execute(
                    "DELETE FROM rejected WHERE seq <= (SELECT max(seq) FROM rejected) - ?",
                    (KEPT_REJECTIONS,),
                )
        self.journalled += len(change.events)
        self.outbox.size += len(change.outgoing)

    def checkpoint(self, parts: Iterable[tuple[str, bytes]]) -> Iterator[bool]:
        """Replaces checkpoint and journal with `parts`, which must hold all that they held.

        It takes one part at each step, and nothing changes before the last. What is written between
        the steps stays in the journal.
        """
        ((last_replaced,),) = self._select("SELECT coalesce(max(seq), 0) FROM journal")
        replaced, sizes, folder = self.journalled, [], self._database.path.parent
        try:
            with tempfile.TemporaryFile(dir=folder) as draft:
                for name, part in parts:
                    sizes.append((name, draft.write(part)))
                    yield True
                draft.seek(0)
                with self._database.transaction() as db:
                    db.execute("DELETE FROM checkpoint")
                    db.execute("DELETE FROM journal WHERE seq <= ?", (last_replaced,))
                    drafted = ((name, draft.read(size)) for name, size in sizes)
                    db.executemany("INSERT INTO checkpoint VALUES (NULL, ?, ?)", drafted)
        except OSError as error:
            raise StoreError(f"cannot write a checkpoint in {folder}: {error.strerror}") from error
        self.journalled -= replaced
        with self._database.errors():
            self._database.connection.executescript("PRAGMA incremental_vacuum")

    def parts(self) -> Iterator[tuple[str, bytes]]:
        return self._select("SELECT name, part FROM checkpoint ORDER BY seq")

    def journal(self) -> Iterator[bytes]:
        return (blob for (blob,) in self._select("SELECT events FROM journal ORDER BY seq"))

    def offsets(self) -> dict[tuple[str, int], int]:
        rows = self._select("SELECT topic, partition, next FROM offsets")
        return {(topic, partition): offset for topic, partition, offset in rows}

    def notes(self) -> dict[str, bytes]:
        return dict(self._select("SELECT key, value FROM notes"))

    def rejected(self, most: int) -> list[DeadLetter]:
        """The latest dead letters, newest first."""
        rows = self._select("SELECT * FROM rejected ORDER BY seq DESC LIMIT ?", most)
        return [DeadLetter(*row[1:]) for row in rows]

    def close(self) -> None:
        self._database.close()
