"""The resource series of all replicas: their names, latest readings and buckets."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from monitor.events import Event, Sample
from monitor.ledger import arrays
from monitor.ledger.buckets import Buckets, Floats, Ints
from monitor.ledger.frames import REPLICA_KEY, Schema, frame_of

_NAMES: Schema = {"service": pl.String, "replica": pl.String, "resource": pl.String}
_NUMBERS = ("time", "value", "limit", "started")
_LATEST = ("time", "value", "limit_time", "limit")
# Minus the lowest limit ever reported, and when it last was. They are not stored.
_LOWEST = ("lowest_limit_negated", "lowest_limit_time")
_SERIES_PER_PART = 1000
# An event this little ahead of `now` is current: its producer's clock is slightly fast.
TOLERATED_SKEW_SECONDS = 10.0


def ids_of_events(events: Iterable[Event]) -> list[int]:
    """A hash of the names of each sample's series, and 0 for any other event.

    It differs between runs, so it is never stored. The lengths are part of it because Python hashes
    a text's bytes in memory, which "ab" and U+6261 share.
    """
    return [
        hash((e.service, e.replica, e.resource, len(e.service), len(e.replica), len(e.resource)))
        if type(e) is Sample
        else 0
        for e in events
    ]


def ids_of_series(series: pl.DataFrame) -> list[int]:
    """The same hashes, for the rows of a frame."""
    return [hash((*names, *map(len, names))) for names in series[*_NAMES].iter_rows()]


def _readings(samples: Sequence[Sample]) -> pl.DataFrame:
    """The `_NUMBERS` and the version. One pass reads them all, a third faster than `frame_of`."""
    flat = [x for s in samples for x in (s.time, s.value, s.limit, s.started)]
    numbers = pl.Series(flat, dtype=pl.Float64).to_numpy().reshape(-1, len(_NUMBERS)).T
    version = pl.Series("version", [sample.version for sample in samples], pl.String)
    by_name = dict(zip(_NUMBERS, numbers.copy(), strict=True))
    return pl.DataFrame([*arrays.series(**by_name), version])


class SeriesTable:
    """Each series has a row number, which is reused after the series is dropped."""

    def __init__(self) -> None:
        self.buckets = Buckets()
        # The id of each series, in ascending order, and its row.
        self._ids, self._rows = np.zeros((2, 0), np.int64)
        self._free: list[int] = []
        self._names = pl.DataFrame(schema={**_NAMES, "key": pl.UInt64})
        self._latest: dict[str, Floats] = {name: np.empty(0) for name in _LATEST + _LOWEST}
        self._touched = np.empty(0, bool)
        # When each series' newest sample arrived, by our clock. It is not stored.
        self._received: Floats = np.empty(0)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, samples: Sequence[Sample], received: Floats) -> pl.DataFrame:
        """Merges samples into the buckets, and returns them as a frame.

        `received` is when each arrived, or NaN.
        """
        rows = self._rows_of(
            ids_of_events(samples), lambda new: frame_of([samples[n] for n in new], _NAMES)
        )
        frame = _readings(samples)
        times, values, limits = (frame[name].to_numpy() for name in ("time", "value", "limit"))
        self.buckets.add(rows, times, values)
        is_newer = times > self._latest["time"][rows]
        self._keep_latest("time", "value", rows, times, values)
        newest = is_newer & (times == self._latest["time"][rows])
        self._received[rows[newest]] = np.nan
        np.fmin.at(self._received, rows[newest], received[newest])
        given = ~np.isnan(limits)
        self._keep_latest("limit_time", "limit", rows[given], times[given], limits[given])
        real = limits > 0
        self._keep_latest(*_LOWEST, rows[real], -limits[real], times[real])
        return frame.hstack(self._names[rows])

    def latest(self) -> pl.DataFrame:
        """A row per series: `row`, its names, and the columns of `_LATEST` and `_LOWEST`."""
        numbers = [pl.Series(name, array.copy()) for name, array in self._latest.items()]
        table = self._names.hstack([pl.Series("row", np.arange(len(self._names))), *numbers])
        return table.filter(np.isfinite(self._latest["time"]))

    def latest_at(self, now: float) -> pl.DataFrame:
        """Like `latest`, but a reading from after `now` is replaced by the last one before it.

        `newest` is the time of the very latest reading.
        """
        table = self.latest()
        table = table.hstack([table["time"].alias("newest")])
        if not (ahead := table["time"] > now + TOLERATED_SKEW_SECONDS).any():
            return table
        parts = [table.filter(~ahead)]
        for part in table.filter(ahead).iter_slices(_SERIES_PER_PART):
            times, values = self.buckets.samples(
                part["row"].to_numpy(), np.full(len(part), -np.inf)
            )
            times = np.where(times <= now, times, -np.inf)
            at = (np.arange(len(part)), times.argmax(axis=1))
            parts.append(part.with_columns(time=times[at], value=values[at]))
        return pl.concat(parts).filter(pl.col("time").is_finite())

    def arrivals(self) -> pl.DataFrame:
        """A row per series: its names, its newest sample's `time`, and when that was `received`.

        To spare a copy of the names, it includes the unused rows, whose `time` is infinite.
        """
        numbers = arrays.series(time=self._latest["time"].copy(), received=self._received.copy())
        return self._names.hstack(numbers)

    def take_untouched(self) -> pl.DataFrame:
        """The series that no sample has reached since the previous call."""
        table, untouched = self.latest(), ~self._touched
        self._touched[:] = False
        return table.filter(untouched[table["row"].to_numpy()])

    def drop(self, series: pl.DataFrame) -> None:
        rows = series["row"].to_numpy().astype(np.int64)
        stays = ~np.isin(self._rows, rows)
        self._ids, self._rows = self._ids[stays], self._rows[stays]
        self._free += rows.tolist()
        self.buckets.clear(rows)
        self._received[rows] = np.nan
        for array in self._latest.values():
            array[rows] = -np.inf

    def dump(self, which: pl.Expr) -> Iterator[pl.DataFrame]:
        """Each part has its series as they are when it is asked for."""
        chosen = self.latest().filter(which)["row"].to_numpy()
        for start in range(0, len(chosen), _SERIES_PER_PART):
            rows = chosen[start : start + _SERIES_PER_PART]
            if len(rows := rows[np.isfinite(self._latest["time"][rows])]):
                numbers = (pl.Series(name, self._latest[name][rows]) for name in _LATEST)
                cells = pl.Series("buckets", self.buckets.export(rows))
                yield self._names[*_NAMES][rows].hstack([*numbers, cells])

    def load(self, part: pl.DataFrame) -> None:
        rows = self._rows_of(ids_of_series(part), lambda new: part[*_NAMES][new])
        for name in _LATEST:
            self._latest[name][rows] = part[name].to_numpy()
        self.buckets.restore(rows, part["time"].to_numpy(), part["buckets"].to_list())

    def _keep_latest(
        self, time: str, value: str, rows: Ints, times: Floats, values: Floats
    ) -> None:
        """Of readings at the same time the highest stays, whichever came first."""
        newest, kept = self._latest[time], self._latest[value]
        kept[rows[times > newest[rows]]] = -np.inf
        np.maximum.at(newest, rows, times)
        current = times == newest[rows]
        np.maximum.at(kept, rows[current], values[current])

    def _rows_of(self, series: list[int], names_at: Callable[[list[int]], pl.DataFrame]) -> Ints:
        """The row of each series, which is added if it is new."""
        ids = np.fromiter(series, np.int64, len(series))
        at = arrays.sorted_positions(ids, self._ids)
        if len(unknown := np.flatnonzero(at < 0)):
            first = np.sort(unknown[np.unique(ids[unknown], return_index=True)[1]])
            self._register(names_at(first.tolist()), ids[first])
            at = arrays.sorted_positions(ids, self._ids)
        rows = self._rows[at]
        self._touched[rows] = True
        return rows

    def _register(self, names: pl.DataFrame, ids: Ints) -> None:
        if (short := len(names) - len(self._free)) > 0:
            self._grow(short + len(self._rows) // 8)
        rows = np.array([self._free.pop() for _ in range(len(names))])
        order = np.argsort(ids := np.append(self._ids, ids), kind="stable")
        self._ids, self._rows = ids[order], np.append(self._rows, rows)[order]
        source = np.arange(len(self._names))
        source[rows] = len(self._names) + np.arange(len(rows))
        keyed = names.with_columns(REPLICA_KEY)
        self._names = pl.concat([self._names, keyed], rechunk=True)[source]

    def _grow(self, added: int) -> None:
        size = len(self._names)
        self._free += reversed(range(size, size + added))
        self._names = pl.concat([self._names, self._names.clear(added)])
        self.buckets.grow(size + added)
        self._received = np.append(self._received, np.full(added, np.nan))
        self._touched = np.append(self._touched, np.zeros(added, bool))
        for name, array in self._latest.items():
            self._latest[name] = np.append(array, np.full(added, -np.inf))
