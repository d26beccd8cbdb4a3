"""The report's section on failure modes (FMEA) and survivability."""

from collections.abc import Mapping
from typing import Any

from monitor.export.formatting import format_optional_duration, shorten
from monitor.export.report.history_report import (
    HistoryReport,
    ReportSection,
    ReportTable,
    by_service,
)

_Json = Mapping[str, Any]
_MODES_SHOWN = 10
_MAX_CAUSE_LENGTH = 60


def tables(services: Mapping[str, _Json], max_modes: int = _MODES_SHOWN) -> list[ReportTable]:
    """Tables of each service's `failure_modes` and `survivability`. Empty ones are left out."""
    found = (_failure_modes_table(services, max_modes), _survivability_table(services))
    return [table for table in found if table.rows]


def _failure_modes_table(services: Mapping[str, _Json], max_modes: int) -> ReportTable:
    shown = [
        (name, mode) for name, s in services.items() for mode in s["failure_modes"][:max_modes]
    ]
    shown.sort(key=lambda pair: (-pair[1]["rpn_at_most"], -pair[1]["total_seconds"]))
    rows = [
        (
            name,
            shorten(mode["cause"], _MAX_CAUSE_LENGTH),
            f"{mode['incidents']:,}",
            format_optional_duration(mode["total_seconds"]),
            *(_optional_count(mode[scale]) for scale in ("severity", "occurrence", "detection")),
            _optional_count(mode["rpn"]) or f"up to {mode['rpn_at_most']:,}",
        )
        for name, mode in shown
    ]
    remarks = ["RPN = severity × occurrence × detection, each from 1 to 10."]
    if any(mode["rpn"] is None for _, mode in shown):
        remarks[0] += " A score that is unknown is ranked as 10."
    if hidden := sum(len(s["failure_modes"][max_modes:]) for s in services.values()):
        remarks.append(f"{hidden:,} lesser modes are left out; --json has them.")
    scales = ("Severity", "Occurrence", "Detection", "RPN")
    return ReportTable(
        "Failure modes", ("Service", "Cause", "Incidents", "Time", *scales), rows, remarks
    )


def _survivability_table(services: Mapping[str, _Json]) -> ReportTable:
    columns = ("Service", "Recovered", "To detect", "To respond", "To recover", "Capacity left")
    rows = [
        (
            name,
            f"{row['recoveries']:,} of {row['disruptions']:,}",
            *(
                format_optional_duration(row[f"time_to_{x}_seconds"])
                for x in ("detect", "respond", "recover")
            ),
            None if (left := row["degradation_ratio"]) is None else f"{left:.0%}",
            None if (index := row["index_per_second"]) is None else f"{index * 3600:,.4g}",
            row["rto_seconds"]
            and f"{row['rto_breaches']:,} over {format_optional_duration(row['rto_seconds'])}",
        )
        for name, service in services.items()
        if (row := service["survivability"])
    ]
    return ReportTable("Survivability", (*columns, "Index per hour", "RTO breaches"), rows)


def _optional_count(value: int | None) -> str | None:
    return None if value is None else f"{value:,}"


def fields(report: HistoryReport) -> dict[str, dict[str, Any]]:
    survivability = by_service(report.snapshot.survivability)
    found: dict[str, dict[str, Any]] = {
        name: {"failure_modes": [], "survivability": survivability.get(name)}
        for name in report.services
    }
    for mode in report.snapshot.failure_modes.iter_rows(named=True):
        found[mode.pop("service")]["failure_modes"].append(mode)
    return found


def _page_tables(report: HistoryReport) -> list[ReportTable]:
    """Leaves out the tables that would only repeat the count and length of the outages."""
    services, found = fields(report), []
    if (report.snapshot.failure_modes["cause"] != "unknown").any():
        table = _failure_modes_table(services, _MODES_SHOWN)
        note = "Incidents that overlap count one by one here, and as one outage elsewhere."
        found.append(table._replace(remarks=[note, *table.remarks]))
    telling = (
        "time_to_detect_seconds",
        "time_to_respond_seconds",
        "degradation_ratio",
        "rto_seconds",
    )
    if any(report.snapshot.survivability[name].is_not_null().any() for name in telling):
        found.append(_survivability_table(services))
    return found


SECTION = ReportSection(
    fields, lambda report: tables(fields(report)), lambda report, service: [], _page_tables
)
