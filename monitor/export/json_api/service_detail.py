"""The JSON behind a service's page. Its size is bounded, however large the service is."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
import polars as pl

from monitor.analysis import forecasts
from monitor.analysis.growth import GrowthInput
from monitor.export.charts import timeline
from monitor.export.charts.curves import finite_points, step_points
from monitor.export.charts.growth import growth_curves
from monitor.export.charts.plots import Point
from monitor.export.charts.timeline import Floats, OutageIntervals
from monitor.export.formatting import shorten
from monitor.export.json_api import status
from monitor.export.json_api.status import Json
from monitor.export.published import PublishedState
from monitor.ledger.series import SeriesTable
from monitor.models.growth import Assessment
from monitor.models.replacement import cost_rate
from monitor.snapshot import Snapshot, internals

_REPLICAS_PER_PAGE = 6
_MAX_RESOURCES, _CHARTED_RESOURCES = 16, 4
_MAX_ROWS = 10
_EARLIER_LIVES_CHARTED = 2
_READING_BINS, _CURVE_POINTS, _MAX_STEPS = 80, 120, 200
_MAX_TEXT_LENGTH = 600  # longer than any name, so names are never cut
_FORECAST_FIELDS = (
    *("resource", "time", "value", "limit", "downward", "aging", "rate_per_second", "samples_from"),
    *(f"time_to_exhaustion{end}_seconds" for end in ("", "_lower", "_upper")),
)


def describe(
    state: PublishedState,
    service: str,
    page: int,
    growth: tuple[GrowthInput, Assessment] | None,
    history: Json,
) -> Json:
    """Everything but the resources' readings, which `add_readings` takes from the ledger.

    `page` selects a page of the service's replicas.
    """
    snapshot, progress = state.snapshot, state.progress
    summary = status.services(state, service, brief=True)[0]
    summary["versions"] = [v for v in summary["versions"] if v["aging"]][-_MAX_ROWS:]
    summary["restarts"] = []
    open_restarts = [r for r in progress.restarts if r.service == service and r.is_open]
    open_restarts.sort(key=lambda record: record.state != "failed")
    replicas = _replicas_by_urgency(snapshot, service)
    coming = replicas.filter(pl.col("due") | pl.col("due_at").is_not_null())
    pages = max(1, math.ceil(len(replicas) / _REPLICAS_PER_PAGE))
    page = min(max(page, 1), pages)
    shown = replicas.slice((page - 1) * _REPLICAS_PER_PAGE, _REPLICAS_PER_PAGE)
    detail = {
        "summary": summary,
        "confidence": internals(snapshot).config.confidence,
        "timeline": _timeline(snapshot, service),
        "open": [status.restart(record, progress.waits) for record in open_restarts[:_MAX_ROWS]],
        "open_count": len(open_restarts),
        "awaiting_count": sum(record.state == "awaiting" for record in open_restarts),
        "coming": list(_with_blocking_guard(state, service, coming.head(_MAX_ROWS))),
        "coming_count": len(coming),
        "replicas": [
            replica
            | _resources(snapshot, service, replica["replica"])
            | _earlier_lives(snapshot, service, replica["replica"])
            for replica in _with_blocking_guard(state, service, shown)
        ],
        "page": page,
        "pages": pages,
        "survival": _survival_curves(snapshot, service, summary["aging"]),
        "cost": _cost_curve(summary["aging"]),
        "growth": growth and growth_curves(*growth),
        "history": history | {"orders": history["orders"][:_MAX_ROWS]},
    }
    # A round trip through JSON gives the page the same types as another member's answer would.
    plain: Json = _truncate_strings(msgspec.json.decode(msgspec.json.encode(detail)))
    return plain


def add_readings(detail: Json, table: SeriesTable) -> None:
    """Adds recent readings to the charted resources. Call it on the thread that owns `table`.

    Series are looked up by name, as their rows may have been reused since the snapshot.
    """
    summary = detail["summary"]
    latest = table.latest().filter(service=summary["service"])
    rows = {
        (replica, name): row for replica, name, row in latest["replica", "resource", "row"].rows()
    }
    for replica in detail["replicas"]:
        for resource in replica["resources"][:_CHARTED_RESOURCES]:
            if (row := rows.get((replica["replica"], resource["resource"]))) is not None:
                began = resource["samples_from"]
                began = -np.inf if began is None else began
                since = np.array([replica["charted_from"] or began])
                times, values = table.buckets.samples(np.array([row]), since)
                usable = np.isfinite(values) & (times <= summary["time"])
                for key, part in (
                    ("readings", times >= began),
                    ("earlier_readings", times < began),
                ):
                    resource[key] = _downsample(times[usable & part], values[usable & part])


def _downsample(times: Floats, values: Floats) -> list[Point]:
    """Keeps the first and last reading and each bin's extremes, so that no peak is lost."""
    if not len(times):
        return []
    bins = np.digitize(times, np.linspace(times.min(), times.max(), _READING_BINS))
    order = np.lexsort((values, bins))
    lows = np.flatnonzero(np.diff(bins[order], prepend=-1))
    kept = np.r_[order[lows], order[lows - 1], times.argmin(), times.argmax()]
    return sorted({(round(float(times[n]), 2), float(f"{values[n]:.7g}")) for n in kept})


