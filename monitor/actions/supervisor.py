"""The `supervisor` action: restarts a running program of supervisord."""

from contextlib import suppress
from signal import SIGKILL

from monitor.actions import preconditions
from monitor.actions.base import Target, not_attempted
from monitor.clients.errors import ClientError, read_only
from monitor.clients.exit_status import ExitWatch
from monitor.clients.process import ancestry, own_ancestor_pids
from monitor.clients.supervisor import SupervisedProgram, SupervisorClient
from monitor.config.actions import SupervisorAction

# Without `*`, which would name a whole group.
_PROGRAM_NAME = r"[^\s\x00-\x1f*]{1,255}"


async def run(config: SupervisorAction, target: Target) -> None:
    supervisor = SupervisorClient(config.socket, config.url, config.username, config.password)
    with read_only():
        await preconditions.wait_for_skew_margin(target, config.skew)
        program = _find(config, target, await supervisor.programs())
        _check(config, target, program)
        target.extend_timeout(await _stop_timeout_seconds(supervisor, program, target))
    exit_watch = ExitWatch(target.process) if target.process else None
    await supervisor.restart(program.name)
    status = exit_watch.status() if exit_watch else None
    if (status and status.came_from(SIGKILL)) or (
        f"({program.pid}) with SIGKILL" in await supervisor.log_tail()
    ):
        target.on_kill()


async def preview(config: SupervisorAction, target: Target) -> str:
    supervisor = SupervisorClient(config.socket, config.url, config.username, config.password)
    program = _find(config, target, await supervisor.programs())
    _check(config, target, program)
    return f"have supervisord stop and start {program.name}"


async def _stop_timeout_seconds(
    supervisor: SupervisorClient, program: SupervisedProgram, target: Target
) -> float:
    """Its `stopwaitsecs`. An older supervisord does not tell, but a probe may have read it."""
    with suppress(ClientError):
        if settings := await supervisor.stop_settings(program.group, program.process_name):
            return settings[1]
    probed = target.managed_by.supervisor
    return (probed.grace_seconds if probed else None) or 0.0


def _find(
    config: SupervisorAction, target: Target, programs: list[SupervisedProgram]
) -> SupervisedProgram:
    if config.program is None:
        pid = preconditions.require_process(target).pid
        ancestors = {status.id.pid for status in ancestry(pid)}
        found = [program for program in programs if program.pid in ancestors]
        wanted = f"that runs process {pid}"
    else:
        wanted = preconditions.resolve_name(config.program, target, "program", _PROGRAM_NAME)
        found = [program for program in programs if wanted in program.names]
    if not found:
        raise not_attempted(f"supervisord has no program {wanted}")
    return found[0]


def _check(config: SupervisorAction, target: Target, program: SupervisedProgram) -> None:
    what = f"the program {program.name}"
    preconditions.check_scope(config.scope, "program", *program.names)
    if program.state != "RUNNING":
        raise not_attempted(f"{what} is {program.state}, and is left so")
    # A supervisord that is reached by URL may be on another host, whose PIDs mean nothing here.
    is_local = config.url is None or config.program is None
    if is_local and program.pid in own_ancestor_pids():
        raise not_attempted(f"{what} is rejuv or runs it")
    preconditions.check_same_life(target, program.started, config.skew, what)
