"""Reads stretches of series from the ledger's buckets, in the form that the estimator takes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from monitor.ledger.arrays import Flags
from monitor.ledger.buckets import (
    SLOTS,
    TICK_SECONDS,
    WIDTH_SECONDS,
    Buckets,
    Floats,
    Ints,
    Window,
    ring_covering,
)
from monitor.models.trend_line import Envelope

_SERIES_PER_PART = 1000


@dataclass(frozen=True)
class SeriesReader:
    """An entry per series. Those with a `sign` of −1 run out downwards, and are negated."""

    buckets: Buckets
    rows: Ints
    since: Floats
    # The last reading to use, and how far beyond it the buckets reach.
    newest: Floats
    value: Floats
    ahead: Floats
    sign: Floats

    @property
    def age_seconds(self) -> Floats:
        return np.asarray(np.clip(self.newest - self.since, 0, SLOTS * WIDTH_SECONDS[-1]))

    def only(self, series: Ints) -> Self:
        return type(self)(self.buckets, *(x[series] for x in list(vars(self).values())[1:]))

    def __call__(self, series: Ints, seconds: Floats) -> Envelope:
        """The last `seconds` of these series."""
        newest, ahead = self.newest[series], self.ahead[series]
        rings = ring_covering(seconds + ahead)
        since = np.maximum(self.since[series], newest - seconds - TICK_SECONDS)
        window = self.buckets.window(self.rows[series], rings, since, newest + TICK_SECONDS)
        if ahead.any():
            self._fill_in(series, window, WIDTH_SECONDS[rings])
        times = np.stack([window.low_time, window.high_time]) - newest[:, None]
        values = np.stack([window.low, window.high])
        # In the bucket where a life began or ended, one extreme may belong to another life.
        missing = ~np.isfinite(values)
        values[missing] = times[missing] = np.nan
        for array in (times, values):
            np.copyto(array, array[::-1], where=missing)
        if (down := self.sign[series] < 0).any():
            times[:, down], values[:, down] = times[::-1, down], -values[::-1, down]
        # A life may be far older than its readings, which a finer ring then shows better.
        covered = np.minimum(seconds, WIDTH_SECONDS[rings] - np.fmin.reduce(times[0], 1, initial=0))
        if (young := ring_covering(covered + ahead) < rings).any():
            times[:, young], values[:, young] = self(series[young], covered[young])
        return Envelope(times, values)

    def _fill_in(self, series: Ints, window: Window, width: Floats) -> None:
        """Later readings may have pushed the newest one out of its bucket."""
        time, value = self.newest[series], self.value[series]
        slot = SLOTS - 1 - ((time + self.ahead[series]) // width - time // width).astype(np.int64)
        for times, values in ((window.low_time, window.low), (window.high_time, window.high)):
            rows = np.flatnonzero((slot >= 0) & (self.ahead[series] > 0))
            rows = rows[np.isnan(values[rows, slot[rows]])]
            times[rows, slot[rows]], values[rows, slot[rows]] = time[rows], value[rows]

    def readings(self, series: Ints) -> tuple[Floats, Ints]:
        """All values that are held, newest first and then NaN, and each one's rank by time.

        Several rings may hold the same reading. Its copies share a rank, which starts at 1.
        """
        times, values = self.buckets.samples(self.rows[series], self.since[series])
        times = np.where(times <= self.newest[series, None] + TICK_SECONDS, times, -np.inf)
        order = np.argsort(-times, axis=1)
        times, values = (np.take_along_axis(array, order, 1) for array in (times, values))
        rank = np.ones(times.shape, np.int64)
        rank[:, 1:] += (times[:, 1:] < times[:, :-1]).cumsum(axis=1)
        return np.where(times > -np.inf, values * self.sign[series, None], np.nan), rank


def in_parts(chosen: Flags, size: int = _SERIES_PER_PART) -> list[Ints]:
    """The chosen series, in batches that are small enough to read at once."""
    rows = np.flatnonzero(chosen)
    return [rows[at : at + size] for at in range(0, len(rows), size)]
