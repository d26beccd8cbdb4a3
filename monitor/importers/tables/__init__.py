"""Reads CSV, TSV and xlsx files, detecting their encoding, delimiter, header and locale.

`parse_table` gives a `Table` of text, whose columns are found by role. `parse_numbers`,
`parse_booleans`, `parse_durations` and `parse_times` each convert one of its columns.
"""

from monitor.importers.tables.columns import is_missing
from monitor.importers.tables.header import ColumnRole
from monitor.importers.tables.names import describe_rows, quote_columns, quote_names
from monitor.importers.tables.options import FileError, ReadOptions
from monitor.importers.tables.parsing import build_table, parse_table
from monitor.importers.tables.table import SkippedRow, Table
from monitor.importers.tables.text import decode_text, read_bytes
from monitor.importers.tables.timestamp_columns import parse_times
from monitor.importers.tables.value_columns import parse_booleans, parse_durations, parse_numbers

__all__ = [
    "ColumnRole",
    "FileError",
    "ReadOptions",
    "SkippedRow",
    "Table",
    "build_table",
    "decode_text",
    "describe_rows",
    "is_missing",
    "parse_booleans",
    "parse_durations",
    "parse_numbers",
    "parse_table",
    "parse_times",
    "quote_columns",
    "quote_names",
    "read_bytes",
]
