"""Checks that a unit, program, container or pod is the one that a restart is meant for.

It must be within the configured scope, and must still be running the life that was to end, not a
successor. Each check raises an ActionError that says nothing was changed.
"""

import asyncio
import re
import time
from collections.abc import Mapping
from fnmatch import fnmatchcase

from monitor.actions.base import Target, not_attempted
from monitor.clients.process import ProcessId
from monitor.config.labels import substitute

_START_RESOLUTION_SECONDS = 1.0  # most runtimes round a start time down to the second


def resolve_name(template: str, target: Target, kind: str, valid_pattern: str) -> str:
    """Fills in `{service}` and `{replica}`. The result must be a valid name for a `kind`."""
    name = substitute(template, {"service": target.service, "replica": target.replica})
    if not re.fullmatch(valid_pattern, name, re.ASCII):
        raise not_attempted(f"{name[:80]!r} is not the name of a {kind}")
    return name


def check_scope(scope: str | None, kind: str, *names: str) -> None:
    """One of `names`, which all mean the same thing, must match the shell pattern `scope`."""
    if scope is not None and not any(fnmatchcase(name, scope) for name in names):
        raise not_attempted(f"the {kind} {names[0]} is outside the scope {scope}")


def check_labels(wanted: Mapping[str, str], found: Mapping[str, str] | None, what: str) -> None:
    for key, value in wanted.items():
        if (found or {}).get(key) != value:
            raise not_attempted(f"{what} is outside the scope: it lacks the label {key}={value}")


def require_process(target: Target) -> ProcessId:
    """The replica's probed process, which must still be running."""
    if target.process is None:
        raise not_attempted("no probe knows the process of this replica")
    if not target.process.alive():
        raise not_attempted(f"process {target.process.pid} had already exited")
    return target.process


async def wait_for_skew_margin(target: Target, skew_seconds: float) -> None:
    """Waits until the life is older than the allowed clock skew.

    If a younger life were restarted, `check_same_life` could mistake its successor for it.
    """
    if target.started is not None:
        margin_seconds = skew_seconds + _START_RESOLUTION_SECONDS
        age_seconds = max(0.0, time.time() - target.started)
        await asyncio.sleep(max(0.0, margin_seconds - age_seconds))


def check_same_life(target: Target, started: float, skew_seconds: float, what: str) -> None:
    """Fails if the target's life has already ended. `started` is the runtime's start time.

    A probed process answers this exactly, so start times are compared only without one.
    """
    if target.process is not None:
        require_process(target)
    elif target.started is not None and started > target.started + skew_seconds:
        later_seconds = started - target.started
        raise not_attempted(f"{what} began {later_seconds:.0f}s after the life that was to end")
