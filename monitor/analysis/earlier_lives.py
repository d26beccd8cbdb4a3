"""What a service's earlier lives teach: that it leaks, where it fails, and which levels are safe.

A life's series is dropped some hours after its last reading, so each ended life is summarized in
the ledger's `endings` table. The summaries follow the lives: one whose life is corrected is made
again, and one whose life leaves the retention goes with it.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from monitor.analysis.envelopes import SeriesReader
from monitor.ledger import arrays
from monitor.ledger.arrays import Flags, Floats, Hashes, Ints
from monitor.ledger.buckets import Buckets
from monitor.ledger.history import History
from monitor.models import exhaustion
from monitor.models.survey import Survey, survey

# Of each service, this many failures are kept, and as many other lives.
_LIVES_KEPT = 5
# A summary is made again for this long, since a life's readings may arrive late and out of order.
_SETTLING_SECONDS = 300.0
# A life that grew by less than this share of its peak did not fail of growth.
_LEAST_GROWTH = 0.1
# Peaks within this share of each other, or of the limit, are at one level.
_SAME_LEVEL = 0.1
# Failures at one level that make it a limit. One that ran out of memory counts one and a half.
_FAILURES_TO_LEARN, _OOM_WEIGHT = 3, 1.5
# A level this close to the stated limit is that limit.
_STATED_SHARE = 0.95
# A rise that would end in under this share of the earlier lives' time is not their leak.
_LIKE_EARLIER = 0.5


class Lessons(NamedTuple):
    """An entry per resource of a running life; NaN where earlier lives say nothing."""

    limit: Floats  # learned
    failures: Ints  # that it was learned from
    ran_out: Flags  # a life of this version grew until it failed
    unproven: Flags  # one was ended near the limit, and none has run out
    leak_seconds: Floats  # a life that reaches the limit this late or later repeats a known leak
    held: Floats  # the highest level that a life held or came back from


def endings(
    earlier: pl.DataFrame, history: History, latest: pl.DataFrame, buckets: Buckets
) -> pl.DataFrame:
    """A row per resource of each service's latest ended lives."""
    lives = _latest_ended(history)
    if lives.is_empty() and earlier.is_empty():
        return earlier
    wanted, have = _identity(lives), _identity(earlier)
    end, summarized = arrays.columns(earlier, "end", "summarized")
    # A cluster member hides the services that it has not caught up on.
    hidden = ~np.isin(arrays.hashes(earlier["service"]), arrays.hashes(history.services["service"]))
    stays = np.isin(have, wanted) | (hidden & (end >= history.horizon))
    settled = have[np.abs(history.now - summarized) >= _SETTLING_SECONDS]
    pending = ~np.isin(wanted, settled) & np.isin(lives["key"].to_numpy(), latest["key"].to_numpy())
    if not pending.any():
        return earlier if stays.all() else earlier.filter(stays)

    new = _summarize(lives.filter(pending), latest, buckets)
    since = dict(zip(have.tolist(), summarized.tolist(), strict=True))
    times = [since.get(life, history.now) for life in _identity(new).tolist()]
    new = new.hstack([pl.Series("summarized", times, pl.Float64)])
    return pl.concat(
        [earlier.filter(stays & ~np.isin(have, wanted[pending])), new[earlier.columns]]
    )


def lessons(
    table: pl.DataFrame | None, resources: pl.DataFrame, upward: Flags, found: Survey
) -> Lessons:
    """What `endings` says about the resources that run out `upward`."""
    size = len(resources)
    if table is None or table.is_empty() or not size:
        unknown = np.full(size, np.nan)
        never = np.zeros(size, bool)
        return Lessons(unknown, np.zeros(size, np.int64), never, never, unknown, unknown)
    failed, oom, aging, span, then, peak, growth, held = arrays.columns(
        table, "failed", "oom", "aging", "span_seconds", "limit", "peak", "growth", "held"
    )
    stated = resources["limit"].to_numpy()
    service = _Groups(resources, table, "service", "resource")
    version = _Groups(resources, table, "service", "resource", "version")

    # A failure under a limit that has been raised since says nothing about the present one.
    limit = version.of_running(np.fmax, stated)[version.ended]
    grew = (growth > _LEAST_GROWTH * np.abs(peak)) & ~((then > 0) & (then < limit))
    died, at_limit = failed & grew & (oom | aging), peak >= (1 - _SAME_LEVEL) * limit
    # Any life that got clearly higher, or stayed there much longer, disproves the level.
    highest = np.fmax(version.of_ended(np.fmax, peak), version.of_running(np.fmax, found.highest))
    there = died & (peak >= (1 - _SAME_LEVEL) * highest[version.ended])
    level = version.of_ended(np.fmin, np.where(there, peak, np.nan))
    longest = version.of_ended(np.fmax, np.where(there, span, np.nan))
    outlived = (found.record >= level[version.running]) & (
        _LIKE_EARLIER * found.span > longest[version.running]
    )
    proven = version.count(there * np.where(oom, _OOM_WEIGHT, 1)) >= _FAILURES_TO_LEARN
    proven[version.running[outlived]] = False
    learned = upward & proven[version.running] & ~(level[version.running] >= _STATED_SHARE * stated)

    ran_out = died & (at_limit | (there & proven[version.ended]))
    # One restart at the limit may have been a mistake; two are a pattern.
    cut_short = grew & aging & at_limit & ~failed
    leaked = ran_out | (cut_short & (version.count(cut_short) > 1)[version.ended])
    shortest = version.of_ended(np.fmin, np.where(leaked, span, np.nan))
    came_near = grew & ~failed & (peak >= (1 - 2 * _SAME_LEVEL) * limit)
    return Lessons(
        np.where(learned, level[version.running], np.nan),
        version.count(there).astype(np.int64)[version.running] * learned,
        upward & (version.count(ran_out) > 0)[version.running],
        upward & ((version.count(came_near) > 0) & (version.count(died) == 0))[version.running],
        np.where(upward, _LIKE_EARLIER * shortest[version.running], np.nan),
        service.of_ended(np.fmax, np.where(failed, np.nan, held))[service.running],
    )


