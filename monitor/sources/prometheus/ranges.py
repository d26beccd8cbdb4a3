"""Runs a feed's range queries, and puts their values on a grid of steps."""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from monitor.clients.prometheus import PrometheusError, call_api
from monitor.config.feeds import is_selector
from monitor.config.labels import Labels
from monitor.config.prometheus import Prometheus
from monitor.sources.prometheus.queries import QuerySet

_MAX_VALUE = 1e30
# The roles whose values are dated by their scrape.
DATED_ROLES = ("up", "started", "phase", "rss", "working_set")


class TimeGrid(NamedTuple):
    """The evaluation times of a range query, in whole milliseconds as Prometheus keeps them."""

    first_ms: int
    step_ms: int
    points: int

    def seconds(self, point: int) -> float:
        return (self.first_ms + point * self.step_ms) / 1000


class _MatrixSeries(msgspec.Struct):
    metric: dict[str, str] = {}
    values: list[tuple[float, str]] = []  # a native histogram has none


SeriesOnGrid = tuple[Labels, dict[int, float]]
Answers = dict[str, list[SeriesOnGrid]]  # by query


async def fetch(
    server: Prometheus, query_set: QuerySet, grid: TimeGrid
) -> tuple[Answers, str | None]:
    """The answers, and the server's reason if they may be incomplete. Raises PrometheusError."""
    answers, incomplete_because = {}, None
    for promql in dict.fromkeys(_queries(query_set)):
        answers[promql], why = await _range(server, promql, grid)
        incomplete_because = incomplete_because or why
    return answers, incomplete_because


class NewestData(NamedTuple):
    point: int  # the last step that shows a later scrape than the one before it, or else 0
    time: float | None  # of the newest scrape


async def find_newest(server: Prometheus, query_set: QuerySet, grid: TimeGrid) -> NewestData:
    """How far the server's data reaches. Raises PrometheusError.

    Remote write delivers late, and VictoriaMetrics hides its last 30 s. Steps beyond the data are
    then empty, or repeat the step before.
    """
    dated = list(dict.fromkeys(_timestamp_queries(query_set)))
    last_point, newest = 0, 0.0
    for promql in dated or _queries(query_set):
        series, _ = await _range(server, promql, grid)
        scraped = [0.0] * grid.points
        for _, points in series:
            for point, value in points.items():
                scraped[point] = max(scraped[point], value if dated else grid.seconds(point))
        newest = max(newest, *scraped)
        last_point = max(last_point, scraped.index(max(scraped)))
        if last_point == grid.points - 1:
            break
    return NewestData(last_point, newest or None)


def _queries(query_set: QuerySet) -> Iterator[str]:
    yield from query_set.queries.values()
    for each in query_set.resources.values():
        yield from filter(None, (each.query, each.limit))
    yield from _timestamp_queries(query_set)


def _timestamp_queries(query_set: QuerySet) -> Iterator[str]:
    dated = [query_set.queries[role] for role in DATED_ROLES if role in query_set.queries]
    dated += (each.seen or each.query for each in query_set.resources.values())
    return filter(None, map(scrape_time_query, dated))


def scrape_time_query(promql: str) -> str | None:
    """A query for each value's scrape time, since Prometheus repeats a value for five minutes."""
    return f"timestamp({promql})" if is_selector(promql) else None


async def _range(
    server: Prometheus, promql: str, grid: TimeGrid
) -> tuple[list[SeriesOnGrid], str | None]:
    form = {
        "query": promql,
        "start": f"{grid.seconds(0):.3f}",
        "end": f"{grid.seconds(grid.points - 1):.3f}",
        "step": f"{grid.step_ms}ms",
    }
    answer = await call_api(server, "query_range", form)
    assert answer.data is not None
    try:
        series = await asyncio.to_thread(_on_grid, answer.data.result, grid)
    except (ValueError, OverflowError, msgspec.DecodeError):
        raise PrometheusError("the answer does not follow Prometheus's API") from None
    return series, answer.incomplete_because


def _on_grid(result: msgspec.Raw, grid: TimeGrid) -> list[SeriesOnGrid]:
    found: list[SeriesOnGrid] = []
    for series in msgspec.json.decode(result, type=list[_MatrixSeries] | None) or []:
        # Rounded up, as a query front end may move the grid back to multiples of the step.
        points = {
            -((grid.first_ms - round(time * 1000)) // grid.step_ms): value
            for time, text in series.values
            if abs(value := float(text)) < _MAX_VALUE  # also drops NaN
        }
        found.append((series.metric, {k: v for k, v in points.items() if 0 <= k < grid.points}))
    return found
