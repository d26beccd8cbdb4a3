"""Follows an entry of `from_prometheus`: first the backfill, then the present."""

import asyncio
import hashlib
import time

import msgspec
from msgspec.structs import replace

from monitor.clients.prometheus import PrometheusError
from monitor.config import Config
from monitor.config.feeds import FromPrometheus
from monitor.sources.feed import FeedError, FeedSink, SourceState, max_step_seconds
from monitor.sources.prometheus.queries import queries_for
from monitor.sources.prometheus.ranges import TimeGrid, find_newest
from monitor.sources.prometheus.reader import RangeReader, ReaderState
from monitor.sources.saved_state import restore
from monitor.units import format_duration

# This much of the end of a backlog is read at the configured step, and the rest at a coarser one.
_FINE_MS = 3600_000
# A scrape carries the time of its start but is stored at its end, so we stay this far behind.
_SCRAPE_MS = 10_000
# Steps without new data are asked for again for this long, in case the data is only late.
_WAIT_MS, _MAX_WAITING_STEPS = 900_000, 600
# A trial reads only this much, which holds a scrape of any series that is not stale.
_TRIAL_SECONDS = 300.0


async def follow(config: Config, settings: FromPrometheus, sink: FeedSink) -> None:
    """Runs until cancelled, or raises FeedError."""
    try:
        await _Follower(config, settings, sink).run()
    except PrometheusError as error:
        raise FeedError(str(error)) from None


class _Follower:
    def __init__(self, config: Config, settings: FromPrometheus, sink: FeedSink) -> None:
        assert config.prometheus is not None
        self._server, self._settings, self._sink = config.prometheus, settings, sink
        self._query_set = queries_for(settings)
        # Changed queries make a new feed, with its own backfill.
        identity = msgspec.json.encode(replace(settings, every=0, backfill=0), order="sorted")
        self._key = f"prometheus/{hashlib.sha256(identity).hexdigest()[:16]}"
        self._max_step_ms = max(1, int(max_step_seconds(config) * 1000))
        self._step_ms = min(int(settings.every * 1000), self._max_step_ms)
        self._pause_ms = min(self._step_ms, _SCRAPE_MS)
        self._lag_ms = self._pause_ms + int(self._server.delay * 1000)
        self._wait_ms = min(_WAIT_MS // self._step_ms + 1, _MAX_WAITING_STEPS) * self._step_ms
        self._stale_after = config.defaults.stale_after
        backfill = _TRIAL_SECONDS if sink.is_trial else settings.backfill
        since = time.time() - min(backfill, config.retention_seconds)
        state = restore(sink.notes.get(self._key), ReaderState, self._key)
        self._state = state or ReaderState(since, int(since * 1000) - self._lag_ms - self._step_ms)
        oldest_ms = int((time.time() - config.retention_seconds) * 1000)
        self._state.done_ms = max(self._state.done_ms, oldest_ms)
        self._reader = RangeReader(
            self._server, self._query_set, self._state, lambda x: config.service(x).stale_after
        )

    async def run(self) -> None:
        state, step_ms = self._state, self._step_ms
        while True:
            # Steps are multiples of their length, so that reading again gives the same events.
            last_ms = self._now_ms() // step_ms * step_ms
            if state.done_ms > last_ms + self._lag_ms + self._max_step_ms:  # the clock was set back
                state.done_ms, state.lives = last_ms - step_ms, {}
            if state.done_ms >= last_ms:
                await asyncio.sleep(min(state.done_ms + step_ms - self._now_ms(), step_ms) / 1000)
                continue
            await self._read(self._max_step_ms // step_ms * step_ms, last_ms - _FINE_MS)
            await self._read(step_ms, last_ms - self._wait_ms)
            first_ms = min(state.done_ms // step_ms * step_ms, last_ms)
            waiting = TimeGrid(first_ms, step_ms, (last_ms - first_ms) // step_ms + 1)
            newest = await find_newest(self._server, self._query_set, waiting)
            await self._read(step_ms, first_ms + newest.point * step_ms)
            self._report(newest.time)
            if state.done_ms < last_ms:
                is_late = newest.time and time.time() - newest.time < self._stale_after
                await asyncio.sleep((self._pause_ms if is_late else step_ms) / 1000)

    def _now_ms(self) -> int:
        return int(time.time() * 1000) - self._lag_ms

    async def _read(self, step_ms: int, last_ms: int) -> None:
        while (first_ms := (self._state.done_ms // step_ms + 1) * step_ms) <= last_ms:
            events = await self._reader.advance(first_ms, step_ms, last_ms)
            await self._sink.store(events, {self._key: msgspec.json.encode(self._state)})
            if self._state.done_ms < self._now_ms() - _FINE_MS:
                self._sink.report("working", "it is reading the past")

    def _report(self, newest: float | None) -> None:
        reader = self._reader
        state, message = self._assess(newest)
        absent = [f"no series gives {name}" for name in reader.unanswered if state == "working"]
        remarks = [*reader.remarks, *absent, *filter(None, [None if reader.fault else reader.gap])]
        for clause in (*([message] if reader.fault or newest is None else []), *remarks):
            self._sink.warn(clause)
        self._sink.report(state, "; ".join([message, *remarks]))

    def _assess(self, newest: float | None) -> tuple[SourceState, str]:
        settings, reader = self._settings, self._reader
        if reader.fault:
            return "failing", reader.fault
        own = [*(each.query for each in settings.resources.values()), settings.up]
        asked = next(filter(None, own), "")
        if settings.preset:
            asked = " with ".join(
                filter(None, (f"the preset {settings.preset}", settings.selector))
            )
        if newest is None:
            advice = "check the names and labels"
            return "empty", f"Prometheus has no recent series for {asked}; {advice}"
        if (age_seconds := self._now_ms() / 1000 - newest) > self._stale_after:
            age = format_duration(round(age_seconds))
            return "empty", f"the newest data for {asked} is {age} old"
        if not self._state.lives:
            return "empty", f"{asked} finds no replica"
        if name := next((name for name in reader.unanswered if name in settings.resources), None):
            return "empty", f"the query for {name}, {settings.resources[name].query}, has no series"
        count = len(self._state.lives)
        return "working", f"it finds {count} service{'s' * (count > 1)}"
