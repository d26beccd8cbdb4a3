"""Reads tables with one row per period, and its count of failures."""

import re

import numpy as np

from monitor.importers.failures import time_columns
from monitor.importers.failures.failure_log import FailureLog, keep_columns, read_exposures
from monitor.importers.failures.time_columns import Rows
from monitor.importers.tables import FileError, ReadOptions, Table, parse_numbers
from monitor.importers.tables.columns import Floats
from monitor.importers.tables.header import header_matches
from monitor.importers.tables.times import could_be_excel_dates


def read_periods(
    table: Table,
    role: str,
    time_role: str | None,
    period_role: str | None,
    rows: Rows,
    options: ReadOptions,
) -> FailureLog:
    """Reads the counts in `role`. `period_role` labels the periods; `time_role` measures them.

    The `time_role` "exposure" means one column that is either each period's length or a running
    total, which is decided here.
    """
    order = time_columns.sort_rows(table, period_role, rows, options) if period_role else None
    if (
        period_role
        and not time_role
        and _measures_time(table, period_role, rows if order is None else order)
    ):
        time_role = period_role
    elif period_role:
        _note_order(table, period_role, rows, order, has_lengths=bool(time_role))
    rows = rows if order is None else order
    if time_role == "exposure":
        time_role = _exposure_role(table, rows, options, has_periods=bool(period_role))
    keep_columns(table, role, time_role, period_role)
    return _read_counts(table, role, time_role, options, rows, is_ordered=order is not None)


def _measures_time(table: Table, role: str, rows: Rows) -> bool:
    """Whether the labels measure time, unlike versions, 202612, or weeks that cross New Year."""
    if not table.is_numeric(role) or header_matches(table.columns[role], time_columns.RELEASES):
        return False
    cells = table.texts(role)
    labels = [cells[at] for at in rows]
    if all(re.fullmatch(r"(?:19|20)\d\d(?:\d\d){1,2}", label) for label in labels):
        return False
    if all(re.fullmatch(r"\d\d?", label) for label in labels) and len({*labels}) == len(labels):
        return labels == sorted(labels, key=int)
    return True


def _note_order(table: Table, role: str, rows: Rows, order: Rows | None, has_lengths: bool) -> None:
    name, cells = table.columns[role], table.texts(role)
    if not has_lengths:
        table.notes.append(f"took each {name} for a period of length 1")
    if order is None and len(rows) > 1:
        table.notes.append(
            f"{name} does not tell the order, so {cells[rows[0]][:40]!r} is taken for the oldest "
            f"and {cells[rows[-1]][:40]!r} for the newest; if that is wrong, sort the file"
        )
    elif order is not None and not np.array_equal(order, rows):
        table.notes.append(
            f"sorted the rows by {name}, from {cells[order[0]]!r} to {cells[order[-1]]!r}"
        )


def _exposure_role(table: Table, rows: Rows, options: ReadOptions, has_periods: bool) -> str:
    name, values = table.columns["length"], read_exposures(table, "length", options)[0]
    if time_columns.is_cumulative(name, values[rows[table.usable[rows]]], has_periods):
        table.notes.append(f"took {name} for a running total; else pass --column length={name!r}")
        return "time"
    table.notes.append(
        f"took {name} for each period's length; for a running total pass --column time={name!r}, "
        "for equal periods --column length="
    )
    return "length"


def _read_counts(
    table: Table,
    role: str,
    time_role: str | None,
    options: ReadOptions,
    order: Rows,
    is_ordered: bool,
) -> FailureLog:
    lengths, unit = np.ones(len(order)), None
    if time_role:
        values, unit = read_exposures(table, time_role, options)
        order = order[table.usable[order]]
        steps, name = np.diff(values[order]), table.columns[time_role]
        if time_role == "length" or (time_role == "interval" and not (abs(steps) == 1).all()):
            lengths = values[order]
        elif (
            time_role == "time"
            and time_role not in options.columns
            and (steps < 0).any()
            and (is_ordered or (steps > 0).any())
        ):
            raise FileError(
                f"{name} does not keep rising; pass --column length={name!r} if it is the length "
                f"of each period, or --column time={name!r} to sort the periods by it"
            )
        else:
            order = order[np.argsort(values[order], kind="stable")]
            scale = time_columns.epoch_scale(values[order], unit)
            if scale:
                table.notes.append(f"{name} holds dates, so time counts from the first period")
                values, unit = values * scale, "s"
            elif could_be_excel_dates(values[order]):
                table.notes.append(
                    f"{name} is read as numbers; if they are spreadsheet dates, save them as dates"
                )
            lengths = _period_lengths(
                table, time_role, values[order], from_zero=time_role == "time" and not scale
            )
    counts = parse_numbers(table, role)
    table.skip((counts < 0) | (counts % 1 > 0), f"{table.columns[role]} is not a count")
    known = table.usable[order]
    counts = counts[order][known]
    if role == "failures":  # a period with an unknown count is removed, not taken as zero
        return FailureLog(np.cumsum(lengths[known]), counts, unit, table)
    counts = np.diff(counts, prepend=0)
    if (counts < 0).any():
        line = table.lines[order][known][counts < 0][0]
        name = table.columns[role]
        raise FileError(
            f"line {line}: {name} goes down; for counts, pass --column failures={name!r}"
        )
    return FailureLog(np.cumsum(lengths)[known], counts, unit, table)


def _period_lengths(table: Table, role: str, values: Floats, from_zero: bool) -> Floats:
    """Times count from 0, and mark the end of each period. Period numbers may start anywhere."""
    steps, name = np.diff(values), table.columns[role]
    if (steps == 0).any():
        raise FileError(
            f"{name} has {values[1:][steps == 0][0]:.15g} twice; give one row a period, or pass "
            f"--column {role}= to take the rows as equal periods"
        )
    if not len(values) or (from_zero and values[0] > 0):
        return np.diff(values, prepend=0)
    if from_zero:
        table.notes.append(f"{name} starts at 0, so it is read as the start of each period")
        return np.append(steps, steps[-1:] if len(steps) else 1)
    if len(steps) and np.ptp(steps) > 1e-9 * steps.max():
        table.notes.append(f"{name} has gaps; each row counts all failures since the row before")
    return np.append(steps.min() if len(steps) else 1, steps)
