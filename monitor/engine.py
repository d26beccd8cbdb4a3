"""The engine: events in, snapshots out, with no clock and no I/O."""

import math
from collections.abc import Iterable, Mapping

import polars as pl

from monitor.analysis import earlier_lives, versions
from monitor.analysis.evidence import Evidence, running_replicas
from monitor.analysis.fits import STALE_SECONDS, FitCache
from monitor.analysis.forecasts import FleetEvidence, forecast
from monitor.analysis.resources import current_resources
from monitor.analysis.stakes import restart_stakes
from monitor.analysis.wear_out_cache import WearOutCache
from monitor.config import Config
from monitor.events import Batch, Record, decode
from monitor.ledger.history import History
from monitor.ledger.ledger import Ledger
from monitor.policy import triggers
from monitor.snapshot import Snapshot, SnapshotInternals


class Engine:
    """Gives the same figures for the same events, in any order and however often they come.

    In a large fleet, a forecast or Weibull fit that is far from any decision may be up to five
    minutes old.

    Use an engine from one thread at a time. Its snapshots may be read from any.
    """

    def __init__(self, config: Config) -> None:
        if not isinstance(config, Config):
            raise TypeError("Engine takes the result of load_config(path_or_mapping)")
        self._ledger, self._fits, self._wear_out = Ledger(config), FitCache(), WearOutCache()
        # The fits behind the restarts that were near at the last evaluation, which are made anew.
        self._watched_fits = triggers.FitsInUse()

    def ingest(self, events: Iterable[Record], *, now: float | None = None) -> Batch:
        """Takes dicts or JSON records. Bad ones are left out and listed in the result.

        Given `now`, events that lie far beyond it are refused, and clock skew is measured.
        """
        if isinstance(events, Mapping | bytes | str):
            raise TypeError("ingest takes an iterable of events; put a single one in a list")
        batch = decode(events, now)
        self._ledger.admit(batch)
        self._ledger.add(batch.events, received=now)
        return batch

    def evaluate(self, now: float) -> Snapshot:
        """The figures and decisions at `now`, in epoch seconds.

        Everything older than the retention at `now` is deleted.
        """
        if not math.isfinite(now):
            raise ValueError(f"now must be epoch seconds, not {now}")
        history, watched = self._ledger.history(float(now)), self._watched_fits
        replicas = running_replicas(history)
        resources = self._read_series(history, replicas)
        while True:  # again if a restart would rest on a fit that was kept from earlier
            evidence = self._analyse(history, replicas, resources, watched)
            plans = triggers.plan(evidence, self._ledger.series.buckets)
            due = triggers.fits_behind_restarts(plans, history, 0)
            if not (self._wear_out.has_kept(due.services) or self._fits.has_kept(due.series)):
                break
            watched = triggers.FitsInUse(
                watched.services | due.services, watched.series | due.series
            )
        self._watched_fits = triggers.fits_behind_restarts(plans, history, 2 * STALE_SECONDS)
        self._ledger.trends = evidence.trends
        return Snapshot(SnapshotInternals(evidence, plans))

    def _read_series(self, history: History, replicas: pl.DataFrame) -> pl.DataFrame:
        """Summarizes the lives that have ended, and returns the readings of those that run."""
        ledger, latest = self._ledger, self._ledger.series.latest_at(history.now)
        ledger.endings = earlier_lives.endings(
            ledger.endings, history, latest, ledger.series.buckets
        )
        return current_resources(history, replicas, latest)

    def _analyse(
        self,
        history: History,
        replicas: pl.DataFrame,
        resources: pl.DataFrame,
        watched: triggers.FitsInUse,
    ) -> Evidence:
        ledger, config, series = self._ledger, self._ledger.config, self._ledger.series
        wear = self._wear_out.assess(config, history, watched.services)
        self._fits.watch(watched.series)
        fleet = FleetEvidence(ledger.endings, restart_stakes(history, wear, resources), self._fits)
        forecasts = forecast(config, resources, series.buckets, history.now, fleet)
        trends = versions.trends(ledger.trends, forecasts, history)
        return Evidence(config, history, replicas, forecasts, wear, trends, series.arrivals())


def ledger_of(engine: Engine) -> Ledger:
    """The engine's ledger, which the daemon saves and restores. It is not public."""
    return engine._ledger
