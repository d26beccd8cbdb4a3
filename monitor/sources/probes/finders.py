"""The ways to find a service's processes.

To add one, subclass `ProcessFinder` and list it in `FINDERS`.
"""

import logging
import os
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from monitor.clients import docker, supervisor
from monitor.clients.errors import ClientError
from monitor.clients.process import (
    ProcessStatus,
    innermost_pid,
    own_ancestor_pids,
    read_argv,
    read_status,
)
from monitor.clients.supervisord_files import (
    client_for,
    is_supervisord,
    read_files,
    running_clients,
)
from monitor.config.probes import Probe
from monitor.sources.probes.cgroups import CgroupMounts
from monitor.sources.probes.process_table import ProcessTable
from monitor.sources.probes.supervisors import find_supervisor
from monitor.sources.probes.supervisors.base import ProgramState, ask

_log = logging.getLogger(__name__)

# Tools that people leave running with a service's name among their arguments.
_VIEWER_PROGRAMS = re.compile(
    r"[efz]?grep|rg|p(grep|kill)|tail|less|more|man|watch|journalctl|systemctl|strace|h?top"
    r"|n?vim?(\.\w+)?|view|nano|emacs"
)
# Another rejuv, or what starts one, may have the very pattern among its arguments.
_REJUV = re.compile(r"(^|[\s/])(rejuv|-m monitor) (run|init|doctor|demo)\b")
_KERNEL_NAME_LENGTH = 15
_PIDFILE_SLACK_SECONDS = 2.0


class ProcessFinder:
    """Says which processes match. `scan` groups them into replicas."""

    one_replica = False
    # The finder names the root process itself, so a match needs no further checks.
    exact = False
    cgroup_path: str | None = None
    # By name, the programs or containers that the probe names, and why they cannot be listed.
    listed: Mapping[str, ProgramState] = {}
    problem: str | None = None
    # The processes that supervisors have started in place of ended replicas.
    successors: frozenset[int] = frozenset()

    def matches(self, status: ProcessStatus) -> bool:
        """Called for every process on the host. The table caches the result."""
        return False

    def find(self, table: ProcessTable) -> set[int]:
        return table.matching() | {pid for pid in self.successors if _has_set_title(read_argv(pid))}

    def program_of(self, pid: int) -> str:
        """For an `exact` finder, what a process has in common with its successors."""
        return next((name for name, state in self.listed.items() if state.pid == pid), "")


class _ByCommandLine(ProcessFinder):
    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)

    def matches(self, status: ProcessStatus) -> bool:
        argv = read_argv(status.id.pid)
        if not argv or not (found := self._pattern.search(" ".join(argv))):
            return _has_set_title(argv) and self._was_started_by_matching_command(status)
        return not _VIEWER_PROGRAMS.fullmatch(status.name) or status.name in found[0]

    def _was_started_by_matching_command(self, status: ProcessStatus) -> bool:
        files = read_files(status.parent) if is_supervisord(status.parent) else None
        if files is None or not any(map(self._has_command, files.programs.values())):
            return False
        with suppress(ClientError):
            if found := find_supervisor(status.id, None):
                group, _, name = found.supervision.name.rpartition(":")
                return self._has_command(files.settings_of(group or None, name) or {})
        return False

    def _has_command(self, settings: Mapping[str, str]) -> bool:
        return "command" in settings and self._pattern.search(settings["command"]) is not None


class _ByName(ProcessFinder):
    def __init__(self, name: str) -> None:
        self._name = name

    def matches(self, status: ProcessStatus) -> bool:
        if status.name == self._name:
            return True
        # The kernel truncates names, so look for the full one in the program's or script's path.
        return status.name == self._name[:_KERNEL_NAME_LENGTH] and any(
            PurePath(argument).name == self._name for argument in read_argv(status.id.pid)[:3]
        )


class _ByPidfile(ProcessFinder):
    one_replica = exact = True

    def __init__(self, path: Path) -> None:
        self._path = path
        self._last_warning: str | None = None

    def find(self, table: ProcessTable) -> set[int]:
        try:
            found, self._last_warning = self._read(table), None
        except FileNotFoundError:
            return set()
        except (OSError, ValueError) as error:
            if str(error) != self._last_warning:
                _log.warning("ignoring the pidfile %r: %s", str(self._path), error)
            self._last_warning = str(error)
            return set()
        return found

    def _read(self, table: ProcessTable) -> set[int]:
        handle = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            content, written = os.read(handle, 256), os.fstat(handle).st_mtime
        finally:
            os.close(handle)
        words = content.decode("utf-8-sig", errors="replace").split()
        if not words:
            return set()  # it is being written
        if not words[0].isdecimal():
            raise ValueError("it does not begin with a PID")
        if (status := table.status(int(words[0]))) is None:
            return set()
        if time.time() - table.age_seconds(status.id) > written + _PIDFILE_SLACK_SECONDS:
            raise ValueError(f"it is older than process {status.id.pid}, so the PID was reused")
        return {status.id.pid}


