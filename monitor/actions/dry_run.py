"""Tries a command or a request as far as that changes nothing, and says what it would do."""

import shlex
import shutil
from collections.abc import Sequence

from monitor.actions.base import not_attempted
from monitor.clients import http
from monitor.config.values import Secret


def describe_command(argv: Sequence[str]) -> str:
    """Fails unless the program can be run."""
    if shutil.which(argv[0]) is None:
        raise not_attempted(f"{argv[0]} is not a program that we can run")
    return f"run {shlex.join(argv)}"


async def describe_request(method: str, url: str, token: Secret | None) -> str:
    """Fails unless the server accepts a connection. No request is sent."""
    await http.authorization(token)
    return f"send a {method} to {await http.try_connection(url)}, which accepts connections"
