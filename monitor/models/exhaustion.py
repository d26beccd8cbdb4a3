"""When a rising resource reaches its limit, and when a restart costs less than the risk.

A life of age T is restarted once going on costs more than the life has cost on average:

    (failure cost − restart cost) × hazard × T  >  restart cost

The life is cut into PARTS equal parts, so hazard × T is PARTS times the chance that a part's
highest reading passes the limit:

    chance = ½ / (1 + (limit − peak) / scale)^TAIL
    scale  = NOISE_SHARE × noise + GROWTH_SHARE × growth

`safe_seconds` solves this for the time that is left. A restart gives back only growth, so the rule
applies only while the rise still to come could cover the headroom REACH times. `time_to_limit` is
the forecast for people, from the same line. Their `verdict` is kept steady by `hysteresis`.

Every series runs out upwards; negate one that falls to a floor. All functions take many series at
once.
"""

from enum import IntEnum

import numpy as np

from monitor.models import hysteresis
from monitor.models.survey import CLEAR, NEW_GROUND, SLOWED, Survey, Trend
from monitor.models.trend_line import OUTLIER, PARTS, ROUNDING, ZOOM, Flags, Floats, Ints, Line

# The decision. `tests/bench/ablation.py` shows what its parts are worth.
TAIL = 4.0  # jumps in real memory traces have a heavy tail
NOISE_SHARE = 0.5  # of the r.m.s. move between two parts' peaks
GROWTH_SHARE = 0.025  # what has grown can jump, however smooth it has been
REACH = 2.0  # a runtime that settles under its limit has less than its headroom to come
MIN_SIGNIFICANCE = 0.5  # standard errors of rise; the decision's other tests do the rest
SMOOTH = 0.5  # of a part's rise: a life that usually strays further often pauses, and goes on
COME_BACK = 0.1  # of a level: a life that has fallen so far below it has come back from it

# The forecast.
CERTAIN = 20.0  # standard errors at which a rise is aging, however far the limit is
CERTAIN_WITHOUT_LIMIT = 4.0
FASTER, SLOWER = 2.0, 3.0  # how far real rates stray from their past, beyond their error
HORIZON_SPANS = 20  # no time is given beyond this many times the span seen


class Verdict(IntEnum):
    TOO_FEW = 0
    FLAT = 1
    WARMING_UP = 2
    STOPPED = 3
    STEP = 4
    CYCLIC = 5
    DRIFTING = 6
    AGING = 7
    BEYOND_HORIZON = 8


def safe_seconds(
    trend: Trend, value: Floats, limit: Floats, stakes: Floats, leaks: Flags, unproven: Flags
) -> Floats:
    """The time until a restart pays, which is negative once it does; NaN if it never will.

    `stakes` is (failure cost − restart cost) / restart cost. Where `leaks` says that such a rise
    has ended in a failure before, a pause in it is no comfort. Where `unproven` says that it has
    only ever been cut short, a pause in a smooth rise is believed, so that a warm-up can be seen to
    settle.
    """
    line, headroom = trend.whole, limit - value
    rate = np.where(leaks, np.maximum(line.rate, line.growth / line.span), line.rate)
    rate = np.where(rate > 0, rate, np.nan)
    growth = np.minimum(line.peak_growth, rate * line.span)
    scales = np.maximum((PARTS * np.maximum(stakes, 0) / 2) ** (1 / TAIL) - 1, 0)
    margin = scales * (NOISE_SHARE * line.noise + GROWTH_SHARE * growth)
    # Where a rise slows down, the line overshoots.
    part_rise = rate * line.span / PARTS
    believed = unproven & (line.scatter < SMOOTH * part_rise)
    in_trough = np.where(believed, np.maximum(line.highest - value, 0), np.inf)
    peak = np.minimum(line.peak, line.highest + np.minimum(part_rise, in_trough))
    risky_in = (limit - np.fmax(peak, value) - margin) / (rate * (1 + scales * GROWTH_SHARE))

    to_come = _rise_to_come(trend, np.maximum(rate, line.peak_growth / line.span), line.span)
    to_come = np.where(leaks, np.maximum(to_come, growth), to_come)
    # Far from the limit, a plan should not come and go with every lull.
    far = _is_steady(line) & ~_has_slowed(trend) & (headroom > growth / ZOOM)
    to_come = np.where(far, np.maximum(to_come, headroom), to_come)
    within_reach_in = (headroom - np.minimum(to_come / REACH, growth)) / rate
    goes_on = far | (to_come > np.minimum(REACH * headroom, growth / REACH))
    pays = goes_on & (growth > 0) & (leaks | (line.significance > MIN_SIGNIFICANCE)) & (stakes > 0)
    return np.where(pays, np.maximum(risky_in, within_reach_in), np.nan)


