"""Reads tables with one row per failure: intervals, cumulative times or dates."""

import numpy as np

from monitor.importers.failures import time_columns
from monitor.importers.failures.failure_log import FailureLog, keep_columns, read_exposures
from monitor.importers.failures.time_columns import Rows
from monitor.importers.tables import FileError, ReadOptions, Table, parse_numbers
from monitor.importers.tables.columns import Floats

_LATE_START_SHARE = 0.8  # a first failure after this share of the history suggests a wrong origin


def read_times(
    table: Table, role: str, rows: Rows, options: ReadOptions, is_chosen: bool
) -> FailureLog:
    name = table.columns[role]
    if role == "time" and (timestamps := _read_timestamps(table, options)) is not None:
        keep_columns(table, role)
        rows = rows[table.usable[rows]]
        rows = rows[np.argsort(timestamps[rows], kind="stable")]
        timestamps = timestamps[rows]
        if len(timestamps) == 1:
            raise FileError(f"{name} has one date, and does not say when observation began")
        table.notes.append(
            f"{name} holds dates, so time counts from the first failure, which is left out"
        )
        return FailureLog(
            timestamps[1:] - timestamps[:1],
            None,
            "s",
            table,
            next(iter(timestamps), None),
            rows[1:],
        )
    values, unit = read_exposures(table, role, options)
    rows = rows[table.usable[rows]]
    if role != "time":
        order_role = table.first_role("time", "period")
        order = time_columns.sort_rows(table, order_role, rows, options) if order_role else None
        # Only reverse, never sort: the column may wrap around, as the day of the month does.
        if order_role and order is not None and len(rows) > 1 and np.array_equal(order, rows[::-1]):
            table.notes.append(
                f"read the rows from the last, as {table.columns[order_role]} goes down"
            )
            rows = order
        keep_columns(table, role)
        with np.errstate(over="ignore"):
            return FailureLog(np.cumsum(values[rows]), None, unit, table, rows=rows)
    keep_columns(table, role)
    values = values[rows]
    steps = np.diff(values)
    if (steps < 0).any():
        if (steps > 0).any() and not is_chosen:
            line = table.lines[rows][1:][steps < 0][0]
            raise FileError(
                f"line {line}: {name} goes down; pass --column interval={name!r} if these are "
                f"times between failures, or --column time={name!r} to sort them"
            )
        table.notes.append(f"sorted the rows by {name}")
    if len(values) > 2 and values.min() > _LATE_START_SHARE * values.max():
        table.notes.append(
            f"{name} counts from 0, so there was no failure until {values.min():.15g}; "
            "if observation began later, subtract its start"
        )
    order = np.argsort(values, kind="stable")
    return FailureLog(values[order], None, unit, table, rows=rows[order])


def _read_timestamps(table: Table, options: ReadOptions) -> Floats | None:
    """Returns the times as epoch seconds if they are dates or Unix timestamps, else None."""
    name = table.columns["time"]
    if table.is_numeric("time"):
        values = parse_numbers(table, "time")
        unit = options.duration_unit or table.unit("time")
        scale = time_columns.epoch_scale(values[table.usable], unit)
        return None if scale is None else values * scale
    timestamps, *other = time_columns.dates(table.texts("time"), options)
    if np.isnan(timestamps).mean() > 0.5:
        return None
    if other:
        raise FileError(f"{name} could be day first or month first; write it as 2026-03-04")
    table.skip(np.isnan(timestamps), f"{name} is not a date and time")
    return timestamps
