"""Sends an operator's command (pause, resume, approve, restart or forget) to a daemon."""

import getpass
import socket
from typing import Any

from monitor.cli.shared import data_source
from monitor.cli.shared.options import DaemonFlags
from monitor.cli.shared.output import print_json, say


def send(route: str, daemon: DaemonFlags, as_json: bool, confirmation: str, **fields: Any) -> None:
    """Posts the command. Prints `confirmation`, and the restarts that the command affected."""
    with data_source.exit_on_daemon_error(bad_input=(400, 404, 409)):
        response = data_source.connect(daemon).post(f"/api/v1/{route}", fields | {"by": _caller()})
    if as_json:
        print_json(response)
    else:
        say(
            confirmation,
            *(f"  {r['id']}  {r['service']}/{r['replica']}" for r in response["restarts"]),
            *([f"Warning: {response['warning']}"] if response.get("warning") else []),
        )


def _caller() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "someone"
    return f"{user}@{socket.gethostname()}"
