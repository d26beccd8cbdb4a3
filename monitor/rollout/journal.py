"""The durable record of restarts, pauses, operators' commands and observe mode's track record."""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence

import msgspec

from monitor.analysis.track_record import TrackRecord
from monitor.events import Event
from monitor.policy.records import AuditEntry, OperatorState, Restart
from monitor.store.database import StoreError
from monitor.store.store import Notes

Write = Callable[[Sequence[Event], Notes], Awaitable[object]]

_KEPT_PER_SERVICE = 200
_KEPT_ENTRIES = 1000
ALL = ""  # in place of a service's name, which is never empty


def new_id() -> str:
    return uuid.uuid4().hex[:16]


class Journal:
    """A change is visible only once it is durable, so nothing relies on what a crash loses.

    The exception is a pause, which can only prevent restarts.
    """

    def __init__(self, notes: Mapping[str, bytes], write: Write) -> None:
        self._write = write
        self._restarts: defaultdict[str, dict[str, Restart]] = defaultdict(dict)
        self._operator_states: dict[str, OperatorState] = {}
        self._entries: dict[str, AuditEntry] = {}
        self.track_records: dict[str, TrackRecord] = {}
        # In a cluster: when any member planned a restart, by id, before the one with a given id.
        self.claims_before: Callable[[str | None], Mapping[str, float]] = lambda _: {}
        # Pauses that are in force although the store has not taken them yet, with their notes.
        self._unstored_pauses: dict[str, OperatorState] = {}
        self._unstored_notes: dict[str, bytes] = {}
        self._storing_pauses = asyncio.Lock()
        self.apply(notes)

    def apply(self, notes: Notes) -> None:
        """Loads notes that are already durable. Notes of other kinds are skipped."""
        for key, value in notes.items():
            kind, _, name = key.partition("/")
            if kind == "restart":
                id, _, service = name.partition("/")
                if value is not None:
                    self._restarts[service][id] = msgspec.json.decode(value, type=Restart)
                else:
                    self._restarts[service].pop(id, None)
                    if not self._restarts[service]:
                        del self._restarts[service]
            elif kind == "orders" and value is not None:
                self._operator_states[name] = msgspec.json.decode(value, type=OperatorState)
            elif kind == "entry" and value is not None:
                self._entries[name] = msgspec.json.decode(value, type=AuditEntry)
            elif kind == "entry":
                self._entries.pop(name, None)
            elif kind == "track" and value is not None:
                self.track_records[service_of(key)] = msgspec.json.decode(value, type=TrackRecord)
            elif kind == "track":
                self.track_records.pop(service_of(key), None)

    def restarts(self, service: str = ALL) -> list[Restart]:
        """Oldest first."""
        groups = [self._restarts.get(service, {})] if service else self._restarts.values()
        return sorted((r for own in groups for r in own.values()), key=lambda r: r.planned_at)

    def operator_state(self, service: str) -> OperatorState:
        return (
            self._unstored_pauses.get(service)
            or self._operator_states.get(service)
            or OperatorState()
        )

    def forget_before(self, service: str) -> float:
        """Replicas that went missing before this are no longer waited for."""
        return max(self.operator_state(name).released_at for name in (service, ALL))

    def entries(self) -> list[AuditEntry]:
        return sorted(self._entries.values(), key=lambda entry: entry.time)

    def drop(self, which: Callable[[str], bool]) -> None:
        """Drops the chosen services from memory, because another member now owns them."""
        self._unstored_notes = {
            key: note
            for key, note in self._unstored_notes.items()
            if service_of(key) == ALL or not which(service_of(key))
        }
        for table in (
            self._restarts,
            self._operator_states,
            self._unstored_pauses,
            self.track_records,
        ):
            for service in [name for name in table if name != ALL and which(name)]:
                del table[service]
        self._entries = {
            k: e for k, e in self._entries.items() if not (e.service and which(e.service))
        }

    async def record(
        self, old: Restart, new: Restart, events: Sequence[Event] = (), notes: Notes | None = None
    ) -> None:
        """Replaces `old` by `new`. An `old` with no steps is a draft that was never stored."""
        if old.steps and self._restarts.get(old.service, {}).get(old.id) != old:
            raise StoreError(f"restart {old.id} has been carried on by another daemon")
        await self._commit({_key(new): msgspec.json.encode(new), **(notes or {})}, events)

    async def record_command(self, entry: AuditEntry, states: Mapping[str, OperatorState]) -> None:
        await self.store_pauses()
        await self._commit(_command_notes(entry, states))

    async def pause(self, entry: AuditEntry, service: str, state: OperatorState) -> None:
        """Takes effect at once. After StoreError it stays in force, and `store_pauses` retries."""
        self._unstored_pauses[service] = state
        self._unstored_notes |= _command_notes(entry, {service: state})
        await self.store_pauses()

    async def store_pauses(self) -> None:
        async with self._storing_pauses:
            if notes := dict(self._unstored_notes):
                await self._commit(notes)
                # Another pause may have come meanwhile.
                self._unstored_notes = dict(self._unstored_notes.items() - notes.items())
                self._unstored_pauses = {
                    name: state
                    for name, state in self._unstored_pauses.items()
                    if state != self._operator_states.get(name)
                }

    async def update_track_records(self, changed: Mapping[str, TrackRecord | None]) -> None:
        notes = {
            _track_key(service): None if record is None else msgspec.json.encode(record)
            for service, record in changed.items()
        }
        if notes:
            await self._commit(notes)

    async def forget(
        self, horizon: float, keep_after: float, keep: Callable[[Restart], bool]
    ) -> None:
        """Drops what finished before `horizon` or, if there is too much, before `keep_after`."""
        old = [
            _key(restart)
            for service in self._restarts
            for rank, restart in enumerate(reversed(self.restarts(service)))
            if not restart.is_open
            and restart.changed_at < (horizon if rank < _KEPT_PER_SERVICE else keep_after)
            and not keep(restart)
        ]
        entries = enumerate(reversed(self.entries()))
        old += [_entry_key(e) for rank, e in entries if e.time < horizon or rank >= _KEPT_ENTRIES]
        if old:
            await self._commit(dict.fromkeys(old))

    async def forget_service(self, service: str) -> None:
        keys = [*map(_key, self.restarts(service)), _track_key(service)]
        await self._commit(dict.fromkeys(keys))

    async def _commit(self, notes: Notes, events: Sequence[Event] = ()) -> None:
        await self._write(events, notes)
        self.apply(notes)


def service_of(key: str) -> str:
    """The service that one of our notes is about, or ALL."""
    return key.split("/", 1 if key.startswith("orders/") else 2)[-1]


def _command_notes(entry: AuditEntry, states: Mapping[str, OperatorState]) -> dict[str, bytes]:
    notes = {f"orders/{name}": msgspec.json.encode(value) for name, value in states.items()}
    return notes | {_entry_key(entry): msgspec.json.encode(entry)}


def _key(restart: Restart) -> str:
    return f"restart/{restart.id}/{restart.service}"


def _track_key(service: str) -> str:
    return f"track//{service}"


def _entry_key(entry: AuditEntry) -> str:
    return f"entry/{entry.id}/{entry.service or ALL}"
