"""The top of the HTML report, for a reader who is no engineer.

It speaks only of outages, availability and the SLO, and names no model and no flag.
"""

import math
from typing import Any

import polars as pl

from monitor.export.formatting import format_count, format_duration_in_words, shorten
from monitor.export.report.comparison import PeriodComparison, PeriodTotals, totals
from monitor.export.report.forecast import fits_badly
from monitor.export.report.history_report import HistoryReport, ReportTable, by_service
from monitor.snapshot import internals
from monitor.units import format_availability, format_duration, format_share

_WORST_SHOWN = 5
_MAX_CAUSE_LENGTH = 80
# A smaller change from one period to the next is "about the same".
_NOTABLE_CHANGE = 0.1


def conclusion(report: HistoryReport, comparison: PeriodComparison | None) -> list[str]:
    """Up to three sentences: the result, the change, and what lies ahead or who fared worst."""
    sentences = (
        _result(report),
        comparison and _change(comparison),
        _outlook(report) if len(report.services) == 1 else _least_available(report),
    )
    return [sentence for sentence in sentences if sentence]


def slo_results(report: HistoryReport) -> dict[str, bool]:
    """Whether each service that has an SLO, and was observed, met it."""
    return {
        name: row["error_budget_left"] >= -1e-9  # a budget spent exactly is met
        for name, row in report.services.items()
        if row["error_budget_left"] is not None
    }


def cards(report: HistoryReport) -> dict[str, str | None]:
    whole, met = totals(report), list(slo_results(report).values())
    verdict = f"{sum(met):,} of {len(met):,} met" if met else "None set"
    if len(report.services) == 1 and met:
        verdict = "Met" if met[0] else "Missed"
    shown = {
        f"SLO {_shared_slo(report) or ''}".strip(): verdict,
        "Availability": format_availability(whole.availability),
        "Outages": f"{whole.outages:,}",
        "Downtime": format_duration(whole.downtime_seconds),
    }
    if len(report.services) == 1 and (mttr := _only(report)["mttr_seconds"]):
        shown["Average outage"] = format_duration(mttr)
    return shown


def worst_outages(report: HistoryReport) -> ReportTable:
    """The outages with most downtime inside the period."""
    history, start = internals(report.snapshot).history, pl.col("start")
    seconds = pl.col("end").fill_null(report.end) - pl.max_horizontal(start, "since")
    worst = (
        report.snapshot.outages.join(history.services["service", "since"], on="service")
        .with_columns(seconds=seconds)
        .filter(pl.col("seconds") > 0)
        .sort("seconds", "start", "service", descending=[True, False, False])
        .head(_WORST_SHOWN)
    )
    down, rows = totals(report).downtime_seconds, []
    for outage in worst.iter_rows(named=True):
        causes = history.incidents.filter(
            ~pl.col("planned"),
            pl.col("time").is_between(outage["start"], outage["end"] or report.end, closed="left"),
            service=outage["service"],
        ).sort("time")["cause"]
        cause = "; ".join(dict.fromkeys(filter(None, causes)))
        cut = " in this period" * (outage["start"] < outage["since"])
        rows.append(
            (
                report.format_time(outage["start"]),
                outage["service"] if len(report.services) > 1 else None,
                format_duration(outage["seconds"]) + cut + ", not over" * (outage["end"] is None),
                format_share(outage["seconds"] / down, 1),
                shorten(cause, _MAX_CAUSE_LENGTH) or None,
            )
        )
    columns = ("Began", "Service", "Lasted", "Share of all downtime", "Cause")
    return ReportTable("Worst outages", columns, rows)


def comparison_table(report: HistoryReport, comparison: PeriodComparison) -> ReportTable:
    before, after = comparison.before, comparison.after

    def row(name: str, period: PeriodTotals) -> tuple[str | None, ...]:
        return (
            name,
            report.format_span(period.start, period.end),
            format_availability(period.availability),
            f"{period.outages:,}",
            format_duration(period.downtime_seconds),
        )

    latest, earlier = "This period", "The period before"
    if not comparison.whole_period:
        length = format_duration_in_words(after.seconds)
        latest, earlier = f"The last {length}", f"The {length} before"
    changes = (comparison.ratio(figure) for figure in ("outages", "downtime_seconds"))
    rows = [
        row(earlier, before),
        row(latest, after),
        ("Change", "", "", *(None if ratio is None else f"{ratio - 1:+,.0%}" for ratio in changes)),
    ]
    remarks = []
    if not math.isclose(after.seconds, before.seconds):
        remarks.append("The records begin within the period before, so the change is per day.")
    columns = ("Period", "Dates", "Availability", "Outages", "Downtime")
    return ReportTable("Compared with before", columns, rows, remarks)


