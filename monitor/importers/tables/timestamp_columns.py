"""Parses a table's columns of timestamps.

`times.py` reads the cells. This module settles what no single cell shows: the unit of numbers, the
order of day and month, and the time zone.
"""

from datetime import UTC, tzinfo
from functools import cache, partial
from itertools import chain

import numpy as np
import polars as pl

from monitor.importers.tables import times, zones
from monitor.importers.tables.columns import Distinct, Flags, Floats, is_missing
from monitor.importers.tables.table import Table
from monitor.importers.tables.value_columns import number_reader, plain_numbers
from monitor.units import AmbiguousValueError, is_number

_UP_TO_YEAR = r"^\D{0,15}\d\d?[/.-] ?\d\d?[/.-] ?\d+"
MIN_EPOCH_SECONDS = 1e9  # the year 2001; a smaller number does not show its unit by its size


def parse_times(table: Table, role: str, *, optional: bool = False) -> Floats:
    """Parses to epoch seconds. The header or a `timezone` column may name the zone."""
    if role not in table.roles:
        return np.full(len(table.lines), np.nan)
    options, number, column = table.options, number_reader(table, role), table.column(role)
    bare, numeric = column.shapes.where(is_number), table.is_numeric(role)
    compact = not options.time_unit and times.are_compact_dates(
        column.ascii.filter(pl.Series(bare))
    )
    numbers = np.full(len(bare), np.nan) if compact else plain_numbers(table, role)
    if not compact:
        column.parse(number, bare & np.isnan(numbers), numbers)
    values, unit = numbers[~np.isnan(numbers)], options.time_unit
    if not unit and len(values) and np.median(values) < MIN_EPOCH_SECONDS:
        unit = table.unit(role)
    maybe_excel = not unit and times.could_be_excel_dates(values)
    day_first = cache(partial(_day_first, table))

    def read(name: str, source: str, zone: tzinfo, cell: str) -> float:
        if compact or not is_number(cell):
            moment = times.read_date(cell, zone, day_first)
            if name and moment.tzinfo is zone and not cell.endswith(("Z", "+00:00")):
                table.note(zones.zone_note(name, source, options.timezone))
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                table.notes.append(
                    f"{cell!r} falls in a clock change; read with the offset before it"
                )
            return moment.timestamp()
        if maybe_excel:
            raise AmbiguousValueError(
                "could be a spreadsheet date or seconds; pass --time-unit excel or s"
            )
        if not (numeric or unit) and number(cell) < MIN_EPOCH_SECONDS:
            raise ValueError("is not a date and time")
        if name and unit == "excel":
            table.note(zones.zone_note(name, source, options.timezone))
        return times.read_epoch(number(cell), unit, zone)

    # Plain numbers and the usual dates are converted in bulk. `read` gets the cells still NaN.
    seconds = np.full(len(bare), np.nan)
    if numeric and not maybe_excel and unit != "excel":
        with np.errstate(over="ignore"):
            seconds = times.epoch_seconds(numbers, unit)
        seconds[np.abs(seconds) >= times.MAX_EPOCH_SECONDS] = np.nan
    for name, source, rows in _zone_names(table, role):
        zone = (zones.zone_named(name, options.timezone) if name else None) or options.timezone
        dates = times.read_usual_dates(column, zone, day_first)
        parsed = np.flatnonzero(rows & table.usable & ~np.isnan(dates))
        seconds[parsed] = dates[parsed]
        if name:  # one cell of each shape is left to `read`, for its note on the zone
            firsts = np.unique(column.shapes.codes[parsed], return_index=True)[1]
            seconds[parsed[firsts]] = np.nan
        table.parse(role, partial(read, name, source, zone), optional, seconds, rows)
    return seconds


def _day_first(table: Table) -> bool | None:
    if table.options.day_first is not None:
        return table.options.day_first
    if zones.PERFMON_HEADER.fullmatch(table.header[0][:200]):
        return False
    columns = (table.column(role).ascii for role in table.roles)
    dates = (cells.str.extract(_UP_TO_YEAR, 0).drop_nulls().unique() for cells in columns)
    shown = times.evident_day_orders(chain.from_iterable(dates))
    return shown.pop() if len(shown) == 1 else None


def _zone_names(table: Table, role: str) -> list[tuple[str, str, Flags]]:
    """Lists the names of time zones (or ""), each with where it came from, and its rows."""
    in_headers = {r: zones.split_zone(name)[1] for r, name in table.columns.items()}
    if own := in_headers.get(role):
        return [(own, "the header", np.ones(len(table.lines), bool))]
    # In `Start (PST), End`, the zone applies to both columns.
    others = {z for r, z in in_headers.items() if z and table.cells(r).str.contains(":").any()}
    shared = others.pop() if len(others) == 1 and table.options.timezone is UTC else ""
    column = f"the column {table.columns.get('timezone')}"
    names, codes = Distinct.of(table.cells("timezone"))
    return [
        (shared, "the header", codes == at) if is_missing(name) else (name, column, codes == at)
        for at, name in enumerate(names)
    ]
