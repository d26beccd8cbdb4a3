"""Turns a file's bytes into a table: detects the format, and picks the delimiter or the sheet."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

import polars as pl

from monitor.importers.tables import grid
from monitor.importers.tables.header import ColumnRole, HeaderLayout, find_layout, is_other_header
from monitor.importers.tables.options import FileError, ReadOptions
from monitor.importers.tables.rows import XLS_MAGIC, XLSX_MAGIC, Row, read_sheets, split_rows
from monitor.importers.tables.table import SAMPLE_ROWS, Table
from monitor.importers.tables.text import decode_text, split_lines

_NO_ROWS = "has no rows of data"


def build_table(
    header: list[str],
    rows: Sequence[Row],
    roles: Sequence[ColumnRole],
    options: ReadOptions,
    numbered_by: str = "line",
) -> Table:
    """Builds a table from rows that are already split, such as JSON objects."""
    frame = _without_header([grid.from_rows(rows, len(header) + 1)], header)
    return Table(frame, header, roles, options, numbered_by=numbered_by)


def parse_table(data: bytes, roles: Sequence[ColumnRole], options: ReadOptions) -> Table:
    """Parses a file's bytes. The format is detected from the content, not from the name."""
    if data.startswith(XLSX_MAGIC):
        return _parse_workbook(data, roles, options)
    if data.startswith(XLS_MAGIC):
        raise FileError("is an old or password-protected workbook; save it as xlsx or CSV")
    text, note = decode_text(data, options.encoding)
    lines = split_lines(text)
    del text  # a large file is held often enough without it
    delimiters = options.delimiter or ",;\t| "
    if lines and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?[,;\s]*', lines[0], re.IGNORECASE)):
        delimiters, lines[0] = options.delimiter or declared[1], "\n"
    layouts = {
        delimiter: find_layout(
            list(islice(split_rows(lines, delimiter), SAMPLE_ROWS)), roles, options.columns
        )
        for delimiter in delimiters
    }
    if len(layouts) > 1 and not layouts[" "].is_regular:
        del layouts[" "]  # the spaces are inside the cells
    delimiter = max(layouts, key=lambda tried: layouts[tried].plausibility)
    layout = layouts[delimiter]
    first = list(
        islice(split_rows(lines, delimiter), layout.first_row, layout.first_row + SAMPLE_ROWS)
    )
    width = _width(layout, first)
    blocks = list(grid.from_text(lines, delimiter, first[0].line, width + 1, options.on_progress))
    del lines
    table = Table(
        _without_header(blocks, layout.header), layout.header, roles, options, delimiter=delimiter
    )
    table.notes += [note] if note else []
    return table


def _width(layout: HeaderLayout, rows: Sequence[Row]) -> int:
    """Counts the columns, given the first rows of data."""
    if not rows:
        raise FileError(_NO_ROWS)
    return len(layout.header or ()) or max(
        max(at for at, cell in enumerate(row.cells, 1) if cell) for row in rows[:SAMPLE_ROWS]
    )


def _without_header(blocks: Iterable[pl.DataFrame], header: list[str] | None) -> pl.DataFrame:
    """Joins the blocks, and leaves out repeats of the header, as in concatenated files."""
    frame = pl.concat(blocks, rechunk=True)
    if header and (suspects := frame["0"].is_in([header[0], *filter(None, header)])).any():
        for line, *cells in frame.filter(suspects).iter_rows():
            if is_other_header(cells, header):
                raise FileError(f"line {line} begins a table with other columns; split the file")
        differs = (pl.col(str(at)) != name for at, name in enumerate(header))
        frame = frame.filter(pl.any_horizontal(differs))
    if frame.is_empty():
        raise FileError(_NO_ROWS)
    return frame


def _parse_workbook(data: bytes, roles: Sequence[ColumnRole], options: ReadOptions) -> Table:
    sheets = read_sheets(data)
    layouts = {
        name: find_layout(rows[:SAMPLE_ROWS], roles, options.columns)
        for name, rows in sheets.items()
        if options.sheet is None or name.casefold() == options.sheet.casefold()
    }
    if not layouts:
        raise FileError(f"has no such sheet; its sheets are {', '.join(map(repr, sheets))}")
    name = max(layouts, key=lambda tried: layouts[tried].plausibility[:1])
    others = sum(map(bool, sheets.values())) > 1 and options.sheet is None
    header, rows = layouts[name].header, sheets[name][layouts[name].first_row :]
    frame = _without_header([grid.from_rows(rows, _width(layouts[name], rows) + 1)], header)
    table = Table(frame, header, roles, options, sheet=rows)
    table.notes += [f"read the sheet {name!r}; for another, pass --sheet"] if others else []
    return table
