"""Parses a table's columns by role, and records which rows cannot be used and why."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, tzinfo
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.importers.tables import times, zones
from monitor.importers.tables.columns import Column, Distinct
from monitor.importers.tables.header import (
    ColumnRole,
    ColumnSample,
    assign_roles,
    header_clock_fields,
    header_unit,
)
from monitor.importers.tables.names import describe_rows, quote_names, similar_name_warnings
from monitor.importers.tables.options import FileError, ReadOptions
from monitor.importers.tables.rows import MergedCell, Row
from monitor.units import (
    AmbiguousValueError,
    evident_decimal_marks,
    has_months,
    is_ambiguous_number,
    is_number,
    parse_duration_cell,
    parse_number_cell,
)

_Floats = NDArray[np.float64]
_Flags = NDArray[np.bool_]

SAMPLE_ROWS = 100
TOTALS_ROW = "is a row of totals"  # the reason for skipping one
_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_MISSING |= {"?", "undefined", "(null)", "<nil>", "<none>"}
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?")
_UP_TO_YEAR = r"^\D{0,15}\d\d?[/.-] ?\d\d?[/.-] ?\d+"
_TRUE = "true t yes y wahr ja vrai oui verdadero sí si"
_FALSE = "false f no n falsch nein faux non falso"
_BOOLEANS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)


class SkippedRow(NamedTuple):
    line: int
    reason: str


class Table:
    """Each parsing method returns one value per row, and marks unreadable rows as skipped.

    So parse every column, `skip` any other bad rows, and then index the arrays with `usable`. An
    empty cell in an `optional` column gives NaN, as does a role that has no column.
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
        self._options, self._numbered_by = options, numbered_by
        self._delimiter = delimiter if width > 1 or (cells[width] != "").any() else None
        self._skipped: dict[int, str] = {}
        self._unreadable: dict[str, int] = {}  # by role, the rows that its cells have cost
        self._rewritten: dict[str, Column] = {}
        self._kept: _Flags | bool = False
        self._lenient = False
        text_columns, sample = [], []
        if any(role.has_digits or role.fits for role in roles):
            text_columns = [at for at in range(width) if _holds_words(cells[at])]
            sample = list(map(_sample_column, header or (), cells))
        self._index = assign_roles(header, width, roles, options.columns, text_columns, sample)
        # A row whose relevant cells are all merged from above only continues that row's remarks.
        kept = ~np.isin(self.lines, [row.line for row in sheet if self._is_continuation(row)])
        if kept.any() and not kept.all():
            self.lines, cells = self.lines[kept], [own.filter(pl.Series(kept)) for own in cells]
        *self._columns, beyond = map(Column, cells)
        self._empty = Column(pl.repeat("", len(self.lines), eager=True))
        self.has_header = header is not None
        self.header = [name or f"column {at}" for at, name in enumerate(header or [""] * width, 1)]
        self.columns = {role: self.header[at] for role, at in self._index.items()}
        self.chosen = {*options.columns}  # the roles whose columns the user named
        self.notes: list[str] = []  # guesses to report to the user
        if delimiter:
            # A number beyond the last column means that an unquoted delimiter shifted the row.
            self.skip(beyond.shapes.where(is_number), f"has more cells than its {width} columns")
        if _TOTAL.fullmatch(next(filter(None, (own[-1] for own in cells)), "")):
            self._skipped[len(self.lines) - 1] = TOTALS_ROW

    @property
    def usable(self) -> _Flags:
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

    def assign(self, role: str, at: int) -> None:
        """Gives the role to the column with this index."""
        self._index[role], self.columns[role] = at, self.header[at]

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

    def note_unused(self, names: Sequence[str] | None = None) -> None:
        """Tells the user of these columns, or of all that have no role."""
        if names := self.unused_columns() if names is None else names:
            self.notes.append(f"not used: {quote_names(names)}")

    def skip(self, rows: _Flags, reason: str) -> None:
        """Marks these rows as skipped. A row keeps the first reason that it was given."""
        for at in np.flatnonzero(rows).tolist():
            self._skipped.setdefault(at, reason)

    def unit(self, role: str) -> str | None:
        """Returns the time unit at the end of the column's header."""
        return header_unit(self.columns.get(role, ""))

    def time_unit(self, role: str) -> str | None:
        """Returns the unit of small numeric timestamps: the user's, else the header's."""
        return self._options.time_unit or self.unit(role)

    def rewrite(self, role: str, cells: Sequence[str] | pl.Series) -> None:
        """Replaces the column's cells, one per row, for all later parsing."""
        self._rewritten[role] = Column(pl.Series(cells, dtype=pl.String))

    def clear(self, role: str, rows: _Flags) -> None:
        """Empties the column's cells in these rows."""
        if role in self._index and rows.any():
            self.rewrite(role, self._empty.cells.zip_with(pl.Series(rows), self.cells(role)))

    @contextmanager
    def keeping_rows(self, rows: _Flags | bool = True) -> Iterator[None]:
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

    def cells(self, role: str) -> pl.Series:
        return self._column(role).cells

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
        return self._column(role).shapes

    def missing(self, role: str) -> _Flags:
        return self.shapes(role).where(is_missing)

    def repeated_columns(self, role: str) -> list[pl.Series]:
        """Returns the cells of other columns with the same header, unless chosen by number."""
        if role not in self._index or self._options.columns.get(role, "").isdecimal():
            return []
        return [
            self._columns[at].cells
            for at, name in enumerate(self.header)
            if name == self.columns[role] and at not in self._index.values()
        ]

    def is_numeric(self, role: str) -> bool:
        """Whether at least half of the non-empty cells are bare numbers."""
        return bool(2 * self.shapes(role).where(is_number).sum() >= (~self.missing(role)).sum())

    def numbers(self, role: str, *, optional: bool = False) -> _Floats:
        return self._read(role, self._number_reader(role), optional, self._plain_numbers(role))

    def booleans(
        self,
        role: str,
        *,
        optional: bool = False,
        words: Mapping[str, bool] | None = None,
        negated: bool = False,
    ) -> _Flags:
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

        return np.equal(self._read(role, read, optional), 0 if negated else 1)

    def durations(self, role: str, *, optional: bool = False, unit: str | None = None) -> _Floats:
        """Parses to seconds. A bare number has the user's unit, else the header's, or `unit`."""
        unit = self._options.duration_unit or self.unit(role) or unit
        name, number = self.columns.get(role, ""), self._number_reader(role)
        if clock := header_clock_fields(name):
            unit = self._options.duration_unit  # the `m` of `h:m` is not a bare number's unit
        months = any(map(has_months, self.shapes(role).values))

        def read(cell: str) -> float:
            if re.fullmatch(r"(?:\d|1[0-2])M", cell):
                if months:
                    cell += "o"
                else:
                    self._note(
                        f"{name} {cell!r} is read as minutes; for months, write {cell[:-1]}mo"
                    )
            if has_months(cell):
                self._note(f"{name} counts months, which are taken as 30 days")
            return parse_duration_cell(cell, number, unit, clock)

        return self._read(role, read, optional)

    def times(self, role: str, *, optional: bool = False) -> _Floats:
        """Parses to epoch seconds. The header or a `timezone` column may name the zone."""
        if role not in self._index:
            return np.full(len(self.lines), np.nan)
        options, number, column = self._options, self._number_reader(role), self._column(role)
        bare, numeric = column.shapes.where(is_number), self.is_numeric(role)
        compact = not options.time_unit and times.are_compact_dates(
            column.ascii.filter(pl.Series(bare))
        )
        numbers = np.full(len(bare), np.nan) if compact else self._plain_numbers(role)
        if not compact:
            self._parse(role, number, bare & np.isnan(numbers), numbers)
        values, unit = numbers[~np.isnan(numbers)], options.time_unit
        if not unit and len(values) and np.median(values) < 1e9:  # larger ones show their unit
            unit = self.unit(role)
        maybe_excel = not unit and len(values) and values.min() > 36_526 and values.max() < 55_000
        day_first = cache(self._day_first)

        def read(name: str, source: str, zone: tzinfo, cell: str) -> float:
            if compact or not is_number(cell):
                moment = times.read_date(cell, zone, day_first)
                if name and moment.tzinfo is zone and not cell.endswith(("Z", "+00:00")):
                    self._note(zones.zone_note(name, source, options.timezone))
                if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                    self.notes.append(
                        f"{cell!r} falls in a clock change; read with the offset before it"
                    )
                return moment.timestamp()
            if maybe_excel:
                raise AmbiguousValueError(
                    "could be a spreadsheet date or seconds; pass --time-unit excel or s"
                )
            if not (numeric or unit) and number(cell) < 1e9:
                raise ValueError("is not a date and time")
            if name and unit == "excel":
                self._note(zones.zone_note(name, source, options.timezone))
            return times.read_epoch(number(cell), unit, zone)

        seconds = np.full(len(bare), np.nan)
        if numeric and not maybe_excel and unit != "excel":
            with np.errstate(over="ignore"):
                seconds = times.epoch_seconds(numbers, unit)
            seconds[np.abs(seconds) >= times.MAX_EPOCH_SECONDS] = np.nan
        for name, source, rows in self._zone_names(role):
            zone = (zones.zone_named(name, options.timezone) if name else None) or options.timezone
            dates = times.read_usual_dates(column, zone, day_first)
            parsed = np.flatnonzero(rows & self.usable & ~np.isnan(dates))
            seconds[parsed] = dates[parsed]
            if name:  # one cell of each shape is left to `read`, for its note on the zone
                firsts = np.unique(column.shapes.codes[parsed], return_index=True)[1]
                seconds[parsed[firsts]] = np.nan
            self._read(role, partial(read, name, source, zone), optional, seconds, rows)
        return seconds

    def _day_first(self) -> bool | None:
        if self._options.day_first is not None:
            return self._options.day_first
        if zones.PERFMON_HEADER.fullmatch(self.header[0][:200]):
            return False
        columns = (self._column(role).ascii for role in self._index)
        dates = (cells.str.extract(_UP_TO_YEAR, 0).drop_nulls().unique() for cells in columns)
        shown = times.evident_day_orders(chain.from_iterable(dates))
        return shown.pop() if len(shown) == 1 else None

    def _zone_names(self, role: str) -> list[tuple[str, str, _Flags]]:
        """Lists the names of time zones (or ""), each with where it came from, and its rows."""
        in_headers = {r: zones.split_zone(name)[1] for r, name in self.columns.items()}
        if own := in_headers.get(role):
            return [(own, "the header", np.ones(len(self.lines), bool))]
        # In `Start (PST), End`, the zone applies to both columns.
        others = {z for r, z in in_headers.items() if z and self.cells(r).str.contains(":").any()}
        shared = others.pop() if len(others) == 1 and self._options.timezone is UTC else ""
        column = f"the column {self.columns.get('timezone')}"
        names, codes = Distinct.of(self.cells("timezone"))
        return [
            (shared, "the header", codes == at) if is_missing(name) else (name, column, codes == at)
            for at, name in enumerate(names)
        ]

    def _note(self, text: str | None) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def _is_continuation(self, row: Row) -> bool:
        cells = [row.cells[at] for at in self._index.values() if at < len(row.cells)]
        return any(cells) and all(isinstance(cell, MergedCell) for cell in cells if cell)

    def _column(self, role: str) -> Column:
        at = self._index.get(role)
        return self._rewritten.get(role) or (self._empty if at is None else self._columns[at])

    def _read(
        self,
        role: str,
        read: Callable[[str], float],
        optional: bool,
        values: _Floats | None = None,
        rows: _Flags | bool = True,
    ) -> _Floats:
        """Fills in the `values` of these rows that are still NaN, and deals with the bad cells."""
        values = np.full(len(self.lines), np.nan) if values is None else values
        if role not in self._index:
            return values
        values[~(usable := self.usable)] = np.nan
        rows = rows & usable & np.isnan(values) & ~(optional & self.missing(role))
        problems = self._parse(role, read, rows, values)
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
            self._note(f"{next(iter(left_out.values()))}, so such cells are left out: {where}")
        return values

    def _parse(
        self, role: str, read: Callable[[str], float], rows: _Flags, values: _Floats
    ) -> Iterator[tuple[int, tuple[str, Exception]]]:
        """Sets the values of these rows. Returns the others, each with its cell and its error."""
        indexes = np.flatnonzero(rows)
        cells, codes = Distinct.of(self._column(role).ascii.gather(indexes))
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

    def _plain_numbers(self, role: str) -> _Floats:
        """Parses cells such as `-12.5` in bulk. NaN for those that need `_number_reader`."""
        mark = cache(partial(self._decimal_mark, role))
        plain = self.shapes(role).where(
            lambda cell: (
                _PLAIN_NUMBER.fullmatch(cell) and (not is_ambiguous_number(cell) or mark() == ".")
            )
        )
        numbers = self._column(role).ascii.cast(pl.Float64, strict=False)
        return np.where(plain, numbers.to_numpy(), np.nan)

    def _number_reader(self, role: str) -> Callable[[str], float]:
        return partial(parse_number_cell, tie_break=cache(partial(self._decimal_mark, role)))

    def _decimal_mark(self, role: str) -> str | None:
        """Picks the decimal mark for a cell like 1.234, from this column or the others."""
        if self._options.decimal:
            return self._options.decimal
        cells = self.shapes(role).values
        shown = evident_decimal_marks(cells) or set().union(
            *(evident_decimal_marks(self.shapes(other).values) for other in self._index)
        )
        if shown:
            return shown.pop() if len(shown) == 1 else None
        if self._delimiter == ";" or any("," in c for c in cells if is_number(c)):
            return None
        # 950 next to 1.200 suggests thousands, except in a comma-separated file.
        whole = any(cell.isdecimal() and cell != "0" for cell in cells)
        return None if whole and self._delimiter != "," else "."


def _sample_column(name: str, cells: pl.Series) -> ColumnSample:
    filled = cells.filter(~cells.str.to_lowercase().is_in(list(_MISSING)))
    return ColumnSample(name, Column(filled.head(SAMPLE_ROWS)).ascii.to_list())


def _holds_words(cells: pl.Series) -> bool:
    """Whether the column has text and no digits. `ongoing` and `open` stand for times."""
    return not cells.str.contains(r"\d").any() and any(
        not (is_missing(cell) or cell.lower() in ("ongoing", "open")) for cell in cells.unique()
    )


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING
