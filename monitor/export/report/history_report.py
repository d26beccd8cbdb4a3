"""The input of `rejuv report`, and the interface of the report's sections."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from monitor.export.charts.plots import Chart
from monitor.export.charts.timeline import OutageIntervals
from monitor.snapshot import Snapshot, internals
from monitor.units import DAY_SECONDS, format_duration


@dataclass(frozen=True)
class HistoryReport:
    """A snapshot of recorded history with a single window, and how its files were read."""

    snapshot: Snapshot
    start: float | None  # None: each service counts from its first event
    zone: tzinfo | None  # None: times are offsets from 0, not dates
    skipped: int  # rows that could not be read
    notes: Mapping[str, Sequence[str]]  # by file: how it was read

    @property
    def end(self) -> float:
        return self.snapshot.now

    @cached_property
    def first(self) -> float:
        """The earliest time at which any service was observed."""
        return min((outages.since for outages in self.outages.values()), default=self.end)

    @cached_property
    def services(self) -> dict[str, dict[str, Any]]:
        """Each service's row of `snapshot.reliability`, those with most downtime first."""
        order = [-pl.col("downtime_seconds"), -pl.col("failures"), pl.col("service")]
        return by_service(self.snapshot.reliability.drop("window").sort(order))

    @cached_property
    def outages(self) -> dict[str, OutageIntervals]:
        parts = self.snapshot.outages.sort("start").partition_by("service", as_dict=True)
        by_name = {}
        for name, since in internals(self.snapshot).history.services["service", "since"].rows():
            part = parts.get((name,), self.snapshot.outages.clear())
            by_name[name] = OutageIntervals.of(part, since, self.end)
        return by_name

    @property
    def starts_differ(self) -> bool:
        return len({outages.since for outages in self.outages.values()}) > 1

    @property
    def period(self) -> str:
        span = f"{self.format_time(self.first)} to {self.format_time(self.end)}"
        zone = f" {self.zone}" if self.zone else ""
        caveat = "; each service counts from its first event, unless --from is given"
        length = format_duration(self.end - self.first)
        return f"From {span}{zone} ({length}){caveat * self.starts_differ}."

    def format_span(self, start: float, end: float) -> str:
        """`A to B`, without the time of day if they are over a week apart."""
        if self.zone is None or end - start < 7 * DAY_SECONDS:
            return f"{self.format_time(start)} to {self.format_time(end)}"
        first, last = (datetime.fromtimestamp(time, self.zone) for time in (start, end))
        return f"{first.day} {first:%b %Y} to {last.day} {last:%b %Y}"

    def format_time(self, time: float) -> str:
        if self.zone is None:
            return f"day {time / DAY_SECONDS:,.2f}".removesuffix(".00")
        return datetime.fromtimestamp(time, self.zone).strftime("%Y-%m-%d %H:%M")


class ReportTable(NamedTuple):
    """Formatted cells. The first column names the service; None is an absent value."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | None]]
    remarks: Sequence[str] = ()

    def without_empty_columns(self) -> "ReportTable":
        kept = [at for at in range(len(self.columns)) if any(row[at] for row in self.rows)]
        rows = [[row[at] for at in kept] for row in self.rows]
        return self._replace(columns=[self.columns[at] for at in kept], rows=rows)


@dataclass(frozen=True)
class ReportSection:
    """One topic of the report, in each of its three forms."""

    fields: Callable[[HistoryReport], Mapping[str, Mapping[str, Any]]]  # JSON, by service
    tables: Callable[[HistoryReport], list[ReportTable]]
    charts: Callable[[HistoryReport, str], list[Chart]]  # of one service
    page_tables: Callable[[HistoryReport], list[ReportTable]] | None = None  # if not `tables`


def by_service(frame: pl.DataFrame) -> dict[str, dict[str, Any]]:
    return {row.pop("service"): row for row in frame.to_dicts()}
