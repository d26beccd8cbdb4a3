"""Runs each policy over the same recorded lives.

A life is replayed at its original times until the policy restarts it or its record ends. What would
follow a restart that never happened is unknown, so the replica is then left out until its next
recorded life. Each life gives a cost and a running time, and their sums give the policy's cost per
replica-day. Keeping the original times preserves daily cycles, shared outages and releases.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from monitor.backtest import policies
from monitor.backtest.comparison import DERIVED, compare
from monitor.backtest.environment import (
    Downtime,
    ProgressCallback,
    ReplicaKey,
    Termination,
)
from monitor.backtest.history import RecordedHistory, RecordedLife
from monitor.backtest.results import PolicyResult, summarize_run
from monitor.config import Config
from monitor.events import Demands, Event, Sample, Start, Stop

# Here `nightly` restarts at an age of 24 hours. Recorded lives begin at any hour, so a fixed hour
# would halve their length, which a real nightly restart does not.
POLICIES = policies.POLICIES | {"nightly": policies.daily}
# The ledger assigns a stop that is up to this late to the previous life.
_LATE_STOP_SECONDS = 60.0
_BRIEF_LIFE_SECONDS = 0.01  # of the stand-in life that shows a restarted replica coming back


class _TruncatedLife(NamedTuple):
    """A life that the policy ended early, at `time`."""

    time: float
    life: RecordedLife
    successor: RecordedLife | None

    def hides(self, event: Sample | Stop | Demands) -> bool:
        """Whether a later event belongs to the part of the life that was cut off."""
        if self.successor is None:
            return True
        if isinstance(event, Stop):
            late = (
                event.time <= self.life.end + _LATE_STOP_SECONDS and event.time < self.successor.end
            )
            return event.time <= self.life.end or late
        if isinstance(event, Sample) and event.started is not None:
            return event.started < self.time
        return event.time < self.successor.samples_from


class ReplayedFleet:
    """An `Environment` made of recorded lives."""

    def __init__(self, history: RecordedHistory, step_seconds: float, downtime: Downtime) -> None:
        self.now = -math.inf
        self.step_seconds = step_seconds
        self.terminations: list[Termination] = []
        self._history, self._downtime = history, downtime
        self._replayed_seconds = dict.fromkeys(history.replica_seconds, 0.0)
        self._running: dict[ReplicaKey, int] = {}
        self._truncated: dict[ReplicaKey, _TruncatedLife] = {}
        self._next_event = 0
        self._pending: list[Event] = []
        # Latest first. At one instant a life ends before its successor begins.
        self._changes = sorted(
            (
                (time, index, ends)
                for index, life in enumerate(history.lives)
                for time, ends in ((life.entry, False), (life.end, True))
            ),
            reverse=True,
        )

    def times(self) -> Sequence[float]:
        step, stretches = self.step_seconds, self._history.stretches
        origin = stretches[0][0]
        steps = [
            origin + number * step
            for start, end in stretches
            for number in range(
                math.ceil((start - origin) / step), math.ceil((end - origin) / step)
            )
        ]
        return [*steps, stretches[-1][1]]

    def advance(self, now: float) -> None:
        self.now = now
        while self._changes and self._changes[-1][0] <= now:
            _, index, ends = self._changes.pop()
            life = self._history.lives[index]
            if not ends:
                self._running[life.key] = index
            elif self._running.get(life.key) == index:
                del self._running[life.key]
                self._replayed_seconds[life.service] += life.end - life.entry
                if life.state == "failure":
                    oom = life.cause == "oom"
                    self.terminations.append(
                        Termination(life.end, life.service, "oom" if oom else "failure")
                    )
                elif life.state not in ("running", "silent"):
                    self.terminations.append(
                        Termination(life.end, life.service, "recorded_restart")
                    )

    def events(self) -> list[Event]:
        delivered = [event for event in self._pending if event.time <= self.now]
        self._pending = [event for event in self._pending if event.time > self.now]
        recorded = self._history.events
        while self._next_event < len(recorded) and recorded[self._next_event][0] <= self.now:
            event = recorded[self._next_event][1]
            self._next_event += 1
            if isinstance(event, Sample | Stop | Demands):
                truncated = self._truncated.get((event.service, event.replica or ""))
                if truncated and truncated.hides(event):
                    continue
            delivered.append(event)
        return delivered

    def ages(self) -> dict[ReplicaKey, float]:
        lives = (self._history.lives[index] for index in self._running.values())
        return {x.key: self.now - (x.entry if x.born is None else x.born) for x in lives}

    def restart(self, replicas: Iterable[ReplicaKey]) -> None:
        lives = self._history.lives
        for key in replicas:
            if (index := self._running.pop(key, None)) is None:
                continue
            life = lives[index]
            successor = next((x for x in lives[index + 1 : index + 2] if x.key == key), None)
            self._truncated[key] = _TruncatedLife(self.now, life, successor)
            self._replayed_seconds[life.service] += self.now - life.entry
            self.terminations.append(Termination(self.now, life.service, "restart"))
            self._pending.append(Stop(life.service, self.now, life.replica, "rejuvenation"))
            # The engine measures how long a restart takes, so it must see the replica come back.
            return_time = self.now + self._downtime.restart_seconds
            if return_time + _BRIEF_LIFE_SECONDS < life.end:
                self._pending += [
                    Start(life.service, return_time, life.replica, life.version),
                    Stop(life.service, return_time + _BRIEF_LIFE_SECONDS, life.replica, "unknown"),
                ]

    def replica_seconds(self) -> dict[str, float]:
        return self._replayed_seconds


def replay(
    history: RecordedHistory,
    config: Config,
    step_seconds: float,
    downtime: Downtime,
    names: Iterable[str] = (*POLICIES, *DERIVED),
    progress: ProgressCallback | None = None,
) -> dict[str, PolicyResult]:
    """Returns each named policy's result, with costs scaled to the recorded replica time."""
    config = policies.adapt_to_step(config, step_seconds, history.sample_seconds)
    return compare(
        lambda: ReplayedFleet(history, step_seconds, downtime),
        lambda fleet: summarize_run(fleet, config, downtime, history.replica_seconds),
        POLICIES,
        names,
        config,
        progress,
    )
