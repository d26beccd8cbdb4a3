"""`rejuv growth`: tests failure data for a trend, fits growth models, and forecasts."""

import math
from dataclasses import asdict
from typing import Annotated

import numpy as np
import typer

from monitor.cli.growth import planning
from monitor.cli.growth.render import print_assessment, summary
from monitor.cli.shared import file_input
from monitor.cli.shared.options import DurationTableFlags, JsonFlag, ServiceOption, TableArgument
from monitor.cli.shared.output import exit_on_value_error, fail, print_json, printable, say
from monitor.importers.failures import read_failures
from monitor.importers.failures.failure_log import FailureLog
from monitor.importers.failures.time_columns import epoch_scale
from monitor.importers.tables import read_bytes
from monitor.models.growth import Counts, FailureTimes, assess
from monitor.models.growth.severity_classes import SeverityClassFit, fit_by_severity
from monitor.units import UNIT_SECONDS, AmbiguousValueError, parse_duration_cell

_DEFAULT_HORIZON_SHARE = 0.1
_Time = str | None


def command(
    *,
    file: TableArgument,
    end: Annotated[
        _Time, typer.Option(metavar="T", help="When observation ended. Default: the last row.")
    ] = None,
    mission: Annotated[
        _Time, typer.Option(metavar="T", help="The mission: how long to run without a failure.")
    ] = None,
    target: Annotated[
        float | None, typer.Option(metavar="R", help="The target reliability over the mission.")
    ] = None,
    target_mtbf: Annotated[_Time, typer.Option(metavar="T", help="The target MTBF.")] = None,
    horizon: Annotated[
        _Time,
        typer.Option(metavar="T", help="Predict failures this far ahead. Default: the mission."),
    ] = None,
    model: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Fit only this model. Repeatable.")
    ] = None,
    confidence: Annotated[
        float, typer.Option(metavar="C", help="The confidence level of the intervals.")
    ] = 0.9,
    fix_probability: Annotated[
        float, typer.Option(metavar="P", help="The chance that a fix works (Jelinski-Moranda).")
    ] = 1,
    start_period: Annotated[
        int, typer.Option(metavar="S", help="Ignore the counts before this period.")
    ] = 1,
    pool: Annotated[
        bool, typer.Option("--pool", help="Merge the counts before --start-period into one period.")
    ] = False,
    by_severity: Annotated[
        bool,
        typer.Option(
            "--by-severity", help="Also fit Jelinski-Moranda to each class in the severity column."
        ),
    ] = False,
    resource: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=WORK,T,CAPACITY",
            help="Also give the calendar time to the target. A resource's work per unit of "
            "execution, its work per failure, and how much of it there is. Repeatable.",
        ),
    ] = None,
    service: ServiceOption = None,
    as_json: JsonFlag = False,
    table_flags: DurationTableFlags,
) -> None:
    """Fits reliability growth models, and predicts when a target will be met.

    The file needs one column in the role interval (time between failures), time (cumulative) or
    failures (a count per period). Each T is a number in the file's unit or, if the file names its
    unit, a duration such as 15m.
    """
    if target is not None and not 0 < target < 1:
        fail("--target must be above 0 and below 1, such as 0.9")
    if not 0.5 <= confidence <= 0.99:
        fail("--confidence must be from 0.5 to 0.99")
    if not 0 < fix_probability <= 1:
        fail("--fix-probability must be above 0 and at most 1")
    options = file_input.read_options(**vars(table_flags))
    with file_input.exit_on_file_error(file):
        failures = read_failures(read_bytes(file), options, service, by_severity)
    file_input.print_table_notes(file, failures.table)
    if not len(failures.times):
        fail(f"no row of {service!r} can be used")
    if target is not None and mission is None:
        say("--target is not used: it needs --mission, the time to get through without a failure")
    unit = failures.unit
    mission_length = _parse_time_flag("--mission", mission, unit)
    mtbf = _parse_time_flag("--target-mtbf", target_mtbf, unit)
    resources = planning.parse_resources(
        resource or (), lambda text: _parse_time_flag("--resource", text, unit)
    )
    if resources and not (mtbf or (target and mission)):
        fail("--resource needs --target-mtbf, or --target and --mission")
    with exit_on_value_error():
        history = _model_input(failures, _parse_time_flag("--end", end, unit), start_period, pool)
        exposure = float(history.cells().stops[-1])
        ahead = (
            _parse_time_flag("--horizon", horizon, unit)
            or mission_length
            or _DEFAULT_HORIZON_SHARE * exposure
        )
        (assessment,) = assess(
            [history],
            horizon=ahead,
            mission=mission_length,
            target_reliability=target,
            target_intensity=1 / mtbf if mtbf else None,
            confidence=confidence,
            models=model or None,
            fix_probability=fix_probability,
        )
    classes = _severity_classes(failures, history, fix_probability) if by_severity else None
    calendar = planning.calendar_time_to_target(assessment, resources)
    if not as_json:
        print_assessment(
            assessment, unit, ahead, mission_length, asked_for_target=bool(target or mtbf)
        )
        if calendar:
            planning.print_calendar_time(calendar, unit)
        if classes:
            planning.print_severity_classes(classes, unit)
        return
    print_json(
        {
            "summary": summary(assessment, unit),
            **{
                name: v
                for name, v in vars(assessment).items()
                if name not in ("fits", "predictions")
            },
            "kind": "counts" if isinstance(history, Counts) else "times",
            "unit": unit,
            "horizon": ahead,
            "mission": mission_length,
            "skipped": len(failures.table.skipped),
            "predictions": asdict(assessment.predictions),
            "calendar_time_to_target": calendar and sum(calendar.values()),
            "calendar_time_by_resource": calendar,
            "severity_classes": classes and [asdict(each) for each in classes],
            "models": [
                {name: value for name, value in vars(fit).items() if not name.startswith("_")}
                for fit in assessment.fits
            ],
        }
    )


