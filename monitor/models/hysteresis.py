"""Which limits a rise threatens, judged so that the answer does not flicker.

After each bucket of a stretch, a least-squares line through the buckets so far gives two bounds:

    raise to  = level + REACH_SPANS × rise × correlation²
    lower to  = level + the rise still to come, once the rise has clearly ended

The threatened limit is raised by the first and lowered by the second, and stays where it is in
between. Every call replays the stretch from its start, so the answer depends on the readings alone,
and not on their order or on when anyone asked before.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MIN_CORRELATION = 0.25  # with time; below it, a series is not rising

# Raising.
REACH_SPANS = 2.6  # a clean rise threatens a limit once it has gone 28% of the way
MIN_BUCKETS = 12  # fewer can line up by chance
STEP_SHARE = 0.8  # of the range: a larger move from one bucket to the next is a step
STEADY = 0.9  # of the whole rate: a rise below it threatens no more than it is heading for
DEAD_BAND = 3.0  # and then only by a third of that, so that raising and lowering never meet

# Lowering. Real rises often pause for a quarter of their length, so an end must be very clear.
QUARTER_SLOWED, HALF_SLOWED, HALF_STOPPED = 0.7, 0.8, 0.3  # of the whole rate
QUARTER_ERRORS, HALF_ERRORS = 10.0, 4.0  # standard errors


class _Lines(NamedTuple):
    """Arrays of (series, the last bucket of the fit). Rates are per bucket."""

    rate: Floats
    error: Floats
    correlation: Floats
    level: Floats


def threatened_limit(values: Floats) -> Floats:
    """The highest limit that each series threatens, or −∞.

    `values` is (lowest or highest reading, series, bucket), oldest first, and NaN where empty.
    """
    held = np.isfinite(values[0])
    order = np.argsort(~held, axis=1, kind="stable")[None, :, : held.sum(axis=1).max()]
    values = np.take_along_axis(values, order, 2)
    count, first = np.arange(1, values.shape[2] + 1), values[..., :1]
    moved = values - first
    sums = np.zeros((3, *values.shape[:2], len(count) + 1))
    np.cumsum([moved, moved * count, moved**2], axis=-1, out=sums[..., 1:])

    # Lows see through spikes, and highs through dips.
    both = _fit(sums, count)
    side = both.correlation[0] > both.correlation[1]
    quarters, halves = (_fit(sums, np.clip(count // parts, 4, count)) for parts in (4, 2))
    whole, quarter, half = (
        _Lines(*(np.where(side, low, high) for low, high in lines))
        for lines in (both, quarters, halves)
    )
    level = first[1] + quarters.level[1]
    extent = np.maximum.accumulate(moved, 2) - np.minimum.accumulate(moved, 2)
    steps = np.maximum.accumulate(np.diff(moved, prepend=0), 2) > STEP_SHARE * extent

    rises = whole.correlation > MIN_CORRELATION
    to_come = rise_to_come(whole.rate, quarter.rate, count, np.inf)
    raised = level + REACH_SPANS * whole.rate * count * whole.correlation**2
    slowing = quarter.rate + quarter.error < STEADY * whole.rate
    raised = np.where(slowing, np.minimum(raised, level + to_come / DEAD_BAND), raised)
    raised[~rises | np.where(side, steps[0], steps[1]) | (count < MIN_BUCKETS)] = -np.inf
    slowed = quarter.rate + QUARTER_ERRORS * quarter.error < QUARTER_SLOWED * whole.rate
    # The line through a plateau forgets the warm-up before it; the average rate does not.
    earlier_rate = np.fmax(whole.rate, quarter.level / count)
    stopped = half.rate + HALF_ERRORS * half.error < HALF_STOPPED * earlier_rate
    ended = stopped | (slowed & (half.rate < HALF_SLOWED * whole.rate))
    lowered = np.where(ended, level + to_come, np.inf)
    lowered[~rises & np.isfinite(moved[0])] = -np.inf
    # Each bucket's claim stands as far as no later bucket has lowered it.
    ceiling = np.minimum.accumulate(lowered[:, ::-1], 1)[:, ::-1]
    return np.asarray(np.minimum(raised, ceiling).max(axis=1))


def rise_to_come(
    rate: Floats, latest: Floats, span: Floats | NDArray[np.int64], within: Floats | float
) -> Floats:
    """The rise `within` that time, if the rate decays on as it has from `rate` to `latest`.

    The two rates belong to the middles of the span and of its last quarter.
    """
    latest, lag = np.where(latest > 0, latest, np.nan), span / 8
    fall = np.log(np.where(rate > 0, rate, np.nan) / latest)
    decay = np.maximum(fall, 1e-9) / (span / 2 - lag)
    rise: Floats = latest * np.exp(-decay * lag) * np.minimum(within, 1 / decay)
    return np.nan_to_num(rise)


def _fit(sums: Floats, size: NDArray[np.int64]) -> _Lines:
    """Lines through the `size` buckets up to each bucket, from running sums of y, xy and y²."""
    end = np.arange(1, len(size) + 1)
    mean, product, square = (sums[..., 1:] - sums[..., end - size]) / size
    spread, variance = (size**2 - 1) / 12, np.maximum(square - mean**2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = (product - mean * (end - (size - 1) / 2)) / spread
        error = np.sqrt(np.maximum(variance / spread - rate**2, 0) / (size - 2))
        return _Lines(rate, error, rate * np.sqrt(spread / variance), mean + rate * (size - 1) / 2)
