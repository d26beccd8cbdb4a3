"""`rejuv pause`: pauses restarts."""

from typing import Annotated

import typer

from monitor.cli.shared import operator_commands
from monitor.cli.shared.options import DaemonFlags, JsonFlag, NoteOption
from monitor.cli.shared.output import exit_on_value_error, fail
from monitor.units import format_duration, parse_duration


def command(
    *,
    service: Annotated[
        str | None, typer.Argument(help="The service to pause. Default: all.")
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(
            "--for", metavar="DURATION", help="How long, such as 2h. Default: until resumed."
        ),
    ] = None,
    note: NoteOption = None,
    daemon: DaemonFlags,
    as_json: JsonFlag = False,
) -> None:
    """A restart whose action has not begun is cancelled. Monitoring continues."""
    with exit_on_value_error("--for: "):
        seconds = None if duration is None else parse_duration(duration)
    if seconds == 0:
        fail("--for: leave it out to pause until `rejuv resume`, or give a length such as 2h")
    length = f"for {format_duration(seconds)}" if seconds else "until resumed"
    done = f"Paused {service or 'every service'} {length}."
    operator_commands.send(
        "pause", daemon, as_json, done, service=service, seconds=seconds, note=note
    )
