"""One snapshot together with the journal: everything that a restart decision is based on."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from monitor.analysis.data_quality import ProblemKind
from monitor.analysis.evidence import Evidence
from monitor.config import Config
from monitor.policy import triggers
from monitor.policy.fleet import Fleet
from monitor.policy.fleet_builder import build_fleets
from monitor.policy.guards import GuardContext
from monitor.policy.guards.context import was_done
from monitor.policy.life import Life
from monitor.policy.records import Restart
from monitor.rollout.journal import ALL, Journal
from monitor.snapshot import Snapshot, internals


@dataclass
class DecisionContext:
    snapshot: Snapshot
    # Why the snapshot may lack events that have happened, if so.
    behind: str | None
    journal: Journal
    # The services that could not be evaluated, and are missing from the snapshot: why.
    errors: Mapping[str, str] = field(default_factory=dict)
    # What each Prometheus query that was asked has against a restart.
    query_objections: dict[str, str | None] = field(default_factory=dict)
    _fleets: dict[str, Fleet] = field(default_factory=dict)

    @property
    def now(self) -> float:
        return self.snapshot.now

    @property
    def config(self) -> Config:
        return self.evidence.config

    @property
    def evidence(self) -> Evidence:
        return internals(self.snapshot).evidence

    @property
    def service_names(self) -> list[str]:
        return self.evidence.history.services["service"].to_list()

    def prepare(self, services: Collection[str]) -> None:
        """Builds these services' fleets in one pass."""
        self._fleets |= build_fleets(self.evidence, services, self.journal.restarts)

    def fleet(self, service: str) -> Fleet:
        if service not in self._fleets:
            self.prepare([service])
        return self._fleets[service]

    def running_life(self, restart: Restart) -> Life | None:
        """The life that a restart is meant to end, if it is still running."""
        life = self.fleet(restart.service).running.get(restart.replica)
        return life if life and restart.ends(life.replica, life.began) else None

    def trigger_holds(self, restart: Restart) -> bool:
        """Whether the reason for a restart still stands.

        A forecast moves a little with each reading. It stands until the time that was left when
        the restart was decided has doubled.
        """
        name = (restart.service, restart.replica)
        if restart.trigger == "manual" or name in self._due:
            return True
        deadline = self._deadlines.get(name)
        if deadline is None or restart.deadline is None:
            return False
        return deadline <= 2 * restart.deadline - restart.steps[0][1]

    def reading(self, service: str, replica: str, resource: object) -> Mapping[str, Any] | None:
        row = self._reading_rows.get((service, replica, str(resource)))
        return None if row is None else self.evidence.forecasts.row(row, named=True)

    def problem(self, service: str, kind: ProblemKind) -> str | None:
        return self._problems.get((service, kind))

    def guard_context(self, service: str, without: str | None = None) -> GuardContext:
        """`without` is the id of a restart that must not stand in its own way."""
        settings, limit = self.config.service(service), self.config.rate_limit
        journal = self.journal
        everyone = journal.restarts() if limit else []
        planned = {r.id: r.planned_at if was_done(r) else None for r in everyone}
        planned = {**journal.claims_before(without), **planned}
        return GuardContext(
            service,
            self.now,
            settings,
            self.fleet(service),
            restarts=[r for r in journal.restarts(service) if r.id != without],
            service_state=journal.operator_state(service),
            global_state=journal.operator_state(ALL),
            forget_before=journal.forget_before(service),
            overall_limit=limit,
            overall_times=[at for id, at in planned.items() if at is not None and id != without],
            fast_clock=self.problem(service, "clock_ahead"),
            behind=self.behind,
            open_incidents=self._open_incidents.get(service, ()),
            error_budget_left=self._budgets.get(service) if settings.guards.error_budget else None,
            query_objection=self.query_objections.get(
                settings.guards.query or "", GuardContext.query_objection
            ),
        )

    @cached_property
    def _due(self) -> set[tuple[str, str]]:
        return {(due.service, due.replica) for due in internals(self.snapshot).due}

    @cached_property
    def _deadlines(self) -> dict[tuple[str, str], float]:
        return triggers.deadlines(internals(self.snapshot).plans)

    @cached_property
    def _reading_rows(self) -> dict[tuple[str, str, str], int]:
        rows = self.evidence.forecasts.with_row_index().filter(pl.col("suspect").is_null())
        names = rows["service", "replica", "resource"].iter_rows()
        return dict(zip(names, rows["index"], strict=True))

    @cached_property
    def _problems(self) -> dict[tuple[str, str], str]:
        return {(p.service, p.kind): p.message for p in internals(self.snapshot).problems}

    @cached_property
    def _open_incidents(self) -> dict[str, list[str]]:
        """Also those stamped in the future: an unplanned incident is never announced ahead."""
        lasts = pl.col("end").is_null() | (pl.col("end") > self.now)
        incidents = self.evidence.history.incident_records.filter(lasts, planned=False, void=False)
        return dict(incidents.group_by("service").agg(pl.col("id").sort()).iter_rows())

    @cached_property
    def _budgets(self) -> dict[str, float | None]:
        windows = self.config.window_seconds
        longest = self.snapshot.reliability.filter(window=max(windows, key=windows.__getitem__))
        return dict(longest.select("service", "error_budget_left").iter_rows())
