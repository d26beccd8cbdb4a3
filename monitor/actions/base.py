"""The input of every action and hook, and the error that they raise."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from monitor.clients.errors import ClientError
from monitor.clients.process import ProcessId
from monitor.clients.supervision import ManagedBy


async def _go_on() -> None:
    pass


@dataclass(frozen=True)
class Target:
    """The replica to restart, and why. `process` and `started`, if known, identify its life."""

    id: str
    service: str
    replica: str
    trigger: str
    reason: str
    process: ProcessId | None = None
    started: float | None = None
    # What `hooks.locate` found before the restart began. The hooks need it to undo their work.
    facts: Mapping[str, str] = field(default_factory=dict, hash=False)
    # Called with the reason why the action waits. The status shows it after "Waiting:".
    report: Callable[[str], None] = field(default=lambda _: None, compare=False, repr=False)
    # An action that has waited awaits this before it tries again. It raises ActionError if the
    # restart is no longer wanted or allowed.
    confirm: Callable[[], Awaitable[None]] = field(default=_go_on, compare=False, repr=False)
    # Called when the process has outlived its grace, and is killed.
    on_kill: Callable[[], None] = field(default=lambda: None, compare=False, repr=False)
    # Adds seconds to the action's timeout, once it knows how long a supervisor may take to stop.
    extend_timeout: Callable[[float], None] = field(
        default=lambda _: None, compare=False, repr=False
    )
    # Who starts the process again, as far as its probe knows.
    managed_by: ManagedBy = field(default_factory=ManagedBy, compare=False, repr=False)

    def describe(self) -> dict[str, str]:
        """The fields that are passed to a command or a webhook."""
        names = ("id", "service", "replica", "trigger", "reason")
        return {name: getattr(self, name) for name in names}


class ActionError(ClientError):
    """An action or a hook failed. `maybe_acted` is false only if it certainly changed nothing."""


def not_attempted(message: str) -> ActionError:
    """The error for an action that stops before it has changed anything."""
    return ActionError(message, maybe_acted=False)
