"""The current reading of each resource, and the limit that applies to it."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl

from monitor.ledger import arrays
from monitor.ledger.arrays import Floats, Ints
from monitor.ledger.buckets import WIDTH_SECONDS, ring_covering
from monitor.ledger.history import History

_FALLS = re.compile(
    r" ([km]b)?(mem|swap|swp|disk|fs|hug)?(free|avail|available|remaining|left|headroom|idle)"
    r"(mem|memory|space)? "
)
_GROWS = re.compile(
    r" (mem|memory|rss|pss|uss|vms|vsz|heap|swap|used|usage|fds?|files|handles|descriptors"
    r"|threads|goroutines|processes|connections|sockets|bytes|size|queue|backlog|lag) "
)
# A reading this many times its limit means that one of the two is in the wrong unit.
_IMPOSSIBLE_RATIO = 50
# Exporters say "no limit" or "no reading" with 0, or with the largest number that they have.
SENTINEL = 2.0**62
_FLUCTUATES = re.compile(r" (seconds|ms|millis|milliseconds|latency|duration|time|cpu|load) ")
_SUSPECT = pl.Series("suspect", ["reading", "limit"])


class ResourceKind(NamedTuple):
    """How a resource behaves, as guessed from its name."""

    falls: bool
    grows: bool
    fluctuates: bool  # a time or CPU use: its typical level matters, and its peaks do not


@lru_cache(maxsize=4096)
def resource_kind(resource: str) -> ResourceKind:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", resource.partition("{")[0]).lower()
    words = f" {' '.join(re.findall('[a-z]+', name))} "
    falls, fluctuates = bool(_FALLS.search(words)), bool(_FLUCTUATES.search(words))
    return ResourceKind(falls, not falls and (fluctuates or bool(_GROWS.search(words))), fluctuates)


def current_resources(
    history: History, replicas: pl.DataFrame, latest: pl.DataFrame
) -> pl.DataFrame:
    """The rows of `latest` that are fresh and belong to a running life, with their limits.

    `suspect` is "reading" or "limit" where that one is impossible, and else null. Nothing may be
    restarted for such a row.
    """
    key, time, newest, reported, reported_at = arrays.columns(
        latest, "key", "time", "newest", "limit", "limit_time"
    )
    running, number, samples_from = arrays.columns(replicas, "key", "number", "samples_from")
    life = np.searchsorted(running, key)  # lives are in the order of their keys
    rows = np.flatnonzero(life < len(running))
    rows = rows[running[life[rows]] == key[rows]]
    stale_after = np.zeros(len(latest))
    stale_after[rows] = history.services["stale_after"].to_numpy()[number[life[rows]]]
    # Behind later samples, the last one before `now` is only known to within a bucket.
    resolution = np.where(newest > time, WIDTH_SECONDS[ring_covering(newest - history.now)], 0)
    is_fresh = history.now - time <= stale_after + resolution
    rows = rows[(time[rows] >= samples_from[life[rows]]) & is_fresh[rows]]
    life = life[rows]
    current: pl.DataFrame = latest[
        "row", "key", "service", "replica", "resource", "time", "newest", "value"
    ][rows]

    # A reported limit expires once the readings have come without it for `stale_after`.
    reported = reported[rows]
    expired = reported_at[rows] < np.maximum(samples_from[life], (time - stale_after)[rows])
    reported[(reported <= 0) | (reported >= SENTINEL) | expired] = np.nan
    limit, suspect = _check_limits(current, history, number[life], reported)
    return current.hstack(
        [*arrays.series(limit=limit), suspect, *replicas["began", "version", "samples_from"][life]]
    )


def _check_limits(
    current: pl.DataFrame, history: History, service: Ints, reported: Floats
) -> tuple[Floats, pl.Series]:
    """Of a configured limit and a reported one, the possible one that is reached first applies."""
    names, name = arrays.categories(current["resource"])
    falls, grows, _ = np.array([*map(resource_kind, names)], bool).reshape(-1, 3)[name].T
    configured = np.full(len(current), np.nan)
    for resource in {*names} & {x for own in history.settings for x in (*own.limits, *own.floors)}:
        rows = np.flatnonzero(name == names.index(resource))
        limits = np.array([own.limits.get(resource) for own in history.settings], float)
        configured[rows] = limits[service[rows]]
        grows[rows] &= np.array([resource not in own.floors for own in history.settings])[
            service[rows]
        ]

    value, both = current["value"].to_numpy(), np.array([configured, reported])
    bad_reading = (np.abs(value) >= SENTINEL) | ((falls | grows) & (value < 0))
    impossible = grows & (value > _IMPOSSIBLE_RATIO * both)
    both[impossible] = np.nan
    limit = np.where(falls, np.fmax(*both), np.fmin(*both))
    problem = np.select([bad_reading, impossible.any(axis=0) & np.isnan(limit)], [0, 1], -1)
    return limit, arrays.pick(_SUSPECT, problem)
