"""Derives again only the lives of the replicas that have changed. The result is always exact.

A replica is settled when each of its timestamps is either long past, or the end of samples that
still go on. No rule of `lives` can then come out differently until a row changes or the samples
stop, so only the running life's `end` and `last_seen` move.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from monitor.ledger import arrays, lives
from monitor.ledger.arrays import Flags, Floats, Hashes, Ints, bits, columns, combined, hashes
from monitor.ledger.replicas import is_void

# With fewer rows, finding what has changed takes as long as deriving it all.
FEW_ROWS = 3000
# The rules compare timestamps that are up to twice `stale_after`, or twice the lag, apart.
_PAST_PERIODS = 3


class _Replicas(NamedTuple):
    keys: Hashes  # in ascending order
    # Of all that its lives depend on, except for the ends of samples that go on.
    checksum: Hashes
    is_settled: Flags
    # The latest sample if they go on, else NaN; and from when a sample counts as that.
    last_sample: Floats
    recent: Floats


class LifeCache:
    def __init__(self) -> None:
        self._last: tuple[_Replicas, pl.DataFrame] | None = None

    def derive(
        self,
        births: pl.DataFrame,
        stops: pl.DataFrame,
        runs: pl.DataFrame,
        services: pl.DataFrame,
        now: float,
    ) -> pl.DataFrame:
        """The same as `lives.derive`."""
        tables, last, self._last = (births, stops, runs), self._last, None
        if sum(map(len, tables)) < FEW_ROWS or services.is_empty():
            return lives.derive(*tables, services, now)
        replicas, owners = _describe(births, stops, runs, services, now)
        if last is None:
            found = lives.derive(*tables, services, now)
        else:
            is_kept = _unchanged(replicas, last[0])
            found = _brought_up_to_date(last[1], replicas, is_kept, now)
            if not is_kept.all():
                births, stops, runs = (
                    table.filter(~is_kept[own]) for table, own in zip(tables, owners, strict=True)
                )
                fresh = lives.derive(births, stops, runs, services, now)
                found = found.merge_sorted(fresh, "key").rechunk()
        # Where samples still name an earlier life, the start of this one's own keeps moving.
        owner = np.searchsorted(replicas.keys, found["key"].to_numpy())
        moves = found["samples_from"].to_numpy() >= replicas.recent[owner]
        replicas.is_settled[owner[moves]] = False
        self._last = replicas, found
        return found


def _describe(
    births: pl.DataFrame,
    stops: pl.DataFrame,
    runs: pl.DataFrame,
    services: pl.DataFrame,
    now: float,
) -> tuple[_Replicas, list[Ints]]:
    """The replicas, and for each table the replica of each row."""
    rows = pl.concat([table["key", "service"] for table in (births, stops, runs)])
    keys, owner = np.unique(rows["key"].to_numpy(), return_inverse=True)
    of_birth, of_stop, of_run = owners = np.split(owner, np.cumsum([len(births), len(stops)]))
    named_at = np.zeros(len(keys), np.int64)
    named_at[owner] = np.arange(len(owner))
    number = lives.service_rows(services, rows["service"].gather(named_at))
    since, stale, sends = (
        x[number] for x in columns(services, "since", "stale_after", "sends_samples")
    )
    recent, past = now - stale, now - _PAST_PERIODS * np.maximum(stale, lives.LAG_SECONDS)
    checksum = combined(*map(bits, (number, since, stale, sends)))
    is_settled, last_sample = np.ones(len(keys), bool), np.full(len(keys), np.nan)

    def include(own: Ints, facts: list[Hashes], begins: list[Floats], ends: list[Floats]) -> None:
        ends = [np.where(end >= recent[own], -np.inf, end) for end in ends]
        is_settled[own[np.fmax.reduce([*begins, *ends]) >= past[own]]] = False
        np.add.at(checksum, own, arrays.checksums(*facts, *map(bits, begins), *map(bits, ends)))

    time, first, last, announced = columns(births, "time", "first", "last", "announced")
    include(of_birth, [hashes(births["version"]), bits(announced)], [time, first], [last])
    # Which of two births is the newer can change with each sample.
    is_settled &= np.bincount(of_birth, last >= recent[of_birth], len(keys)) <= 1
    facts = [hashes(stops["reason"]), hashes(stops["cause"]), bits(is_void(stops))]
    include(of_stop, facts, columns(stops, "time"), [])
    first, last, last_bare = columns(runs, "first", "last", "last_bare")
    include(of_run, [], [first], [last, last_bare])
    goes_on = last >= recent[of_run]
    last_sample[of_run[goes_on]] = np.minimum(last[goes_on], now)
    return _Replicas(keys, checksum, is_settled, last_sample, recent), owners


def _unchanged(new: _Replicas, old: _Replicas) -> Flags:
    at = arrays.sorted_positions(new.keys, old.keys)
    is_same = (at >= 0) & (old.checksum[at] == new.checksum)
    return np.asarray(is_same & old.is_settled[at] & new.is_settled)


def _brought_up_to_date(
    earlier: pl.DataFrame, replicas: _Replicas, is_kept: Flags, now: float
) -> pl.DataFrame:
    """The lives of the kept replicas."""
    owner = arrays.sorted_positions(earlier["key"].to_numpy(), replicas.keys)
    if not (stays := (owner >= 0) & is_kept[owner]).all():
        earlier, owner = earlier.filter(stays), owner[stays]
    end, last_seen = columns(earlier, "end", "last_seen")
    running, sample = (earlier["state"] == "running").to_numpy(), replicas.last_sample[owner]
    return earlier.with_columns(
        arrays.series(
            end=np.where(running, now, end),
            last_seen=np.where(running & ~np.isnan(sample), sample, last_seen),
        )
    )
