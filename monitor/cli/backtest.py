"""`rejuv backtest`: compares the cost of restart policies, simulated or on recorded history."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from monitor.backtest.environment import Downtime
from monitor.backtest.fleet import START_TIME, Scenario, versions
from monitor.backtest.history import reconstruct_history
from monitor.backtest.kinds import KINDS
from monitor.backtest.replay import replay
from monitor.backtest.report import BacktestReport, replay_notes, settings_notes
from monitor.backtest.simulation import simulate
from monitor.cli.shared import config_file, file_input, prometheus_input
from monitor.cli.shared.options import ConfigOption, JsonFlag, PrometheusFlags, TimeTableFlags
from monitor.cli.shared.output import (
    exit_on_value_error,
    fail,
    print_json,
    print_table,
    progress_bars,
    say,
)
from monitor.config import Config
from monitor.config.root import map_services
from monitor.events import Event
from monitor.importers.replica_history import (
    Limit,
    ReplicaHistory,
    from_series,
    read_replica_history,
    with_exhaustions,
)
from monitor.importers.series import in_unit_of
from monitor.importers.series.time_series import make_series
from monitor.importers.tables import ReadOptions, read_bytes
from monitor.units import DAY_SECONDS, format_duration, parse_amount, parse_duration

_MAX_STEPS = 1_000_000
_MAX_REPLICAS = 10_000
_MAX_DAYS = 3650
_KINDS_HELP = (
    f"A service to simulate: {', '.join(KINDS)}; or KIND:KIND@DAY for one that a new version "
    "changes on that day. Repeatable."
)


def command(
    *,
    paths: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE", help="Events or recorded series; - for standard input."),
    ] = None,
    server: PrometheusFlags,
    days: Annotated[
        float | None, typer.Option(metavar="N", help="Days to simulate. Default: 30.")
    ] = None,
    replicas: Annotated[
        int | None, typer.Option(metavar="N", help="Replicas per simulated service. Default: 24.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The random seed. Default: 0.")
    ] = None,
    service: Annotated[list[str] | None, typer.Option(metavar="KIND", help=_KINDS_HELP)] = None,
    step: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="The time between decisions. Default: 15m, or one that suits the history.",
        ),
    ] = None,
    failure_cost: Annotated[
        float | None, typer.Option(metavar="COST", help="Cost of a failure. Default: 10.")
    ] = None,
    restart_cost: Annotated[
        float | None, typer.Option(metavar="COST", help="Cost of a restart. Default: 1.")
    ] = None,
    failure_downtime: Annotated[
        str, typer.Option(metavar="DURATION", help="Downtime per failure.")
    ] = "5m",
    restart_downtime: Annotated[
        str, typer.Option(metavar="DURATION", help="Downtime per restart.")
    ] = "30s",
    config: ConfigOption = None,
    limit: Annotated[
        str | None,
        typer.Option(metavar="AMOUNT", help="The limit of recorded series, such as 2GiB."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an SVG plot.")] = None,
    as_json: JsonFlag = False,
    table_flags: TimeTableFlags,
) -> None:
    """The other rules are: never restart, restart nightly, restart at 80%, 90% or 95% of the
    limit or at the best threshold in hindsight, and Prometheus's predict_linear.

    Replays the history in files or in Prometheus. With neither, simulates a fleet.
    """
    prometheus, query = server.prometheus, server.query
    settings = _with_costs(config_file.load(config), failure=failure_cost, restart=restart_cost)
    downtime = Downtime(
        _parse_duration_flag("--failure-downtime", failure_downtime),
        _parse_duration_flag("--restart-downtime", restart_downtime),
    )
    step_seconds = None if step is None else _parse_duration_flag("--step", step)
    if step_seconds is not None and step_seconds < 0.001:
        fail("--step must be at least 1ms")
    if plot:
        _check_plot(plot)
    if paths and prometheus:
        fail("give FILE or --prometheus, not both")
    if (paths or prometheus) and (service or (days, replicas, seed) != (None, None, None)):
        fail("--days, --replicas, --seed and --service are for a simulation, not for a history")
    bound = _parse_limit(limit)
    if events := prometheus_input.fetch_events(server):
        history = _history_from_prometheus(events, query, bound, settings)
        say(*history.messages)
        report = _replay([history], settings, step_seconds, downtime)
    elif paths:
        options = file_input.read_options(**vars(table_flags))
        histories = [
            _history_from_file(path, options, bound, settings) for path in dict.fromkeys(paths)
        ]
        report = _replay(histories, settings, step_seconds, downtime)
    else:
        if limit is not None:
            fail("--limit is for recorded series; name a FILE")
        defaults = Scenario()
        scenario = Scenario(
            tuple(dict.fromkeys(service or defaults.services)),
            defaults.replicas if replicas is None else replicas,
            defaults.days if days is None else days,
            step_seconds or defaults.step_seconds,
            seed or 0,
            downtime,
        )
        report = _simulate(scenario, settings)
    _print(report, as_json)
    if plot:
        try:
            plot.write_text(report.plot(), encoding="utf-8")
        except OSError as error:
            fail(f"--plot {plot}: cannot be written: {error.strerror}")


def _simulate(scenario: Scenario, config: Config) -> BacktestReport:
    if not 0 < scenario.days <= _MAX_DAYS:
        fail(f"--days must be above 0 and at most {_MAX_DAYS}")
    if not 0 < scenario.replicas <= _MAX_REPLICAS:
        fail(f"--replicas must be from 1 to {_MAX_REPLICAS}")
    if scenario.seed < 0:
        fail("--seed cannot be negative")
    for name in scenario.services:
        with exit_on_value_error(f"--service {name}: "):
            versions(name)
    _check_steps(scenario.days * DAY_SECONDS, scenario.step_seconds)
    with progress_bars() as progress:
        results = simulate(scenario, config, progress=progress)
    notes = list(settings_notes(config, list(scenario.services)))
    if set(config.services) - set(scenario.services):
        notes.append("A simulated service takes `defaults`, or the entry that has its own name.")
    return BacktestReport(
        False,
        f"Simulated {len(scenario.services)} service(s) of {scenario.replicas} replica(s) for "
        f"{scenario.days:g} day(s), deciding every {format_duration(scenario.step_seconds)} "
        f"(seed {scenario.seed})",
        results,
        {name: summary.replica_days for name, summary in results["never"].services.items()},
        (START_TIME, START_TIME + scenario.days * DAY_SECONDS),
        scenario.step_seconds,
        notes,
    )


def _history_from_file(
    path: str, options: ReadOptions, limit: Limit | None, config: Config
) -> ReplicaHistory:
    with file_input.exit_on_file_error(path):
        history = read_replica_history(read_bytes(path), options, path, limit, config)
    if history.table:
        file_input.print_table_notes(path, history.table)
    say(*(f"{path}: {message}" for message in history.messages))
    return history


def _history_from_prometheus(
    events: list[Event], query: str | None, limit: Limit | None, config: Config
) -> ReplicaHistory:
    if not query:
        events = prometheus_input.with_memory_limit(
            events, limit("memory_bytes") if limit else None
        )
        history = with_exhaustions(events, config)
        if any(
            key[2] == "memory_bytes" and not (own[-1].limit or config.service(key[0]).limits)
            for key, own in prometheus_input.samples_by_series(events).items()
        ):
            history.assumptions.append("Memory with no limit cannot run out here; pass --limit.")
        return history
    series = [
        (service, replica, make_series(name, [x.time for x in own], [x.value for x in own]))
        for (service, replica, name), own in prometheus_input.samples_by_series(events).items()
    ]
    with file_input.exit_on_file_error("--query"):
        return from_series(series, limit, config)


def _replay(
    histories: list[ReplicaHistory], config: Config, step_seconds: float | None, downtime: Downtime
) -> BacktestReport:
    events = [event for history in histories for event in history.events]
    notes = [note for history in histories for note in history.assumptions]
    combined = reconstruct_history(events, config)
    if not combined.span_seconds:
        fail("no replica runs for any time in this history; a replay needs starts or samples")
    step_seconds = step_seconds or combined.default_step_seconds
    _check_steps(combined.span_seconds, step_seconds)
    with progress_bars() as progress:
        results = replay(combined, config, step_seconds, downtime, progress=progress)
    days = {name: seconds / DAY_SECONDS for name, seconds in combined.replica_seconds.items()}
    return BacktestReport(
        True,
        f"Replayed {len(combined.lives):,} lives of {len(days)} service(s) over "
        f"{format_duration(combined.span_seconds)}, deciding every {format_duration(step_seconds)}",
        results,
        days,
        (combined.stretches[0][0], combined.stretches[-1][1]),
        step_seconds,
        [
            *replay_notes(combined, config, step_seconds, results["rejuv"].total),
            *dict.fromkeys(notes),
            *settings_notes(config, list(days)),
        ],
    )


def _print(report: BacktestReport, as_json: bool) -> None:
    if as_json:
        print_json(report.as_json())
        return
    print_table(*report.by_policy(), title=report.summary)
    if len(report.replica_days) > 1:
        print_table(*report.by_service(), title="Cost (failures/restarts) by service")
    for finding in report.findings():
        typer.echo(textwrap.fill(finding, 80))
    if report.replayed:
        typer.echo("What this replay cannot know:")
    for note in report.notes:
        typer.echo(textwrap.fill(note, 80, initial_indent="- ", subsequent_indent="  "))


def _with_costs(config: Config, **costs: float | None) -> Config:
    """A cost given as a flag applies to every service."""
    given = {name: cost for name, cost in costs.items() if cost is not None}
    for name, cost in given.items():
        if not 0 < cost < 1e15:
            fail(f"--{name}-cost must be a number above 0, and below 1e15")
    return map_services(config, lambda each: replace(each, cost=replace(each.cost, **given)))


def _parse_duration_flag(flag: str, text: str) -> float:
    with exit_on_value_error(f"{flag}: "):
        seconds = parse_duration(text)
    if seconds > _MAX_DAYS * DAY_SECONDS:
        fail(f"{flag} must be at most {_MAX_DAYS}d")
    return seconds


def _parse_limit(text: str | None) -> Limit | None:
    if text is None:
        return None
    with exit_on_value_error("--limit: "):
        limit = parse_amount(text)
    if limit <= 0:
        fail("--limit must be above 0")
    return lambda name: in_unit_of(name, text)


def _check_steps(span_seconds: float, step_seconds: float) -> None:
    if step_seconds >= span_seconds:
        fail(f"--step must be shorter than the whole run, {format_duration(span_seconds)}")
    if span_seconds / step_seconds > _MAX_STEPS:
        fail(f"that is over {_MAX_STEPS:,} steps; choose a longer --step")


def _check_plot(plot: Path) -> None:
    """Checked before the run, so that a typo does not waste minutes."""
    if plot.suffix.lower() != ".svg":
        fail(f"--plot {plot}: the plot is SVG; end its name with .svg")
    if plot.is_dir() or not plot.parent.is_dir():
        fail(f"--plot {plot}: name a file in a directory that exists")
