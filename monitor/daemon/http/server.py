"""The HTTP routes that every daemon has. `openapi.py` describes them."""

import asyncio
import dataclasses
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import nullcontext
from typing import Protocol

import msgspec
from aiohttp import web

from monitor.config import Config
from monitor.daemon.errors import HttpError
from monitor.daemon.http.access import authorise, guard_reads
from monitor.daemon.http.event_body import split_events
from monitor.daemon.http.limits import MAX_BODY_BYTES, IdleConnections, read_body
from monitor.daemon.http.webhooks import Webhooks
from monitor.daemon.roles.base import Role
from monitor.daemon.workers.store import StoreWorker
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.store.database import StoreError
from monitor.store.store import KEPT_REJECTIONS

_ERRORS_SHOWN = 100
_LARGE_BODY_BYTES = 2**20
# A browser cannot send these content types across sites without a CORS preflight.
EVENT_CONTENT_TYPES = ("application/x-ndjson", "application/json", "application/jsonl")
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def as_json(value: object, code: int = 200) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(value), status=code, content_type="application/json"
    )


async def _in_pieces(texts: Iterable[bytes]) -> AsyncIterator[bytes]:
    """So that no connection buffers more than one piece."""
    for text in texts:
        yield text


@web.middleware
async def _errors(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        response = await handler(request)
    except HttpError as refusal:
        response = as_json({"error": str(refusal)}, refusal.status)
        if refusal.status == 401:
            # Basic makes a browser ask for the password.
            challenge = 'Basic realm="rejuv"' if request.path == "/" else "Bearer"
            response.headers["WWW-Authenticate"] = challenge
    except StoreError as error:
        response = as_json({"error": f"not stored, try again: {error}"}, 503)
    except web.HTTPRequestEntityTooLarge:
        response = as_json(
            {"error": f"a body may have {MAX_BODY_BYTES} bytes; send less at once"}, 413
        )
    except web.RequestPayloadError:
        response = as_json({"error": "the body is cut short or wrongly compressed"}, 400)
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response


class DaemonParts(Protocol):
    """What the routes use of the daemon."""

    config: Config
    metrics: DaemonMetrics
    store: StoreWorker
    role: Role
    webhooks: Webhooks


class BaseRoutes:
    def __init__(self, daemon: DaemonParts) -> None:
        self._daemon = daemon
        self.idle_connections = IdleConnections()
        # A decoded body takes many times its size, so only two large ones are decoded at a time.
        self._decoding = asyncio.Semaphore(2)

    def application(self) -> web.Application:
        reads = guard_reads(lambda: self._daemon.config)
        app = web.Application(
            client_max_size=MAX_BODY_BYTES,
            middlewares=[self.idle_connections.track, _errors, reads],
        )
        app.add_routes(self._table())
        return app

    def _table(self) -> list[web.RouteDef]:
        return [
            web.get("/metrics", self._metrics),
            web.get("/healthz", self._healthz),
            web.get("/readyz", self._readyz),
            web.get("/api/v1/rejected", self._rejected),
            web.post("/api/v1/events", self._events),
            *self._daemon.webhooks.routes(),
        ]

    def _exposition(self) -> Iterable[bytes]:
        return [self._daemon.metrics.render()]

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(
            body=_in_pieces(self._exposition()), headers={"Content-Type": _METRICS_TYPE}
        )

    async def _healthz(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        if error := self._daemon.metrics.store_error:
            raise HttpError(503, f"the store cannot be written: {error}")
        return web.Response(text="ok\n")

    async def _rejected(self, request: web.Request) -> web.Response:
        authorise(request, self._daemon.config)  # a rejected record may contain secrets
        letters = await self._daemon.store.rejected(KEPT_REJECTIONS)
        shown = [
            dataclasses.asdict(letter) | {"record": letter.record.decode(errors="backslashreplace")}
            for letter in letters
        ]
        return as_json({"rejected": shown})

    async def _events(self, request: web.Request) -> web.Response:
        authorise(request, self._daemon.config)
        if request.content_type not in EVENT_CONTENT_TYPES:
            raise HttpError(415, "send Content-Type: application/x-ndjson or application/json")
        body = await read_body(request)
        async with self._decoding if len(body) > _LARGE_BODY_BYTES else nullcontext():
            records, lines = await asyncio.to_thread(split_events, body)
            batch = await self._daemon.role.accept(
                "http", records, lambda index: f"{request.remote} line {lines[index]}"
            )
        errors = [
            {"line": lines[r.index], "reason": r.reason, "message": r.message}
            for r in batch.rejections[:_ERRORS_SHOWN]
        ]
        return as_json({"accepted": batch.accepted, "rejected": batch.rejected, "errors": errors})
