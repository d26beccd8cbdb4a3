"""Turns one replica's series into samples, and the ends of its lives into stops."""

from collections.abc import Iterator

import msgspec

from monitor.events import Event, Sample, Start, Stop
from monitor.ledger.lives import SAME_BIRTH_SECONDS
from monitor.sources.prometheus.collisions import ScrapedValue
from monitor.sources.prometheus.grouping import RangeResult
from monitor.sources.prometheus.queries import QuerySet, ReplicaKey

TICK_SECONDS = 0.002
# For each resource: its name, its values, and its limits.
_Resources = list[tuple[str, dict[int, ScrapedValue], dict[int, ScrapedValue]]]


class LifeState(msgspec.Struct, array_like=True):
    """What is saved about a replica between ranges. The order of the fields is a stored format."""

    started: float | None = None
    last_seen: float = 0.0
    stopped: bool = False
    has_sample: bool = False  # whether a sample has reported `started`
    sampled: dict[str, float] = msgspec.field(default_factory=dict)  # the last time, by resource


def events_of(
    query_set: QuerySet, result: RangeResult, replica: ReplicaKey, life: LifeState, since: float
) -> Iterator[Event]:
    """Yields the replica's events, and updates `life`. `since` is where the backfill began."""
    starts, versions = (result.roles[role].get(replica, {}) for role in ("started", "version"))
    resources = resources_of(result, replica)
    for point in sorted(set().union(starts, *(values for _, values, _ in resources))):
        start = starts.get(point)
        if start and start.value > 0:
            # Some client libraries recompute the start time at each scrape, so it jitters.
            if start.value > (life.started or 0) + SAME_BIRTH_SECONDS:
                yield from _stop(query_set, replica, life, start.value, since)
                life.started, life.stopped, life.has_sample = start.value, False, False
            life.last_seen = max(life.last_seen, start.time)
        elif life.started:
            continue
        version = query_set.version_of(versions[point].labels) if point in versions else None
        yield from samples_at(point, replica, resources, life, version)


def resources_of(result: RangeResult, replica: ReplicaKey) -> _Resources:
    return [
        (resource, tracks[replica], result.limits.get(resource, {}).get(replica, {}))
        for resource, tracks in result.values.items()
        if replica in tracks
    ]


def samples_at(
    point: int, replica: ReplicaKey, resources: _Resources, life: LifeState, version: str | None
) -> Iterator[Sample]:
    """The readings at this step that are new, and of this life."""
    service, name = replica
    for resource, values, limits in resources:
        reading = values.get(point)
        if reading and reading.time > max(life.sampled.get(resource, 0), life.started or 0):
            time, limit = reading.time, limits[point].value if point in limits else None
            life.sampled[resource], life.has_sample = time, True
            life.last_seen = max(life.last_seen, time)
            yield Sample(service, time, name, resource, reading.value, limit, life.started, version)


def _stop(
    query_set: QuerySet, replica: ReplicaKey, life: LifeState, successor: float, since: float
) -> Iterator[Event]:
    if life.started is None or query_set.on_exit == "unknown":
        return
    if query_set.on_exit == "failure" and not life.has_sample and life.started >= since:
        yield Start(replica[0], life.started, replica[1])
    elif not life.has_sample:
        return
    time = max(life.started, min(life.last_seen + TICK_SECONDS, successor))
    yield Stop(replica[0], time, replica[1], query_set.on_exit)
