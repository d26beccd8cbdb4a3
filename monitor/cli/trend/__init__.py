"""`rejuv trend`: tests each series in a file or in Prometheus for aging, and forecasts it."""

from typing import Annotated

import typer

from monitor.cli.shared import file_input, prometheus_input
from monitor.cli.shared.options import JsonFlag, PrometheusFlags, TimeTableFlags
from monitor.cli.shared.output import exit_on_value_error, fail, print_json, progress_bars, say
from monitor.cli.trend import render
from monitor.cli.trend.forecasting import LifeForecast, bound_for, forecast_events, forecast_lives
from monitor.importers.series import TimeSeries, percent_in, read_series
from monitor.importers.tables import FileError, read_bytes
from monitor.units import parse_percent

_MANY_SERIES = 10  # fewer are forecast too soon for a progress bar


def command(
    *,
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE", help="A table, Prometheus range JSON or mprof; - for standard input."
        ),
    ] = None,
    server: PrometheusFlags,
    limit: Annotated[
        str | None,
        typer.Option(metavar="AMOUNT", help="The upper limit: 2GiB, 1024, 250ms or 90%."),
    ] = None,
    floor: Annotated[
        str | None, typer.Option(metavar="AMOUNT", help="The lower limit, for a series that falls.")
    ] = None,
    split: Annotated[bool, typer.Option(help="Split the series at each detected restart.")] = True,
    as_json: JsonFlag = False,
    table_flags: TimeTableFlags,
) -> None:
    """With --prometheus, lists the services that are aging.

    The roles for --column are time and value (default: every numeric column), and optionally series
    and resource.
    """
    prometheus, query = server.prometheus, server.query
    if limit is not None and floor is not None:
        fail("give --limit or --floor, not both")
    bound = limit if floor is None else floor
    with exit_on_value_error("--limit: " if floor is None else "--floor: "):
        percent = parse_percent(bound)
        if percent is None:
            bound_for("", bound)
    if file is not None and prometheus is not None:
        fail("give FILE or --prometheus, not both")
    if floor is not None and prometheus is not None and query is None:
        fail("--floor needs --query; what the presets read runs out upwards")
    if percent is not None and prometheus is not None:
        fail(f"{bound}: with --prometheus, write an amount in the series' own unit")
    if events := prometheus_input.fetch_events(server):
        if query is None:  # with a preset, the limit applies to memory only
            events, bound = prometheus_input.with_memory_limit(events, bound_for("", bound)), None
        results = forecast_events(events, bound, floor is not None, split)
        if as_json:
            print_json({"series": results})
        else:
            render.print_services(results)
        return
    if file is None:
        fail("name a FILE, or give --prometheus URL")
    options = file_input.read_options(**vars(table_flags))
    with file_input.reading(file, options) as reading_options:
        parsed = read_series(read_bytes(file), reading_options)
    with file_input.exit_on_file_error(file):
        if parsed.table:
            file_input.print_table_notes(file, parsed.table)
        say(*parsed.notes)
        if not parsed.series:
            raise FileError("has no readings")
    if bound is None:
        bounds = [parsed.limits.get(series.name) for series in parsed.series]
    elif percent is None:
        bounds = [bound_for(series.name, bound) for series in parsed.series]
    else:
        bounds = _percent_bounds(parsed.series, percent)
    forecasts: list[tuple[str, list[LifeForecast]]] = []
    with progress_bars() as show:
        for series, own in zip(parsed.series, bounds, strict=True):
            forecasts.append((series.name, forecast_lives(series, own, floor is not None, split)))
            if len(bounds) > _MANY_SERIES:
                show("Forecasting", len(forecasts) / len(bounds))
    if as_json:
        print_json({"series": [{"name": n, **lives[-1], "lives": lives} for n, lives in forecasts]})
        return
    render.print_lives(forecasts)


def _percent_bounds(series: list[TimeSeries], percent: float) -> list[float | None]:
    """Applies a percentage only to series that are percentages or ratios."""
    bounds = [percent_in(one, percent) for one in series]
    others = [one.name for one, bound in zip(series, bounds, strict=True) if bound is None]
    if len(others) == len(series):
        fail(
            f"{percent:g}%: nothing says that {others[0]} is a percentage; write the bound in "
            f"the series' own unit, such as {percent:g}, {percent / 100:g} or 2GiB"
        )
    if others:
        say(f"{percent:g}% is not applied to {len(others):,} other series, such as {others[0]}")
    return bounds
