"""The reliability figures of each service in each window."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.ledger.arrays import Floats, columns
from monitor.ledger.frames import attach
from monitor.ledger.intervals import merge_by_service
from monitor.ledger.timeline import Timeline


def _ratio(numerator: pl.Expr, denominator: pl.Expr) -> pl.Expr:
    return pl.when(denominator > 0).then(numerator / denominator)


def figures(
    timeline: Timeline,
    lives: pl.DataFrame,
    services: pl.DataFrame,
    windows: Mapping[str, float],
    now: float,
) -> pl.DataFrame:
    """A row per service and window. A figure that the data cannot support is null."""
    numbers = services.select("service").with_row_index("number")

    def numbered(stretches: pl.DataFrame) -> pl.DataFrame:
        return stretches.join(numbers, on="service", maintain_order="left")

    outages = numbered(timeline.outages)
    timed = {
        "downtime_seconds": outages,
        # An outage outranks planned and unobserved time: |A − O| = |A or O| − |O|.
        "planned_or_down": numbered(merge_by_service(timeline.planned, timeline.outages)),
        "blind_or_down": numbered(merge_by_service(timeline.blind, timeline.outages)),
        "running_seconds": timeline.running,
    }
    crashes = lives["number", "end"].filter(lives["state"] == "failure")
    parts = []
    for length in windows.values():
        since = np.maximum(services["since"].to_numpy(), now - length)
        seconds = {name: _seconds(stretches, since, now) for name, stretches in timed.items()}
        parts.append(seconds | _counts(outages, crashes, since) | {"span": (now - since).clip(0)})
    service, window = np.divmod(np.arange(len(services) * len(windows)), len(windows))
    sums = services["service", "objective"][service].hstack(
        [
            pl.Series("window", list(windows)).gather(window),
            *(pl.Series(x, np.column_stack([part[x] for part in parts]).ravel()) for x in parts[0]),
        ]
    )

    failures, down = pl.col("failures"), pl.col("downtime_seconds")
    span, observed = pl.col("span"), pl.col("observed_seconds")
    up = (observed - down).clip(0)
    budget = (1 - pl.col("objective")) * observed
    return (
        sums.lazy()
        .with_columns(observed_seconds=(span - _beyond_outages("blind_or_down")).clip(0))
        .select(
            "service",
            "window",
            "failures",
            "downtime_seconds",
            availability=_ratio(up, observed),
            mtbf_seconds=_ratio(up, failures),
            mttr_seconds=_ratio(pl.col("repair_seconds"), pl.col("repairs")),
            mttf_seconds=_ratio(pl.col("running_seconds"), pl.col("replica_failures")),
            failure_rate_per_second=_ratio(failures, observed),
            planned_downtime_seconds=_beyond_outages("planned_or_down"),
            observed_seconds=observed,
            coverage=_ratio(observed, span),
            replica_failures="replica_failures",
            running_seconds="running_seconds",
            objective="objective",
            error_budget_left=_ratio(budget - down, budget),
            error_budget_left_seconds=pl.when(observed > 0).then(budget - down),
        )
        .collect(engine="in-memory")
    )


def _seconds(stretches: pl.DataFrame, since: Floats, now: float) -> NDArray[Any]:
    """How much of each service's stretches lies between its `since` and now."""
    number, begin, end = columns(stretches, "number", "begin", "end")
    inside = np.minimum(end, now) - np.maximum(begin, since[number])
    return np.bincount(number, np.maximum(inside, 0), len(since)).astype(float)


def _counts(outages: pl.DataFrame, crashes: pl.DataFrame, since: Floats) -> dict[str, NDArray[Any]]:
    number, begin, end = columns(outages, "number", "begin", "end")
    began = begin >= since[number]
    ended = np.isfinite(end) & (began | (end > since[number]))
    crashed, crashed_at = columns(crashes, "number", "end")
    return {
        "failures": np.bincount(number[began], minlength=len(since)),
        "repairs": np.bincount(number[ended], minlength=len(since)),
        "repair_seconds": np.bincount(number[ended], (end - begin)[ended], len(since)).astype(
            float
        ),
        "replica_failures": np.bincount(
            crashed[crashed_at >= since[crashed]], minlength=len(since)
        ),
    }


def _beyond_outages(column: str) -> pl.Expr:
    # Rounded to a microsecond, which is all that a float holds of an epoch time.
    return (pl.col(column) - pl.col("downtime_seconds")).round(6).clip(0)


def up_now(timeline: Timeline, services: pl.DataFrame) -> pl.DataFrame:
    """Per service: `up` (null while it is unobserved), and `down_since` during an outage."""

    def open_since(stretches: pl.DataFrame, name: str) -> pl.LazyFrame:
        still_open = stretches.lazy().filter(pl.col("end").is_infinite())
        return still_open.select("service", pl.col("begin").alias(name))

    frame = services.lazy().select("service")
    for name in ("outages", "planned", "stopped", "blind"):
        frame = attach(frame, open_since(getattr(timeline, name), name))
    down = pl.any_horizontal(pl.col("outages", "planned", "stopped").is_not_null())
    up = pl.when(down).then(False).when(pl.col("blind").is_null()).then(True)
    return frame.select("service", up=up, down_since="outages").collect(engine="in-memory")
