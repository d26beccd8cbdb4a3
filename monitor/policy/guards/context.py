"""The inputs of the guards."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from monitor.config import Service
from monitor.config.service import RateLimit
from monitor.policy.capacity import ReplicaCounts, assess_capacity
from monitor.policy.fleet import Fleet
from monitor.policy.life import Life
from monitor.policy.records import OperatorState, Restart, failures_in_a_row


class Objection(NamedTuple):
    """A guard's answer: why it holds a restart, and the event or time that will end the hold."""

    why: str
    until: str


@dataclass(frozen=True)
class Candidate:
    """A restart that is being considered."""

    life: Life
    trigger: str
    keeps_running: bool = False
    # When the replica may run out of a resource, if that is the trigger.
    deadline: float | None = None


@dataclass(frozen=True)
class GuardContext:
    """One service at one moment."""

    service: str
    now: float
    settings: Service
    fleet: Fleet
    # The service's journal, oldest first, without the restart that is being considered.
    restarts: Sequence[Restart] = ()
    service_state: OperatorState = field(default_factory=OperatorState)
    global_state: OperatorState = field(default_factory=OperatorState)
    # Replicas that went missing before this are no longer waited for.
    forget_before: float = 0.0
    # The limit for the whole daemon, and when each restart that counts toward it was planned.
    overall_limit: RateLimit | None = None
    overall_times: Sequence[float] = ()
    # What is wrong with a producer's clock, if that could hide events.
    fast_clock: str | None = None
    # Why the events seen so far may not be all there are, if so.
    behind: str | None = None
    open_incidents: Sequence[str] = ()
    # In the longest window; None if unknown.
    error_budget_left: float | None = None
    # What the service's Prometheus query has against a restart.
    query_objection: str | None = "the query has not been asked"

    @cached_property
    def capacity(self) -> ReplicaCounts:
        return assess_capacity(self.fleet, self.restarts, self.forget_before)

    @cached_property
    def by_replica(self) -> defaultdict[str, list[Restart]]:
        found = defaultdict(list)
        for restart in self.restarts:
            for name in {restart.replica, restart.successor or restart.replica}:
                found[name].append(restart)
        return found

    @cached_property
    def failures(self) -> list[Restart]:
        since = max(self.service_state.resumed_at, self.global_state.resumed_at)
        return failures_in_a_row(self.restarts, since)

    @cached_property
    def counted_restarts(self) -> list[Restart]:
        """What counts toward cooldown and rate limit. Observed ones pace observe mode alone."""
        observing = self.settings.mode == "observe"
        return [
            r
            for r in self.restarts
            if was_done(r) or (observing and r.state == "observed" and r.counts_from is not None)
        ]


def was_done(restart: Restart) -> bool:
    return not restart.keeps_running and (restart.acted_at is not None or restart.is_out)
