"""Compares the report's period with the one before, or its latest stretch with the one before."""

from dataclasses import dataclass

import polars as pl

from monitor.export.report.history_report import HistoryReport
from monitor.ledger.intervals import merge_by_service
from monitor.snapshot import internals
from monitor.units import DAY_SECONDS

# Without earlier records, the stretches are the longest of these that fits twice into the period.
_STRETCHES_SECONDS = [days * DAY_SECONDS for days in (365, 90, 30, 7, 1)]
# Earlier records stand for the period before if they reach back over this share of it.
_LEAST_COVERED = 0.5


@dataclass(frozen=True)
class PeriodTotals:
    """The figures of all services together, from `start` to `end`."""

    start: float
    end: float
    outages: int
    downtime_seconds: float
    observed_seconds: float

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def availability(self) -> float | None:
        observed = self.observed_seconds
        return max(0, 1 - self.downtime_seconds / observed) if observed > 0 else None


@dataclass(frozen=True)
class PeriodComparison:
    before: PeriodTotals
    after: PeriodTotals
    whole_period: bool  # `after` is the report's period, not only its latest stretch

    def ratio(self, figure: str) -> float | None:
        """After / before, per day. None if there was none before."""
        before, after = (
            getattr(totals, figure) / totals.seconds for totals in (self.before, self.after)
        )
        return float(after / before) if before else None


def totals(report: HistoryReport) -> PeriodTotals:
    figures = ("failures", "downtime_seconds", "observed_seconds")
    sums = (sum(row[figure] for row in report.services.values()) for figure in figures)
    return PeriodTotals(report.first, report.end, *sums)


def compare(report: HistoryReport) -> PeriodComparison | None:
    """None if there is no observed time to compare."""
    first, end = report.first, report.end
    span, services = end - first, internals(report.snapshot).history.services
    recorded_from = min(report.snapshot.outages["start"], default=first)
    if first - recorded_from >= _LEAST_COVERED * span:
        start = max(first - span, recorded_from)
        before = _between(report, services.select("service", since=start), start, first)
        found = PeriodComparison(before, totals(report), whole_period=True)
    else:
        length = next((length for length in _STRETCHES_SECONDS if 2 * length <= span), span / 2)
        before, after = (
            _between(report, services["service", "since"], stop - length, stop)
            for stop in (end - length, end)
        )
        found = PeriodComparison(before, after, whole_period=False)
    return found if min(found.before.observed_seconds, found.after.observed_seconds) > 0 else None


def _between(report: HistoryReport, since: pl.DataFrame, start: float, end: float) -> PeriodTotals:
    """`since` gives the time from which each service counts."""
    timeline = internals(report.snapshot).history.timeline
    since = since.with_columns(pl.col("since").clip(start, end))

    def inside(intervals: pl.DataFrame) -> tuple[int, float]:
        begin, first = pl.col("begin"), pl.col("since")
        began = begin.is_between(first, end, closed="both" if end == report.end else "left")
        seconds = pl.col("end").clip(first, end) - begin.clip(first, end)
        count, total = intervals.join(since, on="service").select(began.sum(), seconds.sum()).row(0)
        return count, total

    outages, down = inside(timeline.outages)
    _, down_or_unobserved = inside(merge_by_service(timeline.outages, timeline.blind))
    span = float((end - since["since"]).sum())
    return PeriodTotals(start, end, outages, down, span - down_or_unobserved + down)
