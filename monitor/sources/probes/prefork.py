"""Recognises a pre-fork server in a process tree, and shares its memory limit among its workers."""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from monitor.clients.process import ProcessStatus, executable_name, read_argv
from monitor.sources.probes.supervisors import WRAPPERS

_SERVERS = re.compile(r"\[?(gunicorn|uvicorn|uwsgi|celery|php-fpm|puma)", re.I)
# Children that Python's multiprocessing starts for itself.
_HELPERS = re.compile(r"resource_tracker|semaphore_tracker")
# A worker is growing if it has gained this share since it was at its smallest, and does so at least
# half as fast as the fastest.
_GROWN_SHARE, _RATE_SHARE = 0.1, 0.5
# A worker that does not grow keeps this much room, so that it is not restarted for another's leak.
_BYSTANDER_ROOM_SHARE = 0.25


class WorkerPool(NamedTuple):
    master: ProcessStatus
    workers: list[ProcessStatus]


class WorkerMemory(NamedTuple):
    used_bytes: float
    grown_bytes: float
    watched_seconds: float


def find_pool(members: Sequence[ProcessStatus]) -> WorkerPool | None:
    """The master is the first process below any wrappers. `members` is a tree, parents first."""
    master = next((member for member in members if not WRAPPERS.fullmatch(member.name)), None)
    if master is None:
        return None
    children = (member for member in members if member.parent == master.id.pid)
    return WorkerPool(master, [child for child in children if _is_worker(child, master)])


def server_name(master_pid: int) -> str | None:
    """From the program, its script or module, or its title, and never from a directory's name."""
    words = " ".join(read_argv(master_pid)).split()[:5]
    found = (_SERVERS.match(PurePath(word).name) for word in words)
    return next((match[1].lower() for match in found if match), None)


def _is_worker(child: ProcessStatus, master: ProcessStatus) -> bool:
    """A fork of the master, or a new run of its program, as uvicorn and Node's cluster start."""
    if child.forked:
        return True
    program = executable_name(child.id.pid)
    is_same_program = bool(program) and program == executable_name(master.id.pid)
    return is_same_program and not _HELPERS.search(" ".join(read_argv(child.id.pid)))


def share_limit(workers: Sequence[WorkerMemory], room_bytes: float) -> list[float]:
    """Each worker's limit: what it uses, and its part of the room that the server has left.

    The growing workers split the room, so that each reaches its limit when the server does.
    """
    rates = [
        worker.grown_bytes / worker.watched_seconds
        if worker.watched_seconds > 0 and worker.grown_bytes > _GROWN_SHARE * worker.used_bytes
        else 0.0
        for worker in workers
    ]
    growing = {n for n, rate in enumerate(rates) if rate > _RATE_SHARE * max(rates)}
    largest = max(range(len(workers)), key=lambda n: workers[n].used_bytes, default=None)
    room_bytes = max(room_bytes, 0)
    limits = []
    for n, worker in enumerate(workers):
        room = room_bytes / len(growing) if n in growing else room_bytes
        # Only a worker that holds a good part of the memory can give enough of it back.
        is_large = largest is not None and worker.used_bytes >= workers[largest].used_bytes / 2
        if n != largest and not (n in growing and is_large):
            room = max(room, _BYSTANDER_ROOM_SHARE * worker.used_bytes)
        limits.append(worker.used_bytes + room)
    return limits
