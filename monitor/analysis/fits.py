"""Fits each series, and in a large fleet keeps the fits of those that are far from any decision.

A kept fit gives the forecast that its last reading gave, counted down. It is at most
`STALE_SECONDS` old, or a sixteenth of the stretch that it covers if that is less. All replicas of a
service are fitted again for a resource as soon as one of them is near a decision, because each is
evidence about the others. So no restart ever rests on a kept fit.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from monitor.analysis.envelopes import SeriesReader, in_parts
from monitor.ledger import arrays
from monitor.ledger.arrays import Flags, Floats, Ints
from monitor.models.survey import SparseTrend, Survey, survey
from monitor.models.trend_line import PARTS, Envelope, Line

STALE_SECONDS = 300.0
# Every evaluation fits at least this many series, so a fleet with no more is always exact.
ALWAYS_FITTED = 1000
# A series is near a decision within this share of its limit. Once it has moved by this share of
# its headroom, or of its value if it has no limit, its fit is outdated.
_NEAR = 0.1
_SERIES_PER_FIT = 4096  # bounds the memory that fitting takes
_TYPICAL_READINGS = 32  # the newest ones, whose median is a noisy resource's level


class Fits(NamedTuple):
    """An entry per series."""

    survey: Survey
    level: Floats  # the newest one
    scale: Floats  # the factor from levels to readings
    # The newest reading that was used.
    time: Floats
    value: Floats


def _gathered(parts: Sequence[Any], source: Ints) -> Any:
    """The series at `source` among those of all parts, which are fits or their fields.

    Where `source` is −1, there is no fit.
    """
    if isinstance(parts[0], np.ndarray):
        absent = False if parts[0].dtype == bool else np.nan
        return arrays.take(np.concatenate(parts), source, absent)
    if isinstance(parts[0], SparseTrend):
        starts = np.cumsum([0, *(part.size for part in parts)])
        held = np.concatenate([part.rows + starts[n] for n, part in enumerate(parts)])
        position = np.full(starts[-1] + 1, -1)
        position[held] = np.arange(len(held))
        rows = np.flatnonzero(position[source] >= 0)
        trend = _gathered([part.trend for part in parts], position[source[rows]])
        return SparseTrend(len(source), rows, trend)
    fields = (vars(part).values() if isinstance(part, Line) else part for part in parts)
    return type(parts[0])(*(_gathered(field, source) for field in zip(*fields, strict=True)))


def fit(reader: SeriesReader, typical: Flags) -> Fits:
    """A noisy resource's peaks mean nothing, so its lows are followed, and scaled to its median."""

    def read(series: Ints, seconds: Floats) -> Envelope:
        seen, noisy = reader(series, seconds), typical[series]
        for array in seen:
            array[1, noisy] = array[0, noisy]
        return seen

    level, scale = reader.sign * reader.value, np.ones(len(typical))
    found = survey(read, reader.age_seconds, level)
    life, surge = found.life, found.surge
    lows = np.fmax(life.spread(life.trend.whole.level), surge.spread(surge.trend.whole.level))
    rises = (life.spread(life.trend.whole.significance) > 1) | np.isfinite(surge.rate)
    for part in in_parts(typical & rises & (lows > 0)):
        values, rank = reader.readings(part)
        counts = (np.diff(rank, prepend=0) > 0) & (rank <= _TYPICAL_READINGS)
        medians = np.nanmedian(np.where(counts, values, np.nan), axis=1)
        scale[part] = np.fmax(medians / lows[part], 1)
    return Fits(found, np.where(typical, lows, level), scale, reader.newest, reader.value)


def outdated(age: Floats, allowed: Floats, period: float, least: int = 0) -> Flags:
    """Fits older than allowed, and the next in line, so that every evaluation has an even share."""
    result = (age > allowed) | (age < 0)
    share = np.minimum(period / np.fmax(allowed, 1), 1).sum()
    result[np.argsort(allowed - age)[: max(least, int(np.ceil(share)))]] = True
    return np.asarray(result)


_NO_FITS = Fits(
    survey(lambda *_: Envelope(*np.zeros((2, 2, 0, 0))), *np.zeros((2, 0))), *np.zeros((4, 0))
)


