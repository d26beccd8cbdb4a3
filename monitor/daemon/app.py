"""The full daemon, which also evaluates, decides and restarts."""

from functools import partial

from monitor.config import Config
from monitor.daemon.base import STOP_GRACE_SECONDS, BackgroundTasks, BaseDaemon
from monitor.daemon.evaluation import EvaluationLoop
from monitor.daemon.http.api import Api
from monitor.daemon.http.routes import DecidingRoutes
from monitor.daemon.inputs.probes import ProbeRunner
from monitor.daemon.restart_news import restart_news
from monitor.daemon.roles.base import Role
from monitor.daemon.roles.standalone import StandaloneRole
from monitor.daemon.workers.engine import EngineWorker
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.rollout.commands import OperatorCommand
from monitor.rollout.context import DecisionContext
from monitor.rollout.controller import RolloutController
from monitor.rollout.executor import Executor
from monitor.rollout.notifier import Notifier
from monitor.rollout.reporter import Reporter
from monitor.sources.feed import Declarations
from monitor.sources.kubernetes import annotations


class Daemon(BaseDaemon):
    def __init__(self, config: Config) -> None:
        metrics = DaemonMetrics()
        self.engine = engine = EngineWorker(config, metrics)
        super().__init__(config, metrics, engine, role := _role(config, engine))
        self._notifier = Notifier(lambda: self.config.notify)
        metrics.notifications_dropped.set_function(lambda: self._notifier.dropped)
        # In a cluster any member may restart a replica, so actions cannot rely on local probes.
        in_cluster = config.kafka is not None and config.kafka.state_topic is not None
        self.controller = RolloutController(
            role.journal,
            Executor(ProbeRunner(Config(), {}, role.observe) if in_cluster else self._probes),
            Reporter(self._notifier.tell),
            evaluate=self._current_context,
            launch=partial(self._scheduler.soon, "restart"),
        )
        self.evaluation = EvaluationLoop(role, engine, self.controller, self._scheduler, metrics)
        self.api = Api(
            role, engine, self.controller, self.evaluation, metrics, self._probes.describe
        )
        self.webhooks.find_open_incident = self.api.find_open_incident
        self._declared, self._uses_annotations = Declarations({}, {}), not in_cluster
        self._feeds.restart_news = lambda: restart_news(
            self.evaluation.view, role.remote_services()
        )
        if self._uses_annotations:
            self._feeds.declare = self._declare

    def _routes(self) -> DecidingRoutes:
        return DecidingRoutes(self, self.api, self.evaluation)

    def _background_tasks(self) -> BackgroundTasks:
        return [self._notifier.run(), self.role.run(self.api.answer, self._services_changed)]

    async def _shut_down(self) -> None:
        await super()._shut_down()
        await self.controller.undrain_all(STOP_GRACE_SECONDS)

    async def _reconfigure(self) -> None:
        await self._configure_engine()
        await super()._reconfigure()
        await self.api.commands.audit(
            OperatorCommand(by="SIGHUP"), "reloaded the configuration", None, {}
        )

    async def _declare(self, declared: Declarations) -> None:
        self._declared = declared
        await self._configure_engine()
        self.evaluation.soon()

    async def _configure_engine(self) -> None:
        """The engine, and so every decision, gets the configuration with annotations laid over."""
        if self.config.from_kubernetes is None:
            self._declared = Declarations({}, {})
        await self.engine.reconfigure(annotations.apply(self.config, self._declared.annotated))
        if self._uses_annotations:
            await self.engine.retire(self._declared.retired)
        self.controller.invalidate()

    def _schedule_jobs(self) -> None:
        super()._schedule_jobs()
        self._scheduler.every(self.config.evaluate_every, "evaluate", self.evaluation.run)

    async def _current_context(self) -> DecisionContext:
        def behind() -> str | None:
            unread = self._feeds.hold_reason() if self._uses_annotations else None
            return (self._topics or self.role).behind() or unread

        was_behind = behind()  # a backlog that clears meanwhile is not in the snapshot
        snapshot, errors = await self.engine.evaluate(self._clock.may_forget())
        why_behind = was_behind or behind() or self._clock.hold_reason()
        return DecisionContext(snapshot, why_behind, self.role.journal, errors)

    def _services_changed(self) -> None:
        self.controller.invalidate()
        self.evaluation.soon()

    def _clock_stepped(self) -> None:
        self.controller.invalidate()
        super()._clock_stepped()


def _role(config: Config, engine: EngineWorker) -> Role:
    if config.kafka is None:
        return StandaloneRole(engine)
    # Imported here, because a daemon without Kafka need not load the client.
    from monitor.daemon.cluster.member import ClusterMemberRole
    from monitor.daemon.roles.consumer import ConsumerRole

    return (ClusterMemberRole if config.kafka.state_topic else ConsumerRole)(config.kafka, engine)
