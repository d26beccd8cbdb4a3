"""Reads the processes of this host, and signals them safely although PIDs are reused.

On Linux it reads /proc. Elsewhere it uses psutil, which gives fewer details.
"""

import errno
import functools
import os
import re
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import psutil

HAS_PROC = sys.platform == "linux"
TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")
# Task flags of the kernel's include/linux/sched.h.
_PF_EXITING, _PF_FORKNOEXEC = 0x4, 0x40


class ProcessId(msgspec.Struct, frozen=True):
    """Identifies one process for good, even after its PID has been reused."""

    boot_id: str
    pid: int
    start_ticks: int

    @staticmethod
    def of(pid: int) -> "ProcessId | None":
        """The process that now has this PID; None if there is none, or only a zombie."""
        status = read_status(pid)
        return status.id if status else None

    def alive(self) -> bool:
        return ProcessId.of(self.pid) == self

    def send(self, number: int) -> bool:
        """Signals this process. Returns false if it has exited. May raise PermissionError."""
        if not self.alive():
            return False
        try:
            handle = open_pidfd(self.pid)
            if handle is None:
                os.kill(self.pid, number)
                return True
            try:
                # The pidfd refers to whichever process had the PID when it was opened.
                if not self.alive():
                    return False
                signal.pidfd_send_signal(handle, number)
            finally:
                os.close(handle)
        except ProcessLookupError:
            return False
        return True


class ProcessStatus(NamedTuple):
    """A running process at one moment."""

    id: ProcessId
    name: str
    parent: int
    group: int
    session: int
    threads: int
    cpu_seconds: float  # including children that it has waited for
    resident_bytes: int
    virtual_bytes: int
    stack_address: int = 0  # randomised by exec, kept by fork; 0 if unreadable
    forked: bool = False  # has not called exec since it was forked
    exiting: bool = False


@functools.cache
def boot_id() -> str:
    """Tells one boot from the next, since start ticks count from the boot."""
    if not HAS_PROC:
        return ""  # start ticks count from the epoch there, so they never repeat
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except (FileNotFoundError, PermissionError):
        return str(psutil.boot_time())


def clock_seconds() -> float:
    """The clock that `start_ticks` counts on. On Linux, setting the date does not move it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if HAS_PROC else time.time()


def read_proc(pid: int, name: str) -> bytes:
    with open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:  # noqa: PTH123 (hot path)
        return file.readall()


def read_stat(pid: int) -> list[bytes]:
    """The fields of /proc/PID/stat, indexed by their numbers in proc(5)."""
    head, _, tail = read_proc(pid, "stat").rpartition(b")")
    number, _, name = head.partition(b" (")
    return [b"", number, name, *tail.split()]


def read_status(pid: int) -> ProcessStatus | None:
    """None if the process is gone. Our own errors, such as too many open files, are raised."""
    if pid <= 0:
        return None
    if not HAS_PROC:
        return _portable_status(pid)
    try:
        field = read_stat(pid)
    except (FileNotFoundError, ProcessLookupError, PermissionError):
        return None
    # A process whose main thread has ended shows as a zombie while its other threads still run.
    if len(field) < 29 or (field[3] in b"ZX" and int(field[20]) <= 1):
        return None
    return ProcessStatus(
        id=ProcessId(boot_id(), pid, int(field[22])),
        name=field[2].decode(errors="replace"),
        parent=int(field[4]),
        group=int(field[5]),
        session=int(field[6]),
        threads=int(field[20]),
        cpu_seconds=sum(map(int, field[14:18])) / TICKS_PER_SECOND,
        resident_bytes=int(field[24]) * PAGE_BYTES,
        virtual_bytes=int(field[23]),
        stack_address=int(field[28]),
        forked=bool(int(field[9]) & _PF_FORKNOEXEC),
        exiting=bool(int(field[9]) & _PF_EXITING),
    )


def read_argv(pid: int) -> list[str]:
    """Empty for a kernel thread, and for a process that is gone or hidden."""
    try:
        if not HAS_PROC:
            return psutil.Process(pid).cmdline()
        raw = read_proc(pid, "cmdline").rstrip(b"\0 ")
    except (FileNotFoundError, ProcessLookupError, PermissionError, psutil.Error):
        return []
    return raw.decode(errors="replace").split("\0") if raw else []


def read_environment(pid: int) -> dict[str, str]:
    """As at the process's start. Empty if it is gone, or another user's."""
    with suppress(OSError):
        pairs = (each.partition("=") for each in os.fsdecode(read_proc(pid, "environ")).split("\0"))
        return {name: value for name, _, value in pairs}
    return {}


def executable_name(pid: int) -> str:
    """The program's file name, which no process title hides. Empty if it cannot be read."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/exe").readlink().name.removesuffix(" (deleted)")
    return ""


