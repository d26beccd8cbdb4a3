"""The report's section on the trend of failures and the growth model's forecast."""

from typing import Any

from monitor.export.charts import plots
from monitor.export.charts.growth import growth_curves
from monitor.export.charts.plots import Chart
from monitor.export.formatting import format_interval, format_names, format_optional_duration
from monitor.export.report.history_report import (
    HistoryReport,
    ReportSection,
    ReportTable,
    by_service,
)
from monitor.models.growth import Assessment
from monitor.snapshot import internals
from monitor.units import format_duration

_MAX_REASONS = 8
# Counts that vary around a curve this many times more than chance explains show that it fits badly.
_UNEVEN_DISPERSION = 3


def _fields(report: HistoryReport) -> dict[str, dict[str, Any]]:
    return {name: {"growth": row} for name, row in by_service(report.snapshot.growth).items()}


def _tables(report: HistoryReport) -> list[ReportTable]:
    growth = by_service(report.snapshot.growth)
    forecasts = {name: growth[name] for name in report.services}
    fitted = {name: row for name, row in forecasts.items() if row["model"] or row["trend"]}
    horizons = {format_duration(row["horizon_seconds"]) for row in fitted.values()}
    horizon = f"next {min(horizons)}" if len(horizons) == 1 else "horizon"
    interval = f"{internals(report.snapshot).config.confidence * 100:g}% interval"
    columns = ["Service", "Trend", "Model", "MTBF now", interval, f"Failures, {horizon}", interval]
    has_slo = any(report.services[name]["objective"] for name in fitted)
    rows = [
        [
            name,
            row["trend"],
            row["model"],
            format_optional_duration(row["mtbf_seconds"]),
            format_interval(row["mtbf_lower_seconds"], row["mtbf_upper_seconds"], format_duration),
            None
            if row["expected_failures"] is None
            else _format_failures(row["expected_failures"]),
            format_interval(
                row["expected_failures_lower"], row["expected_failures_upper"], _format_failures
            ),
            *[_time_to_slo(row) if report.services[name]["objective"] else None] * has_slo,
        ]
        for name, row in fitted.items()
    ]
    reasons: dict[tuple[str, str], list[str]] = {}
    for name, row in forecasts.items():
        if row["reason"]:
            prefix = "Note on" if row["model"] else "No forecast for"
            reasons.setdefault((prefix, row["reason"]), []).append(name)
    commonest_first = sorted(reasons.items(), key=lambda entry: -len(entry[1]))
    remarks = [
        f"{prefix} {format_names(names)}: {reason.rstrip('.')}."
        for (prefix, reason), names in commonest_first[:_MAX_REASONS]
    ]
    if len(reasons) > len(remarks):
        remarks.append("--json gives the reason for every service.")
    fewer_failures = [
        name
        for name, row in fitted.items()
        if row["model"] and row["failures"] < report.services[name]["failures"]
    ]
    if fewer_failures:
        remarks.append(
            f"The fit for {format_names(fewer_failures)} leaves out the outage that begins "
            "observation, as the up-time before it is unknown. MTBF counts that outage; "
            "with --from, both do."
        )
    return [ReportTable("Trend and forecast", columns + ["Objective met"] * has_slo, rows, remarks)]


def _time_to_slo(row: dict[str, Any]) -> str | None:
    seconds = row["time_to_objective_seconds"]
    if seconds is None:
        return "not foreseen" if row["model"] else None
    return f"in {format_duration(seconds)}" if seconds > 0 else "now"


def _format_failures(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{round(value, 2):.3g}"


def _charts(report: HistoryReport, service: str) -> list[Chart]:
    assessment = internals(report.snapshot).growth_fits[service]
    curves = growth_curves(internals(report.snapshot).growth_inputs[service], assessment)
    if not curves:
        return []
    # The observed steps, and the best model's curve.
    series = dict(zip(("Outages", "Fitted curve"), curves["series"].values(), strict=False))
    svg = plots.panel("Outages so far", series, x_title=curves["x_title"])
    return [Chart(svg, list(series), _describe_curve(assessment))]


def fits_badly(assessment: Assessment) -> bool:
    return assessment.dispersion >= _UNEVEN_DISPERSION


def _describe_curve(assessment: Assessment) -> str:
    text = {
        "improving": "The curve flattens: outages are getting rarer.",
        "worsening": "The curve steepens: outages are getting more frequent.",
        "steady": "The line is the average rate: no trend forecasts better.",
        None: "There are too few outages to tell a trend.",
    }[assessment.trend]
    if fits_badly(assessment):
        text += " It fits badly, as outages came unevenly, so take any forecast as rough."
    return text


SECTION = ReportSection(_fields, _tables, _charts)
