"""The evaluation loop: evaluate, advance the rollouts, and publish metrics and status."""

import asyncio
import contextlib
import logging
import math
import time
from dataclasses import replace
from functools import lru_cache, partial

import msgspec
import polars as pl

from monitor.analysis import systems
from monitor.daemon.roles.base import Role
from monitor.daemon.scheduler import Scheduler
from monitor.daemon.workers.engine import EngineWorker
from monitor.daemon.workers.growth import GrowthWorker
from monitor.export.compression import compress
from monitor.export.json_api import status
from monitor.export.metrics import restart_metrics, snapshot_gauges, track_record_metrics
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.export.metrics.frame_gauges import GaugeRenderer
from monitor.export.published import PublishedState, RolloutSummary
from monitor.policy.records import UNDER_WAY
from monitor.rollout.context import DecisionContext
from monitor.rollout.controller import RolloutController
from monitor.snapshot import Snapshot, internals
from monitor.store.database import StoreError

_log = logging.getLogger(__name__)
# While a restart is under way, evaluate this often, however long `evaluate_every` is.
_ROLLOUT_POLL_SECONDS = 2.0
_SHARE_SECONDS = 1.0
_SUMMARY_SECONDS = 120.0
_LARGEST_SUMMARY_BYTES = 900_000


def _summaries(view: PublishedState) -> dict[str, bytes]:
    parts, found = internals(view.snapshot).service_figures, {}
    for summary in status.services(view, brief=True):
        name = summary["service"]
        found[name] = msgspec.json.encode(summary | {"part": parts.get(name)})
        if len(found[name]) > _LARGEST_SUMMARY_BYTES:
            _warn_of_size(name)
            found[name] = msgspec.json.encode(summary)
    return {name: data for name, data in found.items() if len(data) <= _LARGEST_SUMMARY_BYTES}


@lru_cache(maxsize=1024)  # warn once per service
def _warn_of_size(service: str) -> None:
    why = "a service has too many outages to share, so other members' systems have no data for it"
    _log.warning(why, extra={"service": service})


def _with_rollout_metrics(state: PublishedState) -> PublishedState:
    own = restart_metrics.render(state.progress) + track_record_metrics.render(state)
    return replace(state, metrics=(*state.metrics, compress(own)))


class EvaluationLoop:
    def __init__(
        self,
        role: Role,
        engine: EngineWorker,
        controller: RolloutController,
        scheduler: Scheduler,
        metrics: DaemonMetrics,
    ) -> None:
        self._engine, self._controller, self._scheduler, self._metrics = (
            engine,
            controller,
            scheduler,
            metrics,
        )
        self._role, self._shared_at, self._sharing = role, 0.0, False
        self.view: PublishedState | None = None
        self.finished_at = time.monotonic()
        self.starting: str | None = "the first evaluation has not finished"
        self.growth_worker = GrowthWorker()
        self._rendered: PublishedState | None = None
        self._renderer, self._took = GaugeRenderer(), 0.0
        self._running = asyncio.Lock()

    async def run(self) -> None:
        async with self._running:
            began, starting = time.monotonic(), self._role.starting()
            try:
                context = await self._evaluate_and_render()
            except Exception:
                if not await self._engine.isolate(self._render):
                    raise
                context = await self._evaluate_and_render()
            self._took = time.monotonic() - began
            with contextlib.suppress(StoreError):  # no restart begins, but the figures go out
                await self._controller.advance(context)
            await self._publish()
            self._scheduler.soon("growth", partial(self.growth_worker.update, context.snapshot))
            self.finished_at, self.starting = time.monotonic(), starting
            self._metrics.evaluation_seconds.set(self._took)
            self._metrics.evaluated_at.set(context.now)
            self._wake_early(context)
            if self.view and self._role.partitions():
                self._scheduler.soon("share", partial(self._share, self.view))
            self._scheduler.soon("store", self._engine.maintain)

    def soon(self, not_before: float = 0.0) -> None:
        earliest = time.time() + 10 * self._took  # evaluations must not crowd out ingestion
        self._scheduler.at(max(not_before, earliest), "evaluate", self.run, key="early")

    async def refresh(self) -> None:
        """Publishes the effect of an operator's command at once, and evaluates soon."""
        async with self._running:
            await self._publish()
        self.soon()

    async def _evaluate_and_render(self) -> DecisionContext:
        context = await self._controller.current_context(math.inf)
        self._rendered = await asyncio.to_thread(self._render, context.snapshot)
        return context

    def _render(self, snapshot: Snapshot) -> PublishedState:
        """Renders everything except the rollouts, which may change between evaluations."""
        config, growth, parts = (
            internals(snapshot).config,
            self.growth_worker.frame(snapshot),
            internals(snapshot).service_figures,
        )
        if config.systems:
            # Ignore summaries from members that have stopped updating them.
            oldest = snapshot.now - max(_SUMMARY_SECONDS, 4 * config.evaluate_every)
            shared = (
                s for s in self._role.remote_services() if s.get("part") and s["time"] >= oldest
            )
            parts = {
                s["service"]: msgspec.convert(s["part"], systems.ServiceFigures) for s in shared
            } | parts
        assessed = systems.assess(config, parts, snapshot.now)
        led = [system for system in assessed if self._role.owns(f"system/{system['system']}")]
        metrics = (
            *snapshot_gauges.render_snapshot(snapshot, self._renderer),
            *snapshot_gauges.render_growth(growth, self._renderer),
            *snapshot_gauges.render_systems(led, self._renderer),
        )
        return PublishedState(snapshot, growth, RolloutSummary(), metrics, assessed)

    async def _publish(self) -> None:
        if self._rendered:
            state = replace(self._rendered, progress=self._controller.progress())
            self.view = await asyncio.to_thread(_with_rollout_metrics, state)

    async def _share(self, view: PublishedState) -> None:
        """Sends a summary of our services to the other members, so that each can show all."""
        if not self._sharing and time.monotonic() - self._shared_at >= _SHARE_SECONDS:
            self._sharing, self._shared_at = True, time.monotonic()
            try:
                await self._role.share_summaries(await asyncio.to_thread(_summaries, view))
            finally:
                self._sharing = False

    def _wake_early(self, context: DecisionContext) -> None:
        """A planned restart happens at its time, not at the evaluation after it."""
        assert self.view is not None
        config, regular = context.config, context.now + context.config.evaluate_every
        coming = internals(context.snapshot).timetable.filter(
            pl.col("due_at").is_between(context.now, regular, "none")
        )
        times = [
            due_at
            for service, due_at in coming.select("service", "due_at").iter_rows()
            if config.service(service).mode == "act"
        ]
        if any(restart.state in UNDER_WAY for restart in self.view.progress.restarts):
            times.append(context.now + _ROLLOUT_POLL_SECONDS)
        if times and min(times) < regular:
            self.soon(min(times))
