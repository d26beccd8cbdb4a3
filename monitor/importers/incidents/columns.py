"""The roles of an incident table's columns, and their names in exports, the likeliest first."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from monitor.importers.incidents import column_checks
from monitor.importers.tables import ColumnRole
from monitor.importers.tables.header import ColumnSample, header_matches

# Yes-or-no columns that give the service's state.
UP_NAMES = ("up", "is up", "online", "available", "healthy", "alive", "reachable", "probe success")
DOWN_NAMES = ("down", "is down", "offline", "unavailable")


def _role(name: str, aliases: str, position: int | None = None) -> ColumnRole:
    names = [alias.strip() for alias in aliases.split(",")]
    # Jira repeats a column for each further value, so only a repeated start or end is ambiguous.
    is_start_or_end = name in ("start", "end")
    is_time = is_start_or_end or name in ("duration", "time", "date", "detected", "acknowledged")
    return ColumnRole(
        name, names, False, position, take_first=not is_start_or_end, has_digits=is_time
    )


def _timestamp_names(words: str) -> str:
    """Expands each word to header forms such as `started`, `started_at` and `start time`."""
    forms = (
        "{},{} at,{} time,{} on,{} datetime,{} timestamp,{} ts,time {},"
        "{} date time,{} epoch,{} unix,{} at date,date {},{} date"
    )
    return ",".join(forms.replace("{}", word.strip()) for word in words.split(","))


_BY_NAME = (
    # The start of the impact is preferred to the time that a ticket was opened.
    _role(
        "start",
        _timestamp_names(
            "impact start, impact started, outage start, downtime start, incident start, start,"
            "started, starts, begin, began, failure start, fault start, down, went down, failed,"
            "failure, occurred, from, down since, since, triggered, opened, created, reported,"
            "declared, fired, raised, detected, beginn, début, inicio"
        )
        + ", open time, open date",
        position=0,
    ),
    _role(
        "end",
        _timestamp_names(
            "impact end, impact ended, outage end, downtime end, incident end, end, ended, ends,"
            "failure end, fault end, restored, recovered, resolved, fixed, repaired, mitigated,"
            "finish, finished, stop, stopped, back up, up, to, until, closed, close, cleared,"
            "ende, fin"
        )
        + ", resolution date, resolution at, resolution time, recovery time, restore time",
        position=1,
    ),
    _role(
        "duration",
        "downtime, outage duration, downtime duration, incident duration, impact duration, outage,"
        "seconds to resolve, time to resolve, time to resolution, time to restore, time to repair,"
        "time to recover, ttr, repair time, length, elapsed, minutes down, hours down, minutes,"
        "mins, hours, seconds, dauer, durée, duración",
    ),
    _role("time", "timestamp, event time, datetime, ts, when, at, event timestamp"),
    _role("date", "start date, incident date, outage date, event date, day, datum"),
    _role("end_date", "resolved date, resolution date"),
    _role(
        "service",
        "service name, affected service, impacted service, services, affected services,"
        "impacted services, business service, component, component name, components,"
        "affected component, affected components, application, app, system, product, monitor,"
        "monitor name, check name, configuration item, cmdb ci, host, hostname, node, node name,"
        "server, machine, device, asset, site, service id, node id, host id, server id, machine id,"
        "device id, asset id, svc, dienst",
    ),
    _role(
        "id",
        "incident id, issue key, alert id, outage id, fault id, ticket id, incident number, number,"
        "reference, key, ticket, ref, issue id, tiny id, fingerprint",
    ),
    _role(
        "event",
        "event type, action, transition, phase, event name," + ",".join(UP_NAMES + DOWN_NAMES),
    ),
    _role("status", "state, incident status, current status"),
    _role("resolution", "resolution code, resolution name, close code, closure code"),
    _role("timezone", "tz, utc offset, tz name"),
    _role("planned", "is planned, scheduled, is scheduled, maintenance, is maintenance"),
    _role("unplanned", "is unplanned, unscheduled"),
    _role("type", "incident type, outage type, downtime type, kind, issue type, category"),
    _role("severity", "sev, severity name, priority, priority name, urgency, level"),
    _role("impact", "impact percent, impact pct, capacity lost"),
    _role("cause", "root cause, cause category, reason, failure mode, fault type, alert name"),
    _role(
        "detected", _timestamp_names("detected, detection, alerted, reported, triggered, created")
    ),
    _role(
        "acknowledged",
        _timestamp_names("acknowledged, acked, ack, first ack, accepted, responded")
        + ", seconds to first ack, time to acknowledge, time to ack, tta",
    ),
    _role("updated", _timestamp_names("updated, last updated, modified, last status change")),
)
_NAMES = {role.name: (role.name, *role.aliases) for role in _BY_NAME}


def _is_event(column: ColumnSample, _: Sequence[ColumnSample]) -> bool:
    is_named_like_a_state = header_matches(column.name, UP_NAMES + DOWN_NAMES)
    return not is_named_like_a_state or column_checks.is_yes_or_no(column)


_CELL_CHECKS: dict[str, Callable[[ColumnSample, Sequence[ColumnSample]], bool]] = {
    "start": partial(
        column_checks.is_timestamp,
        same_role_names=_NAMES["start"],
        opposite_names=_NAMES["end"],
        duration_names=_NAMES["duration"],
    ),
    "end": partial(
        column_checks.is_timestamp, same_role_names=_NAMES["end"], opposite_names=_NAMES["start"]
    ),
    "duration": column_checks.is_duration,
    "event": _is_event,
}
ROLES = tuple(replace(role, fits=_CELL_CHECKS.get(role.name)) for role in _BY_NAME)
