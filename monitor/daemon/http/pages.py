"""Serves the status page. The renderer is imported at the first visit, on a thread."""

import asyncio
import time
from collections.abc import Mapping
from functools import partial
from importlib import import_module

from aiohttp import web
from prometheus_client.metrics import MetricWrapperBase

from monitor.daemon.errors import HttpError
from monitor.daemon.http.api import Api
from monitor.daemon.http.server import DaemonParts
from monitor.export.json_api.status import Json


class Pages:
    def __init__(self, daemon: DaemonParts, api: Api) -> None:
        self._daemon, self._api = daemon, api
        # Render one page at a time, so that viewers cannot starve the evaluations.
        self._drawing = asyncio.Lock()

    async def serve(self, request: web.Request) -> web.Response:
        await asyncio.to_thread(import_module, "monitor.export.page")
        from monitor.export import page

        api, query, code = self._api, request.query, 200
        visit = page.PageRequest(
            now=time.time(),
            evaluate_every_seconds=self._daemon.config.evaluate_every,
            own=self._daemon_health(),
            page=_page_number(query),
            filter=query.get("q", "").strip(),
        )
        try:
            if service := query.get("service"):
                found = await api.call("detail", service, {"page": visit.page})
                draw = partial(page.render_service, found, visit)
            else:
                draw = partial(page.render_fleet, await api.status(None, brief=True), visit)
        except HttpError as error:
            draw, code = partial(page.render_error, error.status, str(error), visit), error.status
        async with self._drawing:
            body = await asyncio.to_thread(draw)
        return web.Response(text=body, status=code, content_type="text/html", headers=page.HEADERS)

    def _daemon_health(self) -> Json:
        metrics = self._daemon.metrics
        return {
            "store_error": metrics.store_error,
            "sources": metrics.source_states(),
            "services_without_data": self._api.services_without_data(),
            "behind": self._daemon.role.behind(),
            "config_ok": metrics.reload_error is None,
            "damaged_stores": _total(metrics.damaged_stores),
            "unevaluated": self._api.unevaluated_services(),
            "job_errors": _total(metrics.job_errors),
            "rejected": metrics.rejected.total(),
        }


def _total(metric: MetricWrapperBase) -> int:
    return int(sum(sample.value for family in metric.collect() for sample in family.samples))


def _page_number(query: Mapping[str, str]) -> int:
    try:
        return min(max(int(query.get("page", 1)), 1), 10**6)
    except ValueError:
        return 1
