"""Learns from the kernel how a process ended, although it is not our child.

From Linux 6.15, a pidfd that was opened while the process ran keeps its exit status. Older kernels
tell it through `process_events`, if they allow that, or else until the parent collects it.
"""

import fcntl
import os
import re
import signal
import struct
import weakref
from contextlib import suppress
from typing import NamedTuple

from monitor.clients.process import ProcessId, open_pidfd, read_stat
from monitor.clients.process_events import exit_listener

# From the kernel's include/uapi/linux/pidfd.h. Of `struct pidfd_info` we need only the mask and the
# exit code.
_PIDFD_GET_INFO, _PIDFD_INFO_EXIT = 0xC040FF0B, 1 << 3
_PIDFD_INFO = struct.Struct("=Q52xi")
_PIDFD_KEEPS_STATUS = [*map(int, re.findall(r"\d+", os.uname().release)[:2])] >= [6, 15]
# Shells, and the JVM, report death by a signal as this plus its number.
_SIGNAL_EXIT_BASE = 128
_FAULTS = (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGILL, signal.SIGFPE)


class ExitStatus(NamedTuple):
    """Either the code that a process exited with, or the signal that ended it."""

    code: int | None = None
    signal_number: int | None = None

    @staticmethod
    def of_wait_status(status: int) -> "ExitStatus":
        if os.WIFSIGNALED(status):
            return ExitStatus(signal_number=os.WTERMSIG(status))
        return ExitStatus(code=os.WEXITSTATUS(status))

    def came_from(self, number: int) -> bool:
        return self.signal_number == number or self.code == _SIGNAL_EXIT_BASE + number

    @property
    def is_fault(self) -> bool:
        """Whether it died of a signal that nobody sends in order to stop a service."""
        return self.signal_number in _FAULTS

    def __str__(self) -> str:
        if self.signal_number is None:
            return f"exit {self.code}"
        with suppress(ValueError):
            return f"signal {signal.Signals(self.signal_number).name.removeprefix('SIG')}"
        return f"signal {self.signal_number}"


class ExitWatch:
    """Create it while the process runs. It holds a descriptor until it is dropped."""

    def __init__(self, process: ProcessId) -> None:
        self._process = process
        self._pidfd: int | None = None
        self._listener = None if _PIDFD_KEEPS_STATUS else exit_listener()
        self._record = self._listener.watch(process.pid) if self._listener else None
        with suppress(OSError):
            if _PIDFD_KEEPS_STATUS and (pidfd := open_pidfd(process.pid)) is not None:
                close = weakref.finalize(self, os.close, pidfd)
                # Thousands of workers must not use up the descriptors that rejuv itself needs.
                if process.alive() and pidfd < os.sysconf("SC_OPEN_MAX") / 2:
                    self._pidfd = pidfd
                else:
                    close()

    def status(self) -> ExitStatus | None:
        """None while it runs, and where the kernel does not say."""
        # In this order, because the parent may collect the status between the two.
        return self._of_zombie() or self._of_pidfd() or self._of_event()

    def _of_event(self) -> ExitStatus | None:
        if self._listener is None or self._record is None:
            return None
        self._listener.catch_up()
        status = self._record.wait_status
        return None if status is None else ExitStatus.of_wait_status(status)

    def _of_pidfd(self) -> ExitStatus | None:
        if self._pidfd is None:
            return None
        try:
            answer = fcntl.ioctl(
                self._pidfd, _PIDFD_GET_INFO, _PIDFD_INFO.pack(_PIDFD_INFO_EXIT, 0)
            )
        except OSError:
            return None
        mask, status = _PIDFD_INFO.unpack(answer)
        return ExitStatus.of_wait_status(status) if mask & _PIDFD_INFO_EXIT else None

    def _of_zombie(self) -> ExitStatus | None:
        with suppress(OSError, IndexError):
            field = read_stat(self._process.pid)
            is_ours = field[3] in b"ZX" and int(field[22]) == self._process.start_ticks
            # Without the right to trace the process, the status reads as 0.
            if is_ours and (int(field[52]) or os.geteuid() == 0):
                return ExitStatus.of_wait_status(int(field[52]))
        return None
