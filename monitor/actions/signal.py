"""The `signal` action: ends a probed process so that its supervisor replaces it, or reloads it."""

import asyncio
import os
from contextlib import suppress
from signal import SIGKILL

from monitor.actions import celery
from monitor.actions.base import ActionError, Target, not_attempted
from monitor.clients.errors import read_only
from monitor.clients.process import ProcessId, ancestry, with_descendants
from monitor.config.actions import SignalAction
from monitor.units import format_duration

_POLL_SECONDS = 0.05


async def run(config: SignalAction, target: Target) -> None:
    root = _process_of(target)
    # List the tree first. Once the root has exited, its children cannot be traced to it.
    with read_only():
        tree = await asyncio.to_thread(with_descendants, [root])
    try:
        sent = await _send_first(config, target, root)
    except OSError as error:
        raise not_attempted(f"cannot signal process {root.pid}: {error.strerror}") from None
    if not sent:
        raise not_attempted(f"process {root.pid} had already exited")
    if config.keeps_running:
        return

    with suppress(TimeoutError):
        async with asyncio.timeout(config.grace_seconds):
            await _wait_for_exit({root})
            # A wrapper script may exit without forwarding the signal to its children.
            _send(tree, config.signal)
            await _wait_for_exit(tree)
            return
    target.on_kill()
    tree = await asyncio.to_thread(with_descendants, tree)
    # Kill the root first, or it would respawn the workers.
    if denied := _send(tree & {root}, SIGKILL) or _send(tree, SIGKILL):
        raise ActionError(f"process {denied[0]} outlived the grace, and we may not kill it")
    await _wait_for_exit(tree)


async def preview(config: SignalAction, target: Target) -> str:
    root = _process_of(target)
    try:
        is_running = root.send(0)  # checks the permission, and sends nothing
    except OSError as error:
        raise not_attempted(f"cannot signal process {root.pid}: {error.strerror}") from None
    if not is_running:
        raise not_attempted(f"process {root.pid} had already exited")
    first = f"send {config.signal.name.removeprefix('SIG')} to process {root.pid}"
    if config.keeps_running:
        return first
    managed = target.managed_by
    starter = "its master" if managed.master else managed.supervisor or "nothing that rejuv knows"
    grace = format_duration(config.grace_seconds)
    return f"{first}, and KILL after {grace}; {starter} would start it again"


def _process_of(target: Target) -> ProcessId:
    root = target.process
    if root is None:
        raise not_attempted("no probe knows the process of this replica")
    if any(status.id == root for status in ancestry(os.getpid())):
        raise not_attempted(f"process {root.pid} is rejuv or runs it")
    return root


async def _send_first(config: SignalAction, target: Target, root: ProcessId) -> bool:
    master = target.managed_by.master
    if master is None or target.managed_by.server != "celery" or config.keeps_running:
        return root.send(config.signal)
    target.report("the worker has not finished its job")
    return await celery.signal_between_jobs(
        root, master, config.signal, config.grace_seconds, target.confirm
    )


def _send(processes: set[ProcessId], number: int) -> list[int]:
    """Signals each process, and returns the PIDs for which permission was denied."""
    denied = []
    for process in processes:
        try:
            process.send(number)
        except PermissionError:
            denied.append(process.pid)
    return denied


async def _wait_for_exit(processes: set[ProcessId]) -> None:
    for process in processes:
        while process.alive():
            await asyncio.sleep(_POLL_SECONDS)