def verdict(trend: Trend, limit: Floats, threatened: Floats) -> Ints:
    """Aging is a rise that threatens the limit, or one that is beyond doubt and still goes on."""
    line, recent = trend
    unknown = np.isnan(limit)
    limit = np.where(unknown, _level(trend) + np.abs(line.level), limit)
    errors_needed = np.where(unknown, CERTAIN_WITHOUT_LIMIT, CERTAIN)
    rises = (line.significance > errors_needed) & (line.growth > 0)
    settles = _settles(trend, limit)
    grew = line.growth > OUTLIER * line.scatter + ROUNDING * np.abs(line.level)
    rises_again = (recent.significance > CLEAR) & (recent.level <= line.record)
    cases = {
        Verdict.AGING: ((threatened > limit) & (usual_rate(line) > 0)) | (rises & ~settles),
        Verdict.STEP: grew & (line.jump > SLOWED * line.growth),
        Verdict.WARMING_UP: settles & (rises | grew) & (recent.significance > CLEAR),
        Verdict.STOPPED: (rises | grew) & ~(recent.mean_rate > line.growth / line.span / ZOOM),
        Verdict.DRIFTING: (line.significance > 1) & (line.growth > 0) & ~settles,
        Verdict.CYCLIC: rises_again,
    }
    return np.select(list(cases.values()), list(cases), Verdict.FLAT)


def was_rising(found: Survey) -> Flags:
    """Whether each life was still on its way up when it reached its highest level."""
    _, rows, life = found.life
    rises = (life.whole.significance > MIN_SIGNIFICANCE) & (life.whole.growth > 0)
    return found.life.spread(rises & ~_settles(life, found.highest[rows]), False)


def is_clear(trend: Trend) -> Flags:
    """Whether a rise is clear enough for a time to be worth giving, even if it is not aging."""
    return trend.whole.significance > CLEAR


def usual_rate(line: Line) -> Floats:
    """The line's rate. Rare stairs all look like outliers, and then it is the life's average."""
    return np.where(line.rate > 0, line.rate, line.growth / line.span)


def time_to_limit(trend: Trend, limit: Floats) -> Floats:
    """Rows of the expected seconds and their 90% interval, whose upper end may be NaN."""
    line, level = trend.whole, _level(trend)
    # The line may have passed a limit that no reading has.
    headroom = np.maximum(limit - level, line.scatter + ROUNDING * np.abs(limit))
    speed = np.where(usual_rate(line) > 0, usual_rate(line), np.nan)
    fastest = FASTER * speed + CLEAR * line.error
    earliest = np.clip(limit - line.peak, line.scatter, headroom) / fastest
    slowest = speed / SLOWER - line.error
    latest = (headroom + CLEAR * line.scatter) / np.where(slowest > 0, slowest, np.nan)
    return np.array([headroom / speed, earliest, latest])


def rising_seconds(found: Survey) -> Floats:
    """How long the rise has lasted: the whole life if it is steady, else its latest stretch."""
    latest = np.where(np.isnan(found.surge.span), found.span / ZOOM, found.surge.span)
    is_steady = found.life.spread(_is_steady(found.life.trend.whole), False)
    return np.where(is_steady, found.span, latest)


def level_held(found: Survey, value: Floats) -> Floats:
    """The highest level that each life has held or come back from; NaN while it keeps growing."""
    line, recent = found.life.trend
    came_back = found.highest - value > COME_BACK * np.abs(found.highest)
    level = np.where(came_back, found.highest, np.fmin(found.record, found.before_surge))
    grows = _is_steady(line) & ~(recent.mean_rate < line.growth / line.span / ZOOM)
    return np.where(found.enough & ~found.life.spread(grows, False), level, np.nan)


def _has_slowed(trend: Trend) -> Flags:
    line, recent = trend
    return np.maximum(recent.rate, recent.mean_rate) + CLEAR * recent.error < SLOWED * line.rate


def _settles(trend: Trend, limit: Floats) -> Flags:
    to_come = _rise_to_come(trend, trend.whole.rate, np.inf)
    return _has_slowed(trend) & (to_come < limit - _level(trend))


def _is_steady(line: Line) -> Flags:
    """Whether the line explains most of the way from the early peaks to the latest ones."""
    risen = line.peak_growth + np.maximum(np.minimum(line.peak, line.highest) - line.level, 0)
    return (line.significance > 1) & (line.rate * line.span > NEW_GROUND * risen)


def _level(trend: Trend) -> Floats:
    """The usual peak now. The last quarter knows better after a step, or where the rise slows."""
    line, recent = trend
    moved = np.abs(recent.level - line.level) > OUTLIER * line.scatter
    return np.where(moved, recent.level, np.fmin(line.level, recent.peak))


def _rise_to_come(trend: Trend, rate: Floats, seconds: Floats | float) -> Floats:
    line, recent = trend
    latest = np.where(np.isnan(recent.mean_rate), line.last_rate, recent.mean_rate)
    return hysteresis.rise_to_come(rate, latest, line.span, seconds)
