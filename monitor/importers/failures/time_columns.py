"""Interprets a failure table's time columns: row order, dates, and exposure (running time)."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from monitor.importers.tables import (
    FileError,
    ReadOptions,
    Table,
    build_table,
    parse_numbers,
    parse_times,
)
from monitor.importers.tables.columns import Floats
from monitor.importers.tables.header import ColumnRole, header_matches
from monitor.importers.tables.label_order import chronological_order
from monitor.importers.tables.rows import Row
from monitor.units import UNIT_SECONDS, is_number

Rows = NDArray[np.intp]

RELEASES = ("release", "version", "build", "iteration", "milestone")
_PLAUSIBLE_EPOCH_SECONDS = (946_684_800, 2_524_608_000)  # the years 2000 to 2049
_TIME_WORDS = {"time", "effort", "exposure", "usage", "uptime", "runtime", "hours", "hrs", "h"}
_TIME_WORDS |= {"minutes", "mins", "min", "seconds", "secs", "s", "days", "d"}
_CUMULATIVE_WORDS = {"cumulative", "cum", "elapsed", "accumulated"}
_QUALIFIERS = (
    "test tests tested testing run running operating operation operational execution cpu machine "
    "device staff person service up total of in per period day week month"
)
_EXPOSURE_WORDS = {*_TIME_WORDS, *_CUMULATIVE_WORDS, *_QUALIFIERS.split()}


def is_exposure(header: str) -> bool:
    """Whether the header is like `test hours`, and unlike `downtime minutes` or `hours to fix`."""
    words = _words(header)
    return words <= _EXPOSURE_WORDS and bool(words & _TIME_WORDS)


def is_cumulative(header: str, values: Floats, has_periods: bool) -> bool:
    """Whether exposures, oldest first, are a running total.

    If the table also names its periods, rising values alone are not enough evidence.
    """
    steps = np.diff(values, prepend=0)
    if _words(header) & _CUMULATIVE_WORDS:
        return True
    if len(values) < 3 or (steps[1:] <= 0).any():
        return False
    return not has_periods or "total" in _words(header) or bool(np.allclose(steps, steps[0]))


def epoch_scale(values: Floats, unit: str | None) -> float | None:
    """Returns the seconds per unit if all values are plausible Unix timestamps, else None."""
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        fits = len(values) and (
            (values * scale >= _PLAUSIBLE_EPOCH_SECONDS[0])
            & (values * scale < _PLAUSIBLE_EPOCH_SECONDS[1])
        )
        if np.all(fits) and UNIT_SECONDS.get(unit or "", scale) == scale:
            return scale
    return None


def dates(cells: list[str], options: ReadOptions) -> list[Floats]:
    """Parses to epoch seconds or NaN. Returns two arrays if day and month could be swapped."""
    rows = [Row(at, [cell, "x"]) for at, cell in enumerate(cells)]
    candidates = []
    for day_first in (True, False):
        chosen = replace(options, columns={}, day_first=day_first)
        table = build_table(["date", "filler"], rows, [ColumnRole("date")], chosen)
        with table.leniently():
            candidates.append(
                np.where([*map(is_number, cells)], np.nan, parse_times(table, "date"))
            )
    a, b = candidates
    if np.array_equal(a, b, equal_nan=True):
        return [a]
    return [
        candidate
        for candidate in candidates
        if np.isnan(candidate).sum() == min(np.isnan(candidates).sum(1))
    ]


def sort_rows(table: Table, role: str, rows: Rows, options: ReadOptions) -> Rows | None:
    """Sorts the rows oldest first by this column. None if it does not show an order."""
    cells = table.texts(role)
    labels, name = [cells[at] for at in rows], table.columns[role]
    if not labels:
        return None
    if header_matches(name, RELEASES):  # 1.10 is not a fraction, nor 1.2.10 a date
        candidates = [np.array([np.nan])]
    elif table.is_numeric(role) and (role == "time" or not "".join(labels).isdecimal()):
        with table.leniently():
            candidates = [parse_numbers(table, role)[rows]]
    else:
        candidates = dates(labels, options)
    if np.isnan(candidates).any():
        indexes = chronological_order(labels, name)
        return None if indexes is None else rows[indexes]
    orders = [_sort_order(values) for values in candidates]
    # Of two interpretations, prefer the one under which the file is sorted.
    orders = [order for order in orders if len(set(np.diff(order))) <= 1] or orders
    if not np.array_equal(orders[0], orders[-1]):
        raise FileError(f"{name} could be day first or month first; write it as 2026-03-04")
    return rows[orders[0]]


def _sort_order(values: Floats) -> Rows:
    """A file that is newest first is reversed, which also reverses the rows within one day."""
    steps = np.diff(values)
    if (steps <= 0).all() and steps.any():
        return np.arange(len(values))[::-1]
    return np.argsort(values, kind="stable")


def _words(header: str) -> set[str]:
    return set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header).lower()))
