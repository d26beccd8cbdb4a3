"""The reliability growth chart: cumulative failures, with the curves of the best models."""

from typing import TypedDict

import numpy as np

from monitor.analysis.growth import GrowthInput
from monitor.export.charts import plots
from monitor.export.charts.curves import finite_points, step_points
from monitor.export.charts.plots import Chart
from monitor.export.charts.time_axis import time_unit
from monitor.models.growth import Assessment
from monitor.units import format_duration

_MAX_MODELS = 3
_CURVE_POINTS = 120
_MAX_STEPS = 400


class GrowthCurves(TypedDict):
    """The chart's data as JSON, so that one cluster member can draw another's service."""

    series: dict[str, list[plots.Point]]
    x_title: str
    caption: str


def growth_curves(case: GrowthInput, assessment: Assessment) -> GrowthCurves | None:
    """None if there is no failure or no exposure to draw."""
    if case.end <= 0 or not len(case.times):
        return None
    unit, unit_size = time_unit(case.end)
    x_title = f"Up-time in {unit}"
    if case.in_requests:
        x_title, unit_size = "Requests served", 1.0
    times, end = case.times / unit_size, case.end / unit_size
    counts = np.arange(1.0, len(times) + 1)
    series = {"Observed": step_points((0.0, 0.0), times, counts, end, _MAX_STEPS)}

    fits = [fit for fit in assessment.fits if fit.plausible or fit.model == assessment.best]
    fits.sort(key=lambda fit: (fit.model != assessment.best, fit.aic or 0))
    exposure = np.linspace(0, case.end, _CURVE_POINTS)
    for fit in fits[:_MAX_MODELS]:
        if points := finite_points(exposure / unit_size, fit.mean_value(exposure)):
            series[fit.model + " (best)" * (fit.model == assessment.best)] = points
    show = "{:,.0f} requests".format if case.in_requests else format_duration
    return {"series": series, "x_title": x_title, "caption": assessment.summary(show)}


def growth_chart(curves: GrowthCurves) -> Chart:
    svg = plots.panel("Cumulative failures", curves["series"], x_title=curves["x_title"])
    return Chart(svg, list(curves["series"]), curves["caption"])
