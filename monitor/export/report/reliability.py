"""The report's section on availability, MTBF and MTTR."""

from typing import Any

import numpy as np

from monitor.export.charts import plots
from monitor.export.charts.plots import Chart
from monitor.export.charts.time_axis import time_labels
from monitor.export.formatting import (
    format_duration_in_words,
    format_mtbf_interval,
    format_names,
    format_optional_duration,
)
from monitor.export.report.history_report import (
    HistoryReport,
    ReportSection,
    ReportTable,
    by_service,
)
from monitor.snapshot import internals
from monitor.units import DAY_SECONDS, format_availability, format_share

# The rolling window is the longest of these that fits four times into the period.
_WINDOWS_SECONDS = (30 * DAY_SECONDS, 7 * DAY_SECONDS, DAY_SECONDS, 3600.0)
_CURVE_POINTS = 300


def _fields(report: HistoryReport) -> dict[str, dict[str, Any]]:
    history = internals(report.snapshot).history
    since = history.incidents.join(history.services["service", "since"], on="service")
    counted = since.filter(~since["planned"] & (since["time"] >= since["since"]))
    incidents = by_service(counted.group_by("service").len("incidents"))
    return {
        name: row | incidents.get(name, {"incidents": 0}) | {"from": report.outages[name].since}
        for name, row in report.services.items()
    }


def _tables(report: HistoryReport) -> list[ReportTable]:
    confidence = internals(report.snapshot).config.confidence
    rows = [
        {
            "Service": name,
            "Availability": format_availability(row["availability"]),
            "Failures": f"{row['failures']:,}",
            "Downtime": format_optional_duration(row["downtime_seconds"]),
            "MTTR": format_optional_duration(row["mttr_seconds"]),
            "MTBF": format_optional_duration(row["mtbf_seconds"]),
            f"MTBF, {confidence * 100:g}% interval": format_mtbf_interval(row),
            "MTTF": format_optional_duration(row["mttf_seconds"]),
            "Planned": format_optional_duration(row["planned_downtime_seconds"] or None),
            "Budget left": format_share(row["error_budget_left"]),
        }
        for name, row in report.services.items()
    ]
    optional = {"MTTF", "Planned", "Budget left"}
    columns = [c for c in rows[0] if c not in optional or any(r[c] for r in rows)] if rows else []
    cells = [[row[c] for c in columns] for row in rows]
    return [ReportTable("Reliability", columns, cells, caveats(report))]


def caveats(report: HistoryReport) -> list[str]:
    """Warns of services that show no up-time only because the period starts with their outage."""
    config = internals(report.snapshot).config
    names = [
        name
        for name, row in report.services.items()
        if row["failures"] and not row["mtbf_seconds"] and config.service(name).since is None
    ]
    if not names:
        return []
    return [
        f"No up-time is seen for {format_names(names)}: a service counts from its first event, "
        "here an outage that lasts to the end of the period. "
        "Pass --from with the start of the records."
    ]


def _charts(report: HistoryReport, service: str) -> list[Chart]:
    outages = report.outages[service]
    span = report.end - outages.since
    if span <= 0:
        return []
    window = next((length for length in _WINDOWS_SECONDS if 4 * length <= span), span / 4)
    times = np.linspace(outages.since + window, report.end, _CURVE_POINTS)
    downtime = outages.downtime_until(times) - outages.downtime_until(times - window)
    percents = (100 * (1 - downtime / window)).clip(0, 100)
    series = {"Availability": list(zip(times.tolist(), percents.tolist(), strict=True))}
    if slo := report.services[service]["objective"]:
        series["SLO"] = [(times[0], 100 * slo), (report.end, 100 * slo)]
    svg = plots.panel(
        "Rolling availability",
        series,
        x_title="",
        x_labels=time_labels(report.zone, times[0], report.end),
        y_format="{:.10g}%".format,
        y_ceiling=100,
    )
    length = format_duration_in_words(window)
    return [
        Chart(svg, list(series), f"The share of the preceding {length} that was free of outages.")
    ]


SECTION = ReportSection(_fields, _tables, _charts)
