"""What each series has done in its life: its trend, and any faster rise that began later.

All functions take many series at once, and see at most 64 buckets of each stretch, however long the
life. `tests/bench/ablation.py` shows what each part is worth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from monitor.models import hysteresis
from monitor.models.trend_line import (
    HIGH,
    LOW,
    PARTS,
    ZOOM,
    Envelope,
    Flags,
    Floats,
    Ints,
    Line,
    fit_line,
)

MIN_BUCKETS = 6  # with fewer, one burst is the whole series
CLEAR = 2.0  # standard errors that make a difference real
SLOWED = 0.6  # of the life's rate: a rise that has fallen below it may be levelling off
NEW_GROUND = 0.5  # of a recent rise must lie above all earlier readings, or it is a cycle
SCREEN_CORRELATION = 0.25  # with time; a series below it is not worth fitting
_SERIES_PER_CHUNK = 1024  # keeps the arrays in the processor's cache

# Gives the last so many seconds of the chosen series.
ReadStretch = Callable[[Ints, Floats], Envelope]


class Trend(NamedTuple):
    """A stretch of each series, and its last quarter."""

    whole: Line
    recent: Line

    def take(self, rows: Ints | Flags) -> Self:
        return type(self)(self.whole.take(rows), self.recent.take(rows))


class SparseTrend(NamedTuple):
    """The trends of those among `size` series that have one. Most have none."""

    size: int
    rows: Ints
    trend: Trend

    @classmethod
    def of(cls, trend: Trend) -> Self:
        rows = np.flatnonzero(np.isfinite(trend.whole.span))
        return cls(len(trend.whole.span), rows, trend.take(rows))

    def spread(self, values: NDArray[Any], fill: float = np.nan) -> NDArray[Any]:
        """Values that have an entry per trend, with an entry per series."""
        result = np.full(self.size, fill, values.dtype)
        result[self.rows] = values
        return result

    @property
    def rate(self) -> Floats:
        return self.spread(self.trend.whole.rate)

    @property
    def span(self) -> Floats:
        return self.spread(self.trend.whole.span)


class Survey(NamedTuple):
    """An entry per series."""

    span: Floats
    enough: Flags
    highest: Floats
    record: Floats  # the highest reading before the last quarter
    life: SparseTrend
    threatened: Floats  # the highest limit that the life's rise threatens
    # A faster rise to new heights that began during the life, where there is one.
    surge: SparseTrend
    before_surge: Floats  # the highest reading until then


def survey(read: ReadStretch, age_seconds: Floats, value: Floats) -> Survey:
    """Fits each life that may be rising, and then ever shorter stretches while they rise faster."""
    size = len(value)
    span, highest, early, threatened, before_surge = np.full((5, size), np.nan)
    life, surge = (Trend(Line.empty(size), Line.empty(size)) for _ in range(2))
    enough = np.zeros(size, bool)
    for start in range(0, size, _SERIES_PER_CHUNK):
        rows = np.arange(start, min(start + _SERIES_PER_CHUNK, size))
        seen = read(rows, age_seconds[rows])
        span[rows] = -np.fmin.reduce(seen.times, (0, 2), initial=0)
        highest[rows] = np.fmax.reduce(seen.values[HIGH], 1)
        early[rows] = _highest(seen, seen.times[HIGH] < -span[rows, None] / ZOOM)
        enough[rows] = np.isfinite(seen.values[LOW]).sum(axis=1) >= MIN_BUCKETS
        if (chosen := enough[rows] & _may_be_rising(seen, span[rows])).any():
            life.whole.put(rows[chosen], fit_line(Envelope(*(side[:, chosen] for side in seen))))
            threatened[rows[chosen]] = hysteresis.threatened_limit(seen.values[:, chosen])

    rows = np.flatnonzero(np.isfinite(life.whole.rate))
    line = _fit_last(read, rows, span[rows] / ZOOM)
    life.recent.put(rows, line)
    wider, seconds = life.whole.take(rows), span[rows] / ZOOM
    # What a closer stretch must beat to be a surge. After one, being clearly faster is enough.
    rate, record = np.maximum(wider.rate - wider.error, 0), wider.record
    while len(rows):
        surges = _surges(line, value[rows], rate, record)
        breaks_out = value[rows] > np.fmax(line.early_peak + CLEAR * line.scatter, record)
        closer = (surges | breaks_out) & (line.weight == 1)
        recent = Line.empty(len(rows))
        recent.put(np.flatnonzero(closer), _fit_last(read, rows[closer], seconds[closer] / ZOOM))
        surge.whole.put(rows[surges], line.take(surges))
        surge.recent.put(rows[surges], recent.take(surges))
        before_surge[rows[surges]] = np.fmin(before_surge[rows], record)[surges]
        rate, record = np.where(surges, SLOWED * line.rate, rate), np.fmax(record, line.record)
        rows, line, seconds = rows[closer], recent.take(closer), seconds[closer] / ZOOM
        rate, record = rate[closer], record[closer]
    lives, rises = SparseTrend.of(life), SparseTrend.of(surge)
    return Survey(span, enough, highest, early, lives, threatened, rises, before_surge)


def _surges(line: Line, value: Floats, earlier_rate: Floats, record: Floats) -> Flags:
    """Whether a stretch clearly rises faster than before, and mostly above the earlier record."""
    faster = (line.rate - CLEAR * line.error) * line.weight > earlier_rate / SLOWED
    return faster & (np.minimum(line.level, value) - record > NEW_GROUND * line.rate * line.span)


def _may_be_rising(seen: Envelope, span: Floats) -> Flags:
    """A cheap, generous screen: lows or highs go up with time, or the last reading is a record."""
    held = np.isfinite(seen.values[LOW])
    count = np.maximum(held.sum(axis=1, keepdims=True), 1)

    def centred(array: Floats) -> Floats:
        array = np.where(held, array, 0)
        return np.asarray((array - array.sum(axis=-1, keepdims=True) / count) * held)

    times, values = centred(seen.times[LOW]), centred(seen.values)
    spread = np.sqrt(np.einsum("sij,sij->si", values, values) * np.einsum("ij,ij->i", times, times))
    correlated = np.einsum("sij,ij->si", values, times) > SCREEN_CORRELATION * spread
    late = seen.times[HIGH] > -span[:, None] / PARTS
    return np.asarray(correlated.any(axis=0) | (_highest(seen, late) > _highest(seen, ~late)))


def _highest(seen: Envelope, chosen: Flags) -> Floats:
    return np.asarray(np.fmax.reduce(np.where(chosen, seen.values[HIGH], np.nan), 1))


def _fit_last(read: ReadStretch, rows: Ints, seconds: Floats) -> Line:
    line = Line.empty(len(rows))
    for start in range(0, len(rows), _SERIES_PER_CHUNK):
        chunk = slice(start, start + _SERIES_PER_CHUNK)
        seen = read(rows[chunk], seconds[chunk])
        if (enough := np.isfinite(seen.values[LOW]).sum(axis=1) >= MIN_BUCKETS).any():
            fitted = fit_line(Envelope(*(side[:, enough] for side in seen)))
            line.put(start + np.flatnonzero(enough), fitted)
    return line
