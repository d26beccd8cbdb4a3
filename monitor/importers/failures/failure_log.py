"""The type that the failure readers return, and the helpers that they share."""

from dataclasses import dataclass

from monitor.importers.failures.time_columns import Rows
from monitor.importers.tables import ReadOptions, Table, parse_durations, parse_numbers
from monitor.importers.tables.columns import Floats
from monitor.units import UNIT_SECONDS

_SHORT_UNITS = {UNIT_SECONDS[unit]: unit for unit in ("s", "min", "h", "d")}


@dataclass(frozen=True)
class FailureLog:
    times: Floats  # of each failure; with `counts`, the end of each period
    counts: Floats | None
    unit: str | None
    table: Table  # for its columns, notes and skipped rows
    origin: float | None = None  # the epoch seconds of time 0, if the file has dates
    rows: Rows | None = None  # the table's row for each failure time


def keep_columns(table: Table, *roles: str | None) -> None:
    """Forgets every other role, so that the user is told only of the columns that were used."""
    for role in set(table.columns) - {*roles, "service"}:
        del table.columns[role]


def read_exposures(table: Table, role: str, options: ReadOptions) -> tuple[Floats, str | None]:
    """Reads a column of running time, and returns it with its unit."""
    if table.is_numeric(role):
        values, unit = parse_numbers(table, role), options.duration_unit or table.unit(role)
    else:
        values, unit = parse_durations(table, role), "s"
    table.skip(values < 0, f"{table.columns[role]} is negative")
    return values, _SHORT_UNITS.get(UNIT_SECONDS.get(unit or "", 0), unit)
