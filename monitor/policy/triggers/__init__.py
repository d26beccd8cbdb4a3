"""Triggers decide when a restart is due. Each is a module with two functions, in `TRIGGERS`.

`plan` gives rows of `service`, `replica` and `due_at` (null: not in sight), with whatever
`explain(row, now)` needs to say why in a clause that an on-call engineer can check.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import polars as pl

from monitor.analysis.evidence import Evidence
from monitor.ledger.arrays import columns
from monitor.ledger.buckets import Buckets
from monitor.ledger.frames import attach
from monitor.ledger.history import History
from monitor.policy.triggers import cron, exhaustion, max_age, max_requests, threshold, wear_out


class Trigger(Protocol):
    def plan(self, evidence: Evidence, buckets: Buckets) -> pl.DataFrame | None: ...
    def explain(self, row: Mapping[str, Any], now: float) -> str: ...


# Most pressing first: a replica that is due twice is due for the earlier of these.
TRIGGERS: dict[str, Trigger] = {
    "exhaustion": exhaustion,
    "threshold": threshold,
    "wear_out": wear_out,
    "max_requests": max_requests,
    "max_age": max_age,
    "cron": cron,
}

Plans = Mapping[str, pl.DataFrame]
_DUE = dict.fromkeys(("service", "replica", "trigger", "reason"), pl.String)
_TIMED = {**dict.fromkeys(("service", "replica", "trigger"), pl.String), "due_at": pl.Float64}


def plan(evidence: Evidence, buckets: Buckets) -> Plans:
    """Every trigger's plan. No trigger sees an impossible reading or limit."""
    if (suspect := evidence.forecasts["suspect"].is_not_null()).any():
        evidence = dataclasses.replace(evidence, forecasts=evidence.forecasts.filter(~suspect))
    plans = {name: trigger.plan(evidence, buckets) for name, trigger in TRIGGERS.items()}
    return {name: rows for name, rows in plans.items() if rows is not None}


class Due(NamedTuple):
    service: str
    replica: str
    trigger: str
    reason: str
    # The trigger's own row, with the figures behind the reason.
    row: Mapping[str, Any]


def due(plans: Plans, now: float) -> list[Due]:
    """Each replica that is worth restarting now, the most urgent first."""
    found: dict[tuple[str, str], Due] = {}
    for name, rows in plans.items():
        if not (rows["due_at"].to_numpy() <= now).any():
            continue
        urgency = [
            "deadline" if "deadline" in rows.columns else "due_at",
            "began",
            "service",
            "replica",
        ]
        for row in rows.filter(pl.col("due_at") <= now).sort(urgency).iter_rows(named=True):
            if (replica := (row["service"], row["replica"])) not in found:
                found[replica] = Due(
                    *replica, name, _sentence(TRIGGERS[name].explain(row, now)), row
                )
    return list(found.values())


def deadlines(plans: Plans) -> dict[tuple[str, str], float]:
    """By (service, replica): when a resource runs out, where a restart is planned for that."""
    if (rows := plans.get("exhaustion")) is None:
        return {}
    planned = rows["service", "replica", "due_at", "deadline"].drop_nulls()
    return {(service, replica): time for service, replica, _, time in planned.iter_rows()}


class FitsInUse(NamedTuple):
    """The Weibull fits (by service) and forecasts (by series) that some restarts rest on."""

    services: frozenset[str] = frozenset()
    series: frozenset[int] = frozenset()


def fits_behind_restarts(plans: Plans, history: History, within: float) -> FitsInUse:
    """The fits behind the restarts that are due within so many seconds.

    A service that only observes is never restarted, so its worn-out replicas count only for as long
    after they have become due.
    """
    worn, until = plans["wear_out"], history.now + within
    number, due_at = columns(worn, "number", "due_at")
    observes = history.setting(lambda service: service.mode == "observe")[number] > 0
    is_near = (due_at <= until) & ~(observes & (due_at < history.now - within))
    services, series = {*worn["service"].filter(is_near)}, frozenset[int]()
    if (rows := plans.get("exhaustion")) is not None:
        is_near = rows["due_at"].to_numpy() <= until
        services.update(rows["service"].filter(is_near))
        series = frozenset(rows["row"].filter(is_near))
    return FitsInUse(frozenset(services), series)


def as_frame(due: list[Due]) -> pl.DataFrame:
    return pl.DataFrame([item[:4] for item in due], _DUE, orient="row")


def timetable(plans: Plans, replicas: pl.DataFrame, now: float) -> pl.DataFrame:
    """A row for each running replica: its next trigger, whether that is due, and when."""
    names, due_at = ["service", "replica"], pl.col("due_at")
    timed = [
        rows.lazy().select(*names, trigger=pl.lit(name), due_at=due_at.cast(pl.Float64))
        for name, rows in plans.items()
    ]
    soonest = (
        pl.concat([pl.LazyFrame(schema=_TIMED), *timed])
        .drop_nulls("due_at")
        # All that are due tie, so that the most pressing of them stays first.
        .sort(due_at.clip(now), maintain_order=True)
        .group_by(names)
        .agg(pl.col("trigger").first(), due_at.min())
    )
    return (
        attach(replicas.lazy().select(names).sort(names), soonest, names)
        .select(*names, "trigger", due=(due_at <= now).fill_null(False), due_at=due_at)
        .collect(engine="in-memory")
    )


def decisions(plans: Plans, due: list[Due], timetable: pl.DataFrame, now: float) -> pl.DataFrame:
    """The timetable, with a sentence that says why."""
    clauses: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for name, rows in plans.items():
        for row in rows.iter_rows(named=True):
            clauses[row["service"], row["replica"]].append(TRIGGERS[name].explain(row, now))
    verdicts = {(item.service, item.replica): item.reason for item in due}
    reasons = [
        verdicts.get(replica) or f"Not due: {'; '.join(clauses[replica]) or 'no trigger is on'}."
        for replica in timetable["service", "replica"].iter_rows()
    ]
    worded = timetable.with_columns(pl.Series("reason", reasons, pl.String))
    return worded.select(*_DUE, "due", "due_at")


def _sentence(clause: str) -> str:
    # A clause may begin with a resource's name, which must stay as it is spelled.
    return f"A{clause[1:]}." if clause.startswith("age ") else f"{clause}."
