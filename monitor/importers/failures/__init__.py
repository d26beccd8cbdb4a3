"""Reads failure data for the growth models: intervals, cumulative times, or counts per period.

This module detects the layout. `times.py` and `periods.py` read the rows.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np

from monitor.importers.failures import time_columns
from monitor.importers.failures.failure_log import FailureLog, read_exposures
from monitor.importers.failures.periods import read_periods
from monitor.importers.failures.times import read_times
from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    Table,
    parse_durations,
    parse_table,
    quote_columns,
    quote_names,
    services,
)

_NAMES = {
    "interval": "IF, intervals, interfailure time, interfailure times, interfailure, TBF, "
    "time between failures, time between failure, time since last failure, interarrival time, "
    "interarrival, gap, uptime",
    "length": "duration, period length",
    "time": "FT, T, failure time, failure times, cumulative time, cum time, time of failure, "
    "cumulative, times, elapsed time, elapsed, execution time, exposure, timestamp, "
    "datetime, epoch, unix time",
    "failures": "FC, failure count, count, counts, number of failures, faults, defects, bugs, "
    "errors, incidents",
    "total": "CFC, cumulative failures, cumulative failure count, cumulative count, "
    "cumulative faults, cumulative defects, total failures",
    "period": "day, week, month, quarter, year, sprint, date, "
    + ", ".join(time_columns.RELEASES)
    + ", FN, failure number",
    "severity": "severity class, sev",
}
_ROLES = [ColumnRole(role, names.split(", "), required=False) for role, names in _NAMES.items()]
_ROLES.append(services.SERVICE)
_MIN_ROWS_TO_TRUST_ORDER = 8  # fewer intervals than this could be in rising order by chance
_CHOOSE_COLUMN = "pass --column interval={0}, --column time={0} or --column failures={0}"


def read_failures(
    data: bytes, options: ReadOptions, service: str | None = None, by_severity: bool = False
) -> FailureLog:
    """Raises FileError. If no row of the table is usable, the arrays are empty."""
    table = parse_table(data, _ROLES, options)
    if not set(table.columns) - {"period", "service", "severity"}:
        options = _guess_column(data, table, options)
        table = parse_table(data, _ROLES, options)
        role, name = next(iter(table.columns.items()))
        table.notes.append(f"took {name} for {role}; else {_CHOOSE_COLUMN.format(1)}")
    chosen = [role for role, column in options.columns.items() if column]

    def pick(*roles: str) -> str | None:
        present = [role for role in roles if role in table.columns]
        return next((role for role in present if role in chosen), next(iter(present), None))

    count_role, time_role = pick("failures", "total"), pick("interval", "time", "length")
    if (
        time_role
        and count_role not in chosen
        and (not count_role or _is_row_number(table, count_role, time_role))
    ):
        count_role = None
    else:
        time_role = pick("time", "interval", "length")
    unused = table.unused_columns()
    exposures = [
        name for name in unused if time_columns.is_exposure(name) and unused.count(name) == 1
    ]
    if count_role and not time_role and len(exposures) == 1 and "length" not in options.columns:
        both = dict.fromkeys(("length", "time"), exposures[0])
        named = replace(options, columns={**options.columns, **both})
        trial = parse_table(data, _ROLES, named)
        if any(trial.texts("length")) and not _holds_labels(data, "length", named):
            table, time_role = trial, "exposure"
            unused.remove(exposures[0])
    if service is None:
        _check_one_history(table, has_counts=bool(count_role))
    rows = np.flatnonzero(services.select_rows(table, service) & table.usable)
    if "severity" in table.columns and not by_severity:
        unused.append(table.columns["severity"])
    if unused:
        hint = "; if one is each period's exposure, pass --column length=NAME"
        table.notes.append(
            f"not used: {quote_names(unused)}" + hint * bool(count_role and not time_role)
        )
    if count_role:
        period_role = pick("period")
        if time_role and time_role != "exposure" and _holds_labels(data, time_role, options):
            period_role, time_role = (
                time_role,
                pick("interval", "length") if time_role == "time" else None,
            )
        return read_periods(table, count_role, time_role, period_role, rows, options)
    assert time_role
    severity = table.columns.get("severity")
    failures = read_times(table, time_role, rows, options, is_chosen=time_role in chosen)
    if severity and by_severity:
        table.columns["severity"] = severity
    return failures


def _check_one_history(table: Table, has_counts: bool) -> None:
    """Rejects a mix of services, unless their rows interleave as in one shared log."""
    found, names = services.service_names(table), table.texts("service")
    blocks = sum(1 for name, _ in groupby(filter(None, names)))
    if 1 < len(found) < len(names) and (has_counts or blocks == len(found)):
        raise FileError(
            f"holds {len(found)} services ({quote_names(found)}); pass --service NAME, "
            "or --column service= to read all rows as one history"
        )


def _guess_column(data: bytes, table: Table, options: ReadOptions) -> ReadOptions:
    """A single unnamed column holds intervals, or cumulative times if it never falls."""
    if len(table.header) > 1:
        listing = quote_columns(table.header)
        raise FileError(
            f"has no column of failures among {listing}; {_CHOOSE_COLUMN.format('NAME')}"
        )
    trial = parse_table(data, _ROLES, replace(options, columns={"interval": "1"}))
    values = read_exposures(trial, "interval", options)[0][trial.usable]
    rising = len(values) > 1 and (np.diff(values) >= 0).all()
    if len(values) > 2 and (np.diff(values) == 1).all():
        raise FileError(
            f"has only a column that numbers the rows; if not, {_CHOOSE_COLUMN.format(1)}"
        )
    if rising and (len(values) < _MIN_ROWS_TO_TRUST_ORDER or values[0] == values[-1]):
        raise FileError(f"could hold intervals or cumulative times; {_CHOOSE_COLUMN.format(1)}")
    return replace(options, columns={"time" if rising else "interval": "1"})


def _is_row_number(table: Table, count_role: str, time_role: str) -> bool:
    """A column of 1, 2, 3, ... next to times numbers the failures, and is not a count."""
    serial = [str(number) for number in range(1, len(table.lines) + 1)]
    named_counts = table.columns[count_role].upper() in ("FC", "CFC")
    return table.texts(count_role) == serial != table.texts(time_role) and not named_counts


def _holds_labels(data: bytes, role: str, options: ReadOptions) -> bool:
    """Whether the column has neither numbers nor durations."""
    trial = parse_table(data, _ROLES, options)
    if trial.is_numeric(role):
        return False
    parse_durations(trial, role)
    return not trial.usable.any()
