"""Reads the recorded starts, stops and samples of replicas, which `rejuv backtest` replays."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.analysis.resources import resource_kind
from monitor.config import Config
from monitor.events import Event, Sample, Stop, decode
from monitor.importers.incidents.json_document import as_utf8, number_apart, split_json
from monitor.importers.incidents.native_events import DISTINCTIVE_FIELD
from monitor.importers.series import TimeSeries, read_series
from monitor.importers.series.to_events import ASSUMPTION, has_run_out, series_events
from monitor.importers.tables import FileError, ReadOptions, Table
from monitor.importers.tables.rows import XLSX_MAGIC
from monitor.models.restart_detection import find_restarts

_MAX_LISTED = 20
_SERIES_SERVICE = "recorded"  # for series, which name no service
_EVENT_TYPE = re.compile(rf'"type"\s*:\s*"(?:{"|".join(DISTINCTIVE_FIELD)})"'.encode())

# Given the name of a series, returns the limit in that series' unit.
Limit = Callable[[str], float]


class ReplicaHistory(NamedTuple):
    events: list[Event]  # at least one
    messages: list[str]  # how the file was read
    assumptions: list[str]  # what the result assumes, because the file does not say
    table: Table | None = None  # for its columns and skipped rows, if the file was a table


def read_replica_history(
    data: bytes, options: ReadOptions, file_name: str, limit: Limit | None, config: Config
) -> ReplicaHistory:
    """Reads rejuv's own events or recorded series, whichever the file holds. Raises FileError."""
    if not data.startswith(XLSX_MAGIC) and _EVENT_TYPE.search(as_utf8(data, options.encoding)):
        if limit is not None:
            raise FileError("holds events, which take limits from samples or --config, not --limit")
        return _from_events(data, options.encoding)
    parsed = read_series(data, options)
    if not parsed.series:
        raise FileError("has no readings")
    # Series of the same name in two files are two replicas, so the file is part of the name.
    named = [
        (_SERIES_SERVICE, f"{file_name}: {series.name}"[-500:], series) for series in parsed.series
    ]
    history = from_series(named, limit, config)
    return history._replace(messages=parsed.notes + history.messages, table=parsed.table)


def from_series(
    series: Iterable[tuple[str, str, TimeSeries]], limit: Limit | None, config: Config
) -> ReplicaHistory:
    """Converts each (service, replica, series) to events, split at restarts. Raises FileError."""
    events: list[Event] = []
    resources, left_out = set(), set()
    for service, replica, (name, times, values) in series:
        resource = name.partition("{")[0] or name
        bound = limit(name) if limit else config.service(service).limits.get(resource)
        if bound is None or resource_kind(resource).falls:
            left_out.add(resource)
            continue
        resources.add(resource)
        # In a fluctuating resource, a quiet period cannot be told from a restart.
        cuts = [] if resource_kind(resource).fluctuates else find_restarts(times, values)
        lives = list(zip(np.split(times, cuts), np.split(values, cuts), strict=True))
        events += series_events(service, replica, resource, lives, bound)
    why = "a replay needs a series that grows towards a limit, from --limit or `limits` in --config"
    if not events:
        raise FileError(f"has no limit for {', '.join(sorted(left_out))}; {why}")
    if limit and len(resources) > 1:
        names = ", ".join(sorted(resources))
        raise FileError(f"holds {names}, and --limit is for one; pass --column value=NAME")
    batch = decode(events)
    if batch.rejections:
        raise FileError(f"cannot be replayed: {batch.rejections[0].message}")
    messages = [f"left out {', '.join(sorted(left_out))}: {why}"] if left_out else []
    return ReplicaHistory(batch.events, messages, [ASSUMPTION])


def with_exhaustions(events: list[Event], config: Config) -> ReplicaHistory:
    """Adds a failure for each life that ends near a limit with no stop event.

    The events must be in time order.
    """
    lives: dict[tuple[str, str], dict[float, list[Sample]]] = defaultdict(dict)
    stops = defaultdict(list)
    for event in events:
        if isinstance(event, Sample) and event.started is not None:
            lives[event.service, event.replica].setdefault(event.started, []).append(event)
        elif isinstance(event, Stop):
            stops[event.service, event.replica].append(event.time)
    inferred: list[Event] = []
    unexplained = False
    for (service, replica), samples_by_start in lives.items():
        for (started, samples), (next_start, _) in pairwise(samples_by_start.items()):
            if any(started < time <= next_start for time in stops[service, replica]):
                continue
            unexplained, last = True, max(sample.time for sample in samples)
            limits = config.service(service).limits
            for resource in sorted({sample.resource for sample in samples}):
                of_resource = [sample for sample in samples if sample.resource == resource]
                bounds = list(filter(None, (of_resource[-1].limit, limits.get(resource))))
                if bounds and has_run_out(np.array([x.value for x in of_resource]), min(bounds)):
                    cause = "oom" if resource == "memory_bytes" else resource
                    inferred.append(
                        Stop(service, min(last + 1, next_start), replica, "failure", cause)
                    )
                    break
    return ReplicaHistory(events + inferred, [], [ASSUMPTION] if unexplained else [])


def _from_events(data: bytes, encoding: str | None) -> ReplicaHistory:
    records, numbered_by = number_apart(split_json(data, encoding))
    batch = decode(record.text for record in records)
    listed = batch.rejections[:_MAX_LISTED]
    problems = [f"{numbered_by} {records[r.index].line}: {r.message}" for r in listed]
    if not batch.events:
        raise FileError(f"no event can be used; {problems[0] if problems else 'there are none'}")
    if problems:
        problems.insert(0, f"skipped {batch.rejected:,} of {len(records):,} records")
    skipped = f"{batch.rejected:,} record(s) of a file could not be read, and are left out."
    return ReplicaHistory(batch.events, problems, [skipped] if problems else [])
