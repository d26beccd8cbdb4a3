"""Keeps the ledger within its capacity, so that no producer can exhaust memory.

When a capacity is used up, the services that hold less than an even share of it may still add a
little. So one service's junk cannot lock the others out.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from monitor.config import Config
from monitor.events import Event, Incident
from monitor.ledger.series import ids_of_events, ids_of_series

# How far those services together may go beyond a capacity of replicas or series.
_RESERVE_SHARE = 0.25


class _Names:
    """The replicas, or the series, that have been admitted: a hash of each one's names."""

    def __init__(self, names: Iterable[tuple[str, int]] = ()) -> None:
        self.known: set[int] = set()
        self._by_service: Counter[str] = Counter()
        for service, name in names:
            self.add(service, name)

    def add(self, service: str, name: int) -> None:
        if name not in self.known:
            self.known.add(name)
            self._by_service[service] += 1

    def has_room(self, service: str, name: int, most: int) -> bool:
        if name in self.known or len(self.known) < most:
            return True
        even_share = most / (len(self._by_service) + (service not in self._by_service))
        within_reserve = len(self.known) < most * (1 + _RESERVE_SHARE)
        return within_reserve and self._by_service[service] < even_share


class Admission:
    """Tracks every service, replica and series that has been admitted, to enforce `capacity`."""

    def __init__(self) -> None:
        self._services: set[str] = set()
        self._replicas, self._series = _Names(), _Names()
        # Once `capacity.records` is used up: the services that have over an even share.
        self._over_share: set[str] = set()
        self._incidents = pl.DataFrame(schema={"service": pl.String, "id": pl.String})

    def refusals(self, events: Sequence[Event], config: Config) -> dict[int, str]:
        """The reason for each event that does not fit, by position. The others are admitted."""
        ids, known, over_share = ids_of_events(events), self._series.known, self._over_share
        if not over_share and known.issuperset(ids):
            return {}
        found, updates = {}, self._incident_updates(events) if over_share else set()
        for position, series in enumerate(ids):
            if (
                (series not in known or over_share)
                and position not in updates
                and (why := self._refusal(events[position], series, config))
            ):
                found[position] = why
        return found

    def _incident_updates(self, events: Sequence[Event]) -> set[int]:
        """The positions of records of known incidents. They add nothing, and must always work."""
        named = {n: (x.service, x.id) for n, x in enumerate(events) if isinstance(x, Incident)}
        if not named:
            return set()
        matching = self._incidents.filter(pl.col("id").is_in([id for _, id in named.values()]))
        known = set(matching.iter_rows())
        return {position for position, name in named.items() if name in known}

    def _refusal(self, event: Event, series: int, config: Config) -> str | None:
        most, service = config.capacity, event.service
        name = getattr(event, "replica", None)
        replica = hash((service, name)) if name else None
        if service in self._over_share:
            return (
                f"capacity.records ({most.records}) is used up, and this service has over its share"
            )
        is_new = service not in self._services and service not in config.services
        if is_new and len(self._services) >= most.services:
            return f"a new service, and capacity.services ({most.services}) is used up"
        if replica and not self._replicas.has_room(service, replica, most.replicas):
            return f"a new replica, and capacity.replicas ({most.replicas}) is used up"
        if series and not self._series.has_room(service, series, most.series):
            return f"a new series, and capacity.series ({most.series}) is used up"
        self._services.add(service)
        if replica:
            self._replicas.add(service, replica)
        if series:
            self._series.add(service, series)
        return None

    def update_shares(self, tables: Mapping[str, pl.DataFrame], config: Config) -> None:
        """Once `capacity.records` is reached, only services below an even share may add more."""
        most, self._over_share = config.capacity.records, set()
        if sum(map(len, tables.values())) >= most:
            counts = pl.concat([table["service"] for table in tables.values()]).value_counts()
            self._over_share = set(counts.filter(pl.col("count") >= most / len(counts))["service"])
            self._incidents = tables["incidents"]["service", "id"]

    def recount(self, tables: Mapping[str, pl.DataFrame], series: pl.DataFrame) -> None:
        """Rebuilds the counts after the ledger has pruned or loaded data."""
        self._services = set(tables["services"]["service"])
        self._series = _Names(zip(series["service"], ids_of_series(series), strict=True))
        named = [t.select("service", "replica") for t in tables.values() if "replica" in t.columns]
        replicas = pl.concat(named).drop_nulls().unique().iter_rows()
        self._replicas = _Names((name[0], hash(name)) for name in replicas)
