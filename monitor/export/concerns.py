"""Finds the reasons why a service needs attention, and ranks them by urgency."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from monitor.export.formatting import (
    budget_left,
    format_count,
    format_relative_time,
    longest_window,
)
from monitor.units import format_amount, format_duration

Json = dict[str, Any]

# Exhaustion within this time is a warning; later, it is only a note.
_RUNNING_OUT_SECONDS = 7 * 86400.0
_LOW_BUDGET_RATIO = 0.25
# The level of each label, the most urgent first. A "note" alone needs no attention.
_LEVELS = {
    "Down": "bad",
    "Breaker open": "bad",
    "Restart failed": "bad",
    "At limit": "bad",
    "Cannot restart": "warn",
    "Bad data": "warn",
    "Awaits approval": "warn",
    "Restart blocked": "warn",
    "Restart due": "warn",
    "Running out": "warn",
    "Budget spent": "warn",
    "Silent": "warn",
    "Budget low": "warn",
    "Worsening": "warn",
    "Workers crashed": "note",
    "Restarting": "note",
    "Paused": "note",
    "Aging": "note",
    "Wears out": "note",
}
_RANKS = {label: rank for rank, label in enumerate(_LEVELS)}


class Concern(NamedTuple):
    label: str
    text: str
    # Orders services whose top concerns have the same label, the lowest first.
    tie_breaker: float = 0.0

    @property
    def level(self) -> str:
        return _LEVELS[self.label]


def rank_services(status: Json) -> list[tuple[Json, list[Concern]]]:
    """The services in the answer to `GET /api/v1/status` with their concerns, most urgent first."""
    open_by_service = defaultdict(list)
    for restart in status["restarts"]:
        if restart["open"]:
            open_by_service[restart["service"]].append(restart)
    ranked = []
    for service in status["services"]:
        open_restarts = open_by_service[service["service"]]
        awaiting = sum(restart["state"] == "awaiting" for restart in open_restarts)
        ranked.append((service, find_concerns(service, open_restarts, awaiting)))
    return sorted(ranked, key=lambda pair: (_urgency(pair[1]), pair[0]["service"]))


def find_concerns(service: Json, open_restarts: Sequence[Json], awaiting: int) -> list[Concern]:
    """The most urgent first. `awaiting` is the number of restarts that wait for approval."""
    concerns = [
        *_state_concerns(service),
        *_restart_concerns(service, open_restarts, awaiting),
        *_forecast_concerns(service),
    ]
    return sorted(concerns, key=lambda concern: _RANKS[concern.label])


def resource_concern(row: Json) -> Concern:
    """For a row of the forecasts that is aging, or at its limit."""
    name, left = row["resource"], row["time_to_exhaustion_seconds"]
    bound, moving = ("floor", "falling") if row.get("downward") else ("limit", "rising")
    if row.get("at_limit") or left == 0:
        value, limit = (format_amount(row[key], name) for key in ("value", "limit"))
        return Concern("At limit", f"{name} is {value}, and its {bound} is {limit}")
    if left is None:
        far = f"with no {bound} known" if row["limit"] is None else f"far from its {bound}"
        return Concern("Aging", f"{name} is {moving}, {far}", math.inf)
    label = "Running out" if left < _RUNNING_OUT_SECONDS else "Aging"
    return Concern(label, f"{name} reaches its {bound} in {format_duration(left)}", left)


def _urgency(concerns: Sequence[Concern]) -> tuple[int, float]:
    """A sort key for services, from the result of `find_concerns`. Lower is more urgent."""
    return (_RANKS[concerns[0].label], concerns[0].tie_breaker) if concerns else (len(_RANKS), 0.0)


def _state_concerns(service: Json) -> Iterator[Concern]:
    now, since = service["time"], service["down_since"]
    if since is not None:
        yield Concern("Down", f"for {format_duration(round(now - since))}", since)
    elif service["up"] is False:
        text = "for planned work, or with every replica stopped"
        if (service.get("probe") or {}).get("matches") == 0:
            text = "its probe finds no process; unless it was stopped on purpose, run rejuv doctor"
        yield Concern("Down", text, now)
    elif service["up"] is None:
        last = service["last_event"]
        text = f"last event {format_relative_time(last, now)}" if last else "no event yet"
        yield Concern("Silent", text)
    # A member of the first release sends summaries without `problems`.
    if problems := service.get("problems"):
        yield Concern("Bad data", problems[0]["message"], -len(problems))
    if pause := service["paused"]:
        until = f", ends {format_relative_time(pause['until'], now)}" if pause["until"] else ""
        yield Concern("Paused", f"by {pause['by']}{until}")


def _restart_concerns(
    service: Json, open_restarts: Sequence[Json], awaiting: int
) -> Iterator[Concern]:
    probe = service.get("probe") or {}
    if probe.get("warning"):
        yield Concern("Cannot restart", probe["warning"])
    if crashes := probe.get("worker_exits", {}).get("failure"):
        yield Concern("Workers crashed", f"{crashes:,} so far", -crashes)
    if service["breaker_open"]:
        yield Concern("Breaker open", "restarts failed or did not help, and have stopped")
    if failed := [r for r in open_restarts if r["state"] == "failed"]:
        text = f"{failed[0]['replica']} counts as unavailable, even if it runs"
        yield Concern("Restart failed", text)
    if awaiting:
        yield Concern("Awaits approval", format_count(awaiting, "restart"), -awaiting)
    if in_progress := [r for r in open_restarts if r["holds_a_place"] and r["state"] != "failed"]:
        yield Concern("Restarting", in_progress[0]["replica"])
    handled = {r["replica"] for r in open_restarts if r["state"] != "approved"}
    due = [r for r in service["replicas"] if r["due"] and r["replica"] not in handled]
    due_count = service["replicas_due"]
    # A restart that an operator ordered waits for the guards too, although nothing is due.
    approved = {r["replica"] for r in open_restarts if r["state"] == "approved"}
    ordered = [r for r in service["replicas"] if r["replica"] in approved]
    if blocked := next((r["blocked"] for r in (*due, *ordered) if r["blocked"]), None):
        yield Concern("Restart blocked", blocked["reason"], -due_count)
    elif due and due_count > awaiting:
        observed = ", but the mode is observe" if service["mode"] == "observe" else ""
        trigger = due[0]["trigger"].replace("_", " ")
        text = f"{format_count(due_count, 'replica')} ({trigger}){observed}"
        yield Concern("Restart due", text, -due_count)


def _forecast_concerns(service: Json) -> Iterator[Concern]:
    if pressing := service.get("pressing_resource"):
        yield resource_concern(pressing)
    elif (left := service["time_to_exhaustion_seconds"]) is not None:
        # A member of the first release does not name the resource.
        label = "Running out" if left < _RUNNING_OUT_SECONDS else "Aging"
        yield Concern(label, f"a resource reaches its limit in {format_duration(left)}", left)
    window = longest_window(service)
    if (budget := budget_left(window)) is not None and budget < _LOW_BUDGET_RATIO:
        down = f"{format_duration(window['downtime_seconds'])} down in {window['window']}"
        label = "Budget low" if budget > 0 else "Budget spent"
        yield Concern(label, f"{down}, against {window['objective'] * 100:.10g}%", budget)
    if (growth := service["growth"]) and growth["trend"] == "worsening":
        yield Concern("Worsening", "outages are coming more often")
    if age := service["aging"]["optimal_age_seconds"]:
        yield Concern("Wears out", f"cheapest to restart at age {format_duration(age)}")
