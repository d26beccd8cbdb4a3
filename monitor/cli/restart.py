"""`rejuv restart`: requests a restart by hand."""

from typing import Annotated

import typer

from monitor.cli.shared import operator_commands
from monitor.cli.shared.options import DaemonFlags, JsonFlag, NoteOption


def command(
    *,
    service: Annotated[str, typer.Argument(help="The service to restart.")],
    replica: Annotated[
        str | None, typer.Argument(help="The replica. Default: all, in turn.")
    ] = None,
    note: NoteOption = None,
    daemon: DaemonFlags,
    as_json: JsonFlag = False,
) -> None:
    """No trigger is needed. `rejuv status` shows any guard that blocks the restart."""
    done = "Ordered; each goes ahead when the guards allow:"
    operator_commands.send(
        "restart", daemon, as_json, done, service=service, replica=replica, note=note
    )
