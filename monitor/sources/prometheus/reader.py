"""Reads one time range after another, and turns each into events."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

import msgspec

from monitor.clients.prometheus import PrometheusError
from monitor.config.prometheus import Prometheus
from monitor.events import Demands, Event
from monitor.sources.prometheus.cadvisor import PodGrouper, PodMarks, PodSeriesState
from monitor.sources.prometheus.collisions import ScrapedValue
from monitor.sources.prometheus.grouping import RangeResult, ReplicaGrouper
from monitor.sources.prometheus.hopping import HopDetector
from monitor.sources.prometheus.lives import LifeState, events_of
from monitor.sources.prometheus.outages import OngoingOutage, incidents_of
from monitor.sources.prometheus.pod_lives import pod_events, steps_with_pods
from monitor.sources.prometheus.queries import QuerySet, ReplicaKey
from monitor.sources.prometheus.ranges import Answers, TimeGrid, fetch

_MAX_POINTS = 10_000  # per series; Prometheus rejects more than 11,000
_FIRST_POINTS = 60
_POINTS_PER_RESPONSE = 100_000
_REMEMBER_SECONDS = 6 * 3600.0
# A step is asked for again until it is this old. Then the present matters more.
_PATIENCE_SECONDS = 90.0
_FIRST_SKIP_SECONDS = 900.0


class ReaderState(msgspec.Struct):
    """The saved position of a feed. `since` is where its backfill began."""

    since: float
    done_ms: int
    lives: dict[str, dict[str, LifeState]] = msgspec.field(default_factory=dict)
    outages: dict[str, OngoingOutage] = msgspec.field(default_factory=dict)
    pods: PodSeriesState = msgspec.field(default_factory=PodSeriesState)


class RangeReader:
    def __init__(
        self,
        server: Prometheus,
        query_set: QuerySet,
        state: ReaderState,
        stale_after: Callable[[str], float],
        first_points: int = _FIRST_POINTS,
    ) -> None:
        self._server, self._query_set, self.state = server, query_set, state
        self._stale_after = stale_after
        self._points, self._skip_seconds = first_points, _FIRST_SKIP_SECONDS
        self._hops: dict[ReplicaKey, HopDetector] = {}
        self._previous_up: dict[str, dict[str, ScrapedValue]] = {}
        # About the latest range: why readings were left out, what else the user should know, and
        # the resources that had no series although some replica was up.
        self.fault: str | None = None
        self.remarks: list[str] = []
        self.unanswered: list[str] = []
        # Why some earlier range is missing, in whole or in part.
        self.gap: str | None = None

    async def advance(self, first_ms: int, step_ms: int, last_ms: int) -> list[Event]:
        """Reads from `first_ms` on, as many steps as fit in one response of moderate size.

        Raises PrometheusError, unless only old data cannot be read. That is skipped.
        """
        points = min(self._points, (last_ms - first_ms) // step_ms + 1)
        is_old = time.time() - self._server.delay - first_ms / 1000 > _PATIENCE_SECONDS
        has_retried = False
        while True:
            grid = TimeGrid(first_ms, step_ms, points)
            try:
                answers, incomplete = await fetch(self._server, self._query_set, grid)
            except PrometheusError as error:
                if points > 1:  # the response may have been too large or slow
                    points = max(1, points // 8)
                    continue
                if not is_old:
                    raise
                if has_retried:
                    self._skip(grid, str(error))
                    return []
                # This raises too if the trouble is with the server or the query.
                present = TimeGrid(int(time.time() * 1000), step_ms, 1)
                await fetch(self._server, self._query_set, present)
            else:
                if incomplete and not is_old:
                    raise PrometheusError(_describe_incomplete(incomplete))
                if not incomplete or has_retried:
                    break
            has_retried = True
        result = await asyncio.to_thread(self._group, grid, answers, incomplete)
        fitting = _POINTS_PER_RESPONSE * points // max(1, result.size)
        self._points = max(1, min(_MAX_POINTS, fitting, max(_FIRST_POINTS, 4 * points)))
        self._skip_seconds = _FIRST_SKIP_SECONDS
        return await asyncio.to_thread(self._events, result)

    def _skip(self, grid: TimeGrid, why: str) -> None:
        """Skips more each time, but at most half of the way to the present."""
        seconds = min(self._skip_seconds, (time.time() - grid.seconds(0)) / 2)
        self._points, self._skip_seconds = 1, 2 * self._skip_seconds
        self.state.done_ms = grid.first_ms + int(seconds * 1000) // grid.step_ms * grid.step_ms
        self.state.outages.clear()  # each has an end already, which must not move across the gap
        self.gap = f"some of the past was skipped, as {why}"

    def _group(self, grid: TimeGrid, answers: Answers, incomplete: str | None) -> RangeResult:
        query_set = self._query_set
        if query_set.pods is None:
            result = ReplicaGrouper(query_set, grid, answers).result()
        else:
            # A pod's name, memory and readiness each depend on which other series are absent.
            usable = {promql: [] for promql in answers} if incomplete else answers
            result = PodGrouper(query_set, grid, usable, self.state.pods).result()
        result.is_complete = incomplete is None
        self.fault, self.remarks = result.fault, result.remarks
        if incomplete:
            self.fault = _describe_incomplete(incomplete)
            self.gap = f"some of the past may be incomplete: {incomplete}"
        ups = [x.value for track in result.roles["up"].values() for x in track.values()]
        self.unanswered = [
            name
            for name, resource in query_set.resources.items()
            if not answers[resource.query] and max(ups, default=1) > 0
        ]
        return result

    def _find_hopping(self, result: RangeResult) -> list[ReplicaKey]:
        started, cpu = result.roles["started"], result.roles["cpu"]
        self._hops = {
            key: self._hops.get(key) or HopDetector() for key in started.keys() & cpu.keys()
        }
        found = [
            key
            for key, detector in sorted(self._hops.items())
            if detector.is_hopping(started[key], cpu[key], result.grid.seconds(0))
        ]
        if found:
            self.fault = (
                f"the series of {'/'.join(found[0])} hop between workers that share a port, and "
                "get no verdict; follow the workers with `probe: {workers: true}`"
            )
        return found

    def _events(self, result: RangeResult) -> list[Event]:
        state, grid, roles = self.state, result.grid, result.roles
        events: list[Event] = []
        up_by_service: dict[str, dict[str, dict[int, ScrapedValue]]] = defaultdict(dict)
        replicas = set().union(roles["up"], roles["started"], *result.values.values())
        hopping = self._find_hopping(result)
        listed_steps = steps_with_pods(result) if self._query_set.pods else set()
        if listed_steps:  # a pod that has vanished is in no answer
            known = ((service, lives.items()) for service, lives in state.lives.items())
            replicas |= {(x, name) for x, lives in known for name, y in lives if not y.stopped}
        for replica in sorted(replicas - roles["job"].keys()):
            service, name = replica
            life = state.lives.get(service, {}).get(name) or LifeState()
            given = self._query_set, result, replica, life, state.since
            if self._query_set.pods:
                marks = state.pods.marks.setdefault(service, {}).setdefault(name, PodMarks())
                events += pod_events(*given, marks, listed_steps)
            elif replica not in hopping:
                events += events_of(*given)
            if life.last_seen:
                state.lives.setdefault(service, {})[name] = life
            if track := roles["up"].get(replica):
                up_by_service[service][name] = track
        for service in sorted(up_by_service.keys() | state.outages.keys()):
            if service not in state.lives and up_by_service[service]:
                # A healthy service produces no other event, but its observed time starts here.
                first = min(track[min(track)].time for track in up_by_service[service].values())
                events.append(Demands(service, first, total=0, failed=0))
                state.lives[service] = {}
            ups, previous = up_by_service[service], self._previous_up.setdefault(service, {})
            stale_after = self._stale_after(service)
            events += incidents_of(result, service, ups, state.outages, stale_after, previous)
        self._previous_up = {k: v for k, v in self._previous_up.items() if k in up_by_service}
        events += (report for report in result.fleets if report.service in state.lives)
        state.done_ms = grid.first_ms + (grid.points - 1) * grid.step_ms
        recent = state.done_ms / 1000 - _REMEMBER_SECONDS
        state.lives = {
            service: kept
            for service, lives in state.lives.items()
            if (kept := {k: life for k, life in lives.items() if life.last_seen > recent})
            or service in up_by_service
        }
        state.pods.marks = {
            service: {name: marks[name] for name in marks.keys() & state.lives[service].keys()}
            for service, marks in state.pods.marks.items()
            if service in state.lives
        }
        return events


def _describe_incomplete(why: str) -> str:
    return f"the server's answers may be incomplete, so no outage can be seen: {why}"
