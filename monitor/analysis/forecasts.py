"""Whether each resource is aging, when it runs out, and when a restart for it pays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from monitor.analysis import earlier_lives, siblings
from monitor.analysis.envelopes import SeriesReader, in_parts
from monitor.analysis.fits import FitCache, fit
from monitor.analysis.resources import resource_kind
from monitor.config import Config
from monitor.ledger import arrays
from monitor.ledger.arrays import Flags, Floats, Ints
from monitor.ledger.buckets import Buckets
from monitor.models import exhaustion
from monitor.models.exhaustion import HORIZON_SPANS, Verdict
from monitor.models.survey import Survey
from monitor.models.trend_line import PARTS
from monitor.units import HOUR_SECONDS, format_amount, format_duration, format_rate

# A rise that outlasts the rising half of a daily cycle is a leak.
ESTABLISHED_SECONDS = 12 * HOUR_SECONDS
# Without a `hard_limit`. Runtimes that fill their allowance settle a few percent under it.
DEFAULT_HARD_LIMIT = 0.99
_READINGS_AT_LIMIT = 3
_BRINK = 0.98  # with a `hard_limit`, one reading this high is enough
_SAME_HEIGHT = 0.03

# The columns that only the daemon's decisions need.
FLEET_COLUMNS = ("stated_limit", "learned_from", "rising_seconds", "established_at", "explained_by")
_VERDICTS = pl.Series("verdict", [verdict.name.lower() for verdict in Verdict])
_TIMES = ("", "_lower", "_upper")
_NOT_AGING = {
    "too_few": "has too few readings for a trend",
    "flat": "shows no aging",
    "warming_up": "is warming up or levelling off",
    "stopped": "has stopped {moving}",
    "drifting": "drifts, but no more than chance could explain",
    "step": "shows no aging apart from a step",
    "cyclic": "goes through cycles without aging",
    "level_held": "is no higher than other lives have safely been",
    "load": "is {moving} on most replicas at once, which is load",
}
_EXPLANATIONS = pl.Series("explained_by", ["level_held", "load"])


class FleetEvidence(NamedTuple):
    """What the daemon knows beyond each series' own readings."""

    endings: pl.DataFrame
    stakes: Floats  # an entry per resource
    fits: FitCache


class _Bounds(NamedTuple):
    limit: Floats  # the floor, where a resource runs out downwards
    downward: Flags
    guessed: Flags  # a floor of 0 that only the resource's name suggests
    full: Floats  # the whole way to the limit


class _Outlook(NamedTuple):
    verdict: Ints
    rate: Floats
    times: Floats  # rows of the expected, the earliest and the latest
    safe: Floats


def forecast(
    config: Config,
    resources: pl.DataFrame,
    buckets: Buckets,
    now: float,
    fleet: FleetEvidence | None = None,
) -> pl.DataFrame:
    """`resources`, as `current_resources` gives them, with the forecast of each.

    `limit` becomes the floor where a resource runs out downwards, and the learned limit where there
    is one. With a `fleet`, siblings and earlier lives are evidence too.
    """
    falls, grows, typical, floor, hard_limit = _settings(config, resources)
    newest, value, stated, since = (
        resources[name].to_numpy().astype(float)
        for name in ("time", "value", "limit", "samples_from")
    )
    rows, sign = resources["row"].to_numpy().astype(np.int64), np.ones(len(resources))
    ahead = resources.get_column("newest", default=resources["time"]).to_numpy() - newest
    reader = SeriesReader(buckets, rows, since, newest, value, ahead, sign)
    bounds = _bounds(reader, stated, floor, falls, grows)
    sign[bounds.downward] = -1
    found, level, scale, fitted, _ = (
        fleet.fits.fit(resources, reader, typical, bounds.limit, now)
        if fleet
        else fit(reader, typical)
    )

    upward = ~bounds.downward & ~typical
    past = earlier_lives.lessons(fleet and fleet.endings, resources, upward, found)
    limit = np.fmin(bounds.limit, past.limit)
    if fleet:
        fleet.fits.note_limits(limit)
    stakes = fleet.stakes if fleet else _configured_stakes(config, resources)
    leaks = past.ran_out & (found.span >= past.leak_seconds)
    verdict, rate, times, safe = _outlook(
        found, level, sign * limit / scale, stakes, leaks, past.unproven
    )

    rising = exhaustion.rising_seconds(found)
    repeats = found.span + times[0] >= past.leak_seconds
    established_at = np.where(repeats, -np.inf, fitted - rising + ESTABLISHED_SECONDS)
    explained_by = np.full(len(rows), -1)
    if fleet and (suspected := upward & np.isfinite(rate) & ~leaks).any():
        young = (rising < ESTABLISHED_SECONDS) & ~(repeats & past.ran_out)
        held = suspected & siblings.held_before(resources, found, limit, past.held, young)
        load = suspected & young & siblings.rise_together(resources, found, rising)
        explained_by = np.select([held, load], [0, 1], -1)
        verdict = np.select([held, load], [Verdict.WARMING_UP, Verdict.CYCLIC], verdict)
        rate[held | load] = safe[held | load] = times[:, held | load] = np.nan

    elapsed = np.maximum(now - fitted, 0)
    reached = (verdict == Verdict.AGING) & (sign * (value - limit) >= 0) & ~typical
    # A limit that no reading has reached is still ahead, however old the last reading is.
    times = np.where(reached, 0, np.maximum(times - elapsed, np.minimum(times, 1)))
    own = arrays.series(
        aging=verdict >= Verdict.AGING,
        downward=bounds.downward,
        limit=limit,
        rate_per_second=sign * scale * rate,
        **{f"time_to_exhaustion{end}_seconds": times[at] for at, end in enumerate(_TIMES)},
        safe_seconds=np.where(bounds.guessed, np.nan, np.minimum(safe - elapsed, times[0])),
        span_seconds=found.span,
        at_limit=_at_limit(reader, bounds, hard_limit, typical),
        stated_limit=bounds.limit,
        learned_from=past.failures,
        rising_seconds=rising,
        established_at=established_at,
    )
    kept = (column for column in resources if column.name != "limit")
    names = arrays.pick(_VERDICTS, verdict), arrays.pick(_EXPLANATIONS, explained_by)
    return pl.DataFrame([*kept, *own, *names])


