"""The routes that take alerts."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import msgspec
from aiohttp import web

from monitor.config import Config
from monitor.config.alerts import Sender
from monitor.daemon.errors import HttpError
from monitor.daemon.http.access import authorise
from monitor.daemon.http.limits import read_body
from monitor.daemon.roles.base import Role
from monitor.daemon.workers.store import StoreWorker
from monitor.events import MAX_AHEAD_SECONDS, Batch, Incident, Rejection
from monitor.export.formatting import format_count
from monitor.export.metrics.daemon_metrics import DaemonMetrics, SourceStatus
from monitor.sources.alerts import FORMATS
from monitor.sources.alerts.episodes import AlertState, incidents, open_incident_of
from monitor.sources.alerts.notification import AlertNotification
from monitor.sources.rejections import PARSE_ERRORS, rejection
from monitor.sources.saved_state import restore

_NOTE = "firing/"
_ERRORS_SHOWN = 100
_KEPT_ENDED = 10_000
_LOOKUP_SECONDS = 3.0  # PagerDuty waits five seconds for an answer
# Given a service and an id, returns that incident if the ledger has it open. Raises HttpError.
FindOpenIncident = Callable[[str, str], Awaitable[Incident | None]]


@dataclass
class _Parsed:
    notifications: list[AlertNotification] = field(default_factory=list)
    events: list[Incident] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    latest: dict[str, AlertState] = field(default_factory=dict)
    is_readable: bool = True


class Webhooks:
    def __init__(
        self, config: Callable[[], Config], role: Role, store: StoreWorker, metrics: DaemonMetrics
    ) -> None:
        self._config, self._role, self._store, self._metrics = config, role, store, metrics
        # A daemon that has a ledger sets this.
        self.find_open_incident: FindOpenIncident | None = None
        # By sender: the alerts that it has sent, and those that a rule selected.
        self._received: Counter[str] = Counter()
        self._selected: Counter[str] = Counter()
        self._lock = asyncio.Lock()
        self._open: dict[str, AlertState] = {}
        self._ended: dict[str, AlertState] = {}
        for key, note in store.notes.items():
            if key.startswith(_NOTE) and (state := restore(note, AlertState, key)):
                self._open[key] = state

    def routes(self) -> list[web.RouteDef]:
        return [web.post(f"/api/v1/{name}", partial(self._receive, name)) for name in FORMATS]

    def report_senders(self) -> None:
        """Lists each configured sender as a source. Alerts are rare, so silence is no fault."""
        for name in FORMATS:
            if getattr(self._config().alerts, name) is None:
                self._metrics.sources.pop(name, None)
                continue
            message = "it accepts notifications, and none has come since the start"
            if received := self._received[name]:
                selected = f"a rule selected {self._selected[name]:,}"
                message = f"it has sent {format_count(received, 'alert')}, of which {selected}"
            self._metrics.add_source(name)
            self._metrics.sources[name] = SourceStatus(name, "working", message)

    async def _receive(self, name: str, request: web.Request) -> web.Response:
        try:
            return await self._take(name, request)
        except HttpError as error:
            why = f"a notification was refused with {error.status}: {error}"
            self._metrics.note_refusal(name, why)
            raise

    async def _take(self, name: str, request: web.Request) -> web.Response:
        settings = getattr(self._config().alerts, name)
        if settings is None:
            raise HttpError(403, f"this route is closed until `alerts.{name}` is set in the config")
        body = await read_body(request)
        self._admit(name, request, body, settings)

        def origin(index: int) -> str:
            return str(request.remote)

        found = await asyncio.to_thread(_parse, name, body, settings)
        held = await self._find_held(name, found.notifications, settings)
        async with self._lock:
            await asyncio.to_thread(self._convert, name, body, settings, found, held)
            batch = await self._role.accept(name, found.events, origin) if found.events else Batch()
            await self._remember(name, found.latest)
        await self._store.settle(name, Batch([], found.rejections), origin, forwarded=0)
        refused = found.rejections + batch.rejections
        self._metrics.note_refusal(
            name, f"an alert was rejected: {refused[0].message}" if refused else None
        )
        self.report_senders()
        errors = [{"reason": r.reason, "message": r.message} for r in refused[:_ERRORS_SHOWN]]
        return web.json_response(
            {"accepted": batch.accepted, "rejected": len(refused), "errors": errors},
            status=200 if found.is_readable else FORMATS[name].unreadable_status,
        )

    def _admit(self, name: str, request: web.Request, body: bytes, settings: Sender) -> None:
        try:
            is_signed = FORMATS[name].verify(body, request.headers, settings)
        except ValueError:
            raise HttpError(503, "the daemon cannot read a secret; see `rejuv check`") from None
        if is_signed is None:
            authorise(request, self._config())
            if request.content_type != "application/json":
                raise HttpError(415, "send Content-Type: application/json")
        elif not is_signed:
            raise HttpError(401, f"the signature fits none of `alerts.{name}.secrets`")

    async def _find_held(
        self, name: str, notifications: list[AlertNotification], settings: Sender
    ) -> dict[str, AlertState]:
        """By key, the resolved alerts that the ledger has open, although we saw no beginning.

        In a cluster, the firing notification may have gone to another member.
        """
        held = {}

        async def look_up(notice: AlertNotification) -> None:
            key, where = _key(name, notice), open_incident_of(name, notice, settings)
            if where and self.find_open_incident and key not in self._open:
                with suppress(*(() if notice.lacks_start else (HttpError, TimeoutError))):
                    async with asyncio.timeout(_LOOKUP_SECONDS):
                        if incident := await self.find_open_incident(*where):
                            held[key] = AlertState.of_open(incident)

        try:
            await asyncio.gather(*(look_up(each) for each in notifications if each.end))
        except (HttpError, TimeoutError):
            # To go on would erase the outage.
            raise HttpError(
                503, "a resolved alert's start cannot be looked up; try again"
            ) from None
        return held

    def _convert(
        self, name: str, body: bytes, settings: Sender, found: _Parsed, held: dict[str, AlertState]
    ) -> None:
        now = time.time()
        for notice in found.notifications:
            key = _key(name, notice)
            before = (
                found.latest.get(key)
                or self._open.get(key)
                or held.get(key)
                or self._ended.get(key)
            )
            self._received[name] += 1
            self._selected[name] += open_incident_of(name, notice, settings) is not None
            # An alert from the future will be rejected, so it must not end or replace the one that
            # is firing.
            is_ahead = max(notice.start, notice.updated) > now + MAX_AHEAD_SECONDS
            try:
                events, after = incidents(name, notice, settings, None if is_ahead else before, now)
            except ValueError as error:
                found.rejections.append(rejection(0, error, body))
                continue
            found.events += events
            if after and after is not before and not is_ahead:
                found.latest[key] = after

    async def _remember(self, name: str, changes: dict[str, AlertState]) -> None:
        """Stores open alerts durably. Resolved ones are kept in memory, up to a limit."""
        if changes:
            notes = {k: msgspec.json.encode(v) if v.is_firing else None for k, v in changes.items()}
            await self._role.observe(name, [], notes)
        for key, latest in changes.items():
            self._open.pop(key, None)
            self._ended.pop(key, None)
            (self._open if latest.is_firing else self._ended)[key] = latest
        while len(self._ended) > _KEPT_ENDED:
            del self._ended[next(iter(self._ended))]


def _key(name: str, notification: AlertNotification) -> str:
    return f"{_NOTE}{name}/{notification.key}"


def _parse(name: str, body: bytes, settings: Sender) -> _Parsed:
    try:
        items = list(FORMATS[name].read(body, settings))
    except PARSE_ERRORS as error:
        return _Parsed(rejections=[rejection(0, error, body)], is_readable=False)
    return _Parsed(
        notifications=[item for item in items if not isinstance(item, Exception)],
        rejections=[rejection(0, item, body) for item in items if isinstance(item, Exception)],
    )
