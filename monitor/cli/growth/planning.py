"""The parts of `rejuv growth` that need more than failure times: severities, and resources."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import typer

from monitor.cli.growth.render import format_parameters, format_span
from monitor.cli.shared.output import exit_on_value_error, fail, print_table, say
from monitor.models.growth import Assessment
from monitor.models.growth.calendar_time import ResourceUse, calendar_time
from monitor.models.growth.severity_classes import SeverityClassFit
from monitor.units import check_positive, format_estimate, parse_number


def parse_resources(
    texts: Sequence[str], parse_time: Callable[[str], float | None]
) -> dict[str, ResourceUse]:
    resources = {}
    for text in texts:
        name, _, numbers = text.partition("=")
        if len(parts := numbers.split(",")) != 3 or name in resources:
            fail(
                f"--resource {text}: write NAME=WORK,WORK_PER_FAILURE,CAPACITY, once for each name"
            )
        with exit_on_value_error(f"--resource {text}: "):
            if (work := parse_number(parts[0])) < 0:
                raise ValueError("work cannot be negative")
            per_failure = parts[1].strip("0.") and parse_time(parts[1])
            resources[name] = ResourceUse(
                work, per_failure or 0, check_positive(parse_number(parts[2]))
            )
    return resources


def calendar_time_to_target(
    assessment: Assessment, resources: Mapping[str, ResourceUse]
) -> dict[str, float] | None:
    """By limiting resource. None without resources, or if the target is not foreseen."""
    if not resources:
        return None
    fit, execution = assessment.fit(), assessment.predictions.time_to_target
    if fit is None or execution.value is None:
        say(f"There is no calendar time to the target: {execution.reason}.")
        return None
    return calendar_time(fit.mean_value, assessment.exposure, execution.value, resources)


def print_calendar_time(by_resource: Mapping[str, float], unit: str | None) -> None:
    span = partial(format_span, unit=unit)
    limits = ", ".join(f"{name} for {span(time)}" for name, time in by_resource.items() if time)
    total = span(sum(by_resource.values()))
    typer.echo(f"Calendar time to the target: {total}{limits and ', limited by '}{limits}.")


def print_severity_classes(classes: Sequence[SeverityClassFit], unit: str | None) -> None:
    rows = [
        (
            each.severity,
            f"{each.failures:,}",
            None if each.faults_left is None else format_estimate(each.faults_left),
            format_estimate(each.intensity),
            format_parameters(each.params),
        )
        for each in classes
    ]
    total = format_estimate(sum(each.intensity for each in classes))
    columns = (
        "Severity",
        "Failures",
        "Faults left",
        "Intensity" + (f" (1/{unit})" if unit else ""),
    )
    typer.echo()
    print_table(
        (*columns, "Parameters"),
        [*rows, ("All", f"{sum(each.failures for each in classes):,}", "", total, "")],
        "Jelinski-Moranda by severity",
    )
    say(
        *(
            f"{c.severity}: no estimate, so its mean rate is used: {c.reason}"
            for c in classes
            if not c.params
        )
    )
