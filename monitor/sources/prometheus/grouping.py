"""Groups the series of range queries by replica, and dates each value by its scrape."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from monitor.config.labels import Labels
from monitor.events import FleetReport
from monitor.sources.prometheus.collisions import Collision, ScrapedValue, find_collision
from monitor.sources.prometheus.queries import QuerySet, ReplicaKey
from monitor.sources.prometheus.ranges import (
    DATED_ROLES,
    Answers,
    SeriesOnGrid,
    TimeGrid,
    scrape_time_query,
)

_Key = TypeVar("_Key", bound=Hashable)
# For each replica, its value at each step of the grid that has one.
ValuesByReplica = dict[ReplicaKey, dict[int, ScrapedValue]]


@dataclass
class RangeResult:
    """The results of all queries of a `QuerySet` on one grid."""

    grid: TimeGrid
    values: dict[str, ValuesByReplica]  # by resource
    limits: dict[str, ValuesByReplica]
    roles: defaultdict[str, ValuesByReplica]
    size: int  # the number of points in the largest response
    is_complete: bool = True
    # A clause on each thing that the user should know, such as a missing metric and its cost.
    remarks: list[str] = field(default_factory=list)
    # Why some replica's readings are left out.
    fault: str | None = None
    # The rest is for pods.
    fleets: list[FleetReport] = field(default_factory=list)
    has_start_times: bool = True


class ReplicaGrouper:
    def __init__(self, query_set: QuerySet, grid: TimeGrid, answers: Answers) -> None:
        self._query_set, self._grid, self._answers = query_set, grid, answers
        self._remarks: dict[str, str] = {}  # one for each subject

    def result(self) -> RangeResult:
        query_set, replica_of = self._query_set, self._query_set.replica_of
        roles = {
            role: self._group(promql, replica_of, role in DATED_ROLES)
            for role, promql in query_set.queries.items()
        }
        values, limits = self._resources(replica_of)
        result = RangeResult(self._grid, values, limits, defaultdict(dict, roles), self._size())
        # Two series with one start time are one process, scraped twice.
        starts = query_set.queries.get("started")
        mixed = self._collisions(starts, replica_of, are_start_times=True) if starts else []
        for each in query_set.resources.values():
            for found in self._collisions(each.query, replica_of):
                if not (found.same_scrape or found.replica in result.roles["started"]):
                    mixed.append(found)
                elif not mixed:
                    self._remarks.setdefault(each.query, found.describe(each.query))
        self._leave_out(result, mixed)
        for promql in (
            *query_set.queries.values(),
            *(x.query for x in query_set.resources.values()),
        ):
            if any(replica_of(labels) is None for labels, _ in self._answers[promql]):
                why = "lack the labels that `service` and `replica` name"
                self._remarks.setdefault("labels", f"series of {promql} {why}")
        result.remarks += self._remarks.values()
        return result

    def _collisions(
        self,
        promql: str,
        replica_of: Callable[[Labels], ReplicaKey | None],
        are_start_times: bool = False,
        only_labels: Iterable[str] | None = None,
    ) -> list[Collision]:
        by_replica: defaultdict[ReplicaKey, list[SeriesOnGrid]] = defaultdict(list)
        for series in self._answers[promql]:
            if replica := replica_of(series[0]):
                by_replica[replica].append(series)
        shared = {replica: series for replica, series in by_replica.items() if len(series) > 1}
        read = self._dating(promql, scrape_time_query(promql) in self._answers)
        return [
            found
            for replica, series in sorted(shared.items())
            if (found := find_collision(replica, map(read, series), are_start_times, only_labels))
        ]

    def _leave_out(self, result: RangeResult, collisions: list[Collision]) -> None:
        """A mix of two processes' readings could get either restarted."""
        for found in collisions:
            for tracks in (*result.values.values(), result.roles["started"]):
                for point in found.points:
                    tracks.get(found.replica, {}).pop(point, None)
        if collisions:
            result.fault = collisions[0].describe_fault(
                others=len({x.replica for x in collisions}) - 1
            )

    def _size(self) -> int:
        return max(sum(len(points) for _, points in each) for each in self._answers.values())

    def _resources(
        self, replica_of: Callable[[Labels], ReplicaKey | None]
    ) -> tuple[dict[str, ValuesByReplica], dict[str, ValuesByReplica]]:
        """The values and the limits, by resource."""
        values, limits = {}, {}
        for name, each in self._query_set.resources.items():
            values[name] = self._group(each.query, replica_of, with_scrape_times=not each.seen)
            if each.seen:
                scrapes = self._group(f"timestamp({each.seen})", replica_of)
                values[name] = _with_scrape_times(values[name], scrapes)
            if each.limit:
                limits[name] = self._group(each.limit, replica_of)
        return values, limits

    def _group(
        self, promql: str, key_of: Callable[[Labels], _Key | None], with_scrape_times: bool = False
    ) -> dict[_Key, dict[int, ScrapedValue]]:
        read = self._dating(promql, with_scrape_times)
        tracks: dict[_Key, dict[int, ScrapedValue]] = {}
        for series in self._answers[promql]:
            if (key := key_of(series[0])) is None:
                continue
            track = tracks.setdefault(key, {})
            for point, reading in read(series).items():
                # The newest wins, because a container's series lingers beside its successor's.
                if (existing := track.get(point)) is None or existing[:2] < reading[:2]:
                    track[point] = reading
        return tracks

    def _dating(
        self, promql: str, with_scrape_times: bool
    ) -> Callable[[SeriesOnGrid], dict[int, ScrapedValue]]:
        """A function that gives each value of one of the query's series its time."""
        timestamp_query = scrape_time_query(promql) if with_scrape_times else None
        scrapes = (
            {_identity(k): v for k, v in self._answers[timestamp_query]} if timestamp_query else {}
        )
        steps = {point: self._grid.seconds(point) for point in range(self._grid.points)}

        def read(series: SeriesOnGrid) -> dict[int, ScrapedValue]:
            labels, points = series
            times = scrapes.get(_identity(labels), {}) if timestamp_query else steps
            return {k: ScrapedValue(times[k], v, labels) for k, v in points.items() if k in times}

        return read


def _identity(labels: Labels) -> frozenset[tuple[str, str]]:
    return frozenset(item for item in labels.items() if item[0] != "__name__")


def _with_scrape_times(values: ValuesByReplica, scrapes: ValuesByReplica) -> ValuesByReplica:
    return {
        replica: {
            point: reading._replace(time=scrapes[replica][point].value)
            for point, reading in track.items()
            if point in scrapes.get(replica, ())
        }
        for replica, track in values.items()
    }
