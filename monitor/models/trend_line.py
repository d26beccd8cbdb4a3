"""A robust line through a stretch of each series, from its buckets' lows and highs.

The stretch is cut into PARTS equal parts. The rate is the mean slope between parts, without the
slopes that a step, a dip or a spike has bent.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

PARTS = 16  # the fewest buckets that the ledger holds of a stretch
LAGS = (2, 3, 4, 5)  # parts between two points of a slope: most pairs miss any one step
OUTLIER = 6.0  # median deviations (4 sigma) beyond which a slope is a step, a dip or a spike
ZOOM = 4  # the recent stretch is the last quarter, which is the ledger's next finer ring
ROUNDING = 1e-6  # the ledger keeps single precision
LOW, HIGH = 0, 1

_LATER, _EARLIER = np.array([(at, at - lag) for lag in LAGS for at in range(lag, PARTS)]).T
_QUARTER = PARTS // ZOOM


class Envelope(NamedTuple):
    """Arrays of (lowest or highest reading, series, bucket), oldest first; NaN where empty.

    Times are seconds from the series' newest reading.
    """

    times: Floats
    values: Floats


@dataclass(frozen=True)
class Line:
    """A robust line through one stretch of each series; NaN where none was fitted."""

    span: Floats
    rate: Floats
    error: Floats  # of the rate
    weight: Floats  # the share of PARTS that have readings
    mean_rate: Floats  # with steps and spikes left in
    last_rate: Floats  # over the last three parts, for a stretch too short to zoom into
    growth: Floats  # since the first quarter
    peak_growth: Floats  # the same, of the highs
    jump: Floats  # the largest rise from one part to the next
    scatter: Floats  # the median move between parts' peaks, about the line
    noise: Floats  # the r.m.s. of those moves after the first quarter, so with the rare large ones
    # Peaks, carried along the line to the newest reading:
    level: Floats  # the usual one of late
    peak: Floats  # the highest of the last half
    early_peak: Floats  # the highest before the last quarter
    # Readings, as they were:
    highest: Floats
    record: Floats  # the highest before the last quarter

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(*np.full((len(fields(cls)), size), np.nan))

    def take(self, rows: Ints | Flags) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Ints, other: Self) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    @property
    def significance(self) -> Floats:
        """The rate in standard errors, discounted where few readings underlie that error."""
        return self.rate / self.error * self.weight**2


def fit_line(seen: Envelope) -> Line:
    """Follows the side that rises most clearly.

    Lows see through spikes, highs through dips, and the lowest highs through both.
    """
    times, values = _in_parts(seen)
    rises, seconds = (array[..., _LATER] - array[..., _EARLIER] for array in (values, times))
    slopes = rises / seconds
    deviation = np.abs(slopes - _median(slopes)[..., None])
    usual = deviation <= OUTLIER * _median(deviation)[..., None]
    rates = np.where(usual, rises, 0).sum(axis=-1) / np.where(usual, seconds, 0).sum(axis=-1)
    span = -np.fmin.reduce(times, (0, 2))
    # Overlapping slopes are worth about four independent ones; 1.5 median deviations are a sigma.
    errors = 1.5 * _median(np.abs(slopes - rates[..., None])) / np.sqrt(4)
    errors += ROUNDING * np.fmax.reduce(np.abs(values), (0, 2), initial=1e-30) / span
    side = (rates / errors).argmax(axis=0), np.arange(len(span))

    highs, nth = values[HIGH], np.isfinite(values[HIGH]).cumsum(axis=1)
    carried = highs - np.maximum(rates[side], 0)[:, None] * times[HIGH]
    level = _median(carried[:, -_QUARTER - 1 :])
    own = values[side]
    own_level = _median(
        (own - np.maximum(rates[side], 0)[:, None] * times[side])[:, -_QUARTER - 1 :]
    )
    early = times[HIGH] < -span[:, None] / ZOOM
    return Line(
        span=span,
        rate=rates[side],
        error=errors[side],
        weight=nth[:, -1] / PARTS,
        mean_rate=np.nansum(rises, (0, 2)) / np.nansum(seconds, (0, 2)),
        last_rate=(values[..., -1] - values[..., -3]).sum(0)
        / (times[..., -1] - times[..., -3]).sum(0),
        growth=own_level - _median(np.where(nth <= _QUARTER, own, np.nan)),
        noise=np.sqrt(np.nanmean(np.diff(carried[:, _QUARTER:]) ** 2, axis=1)),
        peak_growth=level - _median(np.where(nth <= _QUARTER, highs, np.nan)),
        highest=np.fmax.reduce(highs, 1),
        jump=np.fmax.reduce(np.diff(own), 1),
        scatter=_median(np.abs(np.diff(carried))),
        level=level,
        peak=np.fmax.reduce(carried[:, PARTS // 2 :], 1),
        early_peak=np.fmax.reduce(np.where(early, carried, np.nan), 1),
        record=np.fmax.reduce(np.where(early, highs, np.nan), 1),
    )


def _in_parts(seen: Envelope) -> Envelope:
    """Merges the buckets that have readings into PARTS. With fewer, the first parts are NaN.

    A part has three sides: its lowest reading, its highest, and the lowest of its buckets' highs.
    """
    held = np.isfinite(seen.values[LOW])
    size, slots = held.shape
    count, first = held.sum(axis=1)[:, None, None], slots * np.arange(size)[:, None, None]
    edges = np.arange(PARTS + 1)[:, None] * np.maximum(count, PARTS) // PARTS
    edges += np.minimum(count - PARTS, 0)
    nth = np.minimum(edges[:, :-1] + np.arange(slots // PARTS), edges[:, 1:] - 1)
    cells = first + np.argsort(~held, axis=1, kind="stable").take(first + np.maximum(nth, 0))
    lows, highs = (side.take(cells) for side in seen.values)
    picks = np.array([lows.argmin(axis=2), highs.argmax(axis=2), highs.argmin(axis=2)])
    chosen = cells.take(picks + np.arange(0, cells.size, slots // PARTS).reshape(size, PARTS))
    chosen[HIGH:] += held.size
    return Envelope(*(np.where(nth[..., 0] < 0, np.nan, array.take(chosen)) for array in seen))


def _median(values: NDArray[Any]) -> Floats:
    """Along the last axis, without NaN. `np.nanmedian` takes many times as long."""
    ordered = np.sort(values, axis=-1).reshape(-1, values.shape[-1])
    count, rows = np.isfinite(ordered).sum(axis=1), np.arange(len(ordered))
    middle: Floats = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
    return middle.reshape(values.shape[:-1])
