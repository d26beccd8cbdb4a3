"""Parses cells that include a unit, as in dashboards and `kubectl top`: `900 MiB`, `50%`.

A cell may also give a limit, as `docker stats` does: `500MiB / 2GiB`.
"""

import re
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.importers.series.time_series import PERCENT, unit_in
from monitor.importers.tables import Table, parse_numbers
from monitor.importers.tables.columns import Distinct
from monitor.units import UNIT_SECONDS, is_number, parse_amount

_CELL = re.compile(r"(.*\d)\s*([^\W\d_]+|%)")
_PAIR = " / "
_IN_AND_OUT = re.compile(r"i ?/? ?o\b|[rt]x\b|read|write", re.IGNORECASE)
_BYTES = re.compile(r"[kmgtp]i?b|[kmgtp]i|b", re.IGNORECASE)
_SUFFIXES = {"bytes": "_bytes", "seconds": "_seconds", "percent": " (%)"}


class UnitCells(NamedTuple):
    numbers: NDArray[np.float64]
    units: Distinct
    limits: pl.Series | None  # not yet parsed


def has_units(table: Table, role: str) -> bool:
    """Whether most cells have a unit. With a column of resource names, one such cell is enough."""
    shapes = table.shapes(role)
    if _IN_AND_OUT.search(table.columns[role]) and any(_PAIR in cell for cell in shapes.values):
        return False  # two counters, and no limit
    name = f"{table.columns[role]} {' '.join(table.shapes('resource').values)}"
    count = shapes.where(
        lambda cell: (unit := _split(cell)[1]) and _classify_unit(unit, name)
    ).sum()
    filled = (~table.missing(role) & ~shapes.where("0".__eq__)).sum()
    return bool(2 * count > filled or (count and "resource" in table.columns))


def read(table: Table, role: str) -> UnitCells:
    """Splits each cell into a number, a unit and a limit. An unreadable number is NaN."""
    cells, (shapes, codes) = table.cells(role), table.shapes(role)
    numbers, units = zip(*map(_split, shapes), strict=True)
    limits = None
    if any(_PAIR in shape for shape in shapes):
        limits = cells.str.extract(f"{_PAIR}(.*)").fill_null("")
    table.rewrite(role, cells.str.head(pl.Series([len(n) for n in numbers]).gather(codes)))
    kinds = Distinct.of(pl.Series(units))
    return UnitCells(
        parse_numbers(table, role, optional=True),
        Distinct(kinds.values, kinds.codes[codes]),
        limits,
    )


def convert(
    name: str, amounts: UnitCells, rows: NDArray[np.intp], times: NDArray[np.float64]
) -> tuple[str, NDArray[np.float64], float | None]:
    """Converts one series to one unit, and adds that to its name. Incompatible cells are NaN.

    Also returns the latest limit, if its cells have one.
    """
    codes, numbers = amounts.units.codes[rows], amounts.numbers[rows]
    meanings = [_classify_unit(unit, name) for unit in amounts.units.values]
    kinds = Counter[str]()
    for meaning, count in zip(meanings, np.bincount(codes[np.abs(numbers) > 0]), strict=False):
        if meaning and count:
            kinds[meaning[0]] += count
    kind = max(kinds, key=kinds.__getitem__, default="number")
    sizes = np.array([m[1] if m and m[0] == kind else np.nan for m in meanings])
    with np.errstate(over="ignore"):
        values = np.where(numbers == 0, 0, numbers * sizes[codes])
    limit = None
    if amounts.limits is not None:
        name = re.sub(r"(?i)\s*/\s*limit", "", name)
        limit = _latest_limit(amounts.limits.gather(rows[np.argsort(times)]), kind, name)
    if kind in ("bytes", "seconds") and (name_unit := unit_in(name)):
        return name, values / name_unit, limit and limit / name_unit
    name_has_unit = PERCENT.search(name) if kind == "percent" else kind in name
    return name if name_has_unit else name + _SUFFIXES.get(kind, ""), values, limit


def _latest_limit(cells: pl.Series, kind: str, name: str) -> float | None:
    """A container that has stopped has the limit `0B` or `--`."""
    for cell in cells.reverse().unique(maintain_order=True):
        number, unit = _split(cell)
        with suppress(ValueError):
            if (meaning := _classify_unit(unit, name)) and meaning[0] == kind and float(number) > 0:
                return float(number) * meaning[1]
    return None


def _split(cell: str) -> tuple[str, str]:
    amount = cell.partition(_PAIR)[0]
    match = _CELL.fullmatch(amount[:100])
    return (match[1], match[2]) if match and is_number(match[1]) else (amount, "")


def _classify_unit(unit: str, name: str) -> tuple[str, float] | None:
    """Returns the kind of amount and the unit's size. `m` means milli only for CPU."""
    if not unit or (unit == "m" and "cpu" in name.lower()):
        return "number", 1e-3 if unit else 1
    if unit == "%":
        return "percent", 1
    if _BYTES.fullmatch(unit):
        return "bytes", parse_amount(f"1{unit}")
    if unit in ("k", "K", "M", "G", "T"):
        return "number", parse_amount(f"1{unit}")
    unit = re.sub("[\u00b5\u03bc]", "u", unit)
    return ("seconds", UNIT_SECONDS[unit]) if unit in ("ns", "us", "ms", "s", "min") else None
