"""Reads logs with one row for each start and another for each end, and pairs them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from monitor.importers.incidents import cells, placeholders, state_log
from monitor.importers.incidents.imported import (
    ImportedFile,
    IncidentRow,
    TransitionRow,
    as_incidents,
)
from monitor.importers.tables import SkippedRow, Table


class _Meaning(NamedTuple):
    starts: bool
    is_state: bool


_START, _END = _Meaning(starts=True, is_state=False), _Meaning(starts=False, is_state=False)
_DOWN, _UP = _Meaning(starts=True, is_state=True), _Meaning(starts=False, is_state=True)
# The first line that has one of a cell's words decides, so `down_end` is an end.
_WORDS = (
    (_END, "end ended ends stop stopped finish finished close closed clear cleared"),
    (_END, "resolve resolved recover recovered recovery restore restored repair repaired"),
    (_START, "start started starts begin began open opened trigger triggered raise raised"),
    (_UP, "up ok online operational healthy available normal"),
    (_DOWN, "down offline unhealthy unavailable degraded firing alerting alarm critical"),
    (_START, "fail failed failure fault outage problem crash crashed created fired"),
)
_INTERMEDIATE = r"(?:\w+ )?(?:ack\w*|updated?|escalated?|(?:re)?assign\w*|annotated?|note|comment)"


class _LogEntry(NamedTuple):
    transition: TransitionRow
    imported: ImportedFile


def read(table: Table, imported: ImportedFile) -> bool:
    """Collects the table's transitions. Returns False if it is not a log of starts and ends."""
    time = table.first_role("time", "start", "date")
    by_role = {
        role: list(map(cache(_classify), cells.normalized_words(table, role)))
        for role in ("event", "status", "type")
        if role in table.columns
    }
    if time is None or not by_role:
        return False
    role = max(by_role, key=lambda role: len({m.starts for m in by_role[role] if m}))
    directions = {meaning.starts for meaning in by_role[role] if meaning}
    # A list of tickets, each open or closed, is not a log of their changes.
    if not directions or (
        role != "event" and time == "start" and _is_ticket_list(table, directions)
    ):
        return False
    name, meanings = table.columns[role], by_role[role]
    if _DOWN in meanings and _UP in meanings and _END not in meanings:
        # In a log of ups and downs, `started` refers to the monitor, not to an outage.
        for at in np.flatnonzero(state_log.unmonitored_rows(table, imported, role)).tolist():
            meanings[at] = _UP
    if {"start", "stop"} <= {*cells.normalized_words(table, role)}:
        imported.notes.append(f"{name}: `start` is read as the start of an outage, `stop` its end")
    intermediate = cells.matches_pattern(table, role, _INTERMEDIATE)
    table.skip(
        np.array([not m for m in meanings]) & ~intermediate, f"{name} is neither a start nor an end"
    )
    times = cells.read_start_times(table, time, imported)
    placeholders.check(table, imported, times, times)
    cells.note_rows(table, imported, intermediate, "neither a start nor an end, so passed over")
    frame = cells.build_incidents(table, imported, times)
    for at, incident in zip(frame["row"], as_incidents(frame), strict=True):
        if (meaning := meanings[at]) and not intermediate[at]:
            imported.transitions.append(TransitionRow(int(table.lines[at]), incident, *meaning))
    imported.notes.append(f"start and end rows, paired by the column {name}")
    return True


def join(files: Sequence[ImportedFile]) -> None:
    """Pairs the transitions of all files. Each incident goes to the file that has its start."""
    rows = [
        _LogEntry(transition, imported) for imported in files for transition in imported.transitions
    ]
    # If no id is on both a start and an end, the id column only numbers the rows.
    ids_by_direction = [
        {_key(r) for r in rows if r.transition.starts == s and r.transition.incident.id}
        for s in (0, 1)
    ]
    by_id = bool(ids_by_direction[0] & ids_by_direction[1])
    groups: dict[tuple[str, str], dict[object, _LogEntry]] = defaultdict(dict)
    for row in rows:
        incident = row.transition.incident
        group = groups[_key(row) if by_id else (incident.service, "")]
        # Overlapping exports repeat rows.
        group.setdefault((incident.time, row.transition.starts, incident.cause, incident.id), row)
    for (_, identity), group in groups.items():
        _pair(sorted(group.values(), key=_time), bool(identity))


def _pair(rows: list[_LogEntry], has_id: bool) -> None:
    """Pairs the time-ordered rows of one service, or of one id. Equal causes are matched first."""
    open_starts: list[_LogEntry] = []

    def close(end: _LogEntry, *, exact: bool = False) -> bool:
        cause = end.transition.incident.cause
        same = [row for row in open_starts if row.transition.incident.cause == cause]
        matching = same if exact else same or list(open_starts)
        for row in matching if has_id or end.transition.is_state else matching[:1]:
            open_starts.remove(row)
            _add_incident(row, end=_time(end), cause=row.transition.incident.cause or cause)
        return bool(matching)

    for _, group in groupby(rows, _time):
        # At one instant, an end first closes an earlier start, and only then a simultaneous one.
        now = list(group)
        left = [row for row in now if not row.transition.starts and not close(row, exact=True)]
        for row in (row for row in now if row.transition.starts):
            causes = [other.transition.incident.cause for other in open_starts]
            again = bool(open_starts) if has_id else row.transition.incident.cause in causes
            if not (again and (has_id or row.transition.is_state)):
                open_starts.append(row)
        for row in (row for row in left if not close(row)):
            if not row.transition.is_state:
                row.imported.skipped.append(
                    SkippedRow(row.transition.line, "is an end with no start")
                )
            elif row is rows[0] or row is rows[-1]:
                _add_incident(row, id="up", void=True)  # records the observed period
    for row in open_starts:
        _add_incident(row)


def _add_incident(row: _LogEntry, **fields: object) -> None:
    row.imported.paired.append(
        IncidentRow(row.transition.line, replace(row.transition.incident, **fields))
    )


def _classify(cell: str) -> _Meaning | None:
    words = {*cell.split()}
    return next((meaning for meaning, known in _WORDS if words & {*known.split()}), None)


def _is_ticket_list(table: Table, directions: set[bool]) -> bool:
    ids = table.texts("id")
    return len(directions) < 2 or "updated" in table.columns or len({*ids} - {""}) == len(ids)


def _key(row: _LogEntry) -> tuple[str, str]:
    return row.transition.incident.service, row.transition.incident.id


def _time(row: _LogEntry) -> float:
    return row.transition.incident.time
