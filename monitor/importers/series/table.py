"""Reads series from a table: a time column, and either one column per series or a name column."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.resources import resource_kind
from monitor.importers.incidents.cells import is_time_of_day, prepend_date
from monitor.importers.series import amounts, grouping
from monitor.importers.series.printed import PrintedTable
from monitor.importers.series.time_series import SeriesFile, make_series
from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    Table,
    build_table,
    parse_numbers,
    parse_table,
    parse_times,
    quote_names,
)
from monitor.importers.tables.header import header_matches
from monitor.importers.tables.rows import Row
from monitor.importers.tables.timestamp_columns import MIN_EPOCH_SECONDS
from monitor.units import is_number

_TIME_NAMES = ("timestamp", "datetime", "date time", "current time", "date", "ts", "epoch", "t")
_TIME = ColumnRole("time", (*_TIME_NAMES, "elapsed", "seconds"), required=False, position=0)
_VALUE = ColumnRole("value", required=False, position=1)
_SERIES = ColumnRole("series", ("replica", "instance", "pod", "host", "name"), required=False)
_RESOURCE = ColumnRole("resource", ("metric",), required=False)
_ROLES = (_TIME, _VALUE, _SERIES, _RESOURCE, ColumnRole("timezone", required=False))
_MANY_DUPLICATE_TIMES = 0.25
_TIME_WORD = re.compile(
    r"time|stamp|epoch|elapsed|when|clock|zeit|(?<![a-z])(?:age|at|ts|t)\b", re.I
)
_DATE = re.compile(r"\d([-/.])\w{1,3}\1\d|\d:\d\d|[a-z]{3}\.? \d\d?,? \d{4}", re.I)


def parse(data: bytes, options: ReadOptions) -> SeriesFile:
    return _read(parse_table(data, _ROLES, options), options)


def parse_printed(printed: PrintedTable, options: ReadOptions) -> SeriesFile:
    header = list(dict.fromkeys(name for row in printed.rows for name in row.cells))
    rows = [Row(line, [cells.get(name, "") for name in header]) for line, cells in printed.rows]
    series = replace(_SERIES, aliases=(printed.series_column, *_SERIES.aliases))
    table = build_table(header, rows, [series if r is _SERIES else r for r in _ROLES], options)
    table.notes += printed.notes
    return _read(table, options)


def _read(table: Table, options: ReadOptions) -> SeriesFile:
    chosen = options.columns.get("value")
    taken = {table.index(role.name) for role in _ROLES if chosen or role is not _VALUE}
    # Give every column a role, because only then can its cells be read.
    free = {f"column {at + 1}": at for at in range(len(table.header)) if at not in taken}
    for role, at in free.items():
        table.assign(role, at)
    if "time" not in table.columns:
        table.assign("time", free.pop(role := _find_time(table, list(free), options)))
        del table.columns[role]
    if is_time_of_day(table, "time").any():
        days = (role for role in free if header_matches(table.columns[role], ("date", "day")))
        if day := next(days, None):
            prepend_date(table, "time", table.cells(day))
            table.assign("date", free.pop(day))
            del table.columns[day]
    value_roles = ["value"] if chosen else [role for role in free if _has_values(table, role)]
    if not value_roles:
        raise FileError(
            f"has no column of numbers beside the time ({', '.join(table.header)}); "
            "pass --column time=NAME and --column value=NAME"
        )
    times = parse_times(table, "time")
    with table.keeping_rows():
        values = {
            role: amounts.read(table, role)
            if amounts.has_units(table, role)
            else parse_numbers(table, role, optional=True)
            for role in value_roles
        }
    others = [role for role in free if role not in value_roles]
    groups, labels = _groups(table, times, [] if "series" in options.columns else others)
    parsed = _to_series(table, times, values, groups, labels)
    if grouping.duplicate_time_share(groups, times) >= _MANY_DUPLICATE_TIMES:
        parsed.notes.append(
            "many rows have the same time; if they are of several processes, name the column "
            "that tells them apart with --column series=NAME"
        )
    value_names = [table.columns[role] for role in value_roles]
    columns = {role: name for role, name in table.columns.items() if role not in free}
    table.columns = {"time": ""} | columns | {"value": ", ".join(value_names)}
    used = {*value_names, *labels}
    table.note_unused([name for name in table.unused_columns() if name not in used])
    if labels:
        table.columns["series"] = ", ".join(labels)
    return parsed


def _to_series(
    table: Table,
    times: NDArray[np.float64],
    values: dict[str, amounts.UnitCells | NDArray[np.float64]],
    groups: grouping.Groups,
    labels: list[str],
) -> SeriesFile:
    notes, series, limits = [], [], dict[str, float]()
    empty = dict.fromkeys(values)
    for (resource, *owners), rows in groups.items():
        pairs = zip(labels, owners, strict=True)
        label = ",".join(f'{column}="{owner}"' for column, owner in pairs if owner)
        for role, cells in values.items():
            column, limit = table.columns[role], None
            name = resource if resource and len(values) == 1 else f"{resource} {column}".strip()
            if isinstance(cells, amounts.UnitCells):
                name, own, limit = amounts.convert(name, cells, rows, times[rows])
                if lost := np.count_nonzero(np.isnan(own) & ~np.isnan(cells.numbers[rows])):
                    notes.append(f"{name}: left out {lost:,} cell(s) that are not in a like unit")
            else:
                own = cells[rows]
            one = make_series(name + (label and f"{{{label}}}"), times[rows], own)
            if len(one.times):
                series.append(one)
                empty.pop(role, None)
                limits |= {one.name: limit} if limit else {}
    if series and empty:
        notes.append(f"no readings in {quote_names(table.columns[role] for role in empty)}")
    return SeriesFile(series, notes, table, limits)


def _find_time(table: Table, roles: list[str], options: ReadOptions) -> str:
    """Picks the first column of dates, or else the first column if its numbers look like times."""
    for role in roles:
        dated = table.shapes(role).where(lambda cell: not is_number(cell) and _DATE.search(cell))
        if 2 * dated.sum() > len(dated):
            return role
    for role in roles[:1]:
        name, kind = table.columns[role], resource_kind(table.columns[role])
        if _TIME_WORD.search(name.replace("_", " ")) or table.unit(role) or options.time_unit:
            return role
        with table.leniently():
            numbers = parse_numbers(table, role, optional=True)
        numbers = numbers[~np.isnan(numbers)]
        is_epoch = (numbers >= MIN_EPOCH_SECONDS).all() and not (kind.grows or kind.falls)
        if len(numbers) and np.ptp(numbers) and (is_epoch or not table.has_header):
            return role
    raise FileError(
        f"has no time column (the columns are {quote_names(table.header)}); record one, as "
        "`jstat -t` and `vmstat -t` do, or pass --column time=NAME"
    )


def _has_values(table: Table, role: str) -> bool:
    if grouping.is_id(table.columns[role]) or not any(table.shapes(role).values):
        return False
    return table.is_numeric(role) or amounts.has_units(table, role)


def _groups(
    table: Table, times: NDArray[np.float64], others: list[str]
) -> tuple[grouping.Groups, list[str]]:
    """Groups the rows by resource and labels, and names the label columns among `others`."""
    groups = grouping.split(
        {(): np.flatnonzero(table.usable)}, table.names("resource", "resources")
    )
    labels = []
    if "series" in table.columns:
        groups = grouping.split(groups, table.names("series", "series"))
        labels.append(table.columns["series"])
    headers = {role: table.columns[role] for role in others}
    named = [role for role, h in headers.items() if grouping.is_id(h) or grouping.is_owner(h)]
    for role in (*named, *(role for role in others if role not in named)):
        cells = table.cells(role)
        # A column with an unfamiliar header is a label only if it explains all duplicate times.
        if role not in named and (
            table.is_numeric(role)
            or grouping.duplicate_time_share(groups, times) < _MANY_DUPLICATE_TIMES
            or grouping.duplicate_time_share(grouping.split(groups, cells), times)
        ):
            continue
        if grouping.overlap_in_time(groups, cells, times):
            groups = grouping.split(groups, table.names(role, "series"))
            labels.append(headers[role])
    return groups, labels
