"""Parses a table's columns of numbers, booleans and durations, in any locale."""

import re
from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
import polars as pl

from monitor.importers.tables.columns import Flags, Floats
from monitor.importers.tables.header import header_clock_fields
from monitor.importers.tables.table import Table
from monitor.units import (
    evident_decimal_marks,
    has_months,
    is_ambiguous_number,
    is_number,
    parse_duration_cell,
    parse_number_cell,
)

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?")
_TRUE = "true t yes y wahr ja vrai oui verdadero sí si"
_FALSE = "false f no n falsch nein faux non falso"
_BOOLEANS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)


def parse_numbers(table: Table, role: str, *, optional: bool = False) -> Floats:
    return table.parse(role, number_reader(table, role), optional, plain_numbers(table, role))


def parse_booleans(
    table: Table,
    role: str,
    *,
    optional: bool = False,
    words: Mapping[str, bool] | None = None,
    negated: bool = False,
) -> Flags:
    """Parses 1 and 0, true and false, yes and no, and lower-case `words`.

    An empty or unreadable cell is false, even if the others are `negated`.
    """
    known = {**_BOOLEANS, **(words or {})}

    def read(cell: str) -> float:
        if digit := re.fullmatch(r"\+?([01])(?:[.,]0*)?(?:[eE]\+?0+)?", cell):
            return float(digit[1])
        if cell.lower() not in known:
            raise ValueError("is not 1 or 0, true or false, yes or no")
        return known[cell.lower()]

    return np.equal(table.parse(role, read, optional), 0 if negated else 1)


def parse_durations(
    table: Table, role: str, *, optional: bool = False, unit: str | None = None
) -> Floats:
    """Parses to seconds. A bare number has the user's unit, else the header's, or `unit`."""
    unit = table.options.duration_unit or table.unit(role) or unit
    name, number = table.columns.get(role, ""), number_reader(table, role)
    if clock := header_clock_fields(name):
        unit = table.options.duration_unit  # the `m` of `h:m` is not a bare number's unit
    months = any(map(has_months, table.shapes(role).values))

    def read(cell: str) -> float:
        if re.fullmatch(r"(?:\d|1[0-2])M", cell):
            if months:
                cell += "o"
            else:
                table.note(f"{name} {cell!r} is read as minutes; for months, write {cell[:-1]}mo")
        if has_months(cell):
            table.note(f"{name} counts months, which are taken as 30 days")
        return parse_duration_cell(cell, number, unit, clock)

    return table.parse(role, read, optional)


def plain_numbers(table: Table, role: str) -> Floats:
    """Parses cells such as `-12.5` in bulk. NaN for those that need `number_reader`."""
    mark = cache(partial(_decimal_mark, table, role))
    plain = table.shapes(role).where(
        lambda cell: (
            _PLAIN_NUMBER.fullmatch(cell) and (not is_ambiguous_number(cell) or mark() == ".")
        )
    )
    numbers = table.column(role).ascii.cast(pl.Float64, strict=False)
    return np.where(plain, numbers.to_numpy(), np.nan)


def number_reader(table: Table, role: str) -> Callable[[str], float]:
    return partial(parse_number_cell, tie_break=cache(partial(_decimal_mark, table, role)))


def _decimal_mark(table: Table, role: str) -> str | None:
    """Picks the decimal mark for a cell like 1.234, from this column or the others."""
    if table.options.decimal:
        return table.options.decimal
    cells = table.shapes(role).values
    shown = evident_decimal_marks(cells) or set().union(
        *(evident_decimal_marks(table.shapes(other).values) for other in table.roles)
    )
    if shown:
        return shown.pop() if len(shown) == 1 else None
    if table.delimiter == ";" or any("," in c for c in cells if is_number(c)):
        return None
    # 950 next to 1.200 suggests thousands, except in a comma-separated file.
    whole = any(cell.isdecimal() and cell != "0" for cell in cells)
    return None if whole and table.delimiter != "," else "."