def _severity_classes(
    failures: FailureLog, history: FailureTimes | Counts, fix_probability: float
) -> list[SeverityClassFit]:
    if isinstance(history, Counts) or failures.rows is None or not history.end:
        fail("--by-severity needs failure times, and some exposure")
    if "severity" not in failures.table.columns:
        fail("--by-severity needs a column of classes; pass --column severity=NAME")
    cells = failures.table.texts("severity")
    labels = [printable(cells[row]) or "unknown" for row in failures.rows.tolist()]
    return fit_by_severity(history, labels, fix_probability)


def _parse_time_flag(flag: str, text: str | None, unit: str | None) -> float | None:
    """Converts a flag's value to the file's unit."""
    if text is None:
        return None
    try:
        value = float(text)
    except ValueError:
        if unit not in UNIT_SECONDS:
            fail(f"{flag} {text}: write a number in the file's unit, or pass --duration-unit")
        try:
            value = parse_duration_cell(text, number=float, unit=unit) / UNIT_SECONDS[unit]
        except (ValueError, AmbiguousValueError):
            fail(f"{flag} {text}: write a number, or a duration such as 15m")
    if not 0 < value < math.inf:
        fail(f"{flag} must be above 0")
    return value


def _model_input(
    failures: FailureLog, end: float | None, start_period: int, pool: bool
) -> FailureTimes | Counts:
    times, counts, last = failures.times, failures.counts, float(failures.times[-1])
    if end and failures.origin and (scale := epoch_scale(np.array([end]), None)):
        end = end * scale - failures.origin
    if end is None or math.isclose(end, last, rel_tol=1e-12):
        end = last
    if end < last:
        fail(f"--end {end:.15g} is before the last row, at {last:.15g}; it counts from the start")
    if counts is None:
        if start_period != 1:
            fail("--start-period is for counts per period, and the file has failure times")
        return FailureTimes(times, end)
    if end > last:
        times, counts = np.append(times, end), np.append(counts, 0)
    return Counts(counts, times).from_period(start_period, pool=pool)
