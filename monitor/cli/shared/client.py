"""A JSON client for the daemon's HTTP API."""

import asyncio
import json
import os
import ssl
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from monitor.cli.shared import config_file
from monitor.cli.shared.output import exit_on_value_error, fail
from monitor.config import Config
from monitor.config.values import Address, Secret

UNREACHABLE = 1
_TIMEOUT_SECONDS = 60
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_TOKEN_HINT = "give the daemon's token with --token-file, --config or REJUV_TOKEN"
_HINTS = {
    "certificate": "give the daemon's --config, or name its authority in SSL_CERT_FILE",
    "broken": "is `rejuv run` listening there, and does it need https://?",
}


class DaemonError(Exception):
    """A request failed. The message is for the user. `status` is None without a response."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Client:
    """Returns the JSON of a 2xx response, or of a status in `allow`. Else raises DaemonError."""

    url: str
    token: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def get(self, path: str, *, allow: Collection[int] = ()) -> Any:
        return self._request(path, None, {}, allow)

    def post(
        self,
        path: str,
        body: object,
        *,
        content_type: str = "application/json",
        allow: Collection[int] = (),
    ) -> Any:
        """Bytes are sent as they are, anything else as JSON."""
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        return self._request(path, data, {"Content-Type": content_type}, allow)

    def _request(
        self, path: str, data: bytes | None, headers: dict[str, str], allow: Collection[int]
    ) -> Any:
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        status, body = asyncio.run(self._exchange(path, data, headers))
        try:
            answer = json.loads(body)
        except (ValueError, RecursionError):
            answer = None
        if answer is not None and (200 <= status < 300 or status in allow):
            return answer
        why = answer.get("error") if isinstance(answer, dict) else None
        message = f"{self.url} answered {status}" + (f": {why}" if why else "")
        if status == 401:
            message += f"; {_TOKEN_HINT}"
        elif not why:
            message += ", and not as a rejuv daemon does"
        raise DaemonError(message, status)

    async def _exchange(
        self, path: str, data: bytes | None, headers: dict[str, str]
    ) -> tuple[int, bytes]:
        # Imported on first use, so that commands which only read files start faster.
        from monitor.clients import http

        is_local = Address(urlsplit(self.url).hostname or "", 0).is_loopback
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                response = await http.request(
                    "GET" if data is None else "POST",
                    self.url + path,
                    headers=headers,
                    data=data,
                    tls=self.tls,
                    proxy=None if is_local else http.proxy_from_environment(self.url),
                )
        except (http.RequestError, TimeoutError) as error:
            why = error.reason if isinstance(error, http.RequestError) else "timed out"
            hint = _HINTS.get(getattr(error, "kind", ""), "is `rejuv run` listening there?")
            raise DaemonError(f"cannot reach the daemon at {self.url}: {why}; {hint}") from None
        return response.status, response.body


def connect(url: str | None, token_file: Path | None, config_path: Path | None) -> Client:
    """Builds a client from the flags, else the configuration, else the environment.

    Exits with 2 on a bad value.
    """
    config = config_file.load(config_path) if config_path else None
    if url is None and config is None:
        url = os.environ.get("REJUV_URL") or None
    config = config or Config()
    own_tls = config.tls if url is None else None
    if url is None:
        host, port = config.listen.host, config.listen.port
        url = f"{config.scheme}://{Address(_ANY_ADDRESS.get(host, host), port)}"
    secret = Secret(file=token_file) if token_file else config.token or config.read_token
    with exit_on_value_error():
        tls = own_tls.client_context() if own_tls else None
        token = (secret.reveal() if secret else os.environ.get("REJUV_TOKEN", "")).strip()
    if not token.isprintable():
        fail("the token must be one line of text")
    return Client(_checked(url), token or None, tls)


def _checked(url: str) -> str:
    url = url.strip() if "://" in url else f"http://{url.strip()}"
    if "@" in url:
        fail(f"the URL may not hold a user or password; {_TOKEN_HINT}")
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "?" in url or "#" in url:
        fail(f"{url} is not the URL of a daemon; write http://HOST:PORT")
    return url.rstrip("/")
