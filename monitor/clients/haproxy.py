"""Reads and sets the state of a backend's servers, through HAProxy's runtime API.

Each command uses a connection of its own. Functions raise ClientError.
"""

import asyncio
import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from monitor.clients.errors import ClientError, one_line
from monitor.clients.tcp import describe_error
from monitor.config.hooks import HAPROXY_NAME, Haproxy
from monitor.config.values import Address
from monitor.units import format_duration

# Bits of srv_admin_state. The others do not keep traffic away: 0x04 (`disabled` in the
# configuration file) and 0x40 (a changed FQDN).
_FORCED_DRAIN, _INHERITED_DRAIN, _ANY_MAINTENANCE = 0x08, 0x10, 0x01 | 0x02 | 0x20
_STARTING, _RUNNING = 1, 2  # srv_op_state
_CHECK_ENABLED = 0x04  # in srv_check_state
_NO_BACKEND = "Can't find backend"


@dataclass(frozen=True)
class BackendServer:
    name: str
    address: Address | None
    sessions: int  # including queued ones
    drained: bool  # by `set server ... state drain`, from us or anyone else
    in_maintenance: bool
    failing: bool  # down, or has failed a recent check of HAProxy's
    usable: bool


async def servers(config: Haproxy) -> dict[str, BackendServer]:
    """The servers of the configured backend, by name. Empty if there is no such backend."""
    state = await _send_command(config, f"show servers state {_checked_name(config.backend)}")
    if state.startswith(_NO_BACKEND):
        return {}
    if not state.startswith("1\n# be_id "):
        raise ClientError(f"HAProxy did not list its servers: {one_line(state) or 'no answer'}")
    rows = list(csv.DictReader(state.removeprefix("1\n# ").splitlines(), delimiter=" "))
    if not rows:
        return {}
    # By id, because a frontend may have the same name. Type 4 is servers, and id -1 is all.
    table = await _send_command(config, f"show stat {int(rows[0]['be_id'])} 4 -1")
    stats = {row.get("svname"): row for row in csv.DictReader(table.splitlines())}
    try:
        return {row["srv_name"]: _parse_server(row, stats[row["srv_name"]]) for row in rows}
    except (KeyError, ValueError, TypeError):
        raise ClientError("HAProxy's lists of servers are incomplete") from None


def _parse_server(state: dict[str, str], stat: dict[str, str]) -> BackendServer:
    admin, operation = int(state["srv_admin_state"]), int(state["srv_op_state"])
    host, port = state["srv_addr"], int(state["srv_port"])
    is_failing_checks = False
    if int(state["srv_check_state"]) & _CHECK_ENABLED and stat["check_health"]:
        # check_health is rise + fall − 1 after a passed check, and drops by one with each failure.
        is_failing_checks = (
            int(stat["check_health"]) < int(stat["check_rise"]) + int(stat["check_fall"]) - 1
        )
    up = operation in (_STARTING, _RUNNING)
    is_excluded = admin & (_FORCED_DRAIN | _INHERITED_DRAIN | _ANY_MAINTENANCE)
    return BackendServer(
        name=state["srv_name"],
        address=Address(host, port) if host != "-" and port > 0 else None,
        sessions=int(stat["scur"]) + int(stat["qcur"] or 0),
        drained=bool(admin & _FORCED_DRAIN),
        in_maintenance=bool(admin & _ANY_MAINTENANCE),
        failing=is_failing_checks or not up,
        usable=up and not is_excluded and int(state["srv_uweight"]) > 0,
    )


async def set_state(config: Haproxy, server: str, state: Literal["drain", "ready"]) -> None:
    command = f"set server {_checked_name(config.backend)}/{_checked_name(server)} state {state}"
    if reply := one_line(await _send_command(config, command)):
        hint = "; its socket needs `level admin`" * reply.startswith("Permission denied")
        raise ClientError(f"HAProxy did not set {server} to {state}: {reply}{hint}")


async def access_level(config: Haproxy) -> str:
    """`user`, `operator` or `admin`. Only the last may set a server's state."""
    return one_line(await _send_command(config, "show cli level"))


def _checked_name(name: str) -> str:
    """Rejects a name that could add words or commands to the command line."""
    if not HAPROXY_NAME.fullmatch(name):
        raise ClientError(f"{name[:80]!r} is not a name in HAProxy", maybe_acted=False)
    return name


async def _send_command(config: Haproxy, command: str) -> str:
    socket = config.socket
    try:
        async with asyncio.timeout(config.timeout) as limit:
            if isinstance(socket, Path):
                reader, writer = await asyncio.open_unix_connection(socket)
            else:
                reader, writer = await asyncio.open_connection(socket.host, socket.port)
            try:
                writer.write(f"{command}\n".encode())
                return (await reader.read()).decode(errors="replace").strip()
            finally:
                writer.close()
    except (OSError, UnicodeError) as error:
        message = f"cannot reach HAProxy at {socket}: {describe_error(error)}"
        if limit.expired():
            within = format_duration(config.timeout)
            message = f"a command to HAProxy at {socket} did not finish within {within}"
        raise ClientError(message) from None
