"""Asks supervisord about a program.

It forgets an exit status as soon as it starts the program again, so the reason comes from its log.
"""

import re
import signal
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from monitor.clients.errors import ClientError
from monitor.clients.exit_status import ExitStatus
from monitor.clients.process import ProcessStatus, innermost_pid, read_environment
from monitor.clients.supervision import RestartPolicy, Supervision
from monitor.clients.supervisor import SupervisedProgram, SupervisorClient
from monitor.clients.supervisord_files import SupervisordFiles, is_supervisord, read_files
from monitor.config.actions import SupervisorAction
from monitor.sources.probes.supervisors.base import (
    ASKED_TO_STOP,
    Ending,
    NotNoticedYetError,
    ProgramState,
    own_exit,
)

_STOPPED_ON_PURPOSE = ("STOPPED", "STOPPING")
_POLICIES: dict[str, RestartPolicy] = {
    **dict.fromkeys(("true", "yes", "on", "1"), "always"),
    **dict.fromkeys(("false", "no", "off", "0"), "never"),
    "unexpected": "after a crash",
}
_DEFAULT_GRACE_SECONDS = 10


@dataclass(frozen=True)
class _Program:
    supervision: Supervision
    client: SupervisorClient | None
    files: SupervisordFiles | None
    pid: int  # as supervisord sees it
    # The log names a process without its group, so two programs may look alike there.
    has_namesake: bool

    async def why_ended(self, status: ExitStatus | None) -> Ending | None:
        program, log = None, ""
        if self.client:
            with suppress(ClientError):  # supervisord may have been stopped as well
                program = await self._program()
                log = await self.client.log_tail()
        if program and program.pid == self.pid:
            raise NotNoticedYetError
        log = log or (self.files.log_tail() if self.files else "")
        if logged := self._logged_end(log):
            return self._from_log(logged)
        if program is None:
            raise NotNoticedYetError
        if program.state in _STOPPED_ON_PURPOSE:
            return ASKED_TO_STOP
        if program.state in ("EXITED", "FATAL", "BACKOFF"):
            return own_exit(status, self.supervision.policy == "always")
        # It runs again and there is no log, which leaves the kernel's word.
        if status and (status.code == 0 or status.came_from(self.supervision.stop_signal)):
            return ASKED_TO_STOP
        return status and own_exit(status, comes_back=True)

    async def state(self) -> ProgramState:
        if self.client is None:
            return ProgramState(None)
        program = await self._program()
        if program is None:
            return ProgramState(False)
        return ProgramState(program.state not in _STOPPED_ON_PURPOSE, program.pid)

    async def _program(self) -> SupervisedProgram | None:
        assert self.client is not None
        programs = await self.client.programs()
        return next((each for each in programs if self.supervision.name in each.names), None)

    def _logged_end(self, log: str) -> re.Match[str] | None:
        name = re.escape(self.supervision.name.rpartition(":")[2])
        # If the line for its start is not in the tail, the whole tail is from its life or later.
        since_start = re.split(rf"spawned: '{name}' with pid {self.pid}\b", log)[-1]
        ends = list(re.finditer(rf" (stopped|exited): {name} \((.*)\)$", since_start, re.M))
        return ends[-1 if self.has_namesake else 0] if ends else None

    def _from_log(self, line: re.Match[str]) -> Ending:
        if line[1] == "stopped":
            return ASKED_TO_STOP
        status = None
        if code := re.match(r"exit status (\d+)", line[2]):
            status = ExitStatus(code=int(code[1]))
        elif name := re.match(r"terminated by (SIG\w+)", line[2]):
            status = ExitStatus(signal_number=getattr(signal, name[1], 0))
        return own_exit(status, self.supervision.policy == "always" or "not expected" in line[2])


def may_run(chain: list[ProcessStatus]) -> bool:
    return is_supervisord(chain[-1].parent)


async def find(chain: list[ProcessStatus], socket: Path | None) -> _Program | None:
    top = chain[-1]
    files, pid = read_files(top.parent), innermost_pid(top.id.pid)
    client = (files and files.client) or (SupervisorClient(socket) if socket else None)
    programs: list[SupervisedProgram] = []
    if client:
        try:
            programs = await client.programs()
        except ClientError:
            client = None
    program = next((each for each in programs if each.pid == pid), None)
    if program:
        group, name = program.group, program.process_name
    elif client or not (names := _names_without_asking(top.id.pid, pid, files)):
        return None
    else:
        group, name = names
    settings = files.settings_of(group or None, name) if files else None
    full_name = name if group in ("", name) else f"{group}:{name}"
    action = (
        None
        if client is None
        else SupervisorAction(
            program=full_name,
            socket=client.socket,
            username=client.username,
            password=client.password,
        )
    )
    # What is loaded counts, as the file may have been edited since.
    loaded = await client.stop_settings(group, name) if client else None
    stop_signal, grace_seconds = loaded or _stop_settings(settings)
    autorestart = "" if settings is None else settings.get("autorestart", "unexpected").lower()
    supervision = Supervision(
        "supervisord",
        full_name,
        action,
        _POLICIES.get(autorestart),
        f"autorestart={autorestart}",
        stop_signal,
        grace_seconds,
    )
    namesakes = sum(each.process_name == name for each in programs)
    return _Program(supervision, client, files, pid, namesakes > 1)


def _names_without_asking(
    pid: int, inner_pid: int, files: SupervisordFiles | None
) -> tuple[str, str] | None:
    """(group, name). A process that sets its title overwrites its environment."""
    environment = read_environment(pid)
    if name := environment.get("SUPERVISOR_PROCESS_NAME"):
        return environment.get("SUPERVISOR_GROUP_NAME", ""), name
    spawned = re.findall(
        rf"spawned: '(.*)' with pid {inner_pid}\b", files.log_tail() if files else ""
    )
    return ("", spawned[-1]) if spawned else None


def _stop_settings(settings: dict[str, str] | None) -> tuple[int, float | None]:
    if settings is None:
        return signal.SIGTERM, None
    name = settings.get("stopsignal", "TERM").upper().removeprefix("SIG")
    grace = settings.get("stopwaitsecs", str(_DEFAULT_GRACE_SECONDS))
    number = getattr(signal, f"SIG{name}", signal.SIGTERM)
    return number, float(grace) if grace.isdecimal() else None
