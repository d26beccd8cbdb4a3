"""`rejuv history`: lists past restarts and operator commands."""

from http import HTTPStatus
from typing import Annotated
from urllib.parse import urlencode

import typer

from monitor.cli.shared import data_source
from monitor.cli.shared.client import DaemonError
from monitor.cli.shared.options import DaemonFlags, JsonFlag, LimitOption
from monitor.cli.shared.output import print_json, print_table, say
from monitor.cli.shared.render import print_restarts
from monitor.units import format_time


def command(
    *,
    service: Annotated[str | None, typer.Argument(help="Only this service. Default: all.")] = None,
    limit: LimitOption = 50,
    daemon: DaemonFlags,
    as_json: JsonFlag = False,
) -> None:
    """Shows who or what decided each restart, and on which evidence. --json has every step."""
    query = urlencode({"limit": limit} | ({"service": service} if service else {}))
    history = data_source.fetch(daemon, f"/api/v1/history?{query}")
    if as_json:
        print_json(history)
        return
    if history["restarts"]:
        print_restarts(history["restarts"], "Restarts")
    if history["orders"]:
        rows = [
            (
                format_time(order["time"]),
                order["service"] or "all",
                order["by"],
                order["did"],
                order["note"],
            )
            for order in history["orders"]
        ]
        print_table(["Time", "Service", "By", "What", "Note"], rows, "Orders")
    if service and not history["restarts"]:
        say(f"No restart of {service} is on record{_doubt_about_name(daemon, service)}.")
    elif not any(history.values()):
        say("Nothing has been restarted or ordered.")


def _doubt_about_name(daemon: DaemonFlags, service: str) -> str:
    """A misspelt name must not look like a service that was left alone."""
    try:
        data_source.connect(daemon).get("/api/v1/status?" + urlencode({"service": service}))
    except DaemonError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            return ", nor any data under that name; `rejuv status` lists the services"
    return ""
