"""Reads tables with one row per incident: a start, and an end or a duration."""

import re

import numpy as np
import polars as pl

from monitor.importers.incidents import cells, placeholders, state_log
from monitor.importers.incidents.cells import matches_pattern, note_rows
from monitor.importers.incidents.column_checks import may_be_duration
from monitor.importers.incidents.imported import ImportedFile
from monitor.importers.tables import Table, parse_durations, parse_times
from monitor.importers.tables.columns import Flags, Floats
from monitor.units import DAY_SECONDS, UNIT_SECONDS

_STARTS = ("start", "time", "date", "detected")
_OPEN = (
    "(?:still )?(?:open|ongoing|active)|in progress|unresolved|not resolved|now|tbd|triggered|"
    "acknowledged|investigating|identified|firing|problem|alerting|new|reopened|assigned|on hold"
)
# A monitor's history gives these states to periods that are long over.
_ALERT_STATES = "active|triggered|firing|problem|alerting"
_CLOSED = "resolved|closed|done|completed|fixed|post ?mortem"
_WITHDRAWN = (
    r"(?:closed (?:as )?)?(?:cancell?ed|declined|rejected|duplicated?(?: of \w+(?: \d+)?)?|merged|"
    "invalid|false (?:alarm|positive)|not an (?:incident|outage))"
)


def read(table: Table, imported: ImportedFile) -> bool:
    """Collects the table's incidents. Returns False if it lacks a start, or an end or duration."""
    role = table.first_role(*_STARTS)
    if role is None or not table.first_role("end", "duration"):
        return False
    days = table.cells("date" if "date" in table.columns else role)
    has_clock = cells.is_time_of_day(table, "time")
    start = cells.read_start_times(table, role, imported)
    untimed = cells.is_date_only(table, role) & ~has_clock
    end, by_duration = _read_ends(table, imported, start, days, untimed)
    _add_incidents(table, imported, start, end, untimed & by_duration)
    return True


def read_to_last_update(table: Table, imported: ImportedFile) -> bool:
    """Reads Opsgenie's alerts, which have no end: a closed one ends at its last update."""
    role, closed = table.first_role(*_STARTS), matches_pattern(table, "status", _CLOSED)
    if role is None or "updated" not in table.columns or not closed.any():
        return False
    start = cells.read_start_times(table, role, imported)
    end = np.where(closed, parse_times(table, "updated", optional=True), np.nan)
    imported.notes.append(
        f"no end column, so closed incidents end at their {table.columns['updated']}"
    )
    _add_incidents(table, imported, start, end, np.zeros(len(end), bool))
    return True


def _read_ends(
    table: Table, imported: ImportedFile, start: Floats, days: pl.Series, untimed: Flags
) -> tuple[Floats, Flags]:
    """Returns the ends (NaN if still open), and marks the rows whose end comes from a duration."""
    still_open = matches_pattern(table, "status", _OPEN)
    for role in ("end", "duration"):
        table.clear(role, rows := matches_pattern(table, role, _OPEN))
        still_open |= rows
    name = table.columns.get("end", "")
    on_start_day = cells.is_time_of_day(table, "end")
    if "end_date" in table.columns:
        has_day = table.cells("end_date") != ""
        on_start_day &= ~has_day.to_numpy()
        days = table.cells("end_date").zip_with(has_day, days)
    elif not table.missing("end").all() and _end_holds_durations(table, start):
        imported.notes.append(f"{name} holds durations, not times")
        _clear_open(table, imported, "end", still_open)
        return start + parse_durations(table, "end", optional=True), np.ones(len(start), bool)
    cells.prepend_date(table, "end", days)
    table.clear("end", is_placeholder := matches_pattern(table, "end", "0000 00 00.*"))
    unit = cells.leading_unit(table.columns.get("duration", ""))
    with table.leniently():
        stated = parse_durations(table, "duration", optional=True, unit=unit)
    with table.keeping_rows(stated > 0):
        end = parse_times(table, "end", optional=True)
    is_placeholder |= placeholders.are_placeholders(end, start)
    note_rows(
        table,
        imported,
        is_placeholder,
        f"{name} is a placeholder such as 9999-12-31, so taken as empty",
    )
    end[is_placeholder] = np.nan
    overnight = on_start_day & (end < start)
    note_rows(
        table, imported, overnight, f"{name} is an earlier time of day, so taken as the next day's"
    )
    end[overnight] += DAY_SECONDS

    stated = _overriding_durations(
        table, imported, end - start, stated, unit, untimed & cells.is_date_only(table, "end")
    )
    table.clear("duration", ~np.isnan(end))
    if name:
        still_open |= matches_pattern(table, "status", "down") & ~np.isnan(end).all()
    is_history = not name and not matches_pattern(table, "status", _CLOSED).any()
    is_over = is_history & matches_pattern(table, "status", _ALERT_STATES)
    _clear_open(table, imported, "duration", still_open & ~is_over)
    duration = parse_durations(table, "duration", optional=True, unit=unit)
    if name:
        duration[duration == 0] = np.nan
        note_rows(table, imported, duration > 0, f"no {name}, so ended by their duration")
    else:
        # A missing duration must not turn all the time since then into downtime.
        if (unknown := np.isnan(duration) & ~still_open).any():
            frame = pl.DataFrame({"service": table.cells("service"), "start": start}).fill_nan(None)
            latest = frame.select(pl.col("start").max().over("service"))["start"].to_numpy()
            still_open |= unknown & ~(latest > start)
        table.skip(np.isnan(duration) & ~still_open, "has no duration, and later incidents follow")
    duration = np.where(np.isnan(stated), duration, stated)
    by_duration = ~np.isnan(duration)
    return np.where(by_duration, start + duration, end), by_duration


