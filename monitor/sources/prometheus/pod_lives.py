"""Turns one pod's series into samples, and the ends of its lives into stops."""

from collections.abc import Iterator, Set
from typing import NamedTuple

from monitor.events import Event, Start, Stop, StopReason
from monitor.ledger.lives import SAME_BIRTH_SECONDS
from monitor.sources.kubernetes.naming import classify_exit
from monitor.sources.prometheus.cadvisor import PodMarks
from monitor.sources.prometheus.collisions import ScrapedValue
from monitor.sources.prometheus.grouping import RangeResult
from monitor.sources.prometheus.lives import TICK_SECONDS, LifeState, resources_of, samples_at
from monitor.sources.prometheus.queries import QuerySet, ReplicaKey


class _PodAtStep(NamedTuple):
    """One pod's values at one step. The field names are the roles of the queries."""

    started: ScrapedValue | None
    version: ScrapedValue | None
    up: ScrapedValue | None
    phase: ScrapedValue | None
    leaving: ScrapedValue | None
    evicted: ScrapedValue | None
    restarts: ScrapedValue | None
    why_ended: ScrapedValue | None
    when_ended: ScrapedValue | None


def steps_with_pods(result: RangeResult) -> set[int]:
    """The steps at which kube-state-metrics lists some pod, so that an absence means something."""
    return set().union(*result.roles["up"].values(), *result.roles["phase"].values())


def pod_events(
    query_set: QuerySet,
    result: RangeResult,
    pod: ReplicaKey,
    life: LifeState,
    since: float,
    marks: PodMarks,
    listed_steps: Set[int],
) -> Iterator[Event]:
    """Yields the pod's events, and updates `life` and `marks`. The backfill began at `since`."""
    roles = [result.roles[role].get(pod, {}) for role in _PodAtStep._fields]
    resources = resources_of(result, pod)
    own = set().union(*roles, *(values for _, values, _ in resources))
    first = 0 if life.last_seen else min(own, default=0)
    for point in sorted(own | {step for step in listed_steps if step >= first}):
        at, now = _PodAtStep(*(track.get(point) for track in roles)), result.grid.seconds(point)
        if point in listed_steps and not (at.up or at.phase or at.started):
            if life.sampled and not life.stopped:
                # It was deleted between two scrapes.
                life.stopped, marks.vanished = True, life.last_seen + TICK_SECONDS
                yield Stop(pod[0], marks.vanished, pod[1], "planned")
            continue
        started = at.started.value if at.started and at.started.value > 0 else None
        is_new = started is not None and started > (life.started or 0) + SAME_BIRTH_SECONDS
        if marks.vanished and started:
            if not is_new:  # the same life, so only a scrape was missing
                yield Stop(pod[0], marks.vanished, pod[1], "planned", updated=now, void=True)
            life.stopped, marks.vanished = is_new, None
        elif marks.vanished and not result.has_start_times and point in listed_steps:
            # It may be a namesake, so this is a life of unknown age.
            life.started, marks.restarts, life.stopped, marks.vanished = None, None, False, None
        count, counted = at.restarts and at.restarts.value, marks.restarts
        if not result.has_start_times and not started and count and counted is not None:
            # All that is known of its start is that it was since the last scrape.
            started, is_new = (now, True) if count > counted else (None, False)
        marks.restarts = counted if count is None else count

        yield from _stop(query_set, pod, life, at, started if is_new else None, since, result)
        if is_new:
            life.started, life.stopped, life.has_sample = started, False, False
        if at.started and started and result.has_start_times:
            life.last_seen = max(life.last_seen, at.started.time)
        # Only a ready pod gets samples. Otherwise a restart would count it as back too early.
        is_ready = at.up.value > 0 if at.up else not result.roles["up"]
        if is_ready and not life.stopped and (started or not result.has_start_times):
            version = query_set.version_of(at.version.labels) if at.version else None
            yield from samples_at(point, pod, resources, life, version)


def _stop(
    query_set: QuerySet,
    pod: ReplicaKey,
    life: LifeState,
    at: _PodAtStep,
    successor: float | None,
    since: float,
    result: RangeResult,
) -> Iterator[Event]:
    if life.stopped or (life.started is None and not life.has_sample):
        return
    began, time, cause = life.started or 0, life.last_seen + TICK_SECONDS, None
    # A container that waits to be started again has no start time, and its pod is not ready.
    is_waiting = result.has_start_times and not (at.started or at.leaving)
    if at.when_ended:
        has_exited = at.when_ended.value > began and (successor or is_waiting)
    else:
        has_exited = successor or (is_waiting and not (at.up and at.up.value))
    reason: StopReason
    if at.evicted:
        reason, cause = "failure", "evicted"
    elif at.why_ended and has_exited:
        reason, cause = classify_exit(at.why_ended.labels.get("reason", "Error"))
        time = at.when_ended.value if at.when_ended else time
    elif at.leaving:
        reason = "planned"
    elif successor and query_set.on_exit != "unknown":
        reason = query_set.on_exit
    else:
        return
    life.stopped = True
    if reason == "failure" and not life.has_sample and began >= since:
        yield Start(pod[0], began, pod[1])
    elif not life.has_sample:
        return
    yield Stop(pod[0], max(began, min(time, successor or time)), pod[1], reason, cause)
