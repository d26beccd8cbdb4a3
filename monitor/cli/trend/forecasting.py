"""Splits a recorded series into lives, and forecasts each as a daemon would at its end."""

import time
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from monitor.analysis.forecasts import FLEET_COLUMNS, describe, forecast
from monitor.analysis.resources import SENTINEL, resource_kind
from monitor.cli.shared import prometheus_input
from monitor.config import load_config
from monitor.events import Event
from monitor.importers.series import TimeSeries, in_unit_of
from monitor.importers.series.time_series import make_series
from monitor.ledger.buckets import Buckets
from monitor.models.restart_detection import find_restarts
from monitor.units import format_amount, format_duration, format_rate

LifeForecast = dict[str, Any]

_STALE_SECONDS = 300.0
_LEAST_FALL = 0.05  # of the first reading


def bound_for(name: str, amount: str | None) -> float | None:
    return None if amount is None else in_unit_of(name, amount)


def forecast_events(
    events: list[Event], amount: str | None, is_floor: bool, split: bool
) -> list[LifeForecast]:
    found, now = [], time.time()
    for (service, replica, resource), samples in prometheus_input.samples_by_series(events).items():
        lives = []
        for started, same_life in groupby(samples, lambda sample: sample.started):
            own = list(same_life)
            series = make_series(resource, [x.time for x in own], [x.value for x in own])
            reported = own[-1].limit if 0 < (own[-1].limit or 0) < SENTINEL else None
            bound = bound_for(resource, amount) if amount else reported
            lives += forecast_lives(series, bound, is_floor, split and started is None)
        gap = np.median(np.diff([x.time for x in samples])) if len(samples) > 1 else 0
        names = {"service": service, "replica": replica, "resource": resource}
        running = now - samples[-1].time <= max(_STALE_SECONDS, 3 * float(gap))
        name = f'{resource}{{service="{service}",replica="{replica}"}}'
        found.append({"name": name, **names, "running": running, **lives[-1], "lives": lives})
    return found


def forecast_lives(
    series: TimeSeries, bound: float | None, is_floor: bool, split: bool
) -> list[LifeForecast]:
    name, times, values = series
    resource = name.partition("{")[0] or name
    sign = -1 if is_floor or resource_kind(resource).falls else 1
    restarts = find_restarts(times, sign * values) if split else []
    if resource_kind(resource).fluctuates and not resource_kind(resource).falls:
        restarts = []  # a quiet period cannot be told from a restart
    first, last = np.array([0, *restarts]), np.array([*restarts, len(times)]) - 1
    rows, buckets = np.arange(len(first)), Buckets()
    buckets.grow(len(rows))
    buckets.add(np.repeat(rows, last - first + 1), times, values)
    config = load_config({"defaults": {"floors": {resource: bound}}} if is_floor else {})
    resources = pl.DataFrame(
        {"row": rows, "samples_from": times[first], "time": times[last], "value": values[last]}
    ).with_columns(
        service=pl.lit("recorded"), resource=pl.lit(resource), limit=pl.lit(bound, pl.Float64)
    )
    lives = []
    for at, now in enumerate(times[last].tolist()):
        row = forecast(config, resources[at], buckets, now).row(0, named=True)
        summary = name + describe(row).removeprefix(resource)
        # A forecast looks one way only, so to it a fall is flat.
        fell = values[last[at]] < values[first[at]] - _LEAST_FALL * abs(values[first[at]])
        if row["verdict"] == "flat" and not row["downward"] and fell:
            to_zero = load_config({"defaults": {"floors": {resource: 0}}})
            fall = forecast(to_zero, resources[at], buckets, now).row(0, named=True)
            if fall["aging"]:
                row |= {"verdict": "falling", "rate_per_second": fall["rate_per_second"]}
                summary = name + _describe_fall(fall)
        life = {"start": row["samples_from"], "end": now, "readings": int(last[at] - first[at] + 1)}
        hidden = ("row", "samples_from", "time", "service", "resource", *FLEET_COLUMNS)
        lives.append(life | {k: row[k] for k in row if k not in hidden} | {"summary": summary})
    return lives


def _describe_fall(row: LifeForecast) -> str:
    resource, seconds = row["resource"], row["time_to_exhaustion_seconds"]
    rate = format_rate(-row["rate_per_second"], resource, row["span_seconds"])
    reaches = f", which reaches 0 in {format_duration(seconds)}" if seconds else ""
    return (
        f" is {format_amount(row['value'], resource)} and falling {rate}{reaches}; "
        "if it runs out downwards, pass --floor"
    )
