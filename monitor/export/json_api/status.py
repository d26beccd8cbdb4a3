"""Builds the JSON of `GET /api/v1/status`: services, their replicas and their restarts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl

from monitor.export.published import PublishedState
from monitor.policy.capacity import assess_capacity
from monitor.policy.fleet import Fleet
from monitor.policy.fleet_builder import build_fleets
from monitor.policy.records import Restart
from monitor.snapshot import internals

Json = dict[str, Any]
_RESTART_FIELDS = (
    *("id", "service", "replica", "trigger", "reason", "evidence", "by", "state", "rung"),
    *("planned_at", "expires_at", "holds_a_place", "gave_back", "error"),
    *("successor", "killed", "held_by", "hold_reason", "allowed_at"),
)
# Limits on a service's lists. The limit on replicas applies only to a brief status.
_BRIEF_REPLICAS, _LATEST_RESTARTS, _MAX_OLDER_OPEN_RESTARTS = 5, 5, 100
# Limits on its failure modes and releases, in a brief and in a full status.
_BRIEF_ROWS, _MAX_ROWS = 5, 100


def restart(record: Restart, waits: Mapping[str, str]) -> Json:
    """`waits` says, by restart id, what each restart is waiting for."""
    fields = {name: getattr(record, name) for name in _RESTART_FIELDS}
    steps = [{"state": state, "time": time} for state, time in record.steps]
    return fields | {"steps": steps, "waiting": waits.get(record.id), "open": record.is_open}


def latest(restarts: Iterable[Json], most: int) -> list[Json]:
    """The newest `most` restarts and any older ones that are still open, newest first."""
    ordered = sorted(restarts, key=lambda record: record["planned_at"], reverse=True)
    return [record for rank, record in enumerate(ordered) if rank < most or record["open"]]


def services(state: PublishedState, only: str | None = None, brief: bool = False) -> list[Json]:
    """The status of every service, or of the one named `only`.

    A `brief` status has only the most urgent replicas, without their resources.
    """
    snapshot, progress = state.snapshot, state.progress

    def selected(frame: pl.DataFrame) -> pl.DataFrame:
        return frame if only is None else frame.filter(service=only)

    windows, versions, aging, growth = (
        _rows_by(selected(frame), "service")
        for frame in (snapshot.reliability, snapshot.versions, snapshot.aging, state.growth)
    )
    max_rows = _BRIEF_ROWS if brief else _MAX_ROWS
    modes, releases, requests, survivability = (
        _rows_by(selected(getattr(snapshot, name)), "service")
        for name in ("failure_modes", "releases", "requests", "survivability")
    )
    decisions = selected(snapshot.decisions).join(snapshot.replicas, on=["service", "replica"])
    decisions = decisions.sort(~pl.col("due"), "due_at", "replica", nulls_last=True)
    due_counts = dict(decisions.group_by("service").agg(pl.col("due").sum()).iter_rows())
    soonest = pl.col("time_to_exhaustion_seconds").min()
    exhaustion = dict(selected(snapshot.forecasts).group_by("service").agg(soonest).iter_rows())
    if brief:
        decisions = decisions.filter(pl.int_range(pl.len()).over("service") < _BRIEF_REPLICAS)
    replicas = _rows_by(decisions, "service")
    series = ("service", "replica", "resource")
    forecasts = selected(snapshot.forecasts.clear() if brief else snapshot.forecasts).join(
        internals(snapshot).evidence.forecasts.select(*series, "at_limit", "downward"),
        on=series,
        maintain_order="left",
    )
    resources = _rows_by(forecasts, "service", "replica")
    restarts: defaultdict[str, list[Restart]] = defaultdict(list)
    for record in progress.restarts:
        restarts[record.service].append(record)

    problems: defaultdict[str, list[Json]] = defaultdict(list)
    for problem in progress.problems:
        problems[problem.service].append(problem._asdict())
    evidence = internals(snapshot).evidence
    pressing = _rows_by(_most_pressing(selected(evidence.forecasts)), "service")
    skews = {row[:2]: row[2] for row in selected(evidence.clock_skews).iter_rows()}
    with_replicas = [] if brief else selected(evidence.history.lives)["service"].unique().to_list()
    fleets = build_fleets(evidence, with_replicas, lambda name: restarts[name])

    result = []
    for service in selected(snapshot.services).iter_rows(named=True):
        name = service["service"]
        for replica in replicas[name,]:
            blocked = progress.objections.get((name, replica["replica"]))
            replica["blocked"] = blocked and blocked._asdict()
            replica["clock_skew_seconds"] = skews.get((name, replica["replica"]))
            replica["resources"] = resources[name, replica["replica"]]
        pause, its_restarts = progress.pauses.get(name) or progress.pauses.get(""), restarts[name]
        older = [r for r in its_restarts[:-_LATEST_RESTARTS] if r.is_open]
        listed = older[-_MAX_OLDER_OPEN_RESTARTS:] + its_restarts[-_LATEST_RESTARTS:]
        result.append(
            service
            | {
                "time": snapshot.now,
                "mode": internals(snapshot).config.service(name).mode,
                "paused": {"by": pause.paused_by, "until": pause.paused_until} if pause else None,
                "breaker_open": progress.breakers.get(name, False),
                "replicas_running": service["replicas"],
                "capacity": _capacity(fleets.get(name), progress.forget_before.get(name, 0.0)),
                "problems": problems[name][:max_rows],
                "track_record": _track_record(state, name),
                "replicas_due": due_counts.get(name, 0),
                "time_to_exhaustion_seconds": exhaustion.get(name),
                "pressing_resource": next(iter(pressing[name,]), None),
                "windows": windows[name,],
                "aging": aging[name,][0],
                "growth": next(iter(growth[name,]), None),
                "versions": versions[name,],
                "releases": releases[name,][-max_rows:],
                "requests": requests[name,][-max_rows:],
                "failure_modes": modes[name,][:max_rows],
                "survivability": next(iter(survivability[name,]), None),
                "replicas": replicas[name,],
                "restarts": [restart(r, progress.waits) for r in reversed(listed)],
            }
        )
    return result


def _track_record(state: PublishedState, service: str) -> Json | None:
    if service not in state.scores:
        return None
    record = state.progress.track_records[service]
    return {"since": record.since, "until": record.until, **state.scores[service]}


def _most_pressing(forecasts: pl.DataFrame) -> pl.DataFrame:
    """For each service that has one, the resource that is at its limit, or else is aging."""
    return (
        forecasts.filter(pl.col("at_limit") | pl.col("aging"))
        .sort(
            ~pl.col("at_limit"),
            "time_to_exhaustion_seconds",
            pl.col("limit").is_null(),
            "resource",
            "replica",
            nulls_last=True,
        )
        .unique("service", keep="first")
        .select(
            "service",
            "replica",
            "resource",
            "value",
            "limit",
            "at_limit",
            "downward",
            "time_to_exhaustion_seconds",
        )
    )


def _capacity(fleet: Fleet | None, forget_before: float) -> Json | None:
    if fleet is None:
        return None
    capacity = assess_capacity(fleet, fleet.restarts, forget_before)
    return {name: getattr(capacity, name) for name in ("wanted", "available", "source")}


def _rows_by(frame: pl.DataFrame, *keys: str) -> defaultdict[tuple[str, ...], list[Json]]:
    groups: defaultdict[tuple[str, ...], list[Json]] = defaultdict(list)
    for row in frame.iter_rows(named=True):
        groups[tuple(row.pop(key) for key in keys)].append(row)
    return groups
