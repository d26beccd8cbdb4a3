"""`rejuv resume`: ends a pause, and closes the circuit breaker."""

from typing import Annotated

import typer

from monitor.cli.shared import operator_commands
from monitor.cli.shared.options import DaemonFlags, JsonFlag, NoteOption


def command(
    *,
    service: Annotated[
        str | None, typer.Argument(help="The service to resume. Default: end the pause of all.")
    ] = None,
    forget_missing: Annotated[
        bool,
        typer.Option(
            "--forget-missing", "--release", help="Also stop waiting for missing replicas."
        ),
    ] = False,
    note: NoteOption = None,
    daemon: DaemonFlags,
    as_json: JsonFlag = False,
) -> None:
    done = (
        f"Resumed {service}. A pause of every service ends only with `rejuv resume`."
        if service
        else "Resumed. A service that was paused by name stays paused."
    )
    operator_commands.send(
        "resume", daemon, as_json, done, service=service, release=forget_missing, note=note
    )
