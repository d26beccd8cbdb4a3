"""Reads recorded metrics, such as a process's memory over time.

A new format is a module with `recognises(text)` and `parse(text)`, listed in `_TEXT_FORMATS`.
A tool that prints a table in its own way has `split(lines, options)` in place of `parse`, and is
listed in `_TOOLS`.
"""

from monitor.importers.incidents.json_document import as_utf8
from monitor.importers.series import docker_stats, mprof, prometheus, sadf, sysstat, table, vmstat
from monitor.importers.series.time_series import SeriesFile, TimeSeries, in_unit_of, percent_in
from monitor.importers.tables import FileError, ReadOptions, decode_text
from monitor.importers.tables.rows import XLS_MAGIC, XLSX_MAGIC
from monitor.importers.tables.text import split_lines

__all__ = ["TimeSeries", "in_unit_of", "percent_in", "read_series"]

_TEXT_FORMATS = (prometheus, mprof)
_TOOLS = (sysstat, sadf, vmstat, docker_stats)


def read_series(data: bytes, options: ReadOptions | None = None) -> SeriesFile:
    """Tries each text format, then reads the file as a table. Raises FileError."""
    options = options or ReadOptions()
    is_workbook = data.startswith((XLSX_MAGIC, XLS_MAGIC))
    text = "" if is_workbook else decode_text(data, options.encoding).text
    for tool in _TOOLS:
        if tool.recognises(text):
            return table.parse_printed(tool.split(split_lines(text), options), options)
    if text.startswith(("```", "//", "#")):  # JSON may be in a Markdown fence, or below comments
        text = as_utf8(text.encode(errors="replace"), None).decode()
    text = text.lstrip()
    for format in _TEXT_FORMATS:
        if format.recognises(text):
            if options.columns:
                raise FileError("is not a table, so --column does not apply")
            parsed: SeriesFile = format.parse(text)
            return parsed
    del text  # a large file is held often enough without it
    return table.parse(data, options)