class _Groups:
    """Numbers the running and the ended lives alike, by these columns."""

    def __init__(self, running: pl.DataFrame, ended: pl.DataFrame, *names: str) -> None:
        keys = [arrays.combined(*(arrays.hashes(x[n]) for n in names)) for x in (running, ended)]
        distinct, group = np.unique(np.concatenate(keys), return_inverse=True)
        self.running, self.ended = np.split(group, [len(running)])
        self._size = len(distinct)

    def count(self, weights: Floats | Flags) -> Floats:
        return np.bincount(self.ended, weights, self._size).astype(float)

    def of_ended(self, reduce: np.ufunc, values: Floats) -> Floats:
        reduce.at(result := np.full(self._size, np.nan), self.ended, values)
        return result

    def of_running(self, reduce: np.ufunc, values: Floats) -> Floats:
        reduce.at(result := np.full(self._size, np.nan), self.running, values)
        return result


def _latest_ended(history: History) -> pl.DataFrame:
    lives = history.lives
    number, end, entry, last_seen = arrays.columns(lives, "number", "end", "entry", "last_seen")
    failed, running = ((lives["state"] == state).to_numpy() for state in ("failure", "running"))
    rows = np.flatnonzero(~running & (end >= history.horizon) & (last_seen > entry))
    group = 2 * number[rows] + failed[rows]
    order = np.lexsort((-end[rows], group))
    nth = np.arange(len(rows)) - np.searchsorted(group[order], group[order])
    rows = rows[order[nth < _LIVES_KEPT]]
    chosen: pl.DataFrame = lives[
        "key", "service", "replica", "version", "end", "last_seen", "samples_from"
    ][rows]
    oom = np.array([cause == "oom" for cause in arrays.pick(lives["cause"], rows)], bool)
    return chosen.hstack(arrays.series(failed=failed[rows], oom=oom))


def _identity(lives: pl.DataFrame) -> Hashes:
    """Changes whenever a late event changes what is known of the life."""
    key, *facts = arrays.columns(lives, "key", "end", "last_seen", "failed", "oom")
    return arrays.combined(key, arrays.hashes(lives["version"]), *map(arrays.bits, facts))


def _summarize(lives: pl.DataFrame, latest: pl.DataFrame, buckets: Buckets) -> pl.DataFrame:
    rows = lives.join(latest.drop("service", "replica"), on="key")
    # A series outlasts its lives, so its latest limit may have been raised since this one ended.
    under_lowest = pl.col("lowest_limit_time") >= pl.col("samples_from")
    rows = rows.with_columns(
        limit=pl.when(under_lowest).then(-pl.col("lowest_limit_negated")).otherwise("limit")
    )
    row, since, end, newest = arrays.columns(rows, "row", "samples_from", "end", "newest")
    until = np.minimum(np.minimum(end, rows["last_seen"].to_numpy()), newest)
    unknown, upwards = np.full(len(rows), np.nan), np.ones(len(rows))
    reader = SeriesReader(
        buckets, row.astype(np.int64), since, until, unknown, newest - until, upwards
    )
    found = survey(reader, reader.age_seconds, unknown)
    whole, recent = found.life.trend
    level = found.life.spread(recent.level)
    last = np.where(np.isnan(level), found.highest, level)
    return rows.hstack(
        arrays.series(
            aging=exhaustion.was_rising(found),
            span_seconds=found.span,
            peak=found.highest,
            growth=found.life.spread(whole.growth),
            held=exhaustion.level_held(found, last),
        )
    )
