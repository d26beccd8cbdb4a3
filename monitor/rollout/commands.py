"""Operators' commands: pause, resume, approve, restart and forget."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated

import msgspec
from msgspec.structs import replace

from monitor.config import Service
from monitor.events import Name
from monitor.policy.records import AuditEntry, OperatorState, Restart
from monitor.policy.triggers import Due
from monitor.rollout import proposals
from monitor.rollout.controller import RolloutController
from monitor.rollout.journal import ALL, new_id
from monitor.store.database import StoreError
from monitor.units import format_time


class NotFoundError(Exception):
    """A command names something that does not exist."""


class ConflictError(Exception):
    """A command cannot be carried out in the current state."""


class PauseNotStoredError(StoreError):
    """A pause is in force in this daemon, but would not outlive it."""


class OperatorCommand(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    by: Annotated[str, msgspec.Meta(max_length=200)] | None = None
    note: Annotated[str, msgspec.Meta(max_length=1000)] | None = None


class Pause(OperatorCommand, kw_only=True):
    service: Name | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=10 * 366 * 86400)] | None = None


class Resume(OperatorCommand, kw_only=True):
    service: Name | None = None
    release: bool = False


class Approve(OperatorCommand, kw_only=True):
    # A request's id, or a service for all of its requests.
    id: str | None = None
    service: Name | None = None


class RestartNow(OperatorCommand, kw_only=True):
    service: Name
    # Every running replica, in turn, if left out.
    replica: str | None = None


class Forget(OperatorCommand, kw_only=True):
    service: Name


class CommandHandler:
    """Each method returns the restarts that it changed, once the command is durable."""

    def __init__(self, controller: RolloutController) -> None:
        self._controller, self._journal = controller, controller.journal

    async def execute(self, command: OperatorCommand) -> list[Restart]:
        # A pause must not queue behind the decisions that it is meant to stop.
        if isinstance(command, Pause):
            return await self._pause(command)
        async with self._controller.lock:
            if isinstance(command, Resume):
                return await self._resume(command)
            if isinstance(command, Approve):
                return await self._approve(command)
            assert isinstance(command, RestartNow)
            return await self._restart(command)

    async def forget(self, command: Forget, drop_history: Callable[[str], Awaitable[None]]) -> None:
        """A pause stays, and so does the audit trail."""
        async with self._controller.lock:
            restarts = self._journal.restarts(self._known(command.service))
            if busy := [r for r in restarts if r.is_out or r.id in self._controller.busy]:
                raise ConflictError(f"restart {busy[0].id} is not over; see `rejuv history`")
            await drop_history(command.service)
            self._controller.invalidate()
            await self._journal.forget_service(command.service)
            await self.audit(command, "deleted the service's history", command.service, {})

    async def audit(
        self,
        command: OperatorCommand,
        did: str,
        service: str | None,
        states: Mapping[str, OperatorState],
    ) -> None:
        """Records a command in the audit trail, with the states that it has changed."""
        entry = self._entry(command, did, service)
        await self._journal.record_command(entry, states)
        self._controller.reporter.command_given(entry)

    def _entry(self, command: OperatorCommand, did: str, service: str | None) -> AuditEntry:
        now, by = self._controller.executor.now(), command.by or "someone"
        return AuditEntry(id=new_id(), time=now, by=by, did=did, service=service, note=command.note)

    async def _pause(self, command: Pause) -> list[Restart]:
        name, now = self._known(command.service), self._controller.executor.now()
        until = command.seconds and now + command.seconds
        state = self._journal.operator_state(name).with_pause(command.by or "someone", until, now)
        did = "paused restarts" + (f" until {format_time(until)}" if until else "")
        if state.paused_until != until:
            did += f", but the longer pause by {state.paused_by} stands"
        entry = self._entry(command, did, command.service)
        try:
            await self._journal.pause(entry, name, state)
        except StoreError as error:
            raise PauseNotStoredError(str(error)) from None
        finally:
            self._controller.reporter.command_given(entry)
        return []

    async def _resume(self, command: Resume) -> list[Restart]:
        name, now = self._known(command.service), self._controller.executor.now()
        resumed = replace(
            self._journal.operator_state(name), paused_by=None, paused_until=None, resumed_at=now
        )
        released = []
        if command.release:
            resumed = replace(resumed, released_at=now)
            for restart in self._journal.restarts(name):
                if restart.id in self._controller.busy:
                    continue
                move = self._controller.transitions.move
                if restart.unrecovered:
                    released.append(await move(restart, unrecovered=False))
                elif restart.is_awaited and restart.state != "planned":
                    state = "failed" if restart.state == "failed" else "cancelled"
                    error = restart.error or f"{command.by} gave up waiting for the replica"
                    released.append(await move(restart, state=state, error=error, released=True))
        did = "resumed restarts" + " and gave up on missing replicas" * command.release
        await self.audit(command, did, command.service, {name: resumed})
        return released

    async def _approve(self, command: Approve) -> list[Restart]:
        if (command.id is None) == (command.service is None):
            raise ConflictError("give either the id of a request, or a service")
        named = [
            r
            for r in self._journal.restarts(self._known(command.service))
            if command.id in (None, r.id)
        ]
        if command.id and not named:
            raise NotFoundError(f"no restart has the id {command.id!r}")
        now = self._controller.executor.now()
        waiting = [
            r
            for r in named
            if r.state == "awaiting"
            and now < (r.expires_at or 0)
            and r.id not in self._controller.busy
        ]
        if not waiting:
            state = (
                "expired" if named and named[0].state == "awaiting" else named and named[0].state
            )
            raise ConflictError(
                f"that restart is {state}" if command.id else "no request is waiting"
            )
        approved = []
        for request in waiting:
            expires_at = now + self._settings(request.service).approve_within
            move = self._controller.transitions.move
            approved.append(
                await move(request, state="approved", by=command.by, expires_at=expires_at)
            )
            await self.audit(
                command, f"approved the restart of {request.replica}", request.service, {}
            )
        return approved

    async def _restart(self, command: RestartNow) -> list[Restart]:
        context, service = self._controller.context, self._known(command.service)
        assert context is not None
        settings, running = self._settings(service), context.fleet(service).running
        if settings.mode == "observe":
            raise ConflictError(f"{service} is in observe mode, in which rejuv restarts nothing")
        if command.replica is not None and command.replica not in running:
            raise NotFoundError(f"{service} has no running replica {command.replica!r}")
        pending = [r for r in self._journal.restarts(service) if r.is_out or r.state == "approved"]
        lives = [
            life
            for life in sorted(running.values(), key=lambda life: life.began)
            if command.replica in (None, life.replica)
            and not any(r.ends(life.replica, life.began) for r in pending)
        ]
        if not lives:
            raise ConflictError("no replica is running that is not being restarted already")
        reason = f"{command.by} asked for it" + (f": {command.note}" if command.note else ".")
        # A roll of many replicas is given the time that its cooldowns take.
        expires_at = (
            self._controller.executor.now()
            + settings.approve_within
            + len(lives) * context.evidence.turn_seconds(service)
        )
        ordered = []
        for life in lives:
            draft = proposals.draft(Due(service, life.replica, "manual", reason, {}), life, context)
            if draft is None:
                raise ConflictError(f"{service} has no action that restarts a replica")
            move = self._controller.transitions.move
            ordered.append(
                await move(draft, state="approved", by=command.by, expires_at=expires_at)
            )
        await self.audit(
            command, f"ordered the restart of {command.replica or 'every replica'}", service, {}
        )
        return ordered

    def _settings(self, service: str) -> Service:
        assert self._controller.context is not None
        return self._controller.context.config.service(service)

    def _known(self, service: str | None) -> str:
        """A misspelt name must not look like a pause that worked."""
        context = self._controller.context
        if service is None:
            return ALL
        if context is None or not (
            service in context.config.services
            or service in context.errors
            or service in context.snapshot.services["service"]
        ):
            raise NotFoundError(f"no service is called {service!r}")
        return service
