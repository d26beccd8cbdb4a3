"""Lists and restarts the programs of supervisord, through its XML-RPC interface."""

import os
import xmlrpc.client
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from xml.parsers.expat import ExpatError

from monitor.clients import http, subprocess
from monitor.clients.errors import ClientError, one_line, read_only
from monitor.config.values import Secret

_DEFAULT_SOCKET = Path("/var/run/supervisor.sock")
LOG_TAIL_BYTES = 256 * 1024
_WAIT_FOR_INPUT = "import select; select.select([0], [], [], 3600)"


@dataclass(frozen=True)
class SupervisedProgram:
    group: str
    process_name: str
    state: str  # supervisord's word: RUNNING, STOPPED, ...
    pid: int  # 0 unless it runs
    started: float  # epoch seconds, rounded down

    @property
    def names(self) -> tuple[str, ...]:
        """As supervisorctl accepts them: GROUP:NAME, after NAME alone where the two are equal."""
        full = f"{self.group}:{self.process_name}"
        return (self.group, full) if self.group == self.process_name else (full,)

    @property
    def name(self) -> str:
        return self.names[0]


@dataclass(frozen=True)
class SupervisorClient:
    """Uses `url`, else `socket`. Methods raise ClientError. The caller sets the timeout."""

    socket: Path | None = None
    url: str | None = None
    username: str | None = None
    password: Secret | None = None

    async def programs(self) -> list[SupervisedProgram]:
        return [
            SupervisedProgram(x["group"], x["name"], x["statename"], x["pid"], x["start"])
            for x in await self._call("supervisor.getAllProcessInfo")
        ]

    async def stop_settings(self, group: str, name: str) -> tuple[int, float] | None:
        """A program's `stopsignal` and `stopwaitsecs`. Older versions do not tell them."""
        for info in await self._call("supervisor.getAllConfigInfo"):
            if (info["group"], info["name"]) == (group, name) and "stopsignal" in info:
                return info["stopsignal"], float(info["stopwaitsecs"])
        return None

    async def log_tail(self) -> str:
        """The end of supervisord's own log. Empty if it does not log to a file."""
        with suppress(ClientError):
            return str(await self._call("supervisor.readLog", -LOG_TAIL_BYTES, 0))
        return ""

    async def restart(self, name: str) -> None:
        """Stops and starts a program, even if we time out or are killed in between."""
        # supervisord has no restart method, so both calls go in one request.
        verbs = ("stop", "start")
        calls = [{"methodName": f"supervisor.{verb}Process", "params": [name]} for verb in verbs]
        results = await self._call("system.multicall", calls, hold_open=True)
        for verb, result in zip(verbs, results, strict=True):
            if isinstance(result, dict):
                reason = one_line(result.get("faultString"))
                raise ClientError(f"supervisord could not {verb} {name}: {reason}")

    async def _call(self, method: str, *params: Any, hold_open: bool = False) -> Any:
        socket = None if self.url else self.socket or _DEFAULT_SOCKET
        host = urlsplit(self.url).netloc if self.url else "supervisor"
        with read_only():
            credentials = await http.authorization(None, self.username, self.password)
        try:
            response = await http.request(
                "POST",
                f"http://{host}/RPC2",
                headers={"Content-Type": "text/xml", **credentials},
                data=xmlrpc.client.dumps(params, method).encode(),
                unix_socket=socket,
                on_connect=_hold_open if hold_open else None,
            )
        except http.RequestError as error:
            if error.could_not_connect:
                message = f"cannot connect to supervisord at {self.url or socket}: {error.reason}"
                raise ClientError(message, maybe_acted=False) from None
            raise ClientError(f"supervisord gave {error.reason}", error.maybe_acted) from None
        if response.status == 401:
            message = "supervisord answered 401; check `username` and `password`"
            raise ClientError(message, maybe_acted=False)
        try:
            return xmlrpc.client.loads(response.body.decode(errors="replace"))[0][0]
        except xmlrpc.client.Fault as fault:
            raise ClientError(f"supervisord answered {one_line(fault.faultString)}") from None
        except (ExpatError, xmlrpc.client.ResponseError, IndexError):
            raise ClientError("supervisord gave no XML-RPC answer") from None


def socket_in_environment() -> Path | None:
    """The socket in SUPERVISOR_SERVER_URL, which supervisord sets for its programs."""
    url = os.environ.get("SUPERVISOR_SERVER_URL", "")
    return Path(url.removeprefix("unix://")) if url.startswith("unix://") else None


def default_socket() -> Path:
    return socket_in_environment() or _DEFAULT_SOCKET


def _hold_open(connection: int) -> None:
    """Has a helper process keep the connection open until the response arrives.

    supervisord abandons the rest of a multicall when its client disconnects.
    """
    try:
        subprocess.spawn_detached(subprocess.python_argv(_WAIT_FOR_INPUT), connection)
    except OSError as error:
        raise ClientError(f"cannot start a helper process: {error.strerror}") from None
