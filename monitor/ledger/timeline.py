"""Derives when each service was in an outage, in planned downtime, or unobserved."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from monitor.ledger import arrays
from monitor.ledger.arrays import Flags, Floats, Ints, columns
from monitor.ledger.frames import attach
from monitor.ledger.intervals import merge_by_service

_INTERVAL = ("service", "begin", "end")
# When the last replicas end at one instant, the state that comes last here classifies the gap.
_ENDING = pl.Enum(["silent", "unknown", "planned", "rejuvenation", "failure", "running"])
_SILENT = 0


class Stretches(NamedTuple):
    """An entry for each stretch in which a replica was seen to run."""

    life: Ints  # a row of the lives
    begin: Floats
    end: Floats
    ends_life: Flags  # or else its samples paused


@dataclass(frozen=True)
class Timeline:
    """Frames of (service, begin, end). `end` is infinite while a stretch is still open."""

    outages: pl.DataFrame
    planned: pl.DataFrame
    # Every replica was silent, so the service was unobserved.
    blind: pl.DataFrame
    # The last replica stopped for an unknown reason: neither an outage nor planned.
    stopped: pl.DataFrame
    # A row for each stretch in which a replica was seen to run, with its service's `number` in
    # place of the name.
    running: pl.DataFrame


def derive(
    incidents: pl.DataFrame,
    lives: pl.DataFrame,
    runs: pl.DataFrame,
    services: pl.DataFrame,
    now: float,
) -> Timeline:
    lives = _without_hung_restarts(lives)
    running = running_stretches(lives, runs, now)
    gaps = _split_overdue(_gaps(running, lives, services), services, now).lazy()
    reported = incidents.lazy().select(
        "service",
        "planned",
        begin="time",
        end=pl.when(pl.col("end") <= now).then("end").otherwise(math.inf),
    )

    def after_ending(*states: str) -> pl.LazyFrame:
        return gaps.filter(pl.col("state").is_in(states)).select(_INTERVAL)

    def together(planned: bool, *states: str) -> pl.LazyFrame:
        own = reported.filter(pl.col("planned") == planned).select(_INTERVAL)
        return pl.concat([own, after_ending(*states)])

    outages, planned, blind, stopped = pl.collect_all(
        [
            together(False, "failure"),
            together(True, "planned", "rejuvenation"),
            after_ending("silent"),
            after_ending("unknown").filter(pl.col("end") > pl.col("begin")),
        ],
        engine="in-memory",
    )
    number = lives["number"].to_numpy()[running.life]
    ran = pl.DataFrame({"number": number, "begin": running.begin, "end": running.end})
    return Timeline(merge_by_service(outages), merge_by_service(planned), blind, stopped, ran)


def running_stretches(lives: pl.DataFrame, runs: pl.DataFrame, now: float) -> Stretches:
    """Lives, cut where their samples paused for longer than `stale_after`."""
    key, entry, end, samples_from, following = columns(
        lives, "key", "entry", "end", "samples_from", "next"
    )
    of_run, first, last = columns(runs, "key", "first", "last")
    resumed = arrays.shifted(first, of_run, -1, np.inf)
    pause, life = np.flatnonzero(resumed <= now), np.arange(len(lives))
    if not len(pause):
        return Stretches(life, entry, end, np.ones(len(lives), bool))

    paused, resumed = last[pause], resumed[pause]
    replica = np.unique(np.append(key, of_run[pause]), return_inverse=True)[1]
    own, pausing = np.split(replica, [len(lives)])
    during = arrays.preceding(own, samples_from, pausing, np.nextafter(paused, np.inf))
    cuts = (paused >= arrays.take(entry, during)) & (resumed < arrays.take(following, during))
    life = np.append(during[cuts], life)
    begin, end = np.append(resumed[cuts], entry), np.append(paused[cuts], end)
    by_begin, by_end = (np.argsort(arrays.pairs(life, x), kind="stable") for x in (begin, end))
    return Stretches(life[by_end], begin[by_begin], end[by_end], by_end >= cuts.sum())


def _gaps(running: Stretches, lives: pl.DataFrame, services: pl.DataFrame) -> pl.DataFrame:
    """Stretches in which no replica ran, with the state in which the last one ended."""
    number, born, entry = columns(lives, "number", "born", "entry")
    state = lives["state"].cast(_ENDING).to_physical().to_numpy()[running.life]
    # A birth that we learnt of only much later still ends the outage before it.
    unseen = np.flatnonzero((born < entry) & (born >= services["first"].to_numpy()[number]))
    number = number[np.append(running.life, unseen)]
    begin, end = (np.append(times, born[unseen]) for times in (running.begin, running.end))
    state = np.append(np.where(running.ends_life, state, _SILENT), np.full(len(unseen), _SILENT))

    # At one instant ends come before begins, so an instant restart leaves a gap of no length.
    order = np.argsort(2 * arrays.ranks(number, begin) + (end > begin))
    number, begin, end, state = (values[order] for values in (number, begin, end, state))
    is_apart = begin >= arrays.shifted(arrays.running_max(end, number), number, 1, -np.inf)
    starts = np.flatnonzero(is_apart)
    last_end = np.maximum.reduceat(end, starts)
    ends_last = end == last_end[np.cumsum(is_apart) - 1]
    state = np.maximum.reduceat(np.where(ends_last, state, _SILENT), starts)
    return pl.DataFrame(
        {
            "service": services["service"].gather(number[starts]),
            "state": _ENDING.categories.gather(state),
            "begin": last_end,
            "end": arrays.shifted(begin[starts], number[starts], -1, np.inf),
        }
    )


def _split_overdue(gaps: pl.DataFrame, services: pl.DataFrame, now: float) -> pl.DataFrame:
    """Downtime after our own restart is planned until `return_within`, and an outage after it."""
    if not (gaps["state"] == "rejuvenation").any():
        return gaps
    deadline = pl.col("begin") + pl.col("return_within")
    is_overdue = (pl.col("state") == "rejuvenation") & (deadline < pl.col("end").clip(None, now))
    marked = attach(gaps, services["service", "return_within"])
    on_time = marked.with_columns(end=pl.when(is_overdue).then(deadline).otherwise("end"))
    overdue = marked.filter(is_overdue).with_columns(state=pl.lit("failure"), begin=deadline)
    return pl.concat([on_time, overdue]).drop("return_within")


def _without_hung_restarts(lives: pl.DataFrame) -> pl.DataFrame:
    """Drops lives that start at the instant of another's end and never send a sample."""
    began, end = pl.col("began"), pl.col("end")
    if not (lives["began"] == lives["end"]).any():
        return lives
    hung = (pl.col("state") == "silent") & (began == end) & pl.col("sampled_since").is_null()
    return lives.filter(~(hung & (~hung).any().over("service", "end")))