def innermost_pid(pid: int) -> int:
    """The PID that the process has in its own container."""
    with suppress(OSError):
        if found := re.search(rb"^NSpid:.*\b(\d+)$", read_proc(pid, "status"), re.M):
            return int(found[1])
    return pid


def handles_signal(process: ProcessId, number: int) -> bool:
    """Whether it catches the signal, and so chooses its own exit status. True if unknown."""
    with suppress(OSError):
        if found := re.search(rb"^SigCgt:\s*(\w+)", read_proc(process.pid, "status"), re.M):
            return bool(int(found[1], 16) >> (number - 1) & 1)
    return True


def cgroup_paths(pid: int) -> list[str]:
    """The process's path in each cgroup hierarchy. Empty if it is gone, or off Linux."""
    try:
        lines = os.fsdecode(read_proc(pid, "cgroup")).splitlines()
    except OSError:
        return []
    return [line.split(":", 2)[2] for line in lines]


def ancestry(
    pid: int, read: Callable[[int], ProcessStatus | None] = read_status
) -> Iterator[ProcessStatus]:
    """The process, its parent, and so on upwards."""
    seen = set()  # a PID reused in mid-walk could close a loop
    while pid not in seen and (status := read(pid)):
        seen.add(pid)
        yield status
        pid = status.parent


def own_ancestor_pids(read: Callable[[int], ProcessStatus | None] = read_status) -> set[int]:
    """The PIDs of rejuv itself, and of the processes that run it."""
    return {status.id.pid for status in ancestry(os.getpid(), read)}


def with_descendants(roots: Iterable[ProcessId]) -> set[ProcessId]:
    """Those of `roots` that still run, and everything below them. Reads every process."""
    processes = [status for pid in psutil.pids() if (status := read_status(pid))]
    children = defaultdict(list)
    for status in processes:
        children[status.parent].append(status.id)
    tree = list({status.id for status in processes}.intersection(roots))
    for member in tree:
        tree.extend(children.pop(member.pid, ()))
    return set(tree)


_own_commands: set[ProcessId] = set()


@contextmanager
def own_command(pid: int) -> Iterator[None]:
    """Registers a program that rejuv runs, so that probes ignore it and its children."""
    marked = {process} if (process := ProcessId.of(pid)) else set()
    _own_commands.update(marked)
    try:
        yield
    finally:
        _own_commands.difference_update(marked)


def own_commands() -> set[ProcessId]:
    return _own_commands.copy()


def open_pidfd(pid: int) -> int | None:
    if not hasattr(os, "pidfd_open"):
        return None
    try:
        return os.pidfd_open(pid)
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.EPERM):  # before Linux 5.3, or under seccomp
            return None
        raise


def _portable_status(pid: int) -> ProcessStatus | None:
    with suppress(psutil.Error, ProcessLookupError, PermissionError, OverflowError):
        process = psutil.Process(pid)
        with process.oneshot():
            if process.status() == psutil.STATUS_ZOMBIE:
                return None
            threads, cpu_seconds, resident, virtual = 0, 0.0, 0, 0
            with suppress(psutil.AccessDenied):
                resident, virtual = process.memory_info()[:2]
                threads, cpu_seconds = process.num_threads(), sum(process.cpu_times()[:4])
            return ProcessStatus(
                ProcessId(boot_id(), pid, int(process.create_time() * TICKS_PER_SECOND)),
                process.name(),
                process.ppid(),
                os.getpgid(pid),
                os.getsid(pid),
                threads,
                cpu_seconds,
                resident,
                virtual,
            )
    return None
