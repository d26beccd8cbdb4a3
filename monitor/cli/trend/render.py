"""Prints the tables of `rejuv trend`: by life for a file, and by service for Prometheus."""

from collections import defaultdict
from statistics import median

import typer

from monitor.cli.shared.output import print_table, printable
from monitor.cli.trend.forecasting import LifeForecast
from monitor.units import format_amount, format_duration, format_rate, format_time

_SERVICE_COLUMNS = ("Service", "Resource", "Aging lives", "Median rate", "Next to run out", "In")
_LIFE_COLUMNS = ("Series", "Life", "From", "Span", "Last", "Verdict", "Rate", "Runs out in", "90%")
_MIN_EPOCH_SECONDS = 1e8  # smaller times are relative to the start of the recording


def print_lives(forecasts: list[tuple[str, list[LifeForecast]]]) -> None:
    rows = [_row(name, at, life) for name, lives in forecasts for at, life in enumerate(lives, 1)]
    print_table(_LIFE_COLUMNS, rows)
    for _, lives in forecasts:
        typer.echo(printable(f"{lives[-1]['summary']}."))


def _row(name: str, number: int, life: LifeForecast) -> list[object]:
    resource, start, rate = name.partition("{")[0], life["start"], life["rate_per_second"]
    left, lower, upper = (
        None if seconds is None else format_duration(seconds)
        for seconds in (
            life[f"time_to_exhaustion{end}_seconds"] for end in ("", "_lower", "_upper")
        )
    )
    return [
        name,
        number,
        format_time(start) if start >= _MIN_EPOCH_SECONDS else format_duration(start),
        format_duration(life["end"] - start),
        format_amount(life["value"], resource),
        life["verdict"].replace("_", " ") + (", at limit" if life["at_limit"] else ""),
        None if rate is None else format_rate(rate, resource, life["span_seconds"]),
        left,
        left and (f"{lower} to {upper}" if upper else f"{lower} or later"),
    ]


def print_services(series: list[LifeForecast]) -> None:
    """Prints one row per service and resource: first what runs out soonest, then what ages."""
    groups = defaultdict(list)
    for one in series:
        groups[one["service"], one["resource"]].append(one)
    rows = []
    for (service, resource), own in groups.items():
        lives = [life for one in own for life in one["lives"] if life["verdict"] != "too_few"]
        aging = [life for life in lives if life["aging"]]
        exhaustions = [
            (one["time_to_exhaustion_seconds"], one["replica"])
            for one in own
            if one["running"] and one["time_to_exhaustion_seconds"] is not None
        ]
        seconds, replica = min(exhaustions, default=(None, None))
        rate = None
        if aging:
            span_seconds = median(life["span_seconds"] for life in aging)
            rate = format_rate(median(x["rate_per_second"] for x in aging), resource, span_seconds)
        share = f"{len(aging)} of {len(lives)}" if lives else "too few readings"
        left = None if seconds is None else format_duration(seconds)
        order = (seconds is None, seconds, -len(aging) / max(1, len(lives)), service, resource)
        rows.append((order, [service, resource, share, rate, replica, left]))
    print_table(_SERVICE_COLUMNS, [row for _, row in sorted(rows, key=lambda pair: pair[0])])
