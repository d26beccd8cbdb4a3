"""Reads a table of test runs by execution path, with one row per run or per group of runs."""

import math

import numpy as np

from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    Table,
    parse_booleans,
    parse_numbers,
    parse_table,
)
from monitor.importers.tables.table import TOTALS_ROW
from monitor.models.path_reliability import PathRuns

_ROLES = (
    ColumnRole("failed", ("failures",)),
    ColumnRole("path", ("execution path", "operation"), required=False),
    ColumnRole("runs", ("total", "tests"), required=False),
    ColumnRole("input", ("input value",), required=False),
    ColumnRole("width", ("input width",), required=False),
    ColumnRole("share", ("probability", "weight"), required=False),
)


def read_path_runs(data: bytes, options: ReadOptions) -> tuple[list[PathRuns], Table]:
    """Raises FileError, also for a row that cannot be read, as it might hold the failures."""
    table = parse_table(data, _ROLES, options)
    table.note_unused()
    failed = (
        parse_numbers(table, "failed")
        if table.is_numeric("failed")
        else parse_booleans(table, "failed") * 1.0
    )
    runs = parse_numbers(table, "runs") if "runs" in table.columns else np.ones(len(failed))
    inputs, widths, shares = (
        parse_numbers(table, x, optional=True) for x in ("input", "width", "share")
    )
    table.skip((failed < 0) | (failed % 1 > 0) | (runs % 1 > 0), "runs and failures must be counts")
    table.skip(failed > runs, "more runs failed than there were")
    table.skip((widths < 0) | (shares < 0), "a width or share is negative")
    for line, reason in table.skipped:
        if reason != TOTALS_ROW:
            raise FileError(f"line {line}: {reason}")
    usable = table.usable
    if not runs[usable].sum():
        raise FileError("has no runs")
    names = np.array([name or "all" for name in table.names("path", "paths")])
    rows_of = {name: usable & (names == name) for name in dict.fromkeys(names[usable].tolist())}

    def one_value(role: str, cells: np.typing.NDArray[np.float64], name: str) -> float | None:
        given = set(cells[rows_of[name] & ~np.isnan(cells)].tolist())
        if len(given) > 1:
            raise FileError(f"the path {name!r} has more than one {role}")
        return given.pop() if given else None

    weights = {name: float(runs[rows].sum()) for name, rows in rows_of.items()}
    if "share" in table.columns:
        for name in rows_of:
            if (share := one_value("share", shares, name)) is None:
                raise FileError(f"the path {name!r} has no share")
            weights[name] = share
    if not (total := math.fsum(weights.values())):
        raise FileError("every share is 0")
    paths = []
    for name, rows in rows_of.items():
        tried = inputs[rows & (runs > 0) & ~np.isnan(inputs)].tolist()
        span, width = (
            max(tried, default=0) - min(tried, default=0),
            one_value("width", widths, name),
        )
        if width is not None and width < span * (1 - 1e-9):
            raise FileError(f"the inputs of the path {name!r} span {span:g}, more than its width")
        counts = int(runs[rows].sum()), int(failed[rows].sum())
        # One input spans no stretch, so the bound would claim certainty.
        known = tried if width or span else []
        paths.append(PathRuns(name, weights[name] / total, *counts, known, width or span))
    return paths, table
