"""Runs and retries the Prometheus and Kubernetes feeds. In a cluster, one member runs each."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence

from monitor.config import Config
from monitor.daemon.roles.base import Role
from monitor.events import Event
from monitor.export.metrics.daemon_metrics import DaemonMetrics, SourceStatus
from monitor.sources.feed import (
    NOT_READ_YET,
    Declarations,
    FeedError,
    FeedSink,
    Follow,
    RestartNews,
    SourceState,
    configured_feeds,
    ignore_declarations,
)
from monitor.store.database import StoreError

_log = logging.getLogger(__name__)
_CHECK_SECONDS = 0.25
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0


class FeedRunner:
    def __init__(
        self,
        config: Callable[[], Config],
        role: Role,
        notes: Mapping[str, bytes],
        metrics: DaemonMetrics,
    ) -> None:
        self._config, self._role, self._metrics = config, role, metrics
        self._notes = dict(notes)
        # A daemon that decides sets these two.
        self.declare: Callable[[Declarations], Awaitable[None]] = ignore_declarations
        self.restart_news: Callable[[], Iterable[RestartNews]] = tuple
        # The configuration under which Kubernetes' annotations have been read, and are watched.
        self._declared_for: Config | None = None

    def hold_reason(self) -> str | None:
        """An annotation may forbid a restart, so none begins while they are unknown."""
        config = self._config()
        if config.from_kubernetes is None or self._declared_for is config:
            return None
        return "Kubernetes cannot be read at the moment, so its annotations are not known"

    async def run(self) -> None:
        """Runs until cancelled. After a reload or a change of leader, feeds resume from notes."""
        while True:
            config = self._config()
            feeds = list(configured_feeds(config))
            led = self._led(feeds)
            for source, _ in feeds:
                self._metrics.add_source(source)
                self._metrics.job_errors.labels(source)
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._run_feed(config, *feed)) for feed in led]
                while self._config() is config and self._led(feeds) == led:
                    await asyncio.sleep(_CHECK_SECONDS)
                for task in tasks:
                    task.cancel()
            for _, follow in led:
                self._metrics.sources.pop(follow, None)

    def _led(self, feeds: list[tuple[str, Follow]]) -> list[tuple[str, Follow]]:
        return [(source, follow) for source, follow in feeds if self._role.leads(source)]

    async def _run_feed(self, config: Config, source: str, follow: Follow) -> None:
        pause_seconds, problem, warned = _FIRST_RETRY_SECONDS, None, set()

        async def store(events: Sequence[Event], notes: Mapping[str, bytes | None]) -> None:
            nonlocal pause_seconds, problem
            await self._role.observe(source, events, notes)
            for key, note in notes.items():
                if note is None:
                    self._notes.pop(key, None)
                else:
                    self._notes[key] = note
            if problem:
                _log.info("a source can be read again", extra={"source": source})
            pause_seconds, problem = _FIRST_RETRY_SECONDS, None

        def warn(message: str) -> None:
            if message not in warned:
                warned.add(message)
                _log.warning(message, extra={"source": source})

        def report(state: SourceState, message: str) -> None:
            self._metrics.sources[follow] = SourceStatus(source, state, message)

        async def declare(declarations: Declarations) -> None:
            await self.declare(declarations)
            self._declared_for = config

        async def follow_until_error() -> None:
            nonlocal problem
            try:
                await follow(sink)
            except StoreError:
                pass  # logged where it happened
            except Exception as error:
                report("failing", str(error))
                if problem != (problem := str(error)):
                    about = {"source": source, "error": problem}
                    unexpected = not isinstance(error, FeedError)
                    _log.error("cannot read a source", extra=about, exc_info=unexpected)

        sink = FeedSink(self._notes, store, warn, report, declare, self.restart_news)
        report("empty", NOT_READ_YET)
        while True:
            # In a task of its own, an error cannot take the place of our cancellation.
            async with asyncio.TaskGroup() as attempt:
                attempt.create_task(follow_until_error())
            if source == "kubernetes":
                self._declared_for = None
            self._metrics.job_errors.labels(source).inc()
            await asyncio.sleep(pause_seconds)
            pause_seconds = min(2 * pause_seconds, _LAST_RETRY_SECONDS)
