"""The API's logic. A request about another member's service is forwarded to that member."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from importlib import import_module
from typing import Any

import msgspec

from monitor.analysis import releases
from monitor.daemon.errors import HttpError
from monitor.daemon.evaluation import EvaluationLoop
from monitor.daemon.roles.base import Role
from monitor.daemon.workers.engine import EngineWorker
from monitor.events import Incident
from monitor.export.json_api import processes, status
from monitor.export.json_api.status import Json
from monitor.export.metrics.daemon_metrics import VERSION, DaemonMetrics
from monitor.export.published import PublishedState
from monitor.rollout import commands
from monitor.rollout.controller import RolloutController
from monitor.snapshot import internals

COMMANDS: dict[str, type[commands.OperatorCommand]] = {
    "pause": commands.Pause,
    "resume": commands.Resume,
    "approve": commands.Approve,
    "restart": commands.RestartNow,
    "forget": commands.Forget,
}
_RECENT_RESTARTS = 20
_RESTARTS_ON_A_PAGE = 20
_MOST_PROBLEMS = 100


class Api:
    """Methods raise HttpError or StoreError."""

    def __init__(
        self,
        role: Role,
        engine: EngineWorker,
        controller: RolloutController,
        evaluation: EvaluationLoop,
        metrics: DaemonMetrics,
        describe_probe: Callable[[str], Json | None],
    ) -> None:
        self._role, self._engine, self._controller = role, engine, controller
        self._evaluation, self._metrics, self._describe_probe = evaluation, metrics, describe_probe
        self.commands = commands.CommandHandler(controller)
        # Calls that only the service's owner can answer. Each takes the service and its arguments.
        self._calls: dict[str, Callable[[str, Json], Awaitable[Any]]] = {
            "service": self._service,
            "history": self._history,
            "gate": self._gate,
            "detail": self._detail,
            "open_incident": self._open_incident,
            **{name: partial(self._carry_out, kind) for name, kind in COMMANDS.items()},
        }

    @property
    def view(self) -> PublishedState:
        if self._evaluation.view is None:
            raise HttpError(503, "the first evaluation has not finished")
        return self._evaluation.view

    def unevaluated_services(self) -> dict[str, str]:
        """By service, the error that keeps it from being evaluated."""
        problems = self._evaluation.view.progress.problems if self._evaluation.view else []
        return {p.service: p.message for p in problems if p.kind == "evaluation_error"}

    def services_without_data(self) -> list[str]:
        """The services that the configuration names, and for which no event has come."""
        if (view := self._evaluation.view) is None:
            return []
        known = {*view.snapshot.services["service"], *self.unevaluated_services()}
        known.update(summary["service"] for summary in self._role.remote_services())
        return sorted(internals(view.snapshot).config.services.keys() - known)

    async def find_open_incident(self, service: str, id: str) -> Incident | None:
        row = await self.call("open_incident", service, {"id": id})
        return Incident(**row) if row else None

    async def call(self, call: str, service: str, arguments: Json) -> Any:
        if not service or self._role.owns(service):
            return await self.answer(call, service, arguments)
        return await self._role.ask(call, service, arguments)

    async def answer(self, call: str, service: str, arguments: Json) -> Any:
        if call not in self._calls:
            raise HttpError(503, "the member that has this service is too old for that request")
        return await self._calls[call](service, arguments)

    async def status(self, only: str | None, brief: bool = False) -> Json:
        view, metrics, kafka = self.view, self._metrics, self._metrics.kafka()
        if only:
            services = [await self.call("service", only, {})]
        else:
            own = await asyncio.to_thread(status.services, view, None, brief)
            services = self._with_others([self._with_processes(service) for service in own])
        problems = [p for p in view.progress.problems if not only or p.service == only]
        return {
            "version": VERSION,
            "time": view.snapshot.now,
            "events": {"accepted": metrics.accepted.total(), "rejected": metrics.rejected.total()},
            "store_error": metrics.store_error,
            "reload_error": metrics.reload_error,
            "sources": metrics.source_states(),
            "services_without_data": [] if only else self.services_without_data(),
            "kafka": kafka
            and {
                "connected": kafka.connected,
                "caught_up": kafka.caught_up,
                "lag": sum(kafka.lag.values()),
                "error": kafka.error,
                "partitions": sorted(self._role.partitions()),
            },
            "problems": [problem._asdict() for problem in problems[:_MOST_PROBLEMS]],
            "services": services,
            "systems": view.systems,
            "restarts": status.latest(
                (r for s in services for r in s.pop("restarts")), _RECENT_RESTARTS
            ),
        }

    async def history(self, only: str | None, most: int) -> Json:
        found: Json = await self.call("history", only or "", {"most": most})
        if not only:
            others = (
                record for service in self._role.remote_services() for record in service["restarts"]
            )
            found["restarts"] = status.latest([*found["restarts"], *others], most)[:most]
        return found

    async def send_command(self, name: str, command: commands.OperatorCommand) -> Json:
        service = getattr(command, "service", None)
        if isinstance(command, commands.Approve) and service is None:
            others = (
                record for summary in self._role.remote_services() for record in summary["restarts"]
            )
            service = next((r["service"] for r in others if r["id"] == command.id), None)
        if (
            isinstance(command, commands.Resume)
            and command.release
            and not service
            and self._role.remote_services()
        ):
            raise HttpError(409, "in a cluster, name the service whose replicas to release")
        found: Json = await self.call(name, service or "", msgspec.to_builtins(command))
        return found

    def _with_others(self, own: list[Json]) -> list[Json]:
        by_name = {service["service"]: service for service in (*self._role.remote_services(), *own)}
        for service in by_name.values():
            service.pop("part", None)
        return [by_name[name] for name in sorted(by_name)]

    async def _service(self, service: str, arguments: Json) -> Json:
        found = await asyncio.to_thread(status.services, self.view, service)
        if not found and (error := self.unevaluated_services().get(service)):
            raise HttpError(503, error)
        if not found and service in self.services_without_data():
            raise HttpError(404, f"no event has come for {service!r} yet; run `rejuv doctor`")
        if not found:
            raise HttpError(404, f"no service is called {service!r}")
        return self._with_processes(found[0])

    def _with_processes(self, service: Json) -> Json:
        processes.attach(service, service["replicas"], self._describe_probe(service["service"]))
        return service

    async def _detail(self, service: str, arguments: Json) -> Json:
        """Everything that a service's page shows, with one `page` of its replicas."""
        await asyncio.to_thread(import_module, "monitor.export.json_api.service_detail")
        from monitor.export.json_api import service_detail

        view, fit = self.view, self._evaluation.growth_worker.fitted.get(service)
        if service not in view.snapshot.services["service"]:
            raise HttpError(404, f"no service is called {service!r}")
        growth = (fit.case, fit.assessment) if fit else None
        history = await self._history(service, {"most": _RESTARTS_ON_A_PAGE})
        found = await asyncio.to_thread(
            service_detail.describe, view, service, arguments.get("page", 1), growth, history
        )
        await self._engine.read_series(partial(service_detail.add_readings, found))
        processes.attach(found["summary"], found["replicas"], self._describe_probe(service))
        return found

    async def _gate(self, service: str, arguments: Json) -> Json:
        context = await self._controller.current_context(self.view.snapshot.now)
        config, history = context.config, internals(context.snapshot).history
        # While events are behind, a replica that has stopped could still count as running.
        if context.behind:
            raise HttpError(503, context.behind)
        if service not in history.services["service"] and service not in config.services:
            raise HttpError(404, f"no service is called {service!r}")
        version, given = arguments["version"], arguments["given"]
        try:
            return await asyncio.to_thread(releases.gate, config, history, service, version, given)
        except ValueError as error:
            raise HttpError(400, str(error)[:500]) from None

    async def _open_incident(self, service: str, arguments: Json) -> Json | None:
        # In a cluster, the incident may still be on its way through the topic.
        if self._role.partitions() and (why := self._role.behind()):
            raise HttpError(503, why)
        context = await self._controller.current_context(time.time())
        records = internals(context.snapshot).history.incident_records
        rows = records.filter(service=service, id=arguments["id"], void=False).to_dicts()
        return next((row for row in rows if row["end"] is None), None)

    async def _history(self, service: str, arguments: Json) -> Json:
        journal, most = self._controller.journal, arguments["most"]
        orders = [
            e for e in reversed(journal.entries()) if not service or e.service in (None, service)
        ]
        restarts = journal.restarts(service)[::-1][:most]
        return {
            "restarts": [
                status.restart(record, self._controller.reporter.waits) for record in restarts
            ],
            "orders": orders[:most],
        }

    async def _carry_out(
        self, kind: type[commands.OperatorCommand], service: str, arguments: Json
    ) -> Json:
        try:
            if isinstance(command := msgspec.convert(arguments, kind), commands.Forget):
                await self.commands.forget(command, self._role.forget)
                await self._evaluation.run()
                return {"restarts": []}
            changed = await self.commands.execute(command)
        except commands.PauseNotStoredError as error:
            await self._evaluation.refresh()
            # In a cluster, the member that takes the service over would not know of the pause.
            if self._role.partitions():
                raise
            why = f"the pause is in force, but would not survive a restart of rejuv yet: {error}"
            return {"restarts": [], "warning": why}
        except commands.NotFoundError as error:
            raise HttpError(404, str(error)) from None
        except commands.ConflictError as error:
            raise HttpError(409, str(error)) from None
        await self._evaluation.refresh()
        return {"restarts": [status.restart(record, {}) for record in changed]}
