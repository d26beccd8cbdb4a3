"""Converts incident exports and logs to rejuv's events.

JSON is first flattened to a table. The table is then read by the first layout that fits it. A new
format is one module, and one line in `_JSON_FORMATS` or `_TABLE_LAYOUTS`.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from monitor.importers.incidents import (
    google_cloud,
    intervals,
    native_events,
    pairs,
    state_log,
    statuspage,
)
from monitor.importers.incidents.columns import ROLES
from monitor.importers.incidents.identity import add_records, note_versions
from monitor.importers.incidents.imported import (
    RELATIVE_BELOW_SECONDS,
    ImportedFile,
    JsonFormat,
    RawEvent,
)
from monitor.importers.incidents.json_document import (
    JsonDocument,
    is_json,
    number_apart,
    split_json,
)
from monitor.importers.incidents.json_table import as_table
from monitor.importers.tables import FileError, ReadOptions, Table, parse_table, quote_columns

__all__ = ["RELATIVE_BELOW_SECONDS", "ImportedFile", "RawEvent", "finish_import", "read_incidents"]

# Each returns None for a document that is not in its format.
_JSON_FORMATS: tuple[Callable[[JsonDocument], JsonFormat | None], ...] = (
    statuspage.recognise,
    google_cloud.recognise,
)
# Tried in order. Each returns False for a table that does not have its layout.
_TABLE_LAYOUTS: tuple[Callable[[Table, ImportedFile], bool], ...] = (
    intervals.read,
    pairs.read,
    intervals.read_to_last_update,
)


def read_incidents(
    data: bytes, options: ReadOptions, stem: str, name: str | None = None
) -> ImportedFile:
    """Reads one file, detecting its format from the content. Raises FileError.

    Rows with no service belong to `name`, else to the file's status page, else to `stem`. Pass the
    results for all files to `finish_import` before using them.
    """
    imported = ImportedFile(
        name or stem, has_explicit_service=bool(name), is_json=is_json(data, options.encoding)
    )
    if imported.is_json:
        records = split_json(data, options.encoding)
        if native_events.recognise(records):
            imported.records, imported.numbered_by = number_apart(records)
            imported.rows = len(records)
            return imported
        document = JsonDocument.parse(data, options.encoding)
        json_format = next(filter(None, (recognise(document) for recognise in _JSON_FORMATS)), None)
        json_format = json_format or JsonFormat(document.longest_list())
        imported.notes += [*document.notes, *json_format.notes]
        imported.skipped += document.skipped
        imported.numbered_by = document.numbered_by
        imported.rows = len(document.skipped)
        imported.service = name or json_format.service or stem
        imported.ids_are_unique = json_format.ids_are_unique
        if not json_format.items:
            return imported
        table = as_table(json_format, replace(options, decimal=options.decimal or "."), imported)
        is_known_format = bool(json_format.columns)
    else:
        table, is_known_format = parse_table(data, ROLES, options), False
    state_log.rewrite_booleans(table, imported)
    if not any(read(table, imported) for read in _TABLE_LAYOUTS):
        present = quote_columns(table.header)
        missing = "end or duration" if {"start", "time", "date"} & {*table.columns} else "start"
        if missing != "start" and {*table.texts("status")} == {"0", "1"}:
            raise FileError(
                f"has no {missing} column, and {table.columns['status']} 1 could mean up or down; "
                "name that column `up` or `down`, or pass --column end=NAME or duration=NAME"
            )
        raise FileError(
            f"has no {missing} column (the columns are {present}); pass --column start=NAME with "
            "end=NAME or duration=NAME or, for start and end rows, time=NAME with event=NAME"
        )
    table.check_guesses()
    if not is_known_format:
        # A JSON object that is used stands for its fields.
        used = {*table.columns.values()} if imported.is_json else set()
        table.note_unused([x for x in table.unused_columns() if x.partition(".")[0] not in used])
    imported.columns = {r.name: table.columns[r.name] for r in ROLES if r.name in table.columns}
    for role, name in imported.columns.items():
        if role != "service" and any((own != "").any() for own in table.repeated_columns(role)):
            imported.notes.append(
                f"only the first {name} is read; for another, pass --column {role}=NUMBER"
            )
    imported.rows += len(table.lines)
    imported.skipped += table.skipped
    imported.notes += table.notes
    return imported


def finish_import(files: Iterable[ImportedFile]) -> None:
    """Pairs start and end rows, also across files, and fills in each file's `records`."""
    files = list(files)
    pairs.join(files)
    for imported in files:
        add_records(imported)
        imported.skipped.sort()
    note_versions(files)