def _bounds(
    reader: SeriesReader, stated: Floats, floor: Floats, falls: Flags, grows: Flags
) -> _Bounds:
    downward = falls | ~np.isnan(floor)
    guessed = falls & np.isnan(floor) & np.isnan(stated)
    limit = np.where(guessed, 0, np.where(np.isnan(floor), stated, floor))
    full, age_seconds = np.abs(limit), reader.age_seconds
    for part in in_parts(downward | (~grows & ~np.isnan(limit))):
        lows, highs = reader(part, age_seconds[part]).values
        first = lows[np.arange(len(part)), np.isfinite(lows).argmax(axis=1)]
        downward[part] |= first > limit[part] + 1e-6 * full[part]
        best = np.fmax.reduce(highs, 1, initial=-np.inf)
        # A limit that a free amount has never been above is its capacity, and no floor.
        capacity = part[falls[part] & np.isnan(floor[part]) & (best <= limit[part] * (1 + 1e-6))]
        limit[capacity], guessed[capacity] = 0, True
        full[part] = np.where(downward[part], np.maximum(best - limit[part], 0), full[part])
    return _Bounds(limit, downward, guessed, full)


def _outlook(
    found: Survey, level: Floats, limit: Floats, stakes: Floats, leaks: Flags, unproven: Flags
) -> _Outlook:
    """A surge that is aging gives the forecast. Either it or the life can make a restart due."""
    verdict = np.where(found.enough, Verdict.FLAT, Verdict.TOO_FEW)
    rate, safe, unknown = np.full((3, len(level)), np.nan)
    times = np.full((3, len(level)), np.nan)
    for fitted, threatened in ((found.life, found.threatened), (found.surge, unknown)):
        if not (has_rate := np.isfinite(fitted.trend.whole.rate)).any():
            continue
        rows, own = fitted.rows[has_rate], fitted.trend.take(has_rate)
        bound = limit[rows]
        pays_in = exhaustion.safe_seconds(
            own, level[rows], bound, stakes[rows], leaks[rows], unproven[rows]
        )
        said = exhaustion.verdict(own, bound, threatened[rows])
        said[(pays_in < own.whole.span / PARTS) | (leaks[rows] & ~np.isnan(pays_in))] = (
            Verdict.AGING
        )
        aging = said == Verdict.AGING
        safe[rows] = np.fmin(safe[rows], np.where(aging, pays_in, np.nan))
        counts = aging | (fitted is found.life)
        verdict[rows[counts]] = said[counts]
        timed = counts & (aging | ((said == Verdict.DRIFTING) & exhaustion.is_clear(own)))
        rate[rows[timed]] = exhaustion.usual_rate(own.whole.take(timed))
        times[:, rows[timed]] = exhaustion.time_to_limit(own, bound)[:, timed]
    horizon = HORIZON_SPANS * found.span
    far = times[0] > horizon
    verdict[far & (verdict == Verdict.AGING)] = Verdict.BEYOND_HORIZON
    times[:, far] = safe[far] = np.nan
    rate[np.isnan(times[0]) & (verdict < Verdict.AGING)] = times[2, times[2] > 2 * horizon] = np.nan
    return _Outlook(verdict, rate, times, safe)


