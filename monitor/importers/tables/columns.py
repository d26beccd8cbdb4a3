"""Holds a table's cells as polars columns, and lets Python code see each distinct cell only once.

A column of a million dates has few *shapes*: the cells with each digit from 2 to 9 written as 1.
Whether a cell is a number, a date or empty is decided once for each shape.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.units import AmbiguousValueError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_MISSING |= {"?", "undefined", "(null)", "<nil>", "<none>"}
_TO_ASCII = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_TO_ASCII |= {"\xa0": " ", "\u3000": " "}


class Distinct(NamedTuple):
    """The distinct cells of a column in order of appearance, and each row's index among them."""

    values: list[str]
    codes: NDArray[np.uint32]

    @classmethod
    def of(cls, cells: pl.Series) -> Self:
        values = cells.unique(maintain_order=True)
        if len(values) < 2:
            return cls(values.to_list(), np.zeros(len(cells), np.uint32))
        codes = pl.int_range(len(values), dtype=pl.UInt32, eager=True)
        return cls(values.to_list(), cells.replace_strict(values, codes).to_numpy())

    def where(self, test: Callable[[str], object]) -> Flags:
        """Marks the rows whose cell passes the test."""
        return np.array([bool(test(value)) for value in self.values], bool)[self.codes]

    def map(self, convert: Callable[[str], str | None]) -> pl.Series:
        return pl.Series([convert(value) for value in self.values], dtype=pl.String).gather(
            self.codes
        )


class Column:
    """A column's cells, and the forms of them that parsing needs."""

    def __init__(self, cells: pl.Series) -> None:
        self.cells = cells

    @cached_property
    def ascii(self) -> pl.Series:
        """The cells with full-width digits and unusual spaces made ASCII."""
        if not self.cells.str.contains(r"[^\x00-\x7f]").any():
            return self.cells
        return self.cells.str.replace_many(_TO_ASCII)

    @cached_property
    def shapes(self) -> Distinct:
        return Distinct.of(self.ascii.str.replace_many([*"23456789"], ["1"] * 8))

    def parse(
        self, read: Callable[[str], float], rows: Flags, values: Floats
    ) -> Iterator[tuple[int, tuple[str, Exception]]]:
        """Sets the values of these rows. Returns the others, each with its cell and its error."""
        indexes = np.flatnonzero(rows)
        cells, codes = Distinct.of(self.ascii.gather(indexes))
        parsed, errors = np.full(len(cells), np.nan), dict[int, tuple[str, Exception]]()
        for code, cell in enumerate(cells):
            try:
                parsed[code] = read(cell)
            except (ValueError, AmbiguousValueError) as error:
                error.__context__ = None
                errors[code] = cell, error.with_traceback(None)
        values[indexes] = parsed[codes]
        bad = np.isin(codes, list(errors))
        return zip(indexes[bad].tolist(), map(errors.__getitem__, codes[bad].tolist()), strict=True)

    def first_filled(self, count: int) -> list[str]:
        filled = self.cells.filter(~self.cells.str.to_lowercase().is_in(list(_MISSING)))
        return Column(filled.head(count)).ascii.to_list()

    def holds_words(self) -> bool:
        """Whether there is text and no digit. `ongoing` and `open` stand for times."""
        return not self.cells.str.contains(r"\d").any() and any(
            not (is_missing(cell) or cell.lower() in ("ongoing", "open"))
            for cell in self.cells.unique()
        )


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING
