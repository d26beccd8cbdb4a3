"""Splits delimited text or a workbook into rows of trimmed cells, each with its line number."""

import csv
import io
import re
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import NamedTuple

from monitor.importers.tables.options import FileError
from monitor.units import is_ambiguous_number

# A pasted stack trace can exceed the default limit of 128 KiB.
csv.field_size_limit(max(csv.field_size_limit(), 2**24))

PADDING = " \t\r\n\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
FENCE = "```"  # of pasted Markdown
# The first bytes of an xlsx workbook, and of an xls or password-protected one.
XLSX_MAGIC, XLS_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")


class Row(NamedTuple):
    line: int
    cells: list[str]


class MergedCell(str):
    """The text of a merged workbook cell, repeated in each further row that the cell covers."""

    __slots__ = ()


def split_rows(lines: Sequence[str], delimiter: str, done: int = 0) -> Iterator[Row]:
    """Yields the rows after line `done` that are not blank. " " means any run of spaces."""
    while done < len(lines):
        first = done
        rest: Iterator[str] = map(lines.__getitem__, range(first, len(lines)))
        if delimiter == " ":
            rest = (line.strip(" \r\n") + "\n" for line in rest)
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                if row := _clean_row(done + 1, cells):
                    yield row
                done = first + reader.line_num
        except csv.Error:
            # Parse the line alone, so that a stray quote cannot swallow the lines after it.
            line = lines[done].strip(" \r\n") if delimiter == " " else lines[done]
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise FileError(f"line {done + 1} is not a table row: {error}") from None
            done += 1
            if row := _clean_row(done, cells):
                yield row


def read_sheets(data: bytes) -> dict[str, list[Row]]:
    """Returns the rows of each xlsx sheet, by name. Formulas give their saved values."""
    try:
        import openpyxl
        from openpyxl.utils import column_index_from_string
    except ImportError:
        raise FileError(
            "is a workbook; pip install 'rejuv-monitor[xlsx]' to read it, or save it as CSV"
        ) from None
    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
                sheets[sheet.title] = [
                    row
                    for line, values in enumerate(sheet.iter_rows(values_only=True), 1)
                    if (row := _clean_row(line, [_cell_text(value) for value in values]))
                ]
                # In read-only mode, openpyxl does not list merged cells.
                with sheet._get_source() as source:  # type: ignore[attr-defined]
                    areas = _MERGED.findall(source.read())
                for letters, top, bottom in areas:
                    at = column_index_from_string(letters.decode()) - 1
                    _fill_down(sheets[sheet.title], at, int(top), int(bottom))
    except Exception as error:  # a damaged workbook can fail in the zip, the XML or any field
        raise FileError(f"is not a readable xlsx workbook ({error}); save it as CSV") from None
    return sheets


def _fill_down(rows: Sequence[Row], at: int, top: int, bottom: int) -> None:
    """Copies a merged cell's text into the rows that it covers."""
    first, last = (bisect_right(rows, line, key=lambda row: row.line) for line in (top, bottom))
    if not first or rows[first - 1].line != top or not any(rows[first - 1].cells[at : at + 1]):
        return
    for _, cells in rows[first:last]:
        cells.extend([""] * (at + 1 - len(cells)))
        cells[at] = MergedCell(rows[first - 1].cells[at])


def _clean_row(line: int, cells: list[str]) -> Row | None:
    cells = [cell.strip(PADDING) for cell in cells]
    text = "".join(cells)
    if not text or cells[0].startswith(FENCE):
        return None
    if '="' in text:  # ="007" is how exports keep a spreadsheet from reformatting a cell
        cells = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]
    return Row(line, cells)


def _cell_text(value: object) -> str:
    """Converts a workbook value to text that can be parsed in only one way."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f} s"
    text = "" if value is None else str(value)
    return f"{text}0" if isinstance(value, float) and is_ambiguous_number(text) else text
