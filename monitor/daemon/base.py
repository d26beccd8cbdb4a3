"""What every daemon does: take events from its sources, serve HTTP, reload and stop."""

import asyncio
import contextlib
import logging
import os
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable
from functools import partial
from typing import Any

from aiohttp import web
from msgspec.structs import replace

from monitor.clients import subprocess
from monitor.config import Config, ConfigError
from monitor.config.access import find_unreadable, secret_variables
from monitor.config.values import Address
from monitor.daemon.clock import ClockMonitor
from monitor.daemon.errors import StartError
from monitor.daemon.http.server import BaseRoutes
from monitor.daemon.http.webhooks import Webhooks
from monitor.daemon.inputs.feeds import FeedRunner
from monitor.daemon.inputs.probes import ProbeRunner
from monitor.daemon.roles.base import Role
from monitor.daemon.scheduler import Scheduler
from monitor.daemon.workers.store import StoreWorker
from monitor.export.metrics.daemon_metrics import VERSION, DaemonMetrics, SourceStatus

_log = logging.getLogger(__name__)
STOP_GRACE_SECONDS = 5.0
_CHECK_FILES_SECONDS, _PROBLEMS_SHOWN = 30.0, 3
_TOPIC_REPORT_SECONDS = 0.25
_FIXED_AT_START = ("listen", "data_dir", "kafka")
BackgroundTasks = Iterable[Coroutine[Any, Any, None]]


class BaseDaemon(ABC):
    def __init__(
        self, config: Config, metrics: DaemonMetrics, store: StoreWorker, role: Role
    ) -> None:
        self.config, self.metrics, self.store, self.role = config, metrics, store, role
        self._scheduler = Scheduler(metrics)
        self._clock = ClockMonitor(self._clock_stepped)
        metrics.kafka, metrics.partitions = role.status, role.partitions
        metrics.in_sync_replicas = role.in_sync_replicas
        self._topics = None
        if config.kafka and config.kafka.metric_topics:
            from monitor.daemon.inputs.metric_topics import MetricTopics

            self._topics = MetricTopics(config.kafka, role, store)
            metrics.kafka = self._topics.status
        self.webhooks = Webhooks(lambda: self.config, role, store, metrics)
        self._probes = ProbeRunner(config, store.notes, role.observe, metrics)
        self._feeds = FeedRunner(lambda: self.config, role, store.notes, metrics)
        self._reloading = asyncio.Lock()
        self._tls: ssl.SSLContext | None = None
        subprocess.withhold(secret_variables(config))

    async def run(self, stop: asyncio.Event) -> None:
        """Serves until `stop` is set, or until a background task fails."""
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self.store.close)
            url = await self._listen(stack)
            self.metrics.add_source("http")
            if self.config.kafka:
                self.metrics.add_source("kafka")
                for entry in self.config.kafka.metric_topics:
                    self.metrics.add_source(entry.format)
            async with asyncio.TaskGroup() as group:
                lasting = (
                    self._clock.run(),
                    self._feeds.run(),
                    *self._background_tasks(),
                    *([self._topics.run(self.metrics)] if self._topics else []),
                    self._report_events_topic(),
                )
                tasks = [group.create_task(work) for work in lasting]
                # The stored state may be old: look at the processes before deciding anything.
                await asyncio.gather(
                    *map(self._probes.poll, self._probes.probes), return_exceptions=True
                )
                self._schedule_jobs()
                self._scheduler.start()
                _log.info("started", extra={"version": VERSION, "url": url})
                await stop.wait()
                await self._shut_down()
                for task in tasks:
                    task.cancel()
        _log.info("stopped")

    def reload(self, load: Callable[[], Config]) -> None:
        """Applies the configuration that `load` returns. On ConfigError, the old one stays."""
        self._scheduler.soon("reload", partial(self._reload, load))

    @abstractmethod
    def _routes(self) -> BaseRoutes: ...

    @abstractmethod
    def _background_tasks(self) -> BackgroundTasks:
        """The tasks that run beside the sources for the daemon's whole life."""

    async def _report_events_topic(self) -> None:
        while status := self.role.source_status():
            # Whoever reads metric topics must have an events topic too, but need not use it.
            is_spare = self._topics and status.state == "empty"
            self.metrics.sources["kafka"] = status._replace(state="working") if is_spare else status
            await asyncio.sleep(_TOPIC_REPORT_SECONDS)

    async def _shut_down(self) -> None:
        await self._scheduler.stop(STOP_GRACE_SECONDS)

    async def _reload(self, load: Callable[[], Config]) -> None:
        async with self._reloading:
            try:
                config = await asyncio.to_thread(load)
            except ConfigError as error:
                problems = list(map(str, error.problems))
                # The problems may quote the file, which the status's readers need not be shown.
                self.metrics.reload_error = "the file has errors, so the old settings hold"
                _log.error("the old configuration stays", extra={"problems": problems})
                return
            fixed = {key: getattr(self.config, key) for key in _FIXED_AT_START}
            if config.scheme != self.config.scheme:
                fixed["tls"] = self.config.tls
            if ignored := [key for key, value in fixed.items() if getattr(config, key) != value]:
                _log.warning("these keys change only with a restart", extra={"keys": ignored})
            self.config = replace(config, **fixed)
            subprocess.withhold(secret_variables(config))
            try:
                self._load_certificate()
            except ValueError as error:
                _log.error("the old certificate stays", extra={"error": str(error)})
            await self._reconfigure()

    async def _reconfigure(self) -> None:
        await self._probes.reconfigure(self.config)
        self._schedule_jobs()
        self.metrics.reload_error = None

    def _schedule_jobs(self) -> None:
        self._scheduler.clear_recurring()
        self.webhooks.report_senders()
        self._scheduler.every(_CHECK_FILES_SECONDS, "config", self._check_files)
        for task, work, seconds in self._probes.jobs():
            self.metrics.add_source(task)
            self._scheduler.every(seconds, task, work)

    async def _check_files(self) -> None:
        """Secrets and files are read at each use, which for an action may be weeks away."""
        problems = await asyncio.to_thread(lambda: list(find_unreadable(self.config)))
        self.metrics.sources.pop("config", None)
        if problems:
            message = "; ".join(map(str, problems[:_PROBLEMS_SHOWN]))
            self.metrics.sources["config"] = SourceStatus("config", "failing", message)

    async def _listen(self, stack: contextlib.AsyncExitStack) -> str:
        listen = self.config.listen
        routes = self._routes()
        runner = web.AppRunner(
            routes.application(), access_log=None, shutdown_timeout=STOP_GRACE_SECONDS
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        assert runner.server is not None
        stack.callback(
            asyncio.create_task(routes.idle_connections.close_them(runner.server)).cancel
        )
        try:
            self._load_certificate()
            await web.TCPSite(runner, listen.host, listen.port, ssl_context=self._tls).start()
        except ValueError as error:
            raise StartError(f"tls: {error}") from None
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise StartError(f"cannot listen on {listen}: {reason}") from None
        return f"{self.config.scheme}://{Address(listen.host, runner.addresses[0][1])}"

    def _load_certificate(self) -> None:
        """New connections get the certificate that is in the files now."""
        if self.config.tls:
            newest = self.config.tls.server_context()
            self._tls = self._tls or newest
            self._tls.sni_callback = lambda connection, *_: setattr(connection, "context", newest)

    def _clock_stepped(self) -> None:
        self.metrics.clock_steps.inc()
        self._schedule_jobs()  # their next run times came from the old clock
