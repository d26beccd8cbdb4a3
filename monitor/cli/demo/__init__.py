"""`rejuv demo`: runs the real daemon against real processes that age within seconds."""

import asyncio
import contextlib
import json
import signal
import socket
import sys
import tempfile
import time
import uuid
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.cli.demo import worker
from monitor.cli.demo.story import Story
from monitor.cli.shared.output import fail
from monitor.config.service import Cost

_REPLICAS = {"leaky": 2, "wearing": 5, "healthy": 2}
_DEFAULT_PORT = 9640
_SCORE_EVERY_SECONDS = 20
_INTRODUCTION = f"""\
rejuv watches three services of small worker processes, and may restart any:

  leaky    {_REPLICAS["leaky"]} workers leak {worker.LEAK_BYTES_PER_SECOND >> 20} MiB a second, \
and crash at {worker.LIMIT_BYTES >> 20} MiB
  wearing  {_REPLICAS["wearing"]} workers crash at random, mostly when 9 to 14 s old
  healthy  {_REPLICAS["healthy"]} workers do nothing wrong, and must be left alone

It is not told which is which. For comparison, the leaky and wearing workers
also run without rejuv. A worker that ends is replaced. A crash costs {Cost().failure:g} and
a restart {Cost().restart:g}, and the lower cost wins. Ctrl-C stops everything and cleans up.
"""


def command(
    seconds: Annotated[
        float | None,
        typer.Option(metavar="N", min=0, help="Stop after N seconds. Default: at Ctrl-C."),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=65535,
            help=f"The HTTP port. Default: {_DEFAULT_PORT}, if it is free.",
        ),
    ] = None,
) -> None:
    """Starts a daemon and a few small worker processes, and removes everything when it stops."""
    typer.echo(_INTRODUCTION)
    with tempfile.TemporaryDirectory(prefix="rejuv-demo-") as folder:
        was_stopped = asyncio.run(
            _Demo(Path(folder), _free_port() if port is None else port).run(seconds)
        )
    if not was_stopped:
        fail("the daemon ended by itself", code=1)
    typer.echo("Stopped. The workers and their data are gone.")


def _free_port() -> int:
    with socket.socket() as trial, contextlib.suppress(OSError):
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind(("127.0.0.1", _DEFAULT_PORT))
        return _DEFAULT_PORT
    return 0


class _Demo:
    def __init__(self, folder: Path, port: int) -> None:
        # The probes match this marker, so they cannot find any process but the demo's own.
        self._marker = f"rejuv-demo-{uuid.uuid4().hex}"
        self._story = Story(list(_REPLICAS))
        self._ready = asyncio.Event()
        self._config = folder / "rejuv.yaml"
        self._config.write_text(json.dumps(self._settings(folder, port), indent=2))

    def _settings(self, folder: Path, port: int) -> dict[str, Any]:
        return {
            "listen": f"127.0.0.1:{port}",
            "data_dir": str(folder / "data"),
            "evaluate_every": "1s",
            "windows": ["1m", "10m"],
            "defaults": {
                "mode": "act",
                "stale_after": "10s",
                "objective": "99%",
                "limits": {"memory_bytes": worker.LIMIT_BYTES},
                "guards": {"max_unavailable": 2, "min_age": "2s", "cooldown": "0s"},
                "action": {"type": "signal", "grace": "2s"},
            },
            "services": {
                kind: {
                    "probe": {
                        "cmdline": f" {kind} {self._marker}$",
                        "every": 0.25,
                        "settle": 0.2,
                        "on_exit": "failure",
                    }
                }
                for kind in _REPLICAS
            },
        }

    async def run(self, seconds: float | None) -> bool:
        """Returns True if it was asked to stop, and False if the daemon ended by itself."""
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            loop.add_signal_handler(number, stop.set)
        if seconds is not None:
            loop.call_later(seconds, stop.set)
        tasks = [asyncio.create_task(stop.wait()), asyncio.create_task(self._run_daemon())]
        tasks.append(asyncio.create_task(self._keep_score()))
        tasks += [
            asyncio.create_task(self._supervise(kind, is_control))
            for kind, replicas in _REPLICAS.items()
            for is_control in ((False,) if kind == "healthy" else (False, True))
            for _ in range(replicas)
        ]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        for result in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(result, Exception):
                self._story.say(f"error: {result}")
        self._story.summarise()
        return stop.is_set()

    async def _keep_score(self) -> None:
        await self._ready.wait()
        while True:
            await asyncio.sleep(_SCORE_EVERY_SECONDS)
            self._story.score()

    async def _supervise(self, kind: str, is_control: bool) -> None:
        marker = f"{self._marker}-control" if is_control else self._marker
        await self._ready.wait()
        while True:
            born = time.monotonic()
            async with _python_process(
                "-I", "-S", worker.__file__, kind, marker, stdin=PIPE
            ) as child:
                if await child.wait() == 1:
                    self._story.crashed(kind, time.monotonic() - born, is_control)
            await asyncio.sleep(0.3)

    async def _run_daemon(self) -> None:
        arguments = ("-P", "-m", "monitor", "run", "--config", str(self._config))
        async with _python_process(*arguments, stdin=DEVNULL, stderr=PIPE) as daemon:
            assert daemon.stderr is not None
            async for line in daemon.stderr:
                try:
                    self._print_log_entry(json.loads(line))
                except ValueError:
                    self._story.say(line.decode(errors="replace").strip())

    def _print_log_entry(self, log: dict[str, str]) -> None:
        if log["message"] == "started":
            self._ready.set()
            typer.echo(
                f"  Page     {log['url']}/  (open this in a browser)\n"
                f"  Metrics  {log['url']}/metrics\n"
                f"  Status   {Path(sys.executable).with_name('rejuv')} status --url {log['url']}\n"
                f"  Config   {self._config}\n"
            )
        elif log["message"] == "restarting":
            self._story.restarting(log["service"], log["reason"])
        elif log["level"] != "info":
            self._story.say(f"{log['level']}: {log['message']} {log.get('error', '')}")


@contextlib.asynccontextmanager
async def _python_process(
    *arguments: str, stdin: int, stderr: int | None = None
) -> AsyncIterator[Process]:
    """Runs Python until the block ends, in its own session so that Ctrl-C does not reach it."""
    child = await asyncio.create_subprocess_exec(
        sys.executable, *arguments, stdin=stdin, stderr=stderr, start_new_session=True
    )
    try:
        yield child
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.terminate()
        await child.communicate()
