"""Bounds what one client can cost: the size of a request, and the time that it may take."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from monitor.daemon.errors import HttpError

MAX_BODY_BYTES = 16 * 2**20
# A client has this long to send its headers, and as long again for its body.
CLIENT_TIMEOUT_SECONDS = 60.0


async def read_body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(CLIENT_TIMEOUT_SECONDS):
            return await request.read()
    except TimeoutError:
        raise HttpError(
            408, f"the body did not arrive within {CLIENT_TIMEOUT_SECONDS:g} s"
        ) from None


class IdleConnections:
    """Closes connections on which no request arrives. aiohttp waits for headers for ever."""

    def __init__(self) -> None:
        # Since when each has been idle; None while it is being answered.
        self._idle_since = dict[web.RequestHandler, float | None]()

    @web.middleware
    async def track(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        self._idle_since[request.protocol] = None
        try:
            return await handler(request)
        finally:
            self._idle_since[request.protocol] = time.monotonic()

    async def close_them(self, server: web.Server) -> None:
        """Runs until cancelled."""
        while True:
            await asyncio.sleep(CLIENT_TIMEOUT_SECONDS / 4)
            now = time.monotonic()
            self._idle_since = {
                each: self._idle_since.get(each, now) for each in server.connections
            }
            for connection, since in self._idle_since.items():
                if since is not None and now - since >= CLIENT_TIMEOUT_SECONDS:
                    connection.force_close()
