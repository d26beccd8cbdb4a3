"""The ledger as it stood at one moment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from monitor.config import Service
from monitor.ledger import timeline
from monitor.ledger.arrays import Floats
from monitor.ledger.timeline import Timeline


@dataclass(frozen=True)
class History:
    """It is immutable, so derived tables can be computed lazily and on any thread."""

    now: float
    # The start of the retention. Nothing earlier counts.
    horizon: float
    # A row per service, sorted by name; see `services.known_by`.
    services: pl.DataFrame
    # The settings of each row of `services`.
    settings: list[Service]
    lives: pl.DataFrame
    demands: pl.DataFrame
    fleet_reports: pl.DataFrame
    # These four are the ledger's tables. They include what is stamped after `now`.
    births: pl.DataFrame
    stops: pl.DataFrame
    incident_records: pl.DataFrame
    runs: pl.DataFrame

    def setting(self, get: Callable[[Service], float | None]) -> Floats:
        """One setting for each row of `services`, with NaN for None."""
        return np.array([get(settings) for settings in self.settings], float)

    @cached_property
    def incidents(self) -> pl.DataFrame:
        """The latest record of each incident that has begun and is not void."""
        return self.incident_records.filter(~pl.col("void"), pl.col("time") <= self.now)

    @cached_property
    def timeline(self) -> Timeline:
        return timeline.derive(self.incidents, self.lives, self.runs, self.services, self.now)
