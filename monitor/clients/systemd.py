"""Inspects, restarts and reloads systemd units, through systemctl."""

import os
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from monitor.clients import subprocess
from monitor.clients.errors import ClientError, one_line
from monitor.clients.exit_status import ExitStatus
from monitor.clients.process import cgroup_paths
from monitor.clients.supervision import LONGEST_GRACE_SECONDS
from monitor.units import UNIT_SECONDS

_PROPERTIES = (
    "Id,LoadState,ActiveState,SubState,CanReload,ControlGroup,InactiveExitTimestamp,MainPID,"
    "InvocationID,NRestarts,Result,ExecMainCode,ExecMainStatus,Job,Restart,KillSignal,"
    "TimeoutStopUSec,ActiveExitTimestampMonotonic,InactiveEnterTimestampMonotonic"
)
_MAX_OUTPUT_BYTES = 1 << 20
# Fixes the format of timestamps and the language of errors.
_ENVIRONMENT = {"TZ": "UTC", "LC_ALL": "C"}
# These errors show that systemd queued no job.
_REJECTED = re.compile(
    r"Failed to \S+ \S+: (Access denied|Interactive authentication required|Transaction)"
    r"|sudo: a password is required"
)


@dataclass(frozen=True)
class SystemdUnit:
    name: str  # the real name, which differs from the one asked for if that is an alias
    exists: bool
    active_state: str
    can_reload: bool
    cgroup: str
    inactive_exit_timestamp: str
    sub_state: str
    main_pid: int  # 0 if it has none
    invocation: str  # changes with each start
    restarts: int  # those that systemd made by itself since someone last started it
    result: str  # systemd's word: success, exit-code, oom-kill, timeout, ...
    exit_status: ExitStatus | None  # of the main process, until the next start
    has_job: bool
    restart: str  # the `Restart=` setting
    kill_signal: int
    stop_timeout_seconds: float
    last_stop_seconds: float  # how long its latest stop took

    def started(self) -> float:
        """When an active unit was last started, in epoch seconds. Raises ClientError."""
        text = self.inactive_exit_timestamp  # as in "Mon 2026-03-02 10:00:00 UTC"
        try:
            moment = datetime.strptime(text[4:], "%Y-%m-%d %H:%M:%S UTC").replace(tzinfo=UTC)
        except ValueError:
            message = f"systemctl dates the unit {text!r}; its wrapper must pass on TZ=UTC"
            raise ClientError(message, maybe_acted=False) from None
        return moment.timestamp()


@dataclass(frozen=True)
class SystemdClient:
    """Methods raise ClientError. The caller sets the timeout."""

    # The command line to begin with, such as ("sudo", "-n", "systemctl").
    systemctl: tuple[str, ...] = ("systemctl",)

    async def show(self, unit: str) -> SystemdUnit:
        argv = [*self.systemctl, "show", f"--property={_PROPERTIES}", "--", unit]
        result = await subprocess.run(argv, _ENVIRONMENT, _MAX_OUTPUT_BYTES)
        output = result.stdout.decode(errors="replace")
        shown = dict(re.findall(r"^(\w+)=(.*)$", output, re.MULTILINE))
        if result.status != 0 or "Id" not in shown:
            reason = one_line(result.tail) or "no answer"
            raise ClientError(f"systemctl cannot show {unit}: {reason}", maybe_acted=False)

        def number(name: str) -> int:
            return int(text) if (text := shown.get(name, "")).isdecimal() else 0

        stopping, stopped = (
            number(f"{change}TimestampMonotonic") for change in ("ActiveExit", "InactiveEnter")
        )
        return SystemdUnit(
            name=shown["Id"],
            exists=shown.get("LoadState") != "not-found",
            active_state=shown.get("ActiveState", ""),
            can_reload=shown.get("CanReload") == "yes",
            cgroup=shown.get("ControlGroup", ""),
            inactive_exit_timestamp=shown.get("InactiveExitTimestamp", ""),
            sub_state=shown.get("SubState", ""),
            main_pid=number("MainPID"),
            invocation=shown.get("InvocationID", ""),
            restarts=number("NRestarts"),
            result=shown.get("Result", "success"),
            exit_status=_exit_status(number("ExecMainCode"), number("ExecMainStatus")),
            has_job=number("Job") != 0,
            restart=shown.get("Restart", "no"),
            kill_signal=number("KillSignal"),
            stop_timeout_seconds=_timeout_seconds(shown.get("TimeoutStopUSec", "")),
            last_stop_seconds=(stopped - stopping) / 1e6,
        )

    async def running_services(self) -> list[str]:
        options = ("--type=service", "--state=running", "--plain", "--no-legend", "--full")
        argv = [*self.systemctl, "list-units", *options]
        result = await subprocess.run(argv, _ENVIRONMENT, _MAX_OUTPUT_BYTES)
        if result.status != 0:
            raise ClientError(f"systemctl lists no units: {one_line(result.tail)}", False)
        return re.findall(r"^(\S+\.service)\s", result.stdout.decode(errors="replace"), re.M)

    async def try_restart(self, unit: str) -> None:
        """Restarts the unit if it is running. A stopped unit stays stopped."""
        await self._run_job("try-restart", unit)

    async def reload(self, unit: str) -> None:
        await self._run_job("reload", unit)

    async def _run_job(self, verb: str, unit: str) -> None:
        # With this job mode the command fails, rather than replace a stop that is already queued.
        argv = [*self.systemctl, "--no-ask-password", "--job-mode=fail", verb, "--", unit]
        try:
            await subprocess.run_checked(argv, _ENVIRONMENT)
        except ClientError as error:
            if _REJECTED.search(str(error)):
                error.maybe_acted = False
            raise


def _exit_status(how: int, number: int) -> ExitStatus | None:
    if how == os.CLD_EXITED:
        return ExitStatus(code=number)
    return ExitStatus(signal_number=number) if how in (os.CLD_KILLED, os.CLD_DUMPED) else None


def _timeout_seconds(text: str) -> float:
    """From systemd's `1min 30s` or `infinity`."""
    parts = re.findall(r"([\d.]+)([a-z]+)", text)
    seconds = sum(float(n) * UNIT_SECONDS.get(unit, LONGEST_GRACE_SECONDS) for n, unit in parts)
    return min(seconds or LONGEST_GRACE_SECONDS, LONGEST_GRACE_SECONDS)


def service_cgroup_of(pid: int) -> str | None:
    """The cgroup of the innermost unit around a process, if that unit is a service."""
    found = (re.match(r".*\.(service|scope)(?=/|$)", path) for path in cgroup_paths(pid))
    innermost = max((match[0] for match in found if match), key=len, default="")
    return innermost if innermost.endswith(".service") else None
