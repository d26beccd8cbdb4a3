"""Reports each step of a restart in the log, in counters and in notifications."""

import logging
from collections import Counter
from collections.abc import Callable

from monitor.policy.records import AuditEntry, Restart, State

_log = logging.getLogger(__name__)

# By state: the log's message, and the kind of notification.
_MESSAGES: dict[State, tuple[str, str | None]] = {
    "observed": ("would restart", "observed"),
    "awaiting": ("a restart awaits approval", "approval"),
    "approved": ("a restart was ordered", None),
    "expired": ("a request to restart expired", None),
    "planned": ("restarting", "restarting"),
    "drained": ("the replica is drained", None),
    "restarted": ("the action is done", None),
    "back": ("the replica is back", None),
    "verified": ("the restart is verified", "verified"),
    "ineffective": ("the restart did not help", "failed"),
    "cancelled": ("the restart was called off", None),
    "failed": ("the restart failed", "failed"),
}
_ACTED: set[State] = {"restarted", "back"}
_ENDS: set[State] = {"observed", "expired", "cancelled", "failed", "verified", "ineffective"}


def describe_error(error: Exception) -> str:
    """The hold of a service whose evaluation raised `error`."""
    what = f"{type(error).__name__}: {error}".removesuffix(": ")[:200]
    return f"rejuv failed to evaluate this service ({what}); held until an evaluation succeeds"


class Reporter:
    def __init__(self, notify: Callable[[str, str], None]) -> None:
        self.notify = notify
        # By (service, trigger, outcome): each restart counts once, when its action is over.
        self.outcomes: Counter[tuple[str, str, str]] = Counter()
        # By (service, result): what became of those whose action succeeded.
        self.results: Counter[tuple[str, str]] = Counter()
        # By restart: what it is waiting for.
        self.waits: dict[str, str] = {}

    def reached(self, restart: Restart) -> None:
        """`restart` has just entered its state."""
        self.waits.pop(restart.id, None)
        message, kind = _MESSAGES[restart.state]
        fields = ("id", "service", "replica", "trigger", "reason", "by", "error", "held_by")
        about = {name: value for name in fields if (value := getattr(restart, name)) is not None}
        about |= {"killed": True} if restart.killed else {}
        _log.log(logging.ERROR if kind == "failed" else logging.INFO, message, extra=about)
        self._count(restart)
        if kind:
            text = (
                f"{restart.service}/{restart.replica}: {message}. {restart.error or restart.reason}"
            )
            text += f" It would have been held: {restart.hold_reason}." * bool(restart.held_by)
            self.notify(kind, text + f" Run: rejuv approve {restart.id}" * (kind == "approval"))

    def breaker_opened(self, service: str) -> None:
        _log.error("the circuit breaker is open", extra={"service": service})
        self.notify("breaker", f"{service}: restarts keep failing, and stop until `rejuv resume`.")

    def evaluation_failed(self, service: str, error: Exception) -> None:
        _log.error("a service cannot be evaluated", extra={"service": service}, exc_info=error)

    def command_given(self, entry: AuditEntry) -> None:
        about = {"by": entry.by, "did": entry.did, "service": entry.service, "note": entry.note}
        _log.info("an order was given", extra=about)
        note = f" ({entry.note})" if entry.note else ""
        self.notify("control", f"{entry.service or 'All services'}: {entry.by} {entry.did}{note}.")

    def _count(self, restart: Restart) -> None:
        names, state = (restart.service, restart.trigger), restart.state
        if state == "planned":
            self.outcomes.update({(*names, "success"): 0, (*names, "failed"): 0})
            self.results.update(
                {(restart.service, x): 0 for x in ("verified", "ineffective", "failed")}
            )
        elif any(earlier in _ACTED for earlier, _ in restart.steps[:-1]):
            if state in _ENDS:
                self.results[restart.service, state] += 1
        elif state in _ACTED:
            self.outcomes[*names, "success" if restart.done_at else "interrupted"] += 1
        elif state in _ENDS:
            self.outcomes[*names, state] += 1
