"""Ends a worker of Celery's pre-fork pool between two jobs.

Such a worker abandons its job on any signal that ends it. But between jobs it waits on a pipe from
its master, and the master hands a job to another worker if this one dies before accepting it.
"""

import asyncio
import os
import platform
import signal
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from monitor.actions.base import ActionError, not_attempted
from monitor.clients.process import ProcessId, read_proc, read_stat
from monitor.units import format_duration

_READ_SYSCALLS = {"x86_64": b"0", "aarch64": b"63", "riscv64": b"63"}
# With a full queue, a worker waits for only a millisecond or so between jobs.
_LOOK_SECONDS = 0.0005
_FREEZE_SECONDS = 1.0
_CONFIRM_SECONDS = 5.0


async def signal_between_jobs(
    worker: ProcessId,
    master: ProcessId,
    number: int,
    wait_seconds: float,
    confirm: Callable[[], Awaitable[None]],
) -> bool:
    """Returns false if the worker had exited. Raises ActionError if it never paused in time.

    `confirm` is awaited every few seconds, and raises ActionError to call the restart off.
    """
    if platform.machine() not in _READ_SYSCALLS:
        raise not_attempted("on this processor, rejuv cannot tell when a Celery worker is idle")
    cancelled = threading.Event()
    sent = asyncio.ensure_future(
        asyncio.to_thread(_signal, worker, master, number, wait_seconds, cancelled)
    )
    try:
        while not (await asyncio.wait([sent], timeout=_CONFIRM_SECONDS))[0]:
            try:
                await confirm()
            except ActionError:
                cancelled.set()
                if not await sent:  # else the signal went out meanwhile
                    raise
        return await sent
    except PermissionError:
        why = "to tell when a Celery worker is idle, rejuv needs CAP_SYS_PTRACE and CAP_KILL"
        raise not_attempted(why) from None
    except (FileNotFoundError, ProcessLookupError):
        return False
    finally:
        cancelled.set()


def _signal(
    worker: ProcessId, master: ProcessId, number: int, seconds: float, cancelled: threading.Event
) -> bool:
    pipes, deadline = _pipes_of(master), time.monotonic() + seconds
    while not cancelled.wait(_LOOK_SECONDS):
        if _is_waiting(worker, pipes):
            # Frozen, it cannot accept a job between the second look and the signal.
            try:
                if not worker.send(signal.SIGSTOP):
                    return False
                if _wait_until_frozen(worker) and _is_waiting(worker, pipes):
                    return worker.send(number)
            finally:
                worker.send(signal.SIGCONT)
        if time.monotonic() > deadline:
            raise not_attempted(
                f"the worker was busy for all of its grace of {format_duration(seconds)}, and is "
                "left to finish its job; allow more time than the longest job takes"
            )
    return False


def _pipes_of(master: ProcessId) -> set[str]:
    """A job's own pipes, as to a subprocess, are not among them."""
    found = set()
    for descriptor in Path(f"/proc/{master.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            found.add(os.readlink(descriptor))  # noqa: PTH115
    return {target for target in found if target.startswith("pipe:")}


def _is_waiting(worker: ProcessId, pipes: set[str]) -> bool:
    call, *arguments = read_proc(worker.pid, "syscall").split()
    if call != _READ_SYSCALLS[platform.machine()]:
        return False
    with suppress(FileNotFoundError):
        return os.readlink(f"/proc/{worker.pid}/fd/{int(arguments[0], 16)}") in pipes  # noqa: PTH115
    return False


def _wait_until_frozen(worker: ProcessId) -> bool:
    deadline = time.monotonic() + _FREEZE_SECONDS
    while read_stat(worker.pid)[3] != b"T":
        if time.monotonic() > deadline:
            return False
        time.sleep(_LOOK_SECONDS)
    return True
