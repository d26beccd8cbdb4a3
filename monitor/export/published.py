"""What the daemon publishes after an evaluation, for scrapes and the API to read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from monitor.analysis.data_quality import ServiceProblem
from monitor.analysis.track_record import Score, TrackRecord, score
from monitor.export.compression import CompressedText
from monitor.policy.guards import Hold
from monitor.policy.records import OperatorState, Restart
from monitor.snapshot import Snapshot, internals


@dataclass(frozen=True)
class RolloutSummary:
    """The state of all restarts at one moment."""

    # Oldest first.
    restarts: list[Restart] = field(default_factory=list)
    # By (service, replica): why a due replica is not being restarted.
    objections: Mapping[tuple[str, str], Hold] = field(default_factory=dict)
    # Since the daemon started: by (service, trigger, outcome), and by (service, result).
    outcomes: Mapping[tuple[str, str, str], int] = field(default_factory=dict)
    results: Mapping[tuple[str, str], int] = field(default_factory=dict)
    # By restart: what it is waiting for.
    waits: Mapping[str, str] = field(default_factory=dict)
    # For every service, whether its circuit breaker is open.
    breakers: Mapping[str, bool] = field(default_factory=dict)
    # The pauses in force, by service; the empty name stands for all.
    pauses: Mapping[str, OperatorState] = field(default_factory=dict)
    # Evidence that cannot be trusted, and services that could not be evaluated.
    problems: list[ServiceProblem] = field(default_factory=list)
    # By service: replicas that went missing before this are no longer waited for.
    forget_before: Mapping[str, float] = field(default_factory=dict)
    # By service: what would have been restarted in observe mode.
    track_records: Mapping[str, TrackRecord] = field(default_factory=dict)


@dataclass(frozen=True)
class PublishedState:
    """The result of an evaluation. Scrapes and the API read it until the next one."""

    snapshot: Snapshot
    growth: pl.DataFrame
    progress: RolloutSummary
    metrics: tuple[CompressedText, ...] = ()
    systems: list[dict[str, Any]] = field(default_factory=list)

    @cached_property
    def scores(self) -> dict[str, Score]:
        """By service: how the restarts of its track record turned out."""
        return score(self.progress.track_records, internals(self.snapshot).history)
