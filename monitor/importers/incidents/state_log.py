"""Handles logs of a monitor's up and down states, in which only some rows are outages."""

from itertools import compress

import numpy as np

from monitor.importers.incidents import cells
from monitor.importers.incidents.cells import matches_pattern, note_rows
from monitor.importers.incidents.column_checks import is_yes_or_no
from monitor.importers.incidents.columns import DOWN_NAMES, UP_NAMES
from monitor.importers.incidents.imported import ImportedFile
from monitor.importers.tables import FileError, Table, is_missing, parse_booleans
from monitor.importers.tables.columns import Flags, Floats
from monitor.importers.tables.header import ColumnSample, header_matches

_UP = "up|ok|operational|available|online|healthy"
_DOWN = "down|offline|unavailable|unhealthy|unreachable|critical|degraded.*|.*outage"
_UNMONITORED = (
    "(?:monitor(?:ing)? )?(?:started|resumed|paused|suspended|disabled)|unknown|unconfirmed|"
    "pending|no data|unmonitored|not (?:monitored|checked yet)"
)
# Rows that cover this much of their period list good times as well as outages.
_HEARTBEAT_COVERAGE = 0.8


def check_coded_states(table: Table, start: Floats, end: Floats) -> None:
    """Raises FileError for a log of heartbeats whose states are codes, such as 1 and 0."""
    rows = table.usable & ~np.isnan(end)
    if rows.sum() < 3 or (end - start)[rows].sum() < _HEARTBEAT_COVERAGE * np.ptp(start[rows]):
        return
    for role in ("status", "event"):
        codes = [cell for cell in table.shapes(role).values if not is_missing(cell)]
        if is_yes_or_no(ColumnSample("", codes)) or (codes and all(map(str.isdecimal, codes))):
            raise FileError(
                f"has rows that follow one another like heartbeats, and {table.columns[role]} "
                f"{table.cells(role)[int(rows.argmax())]} could mean up or down; name that column "
                f"`up` or `down`, or pass --column {role}= if every row is an outage"
            )


def rewrite_booleans(table: Table, imported: ImportedFile) -> None:
    """Rewrites the yes and no of a column such as `up` as the words up and down."""
    for role in ("event", "status"):
        if not header_matches(name := table.columns.get(role, ""), UP_NAMES + DOWN_NAMES):
            continue
        texts = table.texts(role)
        if is_yes_or_no(ColumnSample(name, [cell for cell in texts if not is_missing(cell)][:100])):
            yes_is_up = header_matches(name, UP_NAMES)
            states = np.where(parse_booleans(table, role, optional=True) == yes_is_up, "up", "down")
            table.rewrite(role, np.where([*map(is_missing, texts)], "unknown", states).tolist())
            imported.notes.append(f"{name}: 1 or yes is read as {'up' if yes_is_up else 'down'}")


def unmonitored_rows(table: Table, imported: ImportedFile, role: str) -> Flags:
    """Marks the rows that describe the monitor (paused, no data) and not the service."""
    rows = matches_pattern(table, role, _UNMONITORED)
    what = ", ".join(sorted({*compress(cells.normalized_words(table, role), rows)}))
    note_rows(
        table, imported, rows, f"{table.columns[role]} says {what}, which is counted as up-time"
    )
    return rows


def uptime_rows(table: Table, imported: ImportedFile, has_end: Flags) -> Flags:
    """Marks the rows that list good periods. They only show that the service was observed."""
    found = np.zeros(len(has_end), bool)
    for role in ("status", "event"):
        name, undo = table.columns.get(role), f"is no outage (--column {role}= counts it)"
        if role == "status" and cells.status_is_share(table):
            found |= (rows := cells.read_shares(table, role) == 0)
            note_rows(table, imported, rows, f"{name} is the share that is down, and 0 {undo}")
            continue
        up, down, neither = (
            matches_pattern(table, role, words) for words in (_UP, _DOWN, _UNMONITORED)
        )
        other = ~(up | down | neither | matches_pattern(table, role, cells.MAINTENANCE))
        # In a list of incidents, `up` is the status of those that have ended.
        is_log = up.any() and ((down & has_end).any() or (neither.any() and not other.any()))
        if is_log or (role == "event" and not other.any() and (up | down).any()):
            note_rows(table, imported, up, f"{name} says up, which {undo}")
            found |= up | unmonitored_rows(table, imported, role)
            note_rows(
                table, imported, other, f"{name} is neither up nor down, so counted as downtime"
            )
        else:
            note_rows(
                table, imported, up, f"{name} says up, which is taken for an incident that is over"
            )
    return found
