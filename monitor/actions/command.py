"""The `command` action: restarts a replica by running the user's program."""

from monitor.actions.base import Target, not_attempted
from monitor.actions.dry_run import describe_command
from monitor.actions.placeholders import Values, as_environment, fill_argv
from monitor.clients import subprocess
from monitor.config.actions import CommandAction


async def run(config: CommandAction, target: Target) -> None:
    values = _values(config, target)
    await subprocess.run_checked(fill_argv(config.argv, values), as_environment(values))


async def preview(config: CommandAction, target: Target) -> str:
    return describe_command(fill_argv(config.argv, _values(config, target)))


def _values(config: CommandAction, target: Target) -> Values:
    process = target.process
    if any("{pid}" in argument for argument in config.argv) and not (process and process.alive()):
        message = "the command needs {pid}, but no running process is known for this replica"
        raise not_attempted(message)
    return target.describe() | {"pid": str(process.pid) if process else ""}