def _truncate_strings(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _truncate_strings(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_truncate_strings(item) for item in value]
    return shorten(value, _MAX_TEXT_LENGTH) if isinstance(value, str) else value


def _replicas_by_urgency(snapshot: Snapshot, service: str) -> pl.DataFrame:
    resources = (
        snapshot.forecasts.filter(service=service)
        .group_by("replica")
        .agg(pl.col("time_to_exhaustion_seconds").min(), pl.col("aging").any())
    )
    order = (~pl.col("due"), "due_at", "time_to_exhaustion_seconds", ~pl.col("aging"), "replica")
    return (
        snapshot.decisions.filter(service=service)
        .join(snapshot.replicas, on=["service", "replica"])
        .join(resources, on="replica", how="left")
        .sort(order, nulls_last=True)
        .drop("service")
    )


def _with_blocking_guard(
    state: PublishedState, service: str, replicas: pl.DataFrame
) -> Iterator[Json]:
    for replica in replicas.iter_rows(named=True):
        blocked = state.progress.objections.get((service, replica["replica"]))
        yield replica | {"blocked": blocked and blocked._asdict()}


def _resources(snapshot: Snapshot, service: str, replica: str) -> Json:
    rows = (
        internals(snapshot)
        .evidence.forecasts.filter(service=service, replica=replica)
        .sort(
            ~pl.col("at_limit"),
            "time_to_exhaustion_seconds",
            ~pl.col("aging"),
            pl.col("limit").is_null(),
            "resource",
            nulls_last=True,
        )
    )
    shown = [
        {name: row[name] for name in _FORECAST_FIELDS} | {"text": forecasts.describe(row)}
        for row in rows.head(_MAX_RESOURCES).iter_rows(named=True)
    ]
    return {"resources": shown, "resource_count": len(rows)}


def _earlier_lives(snapshot: Snapshot, service: str, replica: str) -> Json:
    """How the last few lives under this name ended, and when the first of them began."""
    lives = internals(snapshot).history.lives.filter(service=service, replica=replica)
    earlier = lives.head(-1).tail(_EARLIER_LIVES_CHARTED)
    return {
        "charted_from": earlier["began"].min(),
        "ends": earlier.select(time="end", reason="state").to_dicts(),
    }


def _timeline(snapshot: Snapshot, service: str) -> Json:
    evidence, now = internals(snapshot).evidence, snapshot.now
    since = evidence.history.services.filter(service=service)["since"][0]
    longest = max(evidence.config.window_seconds.values())
    first = min(max(since, evidence.history.horizon, now - longest), now)
    rows = snapshot.outages.filter(service=service).sort("start")
    return {
        "from": first,
        "strip": timeline.strip(OutageIntervals.of(rows, first, now), first, now),
        "latest": rows.reverse().head(_MAX_ROWS).drop("service").to_dicts(),
    }


def _survival_curves(snapshot: Snapshot, service: str, weibull: Json) -> Json | None:
    """Kaplan and Meier's S(t) = Π (1 − failed / at risk), and the Weibull fit to the same lives.

    A life is at risk only at the ages at which it was observed, so both curves are conditional on
    reaching the youngest such age.
    """
    aging, history = internals(snapshot).evidence.aging, internals(snapshot).history
    regime = aging.current_regimes(history)[history.services["service"].index_of(service)]
    burn_in = weibull["burn_in_seconds"] or 0.0
    used = (aging.regime == regime) & (aging.time > burn_in)
    entry, time = np.maximum(aging.entry[used], burn_in), aging.time[used]
    ages, failed = np.unique(time[aging.failed[used]], return_counts=True)
    if not len(ages):
        return None
    at_risk = np.searchsorted(np.sort(entry), ages) - np.searchsorted(np.sort(time), ages)
    alive = np.cumprod(1 - failed / at_risk)
    first, last = float(entry.min()), float(time.max())
    fitted = []
    if weibull["shape"] and weibull["scale_seconds"]:
        grid = np.linspace(first, last, _CURVE_POINTS)
        with np.errstate(all="ignore"):
            hazard = (grid / weibull["scale_seconds"]) ** weibull["shape"]
            fitted = finite_points(grid, np.exp(hazard[0] - hazard))
    return {
        "observed": step_points((first, 1.0), ages, alive, last, _MAX_STEPS),
        "fitted": fitted,
        "lives": len(time),
        "failures": int(failed.sum()),
    }


def _cost_curve(weibull: Json) -> list[Point]:
    """The cost of restarting at each age, relative to that of running to failure."""
    shape, scale, best = weibull["shape"], weibull["scale_seconds"], weibull["optimal_age_seconds"]
    failure, restart = weibull["failure_cost"], weibull["restart_cost"]
    if not (shape and scale) or (weibull["burn_in_seconds"] and not best):
        return []
    if best and weibull["burn_in_seconds"]:
        # The analysis added the cost of start-up crashes to both costs. Recover it from the
        # optimum, where hazard × ∫R − (1 − R) = restart / (failure − restart).
        x, mean_life = (best / scale) ** shape, 1 / cost_rate(best, shape, scale, 1, 1)
        crashes = (shape * x / best * mean_life + np.expm1(-x)) * (failure - restart) - restart
        failure, restart = failure + crashes, restart + crashes
    ages = np.linspace(0, max(1.5 * scale, 2 * (best or 0)), _CURVE_POINTS)[1:]
    if best:
        ages = np.unique(np.r_[ages, best * np.linspace(0.1, 1, 10)])
    rates = cost_rate(np.r_[ages, np.inf], shape, scale, failure, restart)
    return finite_points(ages, rates[:-1] / rates[-1])
