"""Reads a table of request counts, with one row per period, as `demands` events."""

from collections import defaultdict

import msgspec
import numpy as np

from monitor.events import Demands
from monitor.importers.incidents import ImportedFile, RawEvent
from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    Table,
    parse_numbers,
    parse_table,
    parse_times,
)

_NAMES = {
    "total": "requests, total requests, requests total, request count, demands, calls",
    "failed": "failed requests, requests failed, failures, errors, error count, failure count",
    "time": "timestamp, datetime, end, end time, period end, date, day, ts",
    "service": "service name, svc, application, app",
    "version": "release, build, service version, app version",
    "operation": "endpoint, route",
    "replica": "instance, pod, host",
    "id": "report id",
}
_ROLES = [ColumnRole(role, names.split(", "), required=False) for role, names in _NAMES.items()]
_LABELS = ("service", "version", "operation", "replica")


def read_requests(
    data: bytes, options: ReadOptions, service: str
) -> tuple[ImportedFile, Table] | None:
    """Returns None if the file is not such a table. Rows with no service go to `service`."""
    try:
        table = parse_table(data, _ROLES, options)
    except FileError:
        return None
    has_counts = all(
        any(table.texts(role)) and table.is_numeric(role) for role in ("total", "failed")
    )
    if not has_counts or not {"time", "version"} & {*table.columns}:
        return None
    if "time" not in table.columns:
        raise FileError("has counts of requests, but no `time` column for the end of each period")
    try:
        times = parse_times(table, "time")
        total, failed = parse_numbers(table, "total"), parse_numbers(table, "failed")
    except FileError as error:  # it names a flag for the format, which `gate` and `releases` lack
        cause = str(error).partition("; pass --")[0]
        raise FileError(f"{cause}; write times as 2026-03-04T10:00Z, and counts as 12000") from None
    for role, counts in (("total", total), ("failed", failed)):
        table.skip((counts < 0) | (counts % 1 > 0), f"{table.columns[role]} is not a count")
    table.skip(failed > total, "more requests failed than there were")
    labels = list(
        zip(*(table.names(role, f"{role}s") for role in _LABELS), table.cells("id"), strict=True)
    )
    # Rows with the same time and labels are summed. As separate events they would be treated as
    # duplicates, and only one would count.
    periods: dict[tuple[float, tuple[str, ...]], list[int]] = defaultdict(list)
    for at in np.flatnonzero(table.usable).tolist():
        periods[float(times[at]), labels[at]].append(at)
    table.note_unused()
    records: list[RawEvent] = []
    imported = ImportedFile(service, rows=len(times), columns=table.columns, notes=table.notes)
    imported.skipped, imported.records = table.skipped, records
    for (time, (name, version, operation, replica, report)), rows in periods.items():
        event = Demands(
            name or service,
            time,
            total=int(total[rows].sum()),
            failed=int(failed[rows].sum()),
            version=version or None,
            operation=operation or None,
            replica=replica or None,
            id=report or None,
        )
        records.append(RawEvent(int(table.lines[rows[0]]), msgspec.json.encode(event)))
    repeats = [int(table.lines[at]) for rows in periods.values() for at in rows[1:]]
    imported.note(repeats, "added to an earlier row of the same time")
    return imported, table
