"""Turns the `up` series of a service's replicas into incidents."""

from collections.abc import Iterator, Mapping

import msgspec

from monitor.events import Incident
from monitor.sources.prometheus.collisions import ScrapedValue
from monitor.sources.prometheus.grouping import RangeResult


class OngoingOutage(msgspec.Struct, array_like=True):
    began: float
    seen: float  # the last scrape that showed it


def incidents_of(
    result: RangeResult,
    service: str,
    ups: Mapping[str, Mapping[int, ScrapedValue]],
    ongoing: dict[str, OngoingOutage],
    stale_after: float,
    previous: dict[str, ScrapedValue],
) -> Iterator[Incident]:
    """A service is down while it has fresh `up` values and all are 0. Updates `ongoing`.

    One missing point proves nothing, so a replica's value at the step before stands in for it.
    `previous` has those values, and is updated too.

    Every incident has an end, which is extended while the outage lasts. An incident therefore
    cannot stay open if the feed stops.
    """

    def record(outage: OngoingOutage, end: float, now: float) -> Incident:
        name, end = f"prometheus-{outage.began:.3f}", max(end, outage.began)
        return Incident(service, outage.began, name, end, cause="no replica is up", updated=now)

    def has_role(role: str, replica: str, point: int) -> bool:
        return point in result.roles[role].get((service, replica), ())

    now = 0.0
    for point in range(result.grid.points):
        now, outage = result.grid.seconds(point), ongoing.get(service)
        present = {replica: track[point] for replica, track in ups.items() if point in track}
        fresh = {
            replica: reading
            for replica, reading in (previous | present).items()
            if now - reading.time <= stale_after / 2
        }
        previous.clear()
        previous |= present
        up = [reading.time for reading in fresh.values() if reading.value > 0]
        # Terminating pods are ignored. A starting pod can prolong an outage, but not begin one.
        # An incomplete answer may lack the very replica that is up.
        down = [
            reading.time
            for replica, reading in ({} if up or not result.is_complete else fresh).items()
            if not has_role("leaving", replica, point)
            and (outage or (replica in present and not has_role("starting", replica, point)))
        ]
        if down and outage:
            outage.seen = max(outage.seen, *down)
        elif down:
            ongoing[service] = OngoingOutage(max(down), max(down))
        elif outage:
            del ongoing[service]
            yield record(outage, max(outage.seen, min(up, default=0)), now)
    if outage := ongoing.get(service):
        yield record(outage, outage.seen + stale_after, now)
