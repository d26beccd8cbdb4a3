"""Reads CSV, TSV and xlsx files, detecting their encoding, delimiter, header and locale."""

from monitor.importers.tables.header import ColumnRole
from monitor.importers.tables.names import describe_rows, quote_columns, quote_names
from monitor.importers.tables.options import FileError, ReadOptions
from monitor.importers.tables.parsing import build_table, parse_table
from monitor.importers.tables.table import SkippedRow, Table, is_missing
from monitor.importers.tables.text import decode_text, read_bytes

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
    "parse_table",
    "quote_columns",
    "quote_names",
    "read_bytes",
]
