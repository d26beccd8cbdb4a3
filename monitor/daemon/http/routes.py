"""The HTTP routes of a daemon that decides."""

import time
from collections.abc import Iterable
from functools import partial
from itertools import chain

import msgspec
from aiohttp import web

from monitor.daemon.errors import HttpError
from monitor.daemon.evaluation import EvaluationLoop
from monitor.daemon.http.access import authorise
from monitor.daemon.http.api import COMMANDS, Api
from monitor.daemon.http.limits import read_body
from monitor.daemon.http.pages import Pages
from monitor.daemon.http.server import BaseRoutes, DaemonParts, as_json
from monitor.export.compression import decompress

_MIN_STALL_SECONDS = 300.0


class DecidingRoutes(BaseRoutes):
    def __init__(self, daemon: DaemonParts, api: Api, evaluation: EvaluationLoop) -> None:
        super().__init__(daemon)
        self._api, self._evaluation = api, evaluation

    def _table(self) -> list[web.RouteDef]:
        return [
            *super()._table(),
            web.get("/", Pages(self._daemon, self._api).serve),
            web.get("/api/v1/status", self._status),
            web.get("/api/v1/history", self._history),
            web.get("/api/v1/gate", self._gate),
            *(web.post(f"/api/v1/{name}", partial(self._command, name)) for name in COMMANDS),
        ]

    def _exposition(self) -> Iterable[bytes]:
        view = self._evaluation.view
        return chain(super()._exposition(), decompress(view.metrics if view else ()))

    async def _healthz(self, request: web.Request) -> web.Response:
        stalled = time.monotonic() - self._evaluation.finished_at
        if stalled > max(10 * self._daemon.config.evaluate_every, _MIN_STALL_SECONDS):
            raise HttpError(503, f"no evaluation has finished for {stalled:.0f} s")
        return await super()._healthz(request)

    async def _readyz(self, request: web.Request) -> web.Response:
        if why := self._evaluation.starting:
            raise HttpError(503, why)
        return await super()._readyz(request)

    async def _status(self, request: web.Request) -> web.Response:
        return as_json(
            await self._api.status(request.query.get("service"), "brief" in request.query)
        )

    async def _history(self, request: web.Request) -> web.Response:
        try:
            most = max(int(request.query.get("limit", 100)), 0)
        except ValueError:
            raise HttpError(400, "limit must be a whole number") from None
        return as_json(await self._api.history(request.query.get("service"), most))

    async def _gate(self, request: web.Request) -> web.Response:
        query = request.query
        given = {key: query.getall(key) if key == "profile" else query[key] for key in query}
        service, version = str(given.pop("service", "")), given.pop("version", "")
        if not service or not version:
            raise HttpError(400, "name a service and a version")
        return as_json(await self._api.call("gate", service, {"version": version, "given": given}))

    async def _command(self, name: str, request: web.Request) -> web.Response:
        authorise(request, self._daemon.config)
        if request.content_type != "application/json":
            raise HttpError(415, "send Content-Type: application/json")
        try:
            command = msgspec.json.decode(await read_body(request) or b"{}", type=COMMANDS[name])
        except (ValueError, RecursionError) as error:
            raise HttpError(400, str(error)[:300]) from None
        # The caller chooses the name, so the audit trail also gets the address.
        command.by = f"{(command.by or 'someone')[:100]} ({request.remote})"
        return as_json(await self._api.send_command(name, command))