def _at_limit(reader: SeriesReader, bounds: _Bounds, hard_limit: Floats, typical: Flags) -> Flags:
    """Whether each series stays at the hard limit, or is at the brink for the first time."""
    limit, full = reader.sign * bounds.limit, bounds.full
    brink = np.where(np.isnan(hard_limit), 0, 1 - _BRINK) * full
    zone = (1 - np.nan_to_num(hard_limit, nan=DEFAULT_HARD_LIMIT)) * full
    near = limit - reader.sign * reader.value <= zone * (1 + 1e-9)
    at_limit = np.zeros(len(limit), bool)
    for part in in_parts(near & ~bounds.guessed):
        values, rank = reader.readings(part)
        rounding = 1e-6 * np.maximum(np.abs(limit[part]), full[part])
        left = (limit[part] - rounding)[:, None] - values
        stays = ((left <= zone[part, None]) | (rank > _READINGS_AT_LIMIT)).all(axis=1)
        close = _SAME_HEIGHT * full[part, None]
        as_high = left <= np.maximum(left[:, :1], 0) + close
        came_back = np.fmax.accumulate(left, axis=1) > np.maximum(left + close, zone[part, None])
        first_time = ~(as_high & came_back).any(axis=1)
        at_limit[part] = stays | ((left[:, 0] <= brink[part]) & first_time & ~typical[part])
    return at_limit


def _configured_stakes(config: Config, resources: pl.DataFrame) -> Floats:
    costs = [config.service(name).cost for name in resources["service"]]
    return np.array([cost.failure / cost.restart - 1 for cost in costs])


def _settings(
    config: Config, resources: pl.DataFrame
) -> tuple[Flags, Flags, Flags, Floats, Floats]:
    """For each row, the `ResourceKind` of its name, its configured floor, and its hard limit."""
    (services, service), (names, name) = (
        arrays.categories(resources[c]) for c in ("service", "resource")
    )
    settings = [config.service(each) for each in services]
    falls, grows, fluctuates = np.array([*map(resource_kind, names)], bool).reshape(-1, 3)[name].T
    floor = np.full(len(resources), np.nan)
    for resource in {resource for each in settings for resource in each.floors} & {*names}:
        floors = np.array([each.floors.get(resource, np.nan) for each in settings])
        floor = np.where(name == names.index(resource), floors[service], floor)
    hard_limit = np.array([each.triggers.hard_limit for each in settings], float)[service]
    return falls, grows, fluctuates, floor, hard_limit


def describe(row: Mapping[str, Any]) -> str:
    """A row of `forecast` as a clause that starts with the resource's name."""
    name, limit = row["resource"], row["limit"]
    bound, moving = ("floor", "falling") if row["downward"] else ("limit", "rising")
    text = f"{name} is {format_amount(row['value'], name)}"
    its = f"its {bound}" + ("" if limit is None else f" of {format_amount(limit, name)}")
    if row["learned_from"]:
        its = f"{format_amount(limit, name)} (where {row['learned_from']} earlier lives failed)"
    if row["aging"]:
        text += (
            f" and {moving} {format_rate(abs(row['rate_per_second']), name, row['span_seconds'])}"
        )
    if row["at_limit"]:
        limit = row["stated_limit"]
        its = f"its {bound} of {format_amount(limit, name)}"
        share = f"{row['value'] / limit:.0%} of " if limit > 0 and not row["downward"] else ""
        return (
            f"{text}, at {share}{its}" if share else f"{text}, with next to nothing left to {its}"
        )
    if not row["aging"]:
        against = "" if limit is None else f", against {its},"
        finding = _NOT_AGING[row["explained_by"] or row["verdict"]].format(moving=moving)
        if (time := row["time_to_exhaustion_seconds"]) is not None:
            finding = f"drifts, and at this rate would get there in {format_duration(time)}"
        return f"{text}{against} and {finding}"
    if limit is None:
        return f"{text}, with no {bound} known"
    time, lower, upper = (row[f"time_to_exhaustion{end}_seconds"] for end in _TIMES)
    if time is None:
        horizon = format_duration(HORIZON_SPANS * row["span_seconds"])
        return f"{text}, and does not reach {its} within {horizon}"
    if time == 0:
        return f"{text}, and has reached {its}"
    latest = "or later" if upper is None else f"to {format_duration(upper)}"
    return (
        f"{text}, and reaches {its} in {format_duration(time)} "
        f"(90%: {format_duration(lower)} {latest})"
    )
