"""The result of one evaluation: the public frames, and the internal interface behind them."""

from functools import cached_property

import polars as pl

from monitor.analysis import data_quality, failure_modes, growth, releases, systems, versions
from monitor.analysis.data_quality import ServiceProblem
from monitor.analysis.evidence import Evidence
from monitor.analysis.growth import GrowthInput
from monitor.analysis.systems import Json, ServiceFigures
from monitor.ledger import reliability
from monitor.ledger.frames import attach
from monitor.models.growth import Assessment
from monitor.models.rates import mtbf_bounds
from monitor.policy import triggers


class Snapshot:
    """Every figure and decision at one moment, as polars frames. Later events do not change it.

    A frame is worked out when it is first read, so a caller pays only for what it uses. A figure
    that the data cannot support is null.
    """

    def __init__(self, internals: "SnapshotInternals") -> None:
        self._internals, self._evidence = internals, internals.evidence

    @property
    def now(self) -> float:
        return self._evidence.now

    @cached_property
    def reliability(self) -> pl.DataFrame:
        """A row per service and window: failures, downtime, availability, MTBF, MTTR and more."""
        return self._internals.reliability

    @cached_property
    def services(self) -> pl.DataFrame:
        """A row per service: `up`, `down_since`, `replicas` running, and its `last_event` time."""
        history = self._evidence.history
        running = self._evidence.replicas.group_by("service").len("replicas")
        return (
            reliability.up_now(history.timeline, history.services)
            .with_columns(
                last_event=history.services["last"],
                observing=pl.Series(
                    [s.mode == "observe" for s in history.settings], dtype=pl.Boolean
                ),
            )
            .join(running, on="service", how="left", maintain_order="left")
            .with_columns(pl.col("replicas").fill_null(0))
        )

    @cached_property
    def outages(self) -> pl.DataFrame:
        """A row per retained outage: `service`, `start`, and `end` (null while it lasts)."""
        history = self._evidence.history
        end = pl.col("end")
        return history.timeline.outages.filter(end >= history.horizon).select(
            "service", start="begin", end=pl.when(end.is_finite()).then(end)
        )

    @cached_property
    def replicas(self) -> pl.DataFrame:
        """A row per running replica: `version`, `started`, `age_seconds`, `last_seen`."""
        shown = self._evidence.replicas.select(
            "service",
            "replica",
            "version",
            started="born",
            age_seconds=self.now - pl.col("born"),
            last_seen="last_seen",
        )
        return shown.sort("service", "replica")

    @cached_property
    def forecasts(self) -> pl.DataFrame:
        """A row per resource of a running replica: its reading, and when it will run out."""
        names = ("service", "replica", "resource")
        shown = self._evidence.forecasts.select(
            *names,
            "value",
            "limit",
            "aging",
            "verdict",
            "rate_per_second",
            "time_to_exhaustion_seconds",
            "time_to_exhaustion_lower_seconds",
            "time_to_exhaustion_upper_seconds",
        )
        return shown.sort(names)

    @cached_property
    def versions(self) -> pl.DataFrame:
        """A row per service, resource and version: whether it is `aging`, and since which."""
        trends, names = self._evidence.trends, ["service", "resource", "version"]
        return attach(trends, versions.onsets(trends), names).select(
            *names, "aging", "rate_per_second", "began_with", last_seen="time"
        )

    @cached_property
    def aging(self) -> pl.DataFrame:
        """A row per service: the Weibull fit of its lives, and the cheapest restart age."""
        return self._evidence.aging.by_service(self._evidence.history)

    @cached_property
    def growth(self) -> pl.DataFrame:
        """A row per service: the `trend` of its outages, the best `model`, and its forecasts."""
        cases = self._internals.growth_inputs
        return growth.as_frame(
            [growth.row(name, cases[name], x) for name, x in self._internals.growth_fits.items()]
        )

    @cached_property
    def systems(self) -> pl.DataFrame:
        """A row per system and window: modelled and observed availability, MTBF and more."""
        return systems.frames(self._internals.systems)[0]

    @cached_property
    def importance(self) -> pl.DataFrame:
        """A row per system, window and service: its `share` of the system's modelled downtime."""
        return systems.frames(self._internals.systems)[1]

    @cached_property
    def releases(self) -> pl.DataFrame:
        """A row per service and version, oldest first: its MTTF, and the Cleanroom trend."""
        return releases.releases(self._evidence.history, self._evidence.config.confidence)

    @cached_property
    def requests(self) -> pl.DataFrame:
        """A row per service and version with demands: the failure probability of a request."""
        return releases.requests(self._evidence.history, self._evidence.config.confidence)

    @cached_property
    def failure_modes(self) -> pl.DataFrame:
        """A row per service and cause of incidents in the longest window, ranked by `rpn`."""
        return failure_modes.modes(self._evidence.history, *self._longest_window)

    @cached_property
    def survivability(self) -> pl.DataFrame:
        """A row per service with an outage in the longest window or an `rto`: how it recovers."""
        return failure_modes.survivability(self._evidence.history, *self._longest_window)

    @cached_property
    def due(self) -> pl.DataFrame:
        """The replicas worth restarting now, most urgent first, whatever mode and guards say."""
        return triggers.as_frame(self._internals.due)

    @cached_property
    def decisions(self) -> pl.DataFrame:
        """A row per running replica: `due` or not, when (`due_at`), and the `reason`."""
        own = self._internals
        return triggers.decisions(own.plans, own.due, own.timetable, self.now)

    @cached_property
    def _longest_window(self) -> tuple[pl.DataFrame, float]:
        name, seconds = max(self._evidence.config.window_seconds.items(), key=lambda pair: pair[1])
        return self.reliability.filter(self.reliability["window"] == name), seconds


class SnapshotInternals:
    """What the rest of rejuv reads from a snapshot, beyond its public frames."""

    def __init__(self, evidence: Evidence, plans: triggers.Plans) -> None:
        self.evidence, self.plans = evidence, plans
        self.config, self.history, self.now = evidence.config, evidence.history, evidence.now

    @cached_property
    def reliability(self) -> pl.DataFrame:
        config, history = self.config, self.history
        figures = reliability.figures(
            history.timeline, history.lives, history.services, config.window_seconds, self.now
        )
        uptime = figures["observed_seconds"] - figures["downtime_seconds"]
        lower, upper = mtbf_bounds(uptime, figures["failures"], config.confidence)
        return figures.with_columns(
            pl.Series("mtbf_lower_seconds", lower, nan_to_null=True),
            pl.Series("mtbf_upper_seconds", upper, nan_to_null=True),
        )

    @cached_property
    def due(self) -> list[triggers.Due]:
        """The replicas that are due now, most urgent first, with the figures behind each."""
        return triggers.due(self.plans, self.now)

    @cached_property
    def timetable(self) -> pl.DataFrame:
        """`Snapshot.decisions` without the sentences, which are slow to build."""
        return triggers.timetable(self.plans, self.evidence.replicas, self.now)

    @cached_property
    def problems(self) -> list[ServiceProblem]:
        return data_quality.problems(self.evidence)

    @cached_property
    def growth_inputs(self) -> dict[str, GrowthInput]:
        return growth.inputs(self.config, self.history)

    @cached_property
    def growth_fits(self) -> dict[str, Assessment]:
        return growth.fit(self.growth_inputs, self.config.confidence)

    @cached_property
    def service_figures(self) -> dict[str, ServiceFigures]:
        """The figures of each service that belongs to a configured system."""
        if not self.config.systems:
            return {}
        return systems.service_figures(self.config, self.history, self.reliability)

    @cached_property
    def systems(self) -> list[Json]:
        return systems.assess(self.config, self.service_figures, self.now)


def internals(snapshot: Snapshot) -> SnapshotInternals:
    """The internal interface of a snapshot. It is not public, and may change in any release."""
    return snapshot._internals