def _clear_open(table: Table, imported: ImportedFile, role: str, still_open: Flags) -> None:
    """The status outranks the duration, which for an open incident is only its age so far."""
    rows = still_open & ~table.missing(role)
    note_rows(table, imported, rows, f"still open, so {table.columns.get(role)} is not their end")
    table.clear(role, rows)


def _overriding_durations(
    table: Table,
    imported: ImportedFile,
    length: Floats,
    stated: Floats,
    unit: str | None,
    in_days: Flags,
) -> Floats:
    """Returns the durations to use instead of the end, else NaN. Notes every disagreement."""
    start, end, name = (table.columns.get(role, "") for role in ("start", "end", "duration"))
    if not (end and name):
        return np.full(len(length), np.nan)
    rounding = max(60, UNIT_SECONDS[table.unit("duration") or unit or "s"])
    differs = (length >= 0) & (np.abs(stated - length) > np.maximum(rounding, 0.05 * length))
    # A ticket stays open for longer than its outage lasts.
    is_ticket = bool(
        re.search("open|creat|report|rais", start, re.I)
        and re.search("clos|resol", end, re.I)
        and re.search("down|outage|impact", name, re.I)
    )
    is_finer = in_days & (length >= 0) & (stated % DAY_SECONDS > 0)
    wins = (is_finer | (is_ticket & differs & (stated < length))) & ("end" not in table.chosen)
    for rows, used, other in ((wins, name, "duration"), (differs & ~wins, end, "end")):
        what = f"{name} and {end} disagree, and {used} is used (--column {other}= uses the other)"
        note_rows(table, imported, rows, what)
    return np.where(wins, stated, np.nan)


def _end_holds_durations(table: Table, start: Floats) -> bool:
    if not may_be_duration(table.columns["end"]):
        return False
    with table.leniently():
        return not (parse_times(table, "end", optional=True) >= start).any() and not (
            "date" in table.columns and cells.is_time_of_day(table, "end").any()
        )


def _add_incidents(
    table: Table, imported: ImportedFile, start: Floats, end: Floats, untimed: Flags
) -> None:
    placeholders.check(table, imported, start, end)
    table.skip(end < start, "ends before it starts")
    state_log.check_coded_states(table, start, end)
    void = state_log.uptime_rows(table, imported, ~np.isnan(end))
    if re.search("down", name := table.columns.get("duration", ""), re.I):
        void |= (rows := untimed & (end == start))
        note_rows(table, imported, rows, f"a day whose {name} is 0, so no outage")
    for role in ("status", "resolution"):
        rows = matches_pattern(table, role, _WITHDRAWN) & ~void
        note_rows(
            table, imported, rows, f"withdrawn by their {table.columns.get(role)}, so not counted"
        )
        void |= rows
    table.skip(
        matches_pattern(table, "status", _CLOSED) & np.isnan(end) & ~void,
        "is closed, but has no end",
    )
    with table.leniently():
        updated = parse_times(table, "updated", optional=True)
    # `updated` defaults to the end, so it is kept only if it is later.
    updated[~(updated > np.fmax(start, end))] = np.nan
    frame = cells.build_incidents(table, imported, start)
    rows = frame["row"].to_numpy()
    imported.incidents = frame.with_columns(
        end=pl.Series(end[rows], nan_to_null=True),
        updated=pl.Series(updated[rows], nan_to_null=True),
        void=pl.when(pl.Series(void[rows])).then(True),
        line=pl.Series(table.lines[rows]),
        is_untimed=pl.Series(untimed[rows]),
    ).select(imported.incidents.columns)