class _ByCgroup(ProcessFinder):
    one_replica = True

    def __init__(self, config: Probe, mounts: CgroupMounts) -> None:
        self._unit = config.unit
        self._mounts = mounts
        self.cgroup_path = config.cgroup and mounts.path_of(config.cgroup)

    def find(self, table: ProcessTable) -> set[int]:
        pids = self._pids()
        if self._unit and not pids:
            self.cgroup_path = self._mounts.find_unit(self._unit)
            pids = self._pids()
        return pids

    def _pids(self) -> set[int]:
        return self._mounts.pids(self.cgroup_path) if self.cgroup_path else set()


class _ThroughSupervisor(ProcessFinder):
    """While the supervisor does not answer, known replicas are still followed."""

    exact = True

    def __init__(self, pattern: str, socket: Path) -> None:
        self._pattern, self._socket = pattern, socket

    def find(self, table: ProcessTable) -> set[int]:
        try:
            self.listed, self.problem = ask(self._list()), None
        except ClientError as error:
            self.listed, self.problem = {}, str(error)
        # A pattern may match rejuv's own program, which is no replica and so is not missed either.
        own = own_ancestor_pids(table.status)
        self.listed = {
            name: state
            for name, state in self.listed.items()
            if state.pid not in own and not is_rejuv(read_argv(state.pid))
        }
        pids = {state.pid for state in self.listed.values() if state.pid}
        # From another PID namespace, the numbers would name unrelated processes.
        return {pid for pid in pids if (status := read_status(pid)) and self._is_its_own(status)}

    async def _list(self) -> dict[str, ProgramState]:
        raise NotImplementedError

    def _is_its_own(self, status: ProcessStatus) -> bool:
        raise NotImplementedError


class _ByProgram(_ThroughSupervisor):
    _client: supervisor.SupervisorClient | None = None

    async def _list(self) -> dict[str, ProgramState]:
        self._client = self._client or client_for(self._socket)
        try:
            programs = await self._client.programs()
        except ClientError as error:
            self._client = None  # a new supervisord may have another login
            raise ClientError(f"{error}{self._suggest_socket()}") from None
        return {
            program.name: ProgramState(program.state != "STOPPED", program.pid)
            for program in programs
            if any(fnmatchcase(name, self._pattern) for name in program.names)
        }

    def _suggest_socket(self) -> str:
        """Another supervisord is never tried unasked, as its programs may have the same names."""
        running = {each.socket.resolve() for each in running_clients() if each.socket}
        if self._socket.resolve() in running:
            return ""
        listening = sorted(str(socket) for socket in running if socket.is_socket())
        if not listening:
            return ""
        return f"; if you mean the one at {' or '.join(listening)}, set `probe.socket` to that"

    def _is_its_own(self, status: ProcessStatus) -> bool:
        is_in_our_namespace = innermost_pid(status.id.pid) == status.id.pid
        return is_in_our_namespace and not status.forked and is_supervisord(status.parent)


class _ByContainer(_ThroughSupervisor):
    async def _list(self) -> dict[str, ProgramState]:
        client, found = docker.DockerClient(self._socket), {}
        for name in await client.running():
            if fnmatchcase(name, self._pattern):
                with suppress(docker.NoSuchContainerError):
                    found[name] = ProgramState(True, (await client.inspect(name)).pid)
        return found

    def _is_its_own(self, status: ProcessStatus) -> bool:
        return docker.container_id_of(status.id.pid) is not None


def is_rejuv(argv: list[str]) -> bool:
    return _REJUV.search(" ".join(argv)) is not None


def _has_set_title(argv: list[str]) -> bool:
    """A title takes the place of all the arguments."""
    return len(argv) == 1


# By the key in `probe` that selects it.
FINDERS: dict[str, Callable[[Probe, CgroupMounts], ProcessFinder]] = {
    "cmdline": lambda config, _: _ByCommandLine(config.cmdline or ""),
    "name": lambda config, _: _ByName(config.name or ""),
    "pidfile": lambda config, _: _ByPidfile(config.pidfile or Path()),
    "unit": _ByCgroup,
    "cgroup": _ByCgroup,
    "supervisor": lambda config, _: _ByProgram(
        config.supervisor or "", config.socket or supervisor.default_socket()
    ),
    "container": lambda config, _: _ByContainer(
        config.container or "", config.socket or docker.default_socket()
    ),
}


def make_finder(config: Probe, mounts: CgroupMounts) -> ProcessFinder:
    return next(make(config, mounts) for key, make in FINDERS.items() if getattr(config, key))