class FitCache:
    """Its arrays have an entry for each series of the last evaluation."""

    def __init__(self) -> None:
        self._fits, self._now = _NO_FITS, -np.inf
        self._rows = self._group = self._watched = np.zeros(0, np.int64)
        self._identity = np.zeros(0, np.uint64)
        self._fitted_at = self._limit = np.zeros(0)
        self._is_fresh = np.zeros(0, bool)

    def fit(
        self,
        resources: pl.DataFrame,
        reader: SeriesReader,
        typical: Flags,
        limit: Floats,
        now: float,
    ) -> Fits:
        """`limit` is the stated one."""
        groups = arrays.combined(*(arrays.hashes(resources[x]) for x in ("service", "resource")))
        life = (reader.since.view(np.uint64), reader.sign.view(np.uint64))
        self._align(reader.rows, arrays.combined(groups, resources["key"].to_numpy(), *life))
        self._group = np.unique(groups, return_inverse=True)[1]

        def refit(chosen: Flags) -> None:
            if chosen.any():
                parts = [fit(reader.only(x), typical[x]) for x in in_parts(chosen, _SERIES_PER_FIT)]
                old = np.arange(len(chosen))
                source = np.where(chosen, len(old) + np.cumsum(chosen) - 1, old)
                self._fits = (
                    parts[0]
                    if len(parts) == 1 and chosen.all()
                    else _gathered([self._fits, *parts], source)
                )

        due = self._with_siblings(self._is_near(reader, limit))
        refit(due := due | self._is_outdated(reader, limit, now))
        # Only its siblings' fits of the same moment tell whether a surge is load.
        siblings = self._with_siblings(due & np.isfinite(self._fits.survey.surge.rate))
        refit(siblings & ~due)
        self._is_fresh, self._now = due | siblings, now
        self._fitted_at[self._is_fresh] = now
        return self._fits

    def note_limits(self, limit: Floats) -> None:
        """The limits that applied in the end, which include learned ones."""
        self._limit = limit.copy()

    def watch(self, rows: Collection[int]) -> None:
        """Has these series fitted from now on, and no others."""
        self._watched = np.fromiter(rows, np.int64)

    def has_kept(self, rows: Collection[int]) -> bool:
        """Whether the last result had a kept fit for any of these series, or their siblings."""
        return bool((self._with_siblings(np.isin(self._rows, [*rows])) & ~self._is_fresh).any())

    def _align(self, rows: Ints, identity: arrays.Hashes) -> None:
        """Orders what is kept like `rows`. A series whose life is new has no fit."""
        if np.array_equal(identity, self._identity):
            self._rows = rows
            return
        position = np.full(max(rows.max(initial=0), self._rows.max(initial=0)) + 1, -1)
        position[self._rows] = np.arange(len(self._rows))
        source = position[rows]
        known = np.flatnonzero(source >= 0)
        source[known[self._identity[source[known]] != identity[known]]] = -1
        self._fits, self._rows, self._identity = _gathered([self._fits], source), rows, identity
        self._fitted_at = arrays.take(self._fitted_at, source, -np.inf)
        self._limit = arrays.take(self._limit, source)

    def _headroom(self, reader: SeriesReader, limit: Floats) -> Floats:
        return np.asarray(
            np.fmin(*(reader.sign * (x - reader.value) for x in (limit, self._limit)))
        )

    def _is_near(self, reader: SeriesReader, limit: Floats) -> Flags:
        is_close = self._headroom(reader, limit) < _NEAR * np.abs(reader.value)
        return np.asarray(np.isin(reader.rows, self._watched) | is_close)

    def _is_outdated(self, reader: SeriesReader, limit: Floats, now: float) -> Flags:
        age, headroom = now - self._fitted_at, self._headroom(reader, limit)
        allowed = np.fmin(STALE_SECONDS, self._fits.survey.span / PARTS)
        room = np.where(np.isnan(headroom), np.abs(reader.value), headroom)
        moved = np.abs(reader.value - self._fits.value) > _NEAR * room
        is_old = outdated(age, allowed, abs(now - self._now), ALWAYS_FITTED)
        return np.asarray(is_old | moved | (reader.ahead > 0))

    def _with_siblings(self, chosen: Flags) -> Flags:
        return np.asarray(np.bincount(self._group, chosen)[self._group] > 0)
