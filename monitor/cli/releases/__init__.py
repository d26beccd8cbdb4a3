"""`rejuv releases`: compares the reliability of a service's versions."""

from typing import Annotated, Any

import typer

from monitor.cli.shared import data_source
from monitor.cli.shared.options import (
    DataSourceFlags,
    JsonFlag,
    OptionalFilesArgument,
    ServiceOption,
    number_option,
    option,
)
from monitor.cli.shared.output import fail, print_json, print_table, printable
from monitor.cli.shared.render import format_probability
from monitor.export.formatting import format_interval, format_optional_duration
from monitor.units import format_duration

Json = dict[str, Any]
_FIELDS = ("releases", "requests")


def command(
    *,
    paths: OptionalFilesArgument = None,
    service: ServiceOption = None,
    runs: Annotated[
        str | None,
        option(
            "--runs", "FILE", "Instead, rate one version from a table of its test runs by path."
        ),
    ] = None,
    complexity: Annotated[
        float | None,
        number_option("--complexity", "With --runs: classes of inputs per unit of input, λ."),
    ] = None,
    daemon: DataSourceFlags,
    as_json: JsonFlag = False,
) -> None:
    """Gives each version's MTTF and failure probability per request, and the trend of the MTTF from
    release to release (the Cleanroom model).
    """
    if runs is not None:
        if paths or service:
            fail("--runs takes no other file and no --service")
        from monitor.cli.releases import path_runs  # slow to import

        path_runs.show(runs, complexity, as_json)
        return
    if complexity:
        fail("--complexity needs --runs")
    if paths:
        from monitor.cli.shared import release_files  # slow to import, and only needed for files

        snapshot = release_files.read(paths, daemon.config, service)[0].snapshot
        services: list[Json] = [
            {"service": name}
            | {
                key: getattr(snapshot, key).filter(service=name).drop("service").to_dicts()
                for key in _FIELDS
            }
            for name in ([service] if service else snapshot.services["service"])
        ]
    else:
        statuses = data_source.fetch_services(daemon, service)
        services = [{key: entry[key] for key in ("service", *_FIELDS)} for entry in statuses]
    services = [entry for entry in services if any(entry[key] for key in _FIELDS)]
    if as_json:
        print_json({"services": services})
        return
    for entry in services:
        if entry["releases"]:
            _print_mttf(entry["service"], entry["releases"])
        if entry["requests"]:
            _print_requests(entry["service"], entry["requests"])
    if not services:
        typer.echo("No start or sample names a `version`, and there are no `requests` events.")


def _print_mttf(service: str, releases: list[Json]) -> None:
    rows = [
        (
            row["version"],
            format_optional_duration(row["running_seconds"]),
            f"{row['failures']:,}",
            format_optional_duration(row["mttf_seconds"]),
            format_interval(row["mttf_lower_seconds"], row["mttf_upper_seconds"], format_duration),
            format_optional_duration(row["trend_mttf_seconds"]),
        )
        for row in releases
    ]
    columns = ("Version", "Running time", "Failures", "MTTF", "Interval", "Trend")
    print_table(columns, rows, f"{service}: replicas")
    typer.echo(printable(_describe_trend(releases)) + "\n")


def _describe_trend(releases: list[Json]) -> str:
    fitted = [(at, row) for at, row in enumerate(releases) if row["trend_ratio"]]
    if not fitted:
        return "No trend: it takes two versions with failures."
    at, last = fitted[-1]
    ratio, lower, upper = (last[f"trend_ratio{end}"] for end in ("", "_lower", "_upper"))
    word = "Improving" if lower > 1 else "Worsening" if upper < 1 else "No evident trend"
    next_mttf = format_duration(last["trend_mttf_seconds"] * ratio ** (len(releases) - at))
    return (
        f"{word}: each release multiplies the MTTF by {ratio:.3g} ({lower:.3g} to {upper:.3g}), "
        f"which gives {next_mttf} for the next."
    )


def _print_requests(service: str, requests: list[Json]) -> None:
    rows = [
        (
            row["version"],
            f"{row['total']:,.0f}",
            f"{row['failed']:,.0f}",
            format_probability(row, "failure_probability"),
            format_probability(row, "profile_failure_probability"),
        )
        for row in requests
    ]
    columns = ("Version", "Requests", "Failed", "Failure probability", "Under the profile")
    print_table(columns, rows, f"{service}: requests")
