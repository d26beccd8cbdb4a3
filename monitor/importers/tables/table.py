"""Holds a table's columns by role, and records which rows cannot be used and why."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import polars as pl

from monitor.importers.tables.columns import Column, Distinct, Flags, Floats, is_missing
from monitor.importers.tables.header import ColumnRole, ColumnSample, assign_roles, header_unit
from monitor.importers.tables.names import describe_rows, quote_names, similar_name_warnings
from monitor.importers.tables.options import FileError, ReadOptions
from monitor.importers.tables.rows import MergedCell, Row
from monitor.units import AmbiguousValueError, is_number

SAMPLE_ROWS = 100
TOTALS_ROW = "is a row of totals"  # the reason for skipping one
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)


class SkippedRow(NamedTuple):
    line: int
    reason: str


class Table:
    """A file's cells as text, with the rows skipped so far and the notes for the user.

    `parse_numbers`, `parse_times` and the like return one value per row, and skip the unreadable
    rows. So parse every column, `skip` any other bad rows, and then index the arrays with `usable`.
    An empty cell in an `optional` column gives NaN, as does a role that has no column.
    """

    def __init__(
        self,
        frame: pl.DataFrame,
        header: list[str] | None,
        roles: Sequence[ColumnRole],
        options: ReadOptions,
        *,
        delimiter: str | None = None,
        sheet: Sequence[Row] = (),
        numbered_by: str = "line",
    ) -> None:
        """`frame` comes from `grid`, and has a further column for cells beyond the last.

        `sheet` has the rows again if they are a workbook's, in which cells may be merged.
        """
        numbers, *cells = frame.get_columns()
        self.lines, width = numbers.to_numpy(), len(cells) - 1
        self.options, self._numbered_by = options, numbered_by
        self.delimiter = delimiter if width > 1 or (cells[width] != "").any() else None
        self._skipped: dict[int, str] = {}
        self._unreadable: dict[str, int] = {}  # by role, the rows that its cells have cost
        self._rewritten: dict[str, Column] = {}
        self._kept: Flags | bool = False
        self._lenient = False
        text_columns, sample = [], []
        if any(role.has_digits or role.fits for role in roles):
            text_columns = [at for at in range(width) if Column(cells[at]).holds_words()]
            sample = [
                ColumnSample(name, Column(own).first_filled(SAMPLE_ROWS))
                for name, own in zip(header or (), cells, strict=False)
            ]
        self._index = assign_roles(header, width, roles, options.columns, text_columns, sample)
        # A row whose relevant cells are all merged from above only continues that row's remarks.
        kept = ~np.isin(self.lines, [row.line for row in sheet if self._is_continuation(row)])
        if kept.any() and not kept.all():
            self.lines, cells = self.lines[kept], [own.filter(pl.Series(kept)) for own in cells]
        *self._columns, beyond = map(Column, cells)
        self._empty = Column(pl.repeat("", len(self.lines), eager=True))
        self.has_header = header is not None
        self.header = [name or f"column {at}" for at, name in enumerate(header or [""] * width, 1)]
        # For the user: each role's header. A reader may drop or reword entries.
        self.columns = {role: self.header[at] for role, at in self._index.items()}
        self.chosen = {*options.columns}  # the roles whose columns the user named
        self.notes: list[str] = []  # guesses to report to the user
        if delimiter:
            # A number beyond the last column means that an unquoted delimiter shifted the row.
            self.skip(beyond.shapes.where(is_number), f"has more cells than its {width} columns")
        if _TOTAL.fullmatch(next(filter(None, (own[-1] for own in cells)), "")):
            self._skipped[len(self.lines) - 1] = TOTALS_ROW

    def _is_continuation(self, row: Row) -> bool:
        cells = [row.cells[at] for at in self._index.values() if at < len(row.cells)]
        return any(cells) and all(isinstance(cell, MergedCell) for cell in cells if cell)

    def assign(self, role: str, at: int) -> None:
        """Gives the role to the column with this index."""
        self._index[role], self.columns[role] = at, self.header[at]

    @property
    def roles(self) -> list[str]:
        """The roles that were given a column, even if they were then dropped from `columns`."""
        return list(self._index)

    def index(self, role: str) -> int | None:
        return self._index.get(role)

    def first_role(self, *roles: str) -> str | None:
        """The first of these roles that has a column."""
        return next((role for role in roles if role in self.columns), None)

    def unused_columns(self) -> list[str]:
        """Lists the columns that have no role, except those with neither header nor cells."""
        used = {*self.columns.values()}
        return [
            name
            for at, (name, column) in enumerate(zip(self.header, self._columns, strict=True), 1)
            if name not in used and (name != f"column {at}" or (column.cells != "").any())
        ]

    def unit(self, role: str) -> str | None:
        """Returns the time unit at the end of the column's header."""
        return header_unit(self.columns.get(role, ""))

    def time_unit(self, role: str) -> str | None:
        """Returns the unit of small numeric timestamps: the user's, else the header's."""
        return self.options.time_unit or self.unit(role)

    def column(self, role: str) -> Column:
        at = self._index.get(role)
        return self._rewritten.get(role) or (self._empty if at is None else self._columns[at])

    def cells(self, role: str) -> pl.Series:
        return self.column(role).cells

    def texts(self, role: str) -> list[str]:
        return self.cells(role).to_list()

    def names(self, role: str, plural: str) -> pl.Series:
        """Returns cells by which rows are grouped, and notes those that are nearly the same."""
        if role in self._index:
            self.rewrite(role, self.cells(role).str.normalize("NFC"))
            self.notes += similar_name_warnings(self.cells(role).unique(), plural)
        return self.cells(role)

    def shapes(self, role: str) -> Distinct:
        """The cells with each digit from 2 to 9 written as 1, for tests of their form."""
        return self.column(role).shapes

    def missing(self, role: str) -> Flags:
        return self.shapes(role).where(is_missing)

    def repeated_columns(self, role: str) -> list[pl.Series]:
        """Returns the cells of other columns with the same header, unless chosen by number."""
        if role not in self._index or self.options.columns.get(role, "").isdecimal():
            return []
        return [
            self._columns[at].cells
            for at, name in enumerate(self.header)
            if name == self.columns[role] and at not in self._index.values()
        ]

    def is_numeric(self, role: str) -> bool:
        """Whether at least half of the non-empty cells are bare numbers."""
        return bool(2 * self.shapes(role).where(is_number).sum() >= (~self.missing(role)).sum())

    def rewrite(self, role: str, cells: Sequence[str] | pl.Series) -> None:
        """Replaces the column's cells, one per row, for all later parsing."""
        self._rewritten[role] = Column(pl.Series(cells, dtype=pl.String))

    def clear(self, role: str, rows: Flags) -> None:
        """Empties the column's cells in these rows."""
        if role in self._index and rows.any():
            self.rewrite(role, self._empty.cells.zip_with(pl.Series(rows), self.cells(role)))

    def parse(
        self,
        role: str,
        read: Callable[[str], float],
        optional: bool,
        values: Floats | None = None,
        rows: Flags | bool = True,
    ) -> Floats:
        """Fills in the `values` of these rows that are still NaN, with `read` of their cells.

        A row is skipped if `read` raises ValueError. An ambiguous cell raises FileError.
        """
        values = np.full(len(self.lines), np.nan) if values is None else values
        if role not in self._index:
            return values
        values[~(usable := self.usable)] = np.nan
        rows = rows & usable & np.isnan(values) & ~(optional & self.missing(role))
        problems = self.column(role).parse(read, rows, values)
        kept, left_out = np.broadcast_to(self._kept, len(values)), {}
        for at, (cell, error) in () if self._lenient else problems:
            reason = f"{self.columns[role]} " + (f"{cell[:60]!r} {error}" if cell else "is empty")
            if isinstance(error, AmbiguousValueError):
                raise FileError(f"{self._numbered_by} {self.lines[at]}: {reason}")
            if kept[at]:
                left_out[at] = reason
            else:
                self._skipped[at] = reason
                self._unreadable[role] = self._unreadable.get(role, 0) + 1
        if left_out:
            where = describe_rows(self.lines[list(left_out)].tolist(), self._numbered_by)
            self.note(f"{next(iter(left_out.values()))}, so such cells are left out: {where}")
        return values

    @contextmanager
    def keeping_rows(self, rows: Flags | bool = True) -> Iterator[None]:
        """Within this block an unreadable cell of these rows is NaN and noted, with no skip."""
        self._kept = rows
        try:
            yield
        finally:
            self._kept = False

    @contextmanager
    def leniently(self) -> Iterator[None]:
        """Within this block an unreadable or ambiguous cell is NaN, with no skip and no note."""
        self._lenient = True
        try:
            yield
        finally:
            self._lenient = False

    def skip(self, rows: Flags, reason: str) -> None:
        """Marks these rows as skipped. A row keeps the first reason that it was given."""
        for at in np.flatnonzero(rows).tolist():
            self._skipped.setdefault(at, reason)

    @property
    def usable(self) -> Flags:
        mask = np.ones(len(self.lines), bool)
        mask[list(self._skipped)] = False
        return mask

    @property
    def skipped(self) -> list[SkippedRow]:
        return [SkippedRow(int(self.lines[at]), why) for at, why in sorted(self._skipped.items())]

    def check_guesses(self) -> None:
        """Raises FileError if most rows are skipped, unless the user chose the column at fault."""
        count, rows = len(self._skipped), len(self.lines)
        role = max(self._unreadable, key=self._unreadable.__getitem__, default="")
        role = role if 2 * self._unreadable.get(role, 0) > count else ""
        if rows < 2 * count < 2 * rows and not (role in self.chosen if role else self.chosen):
            line, reason = self.skipped[0]
            raise FileError(
                f"{count:,} of {rows:,} rows cannot be used ({self._numbered_by} {line}: "
                f"{reason}); choose or confirm the column with --column {role or 'ROLE'}=NAME"
            )

    def note(self, text: str | None) -> None:
        """Adds a note for the user, unless it is there already."""
        if text and text not in self.notes:
            self.notes.append(text)

    def note_unused(self, names: Sequence[str] | None = None) -> None:
        """Tells the user of these columns, or of all that have no role."""
        if names := self.unused_columns() if names is None else names:
            self.notes.append(f"not used: {quote_names(names)}")
