"""The ledger: merges events into tables, and gives the history as of any moment."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any, get_args

import numpy as np
import polars as pl

from monitor.config import Config
from monitor.events import Batch, Demands, Event, FleetReport, Incident, Sample, Start, Stop
from monitor.ledger import fleet_reports, incidents, replicas, requests, retention, services
from monitor.ledger.admission import Admission
from monitor.ledger.frames import REPLICA_KEY, Schema, attach
from monitor.ledger.history import History
from monitor.ledger.life_cache import LifeCache
from monitor.ledger.series import SeriesTable

_SCHEMAS: dict[str, Schema] = {
    "services": services.SCHEMA,
    "incidents": incidents.SCHEMA,
    "births": replicas.BIRTHS,
    "stops": replicas.STOPS,
    "runs": replicas.RUNS,
    "demands": requests.SCHEMA,
    "fleet_reports": fleet_reports.SCHEMA,
    # Per-version aging trends. The engine derives them from forecasts, and they are stored with the
    # ledger.
    "trends": {
        "service": pl.String,
        "resource": pl.String,
        "version": pl.String,
        "aging": pl.Boolean,
        "rate_per_second": pl.Float64,
        "span_seconds": pl.Float64,
        "first": pl.Float64,
        "time": pl.Float64,
    },
    # How each resource behaved in a service's latest ended lives. It outlasts their series.
    "endings": {
        **dict.fromkeys(("service", "replica", "resource", "version"), pl.String),
        **dict.fromkeys(("failed", "oom", "aging"), pl.Boolean),
        **dict.fromkeys(("end", "last_seen", "summarized", "span_seconds"), pl.Float64),
        **dict.fromkeys(("limit", "peak", "growth", "held"), pl.Float64),
        "key": pl.UInt64,
    },
}
_FIRST_RELEASE_TABLES = ("services", "incidents", "births", "stops", "runs", "demands", "trends")
# Events wait in lists until this many have come, so that small batches cost no frame operations.
_MERGE_AT_EVENTS = 100_000
_PRUNE_EVERY_SECONDS = 3600.0
_SERIES_SILENCE_SECONDS = 6 * 3600.0


class Ledger:
    """Not thread-safe; the `History` that it returns is."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.series = SeriesTable()
        self._tables = {name: pl.DataFrame(schema=schema) for name, schema in _SCHEMAS.items()}
        # Batches that are not merged yet, each with the time of its arrival.
        self._waiting: list[tuple[list[Event], float]] = []
        self._waiting_events = 0
        self._pruned_at = -math.inf
        self._admission, self._lives = Admission(), LifeCache()
        # The daemon turns pruning off after a clock step.
        self.forgets = True
        # A cluster member hides the services whose partitions it has not caught up on.
        self.shows: Callable[[str], bool] | None = None

    @property
    def trends(self) -> pl.DataFrame:
        return self._tables["trends"]

    @trends.setter
    def trends(self, table: pl.DataFrame) -> None:
        self._tables["trends"] = table

    @property
    def endings(self) -> pl.DataFrame:
        return self._tables["endings"]

    @endings.setter
    def endings(self, table: pl.DataFrame) -> None:
        self._tables["endings"] = table

    def admit(self, batch: Batch) -> None:
        """Rejects the events of the batch that exceed `capacity`."""
        batch.remove(self._admission.refusals(batch.events, self.config))

    def add(self, events: Iterable[Event], received: float | None = None) -> None:
        """`received` is when live events arrived, from which their clock skew is measured."""
        if batch := list(events):
            self._waiting.append((batch, math.nan if received is None else received))
            self._waiting_events += len(batch)
        if self._waiting_events >= _MERGE_AT_EVENTS:
            self._merge()

    def history(self, now: float) -> History:
        """What had happened by `now`. Also forgets what is beyond the retention by then."""
        self._merge()
        tables = self._tables
        known = services.known_by(now, tables["services"], self.config, self.shows)
        if self.shows and len(set(tables["services"]["service"]) - set(known["service"])):
            shown = pl.col("service").is_in(known["service"].implode())
            tables = {name: table.filter(shown) for name, table in tables.items()}
        history = History(
            now=now,
            horizon=now - self.config.retention_seconds,
            services=known,
            settings=[self.config.service(name) for name in known["service"].to_list()],
            lives=self._lives.derive(tables["births"], tables["stops"], tables["runs"], known, now),
            demands=tables["demands"],
            fleet_reports=tables["fleet_reports"],
            births=tables["births"],
            stops=tables["stops"],
            incident_records=tables["incidents"],
            runs=tables["runs"],
        )
        period = min(_PRUNE_EVERY_SECONDS, self.config.retention_seconds / 10)
        if self.forgets and abs(now - self._pruned_at) >= period:
            self._prune(history)
        return history

    def service_names(self) -> list[str]:
        self._merge()
        return sorted({*self._tables["services"]["service"], *self.config.services})

    @contextmanager
    def restricted_to(self, chosen: Callable[[str], bool], forgets: bool = True) -> Iterator[None]:
        """Within the block, `history` has only the chosen services."""
        shows, forgot = self.shows, self.forgets
        self.shows = lambda name: chosen(name) and (shows is None or shows(name))
        self.forgets = forgot and forgets
        try:
            yield
        finally:
            self.shows, self.forgets = shows, forgot

    def dump(
        self, which: Callable[[str], bool] | None = None
    ) -> Iterator[tuple[str, pl.DataFrame]]:
        """Everything stored about the chosen services, as named parts for `load`.

        Events may be added between parts. The tables are those of the start, and a series may have
        later samples as well, which does no harm when they are added again.
        """
        chosen = self._chosen(which) if which else pl.lit(True)
        self._merge()
        for name, table in list(self._tables.items()):
            part = table.filter(chosen).drop("key", strict=False)
            # A member of the first release cannot load tables that it does not know.
            if len(part) or name in _FIRST_RELEASE_TABLES:
                yield name, part
        for part in self.series.dump(chosen):
            yield "series", part

    def load(self, name: str, part: pl.DataFrame) -> None:
        """Loads one part of a dump. The ledger must not already hold its services."""
        if name == "series":
            self.series.load(part)
            return
        if "key" in _SCHEMAS[name]:
            part = part.with_columns(REPLICA_KEY)
        # Columns that were added after the part was stored are null.
        table = pl.concat([self._tables[name], part], how="diagonal").select(*_SCHEMAS[name])
        self._tables[name] = table.sort("key", "first") if name == "runs" else table

    def drop(self, which: Callable[[str], bool]) -> None:
        """Deletes everything about the chosen services."""
        chosen = self._chosen(which)
        self._tables = {name: table.filter(~chosen) for name, table in self._tables.items()}
        self.series.drop(self.series.latest().filter(chosen))
        self.recount()

    def recount(self) -> None:
        """Recounts what is held against `capacity`. Call it after `load`."""
        self._merge()
        self._admission.recount(self._tables, self.series.latest())
        self._admission.update_shares(self._tables, self.config)

    def _chosen(self, which: Callable[[str], bool]) -> pl.Expr:
        self._merge()
        return pl.col("service").is_in(list(filter(which, self._tables["services"]["service"])))

    def _merge(self) -> None:
        if not self._waiting:
            return
        kinds: dict[type, list[Any]] = {kind: [] for kind in get_args(Event)}
        samples_so_far = [0]
        for batch, _ in self._waiting:
            for kind, events in groupby(batch, type):
                kinds[kind] += events
            samples_so_far.append(len(kinds[Sample]))
        received = np.repeat([time for _, time in self._waiting], np.diff(samples_so_far))
        self._waiting, self._waiting_events = [], 0
        tables, seen = self._tables, self._tables["services"]
        arrived, births = [], []

        if kinds[Incident]:
            arrived.append(new := incidents.from_events(kinds[Incident]))
            opened = pl.when(pl.col("end").is_null() & ~pl.col("void")).then("updated")
            new = retention.drop_forgotten(new, seen, opened)
            tables["incidents"] = incidents.merge(tables["incidents"], new)
        if kinds[Start]:
            arrived.append(new := replicas.births_from_starts(kinds[Start]))
            births.append(retention.drop_forgotten(new, seen, pl.col("time")))
        if kinds[Stop]:
            arrived.append(new := replicas.stops_from_events(kinds[Stop]))
            tables["stops"] = replicas.merge_stops(tables["stops"], new)
        if kinds[Demands]:
            arrived.append(new := requests.from_events(kinds[Demands]))
            tables["demands"] = requests.merge(tables["demands"], new)
        if kinds[FleetReport]:
            arrived.append(new := fleet_reports.from_events(kinds[FleetReport]))
            tables["fleet_reports"] = fleet_reports.merge(tables["fleet_reports"], new)
        if kinds[Sample]:
            arrived.append(samples := self.series.add(kinds[Sample], received))
            births.append(replicas.births_from_samples(samples))
            new = replicas.runs_from_samples(samples)
            tables["runs"] = replicas.merge_runs(tables["runs"], new, self.config)
        if any(len(new) for new in births):
            tables["births"] = replicas.merge_births(tables["births"], *births)
        tables["services"] = services.merge(seen, *arrived)
        self._admission.update_shares(tables, self.config)

    def _prune(self, history: History) -> None:
        self._pruned_at, rows = history.now, sum(map(len, self._tables.values()))
        if (history.services["first"] < history.horizon).any():
            self._tables |= retention.prune(self._tables, history, list(self.config.services))
        self._tables["demands"] = requests.fold(self._tables["demands"], history.now)
        # A series that a replay is still filling with old samples must not be dropped as silent.
        silence = pl.max_horizontal(4 * pl.col("stale_after"), _SERIES_SILENCE_SECONDS)
        oldest = pl.max_horizontal(history.now - silence, history.horizon)
        if len(silent := self.series.take_untouched()):
            silent = attach(silent, history.services["service", "stale_after"]).filter(
                pl.col("time") < oldest
            )
            self.series.drop(silent)
        if len(silent) or sum(map(len, self._tables.values())) < rows:
            self.recount()
