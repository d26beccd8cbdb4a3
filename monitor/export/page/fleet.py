"""The fleet page: all services, the most urgent first, filtered and paged."""

import math
from typing import NamedTuple

from monitor.export.concerns import Concern, rank_services
from monitor.export.formatting import longest_window
from monitor.export.json_api.status import Json
from monitor.export.page.layout import PageRequest, render_page

_SERVICES_PER_PAGE = 50
_RESTARTS_SHOWN = 8


class _ServiceRow(NamedTuple):
    service: Json
    concerns: list[Concern]

    @property
    def needs_attention(self) -> bool:
        return bool(self.concerns) and self.concerns[0].level != "note"

    def matches(self, words: list[str]) -> bool:
        """Whether every word is part of the service's name or of a concern's label."""
        labels = (concern.label for concern in self.concerns)
        text = " ".join([self.service["service"], *labels]).casefold()
        return all(word in text for word in words)


def render_fleet(status: Json, request: PageRequest) -> str:
    """`status` is the answer to `GET /api/v1/status?brief`."""
    if not status["services"]:
        return render_page("welcome.html", "No services yet", request, status["time"])
    rows = [_ServiceRow(*pair) for pair in rank_services(status)]
    needing_attention = sum(row.needs_attention for row in rows)
    words = request.filter.casefold().split()
    matching = [row for row in rows if row.matches(words)]
    pages = max(1, math.ceil(len(matching) / _SERVICES_PER_PAGE))
    page = min(request.page, pages)
    open_first = sorted(status["restarts"], key=lambda restart: not restart["open"])
    return render_page(
        "fleet.html",
        f"({needing_attention:,}) Fleet" if needing_attention else "Fleet",
        request,
        status["time"],
        needing_attention=needing_attention,
        totals=_totals(status["services"]),
        search=request.filter,
        service_count=len(rows),
        match_count=len(matching),
        rows=matching[(page - 1) * _SERVICES_PER_PAGE : page * _SERVICES_PER_PAGE],
        page=page,
        pages=pages,
        window_name=longest_window(rows[0].service)["window"],
        systems=status["systems"],
        restarts=open_first[:_RESTARTS_SHOWN],
    )


def _totals(services: list[Json]) -> dict[str, str]:
    totals = {
        "Services": len(services),
        "Down": sum(service["up"] is False for service in services),
        "Replicas running": sum(service["replicas_running"] for service in services),
        "Restarts due": sum(service["replicas_due"] for service in services),
    }
    return {label: f"{total:,}" for label, total in totals.items()}
