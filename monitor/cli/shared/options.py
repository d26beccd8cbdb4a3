"""Every option and argument that more than one command takes.

The daemon imports this module too, so it must not import numpy, polars or the importers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.cli.shared.flag_group import FlagGroup
from monitor.cli.shared.output import exit_on_value_error
from monitor.config.feeds import Preset
from monitor.units import check_positive, parse_duration, parse_number, parse_ratio

PROMETHEUS_TOKEN_VARIABLE = "REJUV_PROMETHEUS_TOKEN"
MAX_PLANNED_REPLICAS = 10_000


def option(flag: str, metavar: str, help: str, **settings: Any) -> Any:
    """An option that takes a value."""
    return typer.Option(flag, metavar=metavar, help=help, **settings)


def duration_option(flag: str, help: str) -> Any:
    """An option that takes a positive duration, and gives seconds."""
    return _parsed_option(flag, "DURATION", help, lambda text: check_positive(parse_duration(text)))


def number_option(flag: str, help: str) -> Any:
    """An option that takes a positive number."""
    return _parsed_option(flag, "NUMBER", help, lambda text: check_positive(parse_number(text)))


def ratio_option(flag: str, help: str) -> Any:
    """An option that takes a ratio strictly between 0 and 1."""
    # Parsed twice, because the first pass may round to 0 or 1.
    return _parsed_option(flag, "RATIO", help, lambda text: parse_ratio(parse_ratio(text)))


def _parsed_option(flag: str, metavar: str, help: str, parse: Callable[[str], float]) -> Any:
    def parser(text: str) -> float:
        with exit_on_value_error(f"{flag} {text}: "):
            return parse(text)

    return option(flag, metavar, help, parser=parser)


JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config", "-c", metavar="FILE", envvar="REJUV_CONFIG", help="The YAML configuration."
    ),
]
DataDirOption = Annotated[
    Path | None, option("--data-dir", "DIR", "The daemon's data_dir. Default: the configuration's.")
]
ServiceOption = Annotated[str | None, option("--service", "NAME", "Only this service.")]
NoteOption = Annotated[str | None, option("--note", "TEXT", "A reason, kept in the audit trail.")]
WindowOption = Annotated[
    str | None, option("--window", "DURATION", "One of the daemon's windows. Default: the longest.")
]
LimitOption = Annotated[int, option("--limit", "N", "How many to list, newest first.", min=1)]
NeededOption = Annotated[
    int, option("--needed", "K", "How many replicas must run for the service to be up.", min=1)
]
CrewsOption = Annotated[
    int | None, option("--crews", "N", "How many repairs can run at once. Default: all.", min=1)
]

TableArgument = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV, TSV or xlsx; - for standard input.")
]
EventFilesArgument = Annotated[
    list[str],
    typer.Argument(metavar="FILE", help="CSV, TSV, xlsx or JSON; - for standard input."),
]
OptionalFilesArgument = Annotated[
    list[str] | None,
    typer.Argument(metavar="FILE", help="Files as for `rejuv report`. Default: ask a daemon."),
]
NameOption = Annotated[
    str | None,
    option("--name", "NAME", "The service for rows that name none. Default: the file's name."),
]
ToOption = Annotated[
    str | None, option("--to", "TIME", "The end of the period. Default: the files' last time.")
]


@dataclass(frozen=True)
class DaemonFlags(FlagGroup):
    """How to reach a running daemon."""

    url: Annotated[
        str | None,
        option("--url", "URL", "The daemon's URL. Default: REJUV_URL, else http://127.0.0.1:9640."),
    ] = None
    token_file: Annotated[
        Path | None,
        option("--token-file", "FILE", "A file with the daemon's token. Default: REJUV_TOKEN."),
    ] = None
    config: Annotated[
        Path | None,
        option("--config", "FILE", "Take the daemon's address and token from this configuration."),
    ] = None


@dataclass(frozen=True)
class DataSourceFlags(DaemonFlags):
    """For commands that read files if they are given any, and otherwise ask a daemon."""

    config: Annotated[
        Path | None,
        option(
            "--config",
            "FILE",
            "With files, the services' settings. Without, the daemon's address and token.",
        ),
    ] = None


@dataclass(frozen=True)
class PrometheusFlags(FlagGroup):
    """Which series to fetch from Prometheus."""

    prometheus: Annotated[
        str | None,
        option(
            "--prometheus",
            "URL",
            f"Read from this Prometheus server. Put any token in {PROMETHEUS_TOKEN_VARIABLE}.",
        ),
    ] = None
    preset: Annotated[
        Preset | None,
        typer.Option("--preset", help="Which built-in queries to run. Default: process."),
    ] = None
    selector: Annotated[
        str | None, option("--selector", "LABELS", 'Filter the preset, as in job="checkout".')
    ] = None
    query: Annotated[
        str | None, option("--query", "PROMQL", "Run this query instead of a preset.")
    ] = None
    since: Annotated[
        str | None, option("--since", "DURATION", "How far back to read. Default: 7d.")
    ] = None


@dataclass(frozen=True)
class FormatFlags(FlagGroup):
    """How a table file is written. What is not given is detected."""

    encoding: Annotated[
        str | None, option("--encoding", "NAME", "The text encoding, such as cp1251 or shift_jis.")
    ] = None
    delimiter: Annotated[
        str | None, option("--delimiter", "CHAR", "The cell separator: a character, tab or space.")
    ] = None
    decimal: Annotated[str | None, option("--decimal", "point|comma", "The decimal mark.")] = None
    sheet: Annotated[str | None, option("--sheet", "NAME", "The workbook sheet to read.")] = None


@dataclass(frozen=True)
class TableFlags(FormatFlags):
    """For tables whose columns are found by their headers."""

    column: Annotated[
        list[str] | None,
        option("--column", "ROLE=NAME", "Use this column (name or number) for a role. Repeatable."),
    ] = None


@dataclass(frozen=True)
class DurationTableFlags(TableFlags):
    """For tables with durations."""

    duration_unit: Annotated[
        str | None,
        option("--duration-unit", "UNIT", "The unit of numeric durations: ms, s, min, h or d."),
    ] = None


@dataclass(frozen=True)
class TimeTableFlags(TableFlags):
    """For tables with timestamps."""

    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How to read a date like 03/04/2026."),
    ] = None
    timezone: Annotated[
        str | None, option("--timezone", "ZONE", "The zone of times with no offset. Default: UTC.")
    ] = None
    time_unit: Annotated[
        str | None,
        option("--time-unit", "UNIT", "The unit of numeric timestamps: ms, s, h, d or excel."),
    ] = None


@dataclass(frozen=True)
class IncidentTableFlags(DurationTableFlags, TimeTableFlags):
    """For tables with both timestamps and durations."""
