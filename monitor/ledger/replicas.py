"""What is known of replicas, in three tables from which `lives` works out their lives.

births: a row per `start` event (`announced`), or per `started` and `version` seen in samples, with
        the first and last such sample. `time` is null for samples that gave only a version.
stops:  a row per `stop` event, except those that a later `updated` has replaced.
runs:   stretches of samples with no silence in them. `last_bare` is the last sample that had no
        usable `started`. The rows are ordered by `key`, and then by time.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from monitor.config import Config
from monitor.events import Start, Stop
from monitor.ledger import arrays
from monitor.ledger.frames import REPLICA_KEY, Schema, frame_of

# No replica is this old. Such a start time is 0 for "unknown", or an uptime given by mistake.
MAX_AGE_SECONDS = 20 * 365 * 86400.0
_FEW_RUNS = 5000
_NAMES: Schema = {"service": pl.String, "replica": pl.String}
_STARTS: Schema = {**_NAMES, "time": pl.Float64, "version": pl.String}
_STOPS: Schema = {
    **_NAMES,
    "time": pl.Float64,
    "reason": pl.String,
    "cause": pl.String,
    "updated": pl.Float64,
    "void": pl.Boolean,
}

BIRTHS: Schema = {
    **_STARTS,
    "announced": pl.Boolean,
    "first": pl.Float64,
    "last": pl.Float64,
    "key": pl.UInt64,
}
STOPS: Schema = {**_STOPS, "key": pl.UInt64}
RUNS: Schema = {
    **_NAMES,
    "first": pl.Float64,
    "last": pl.Float64,
    "last_bare": pl.Float64,
    "key": pl.UInt64,
}


def births_from_starts(events: Sequence[Start]) -> pl.DataFrame:
    return frame_of(events, _STARTS).with_columns(
        pl.lit(True).alias("announced"),
        pl.col("time").alias("first"),
        pl.col("time").alias("last"),
        REPLICA_KEY,
    )


def births_from_samples(samples: pl.DataFrame) -> pl.DataFrame:
    time, started = samples["time"], samples["started"]
    if (impossible := time - started > MAX_AGE_SECONDS).any():
        started = started.clone().set(impossible, -MAX_AGE_SECONDS)  # one row for them all
    announced = pl.Series(np.zeros(len(samples), bool))
    births = _renamed(samples, BIRTHS, time=started, first=time, last=time, announced=announced)
    return (
        births.filter(started.is_not_null() | samples["version"].is_not_null())
        if started.has_nulls()
        else births
    )


def merge_births(table: pl.DataFrame, *new: pl.DataFrame) -> pl.DataFrame:
    births = pl.concat([table, *new])
    key, time, announced = arrays.columns(births, "key", "time", "announced")
    # A `started` worked out as "now minus uptime" differs a little in every sample.
    moment = np.nan_to_num(np.where(announced, time, np.floor(time)) + 0.0, nan=np.inf)
    parts = (arrays.hashes(births["version"]), moment.view(np.uint64), announced.astype(np.uint64))
    order = arrays.stable_order(identity := arrays.combined(key, *parts))
    return arrays.collapse(
        births, order, arrays.firsts(identity[order]), time=np.fmin, first=np.fmin, last=np.fmax
    )


def stops_from_events(events: Sequence[Stop]) -> pl.DataFrame:
    return frame_of(events, _STOPS).with_columns(REPLICA_KEY)


def merge_stops(table: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """Of a replica's stops at one time, those with the latest `updated` stay. Void wins a tie."""
    stops = pl.concat([table, new])
    key, time, updated = arrays.columns(stops, "key", "time", "updated")
    identity = arrays.combined(key, (time + 0.0).view(np.uint64))
    _, same_stop = np.unique(identity, return_inverse=True)
    rank = arrays.pairs(np.where(np.isnan(updated), time, updated), is_void(stops).astype(float))
    stands = rank == rank[arrays.greatest(same_stop, rank, len(stops))[same_stop]]
    details = arrays.combined(identity, *(arrays.hashes(stops[c]) for c in ("reason", "cause")))
    rows = np.flatnonzero(stands)
    return stops[rows[np.unique(details[rows], return_index=True)[1]]]


def is_void(stops: pl.DataFrame) -> arrays.Flags:
    return stops["void"].eq_missing(True).to_numpy()


def runs_from_samples(samples: pl.DataFrame) -> pl.DataFrame:
    time, started = arrays.columns(samples, "time", "started")
    (bare,) = arrays.series(bare=np.where(time - started <= MAX_AGE_SECONDS, np.nan, time))
    return _renamed(samples, RUNS, first=samples["time"], last=samples["time"], last_bare=bare)


def merge_runs(table: pl.DataFrame, new: pl.DataFrame, config: Config) -> pl.DataFrame:
    """Joins runs that are no further apart than their service's `stale_after`.

    Samples that come less often than that make a run each, so the old ones are not sorted again.
    """
    reach = max(settings.stale_after for settings in (config.defaults, *config.services.values()))
    settled = table["last"].to_numpy() < new["first"].to_numpy().min() - reach
    if settled.sum() < _FEW_RUNS:
        return _joined(pl.concat([table, new]), config)
    recent = _joined(pl.concat([table.filter(~settled), new]), config)
    return (table if settled.all() else table.filter(settled)).merge_sorted(
        recent, "key", maintain_order=True
    )


def _joined(runs: pl.DataFrame, config: Config) -> pl.DataFrame:
    key, first, last = arrays.columns(runs, "key", "first", "last")
    order = arrays.stable_order(key, np.argsort(first, kind="stable"))
    replica = np.cumsum(is_named := arrays.firsts(key[order])) - 1
    names, service = arrays.categories(runs["service"].gather(order[is_named]))
    stale = np.array([config.service(name).stale_after for name in names])[service]
    reach = arrays.running_max(last[order], replica)
    begins = first[order] - arrays.shifted(reach, replica, 1, -np.inf) > stale[replica]
    return arrays.collapse(runs, order, begins, last=np.fmax, last_bare=np.fmax)


def _renamed(frame: pl.DataFrame, schema: Schema, **own: pl.Series) -> pl.DataFrame:
    return pl.DataFrame([own[name].alias(name) if name in own else frame[name] for name in schema])