def least_available_services(report: HistoryReport) -> ReportTable:
    met, rows = slo_results(report), []
    for name in _by_availability(report)[:_WORST_SHOWN] if len(report.services) > 1 else ():
        row = report.services[name]
        rows.append(
            (
                name,
                format_availability(row["availability"]),
                f"{'met' if met[name] else 'missed'} ({_slo(row)})" if name in met else None,
                f"{row['failures']:,}",
                format_duration(row["downtime_seconds"]),
            )
        )
    columns = ("Service", "Availability", "SLO", "Outages", "Downtime")
    return ReportTable("Least available services", columns, rows)


def _result(report: HistoryReport) -> str:
    whole, met, single = totals(report), slo_results(report), len(report.services) == 1
    if whole.availability is None:
        return "The records cover no time, so availability is unknown."
    subject = "The service was" if single else f"The {len(report.services):,} services were"
    available = f"{subject} available {format_availability(whole.availability)} of the time"
    count = format_count(whole.outages, "outage") if whole.outages else "no new outage"
    if whole.downtime_seconds:
        count += f" and {format_duration_in_words(whole.downtime_seconds)} of downtime"
    elif not whole.outages:
        count = "no outage"
    if not met:
        return f"{available}, with {count}{'' if single else ' in all'}."
    if single:
        row = _only(report)
        allowed = format_duration_in_words((1 - row["objective"]) * row["observed_seconds"])
        verdict = "met" if all(met.values()) else "missed"
        return (
            f"{available} and {verdict} its SLO of {_slo(row)}: "
            f"it had {count}, where the SLO allows {allowed}."
        )
    slo = f"the SLO of {shared}" if (shared := _shared_slo(report)) else "their SLO"
    missed = len(met) - sum(met.values())
    verdict = f"{missed:,} missed {slo}" if missed else f"none missed {slo}"
    return f"{available}, with {count} in all; {verdict}."


def _change(comparison: PeriodComparison) -> str:
    after = comparison.after
    opening = "Compared with the period before"
    if not comparison.whole_period:
        length = format_duration_in_words(after.seconds)
        opening = f"In the last {length}, compared with the {length} before"
    downtime = _in_words(comparison.ratio("downtime_seconds"), after.downtime_seconds)
    outages = _in_words(comparison.ratio("outages"), after.outages)
    if downtime == outages:
        return f"{opening}, both downtime and the number of outages {outages}."
    return f"{opening}, downtime {downtime} and the number of outages {outages}."


def _in_words(ratio: float | None, after: float) -> str:
    if ratio is None:
        return "rose from zero" if after else "stayed at zero"
    if not ratio:
        return "fell to zero"
    if abs(ratio - 1) < _NOTABLE_CHANGE:
        return "stayed about the same"
    if ratio >= 2:
        return f"rose {ratio:,.1f}-fold"
    return f"{'rose' if ratio > 1 else 'fell'} by {min(abs(ratio - 1), 0.99):.0%}"


def _outlook(report: HistoryReport) -> str | None:
    ((name, growth),) = by_service(report.snapshot.growth).items()
    if not growth["model"]:
        return None
    horizon = format_duration_in_words(growth["horizon_seconds"])
    trend = {
        "improving": "Outages have been getting rarer",
        "worsening": "Outages have been getting more frequent",
    }.get(growth["trend"])
    if (expected := growth["expected_failures"]) is None:
        too_short = f"records are too short to forecast the next {horizon}."
        return f"{trend}, but the {too_short}" if trend else f"The {too_short}"
    count = f"about {format_count(round(expected), 'outage')}" if round(expected) else "no outage"
    lower, upper = growth["expected_failures_lower"], growth["expected_failures_upper"]
    if not trend and upper and fits_badly(internals(report.snapshot).growth_fits[name]):
        return (
            f"Outages have come unevenly, so the next {horizon} could bring anything from "
            f"{lower:,.0f} to {upper:,.0f}."
        )
    span = f" (likely {lower:,.0f} to {upper:,.0f})" if upper is not None else ""
    basis = f"{trend}:" if trend else "At this period's rate,"
    return f"{basis} expect {count} in the next {horizon}{span}."


def _least_available(report: HistoryReport) -> str | None:
    if not (names := _by_availability(report)):
        return None
    availability = format_availability(report.services[names[0]]["availability"])
    return f"The least available was {names[0]}, at {availability}."


def _by_availability(report: HistoryReport) -> list[str]:
    """The services that had downtime, least available first."""
    down = [name for name, row in report.services.items() if row["downtime_seconds"]]
    return sorted(down, key=lambda name: report.services[name]["availability"])


def _only(report: HistoryReport) -> dict[str, Any]:
    return next(iter(report.services.values()))


def _slo(row: dict[str, Any]) -> str:
    return f"{100 * row['objective']:.10g}%"


def _shared_slo(report: HistoryReport) -> str | None:
    slos = {_slo(row) for row in report.services.values() if row["objective"]}
    return slos.pop() if len(slos) == 1 else None
