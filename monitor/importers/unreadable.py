"""Recovers what is still legible in skipped rows, so `rejuv gate` can tell whether they matter."""

import json
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any, NamedTuple

from monitor import events
from monitor.importers.incidents import ImportedFile
from monitor.importers.tables import Table
from monitor.importers.tables.table import TOTALS_ROW


class UnreadableRow(NamedTuple):
    """A skipped row, with the event fields that could be recovered from it."""

    file: str
    line: int
    fields: Mapping[str, Any]
    numbered_by: str = "line"

    @property
    def place(self) -> str:
        return f"{self.numbered_by} {self.line}"

    def names_another(self, field: str, expected: str) -> bool:
        """Whether the field is legible, and differs from `expected`."""
        name = self.fields.get(field)
        is_legible = isinstance(name, str) and name.strip() and "\ufffd" not in name
        return bool(is_legible) and str(name).strip() != expected


def in_request_table(file: str, table: Table) -> Iterator[UnreadableRow]:
    """A broken row's cells may have shifted, so a name counts only if a usable row has it too."""
    cells = {role: table.texts(role) for role in ("service", "version")}
    valid = {role: {*compress(names, table.usable)} for role, names in cells.items()}
    indexes = {line: at for at, line in enumerate(table.lines.tolist())}
    for line, reason in table.skipped:
        if reason != TOTALS_ROW:
            names = {role: cells[role][indexes[line]] for role in cells}
            trusted = {role: name for role, name in names.items() if name in valid[role]}
            yield UnreadableRow(file, line, {"type": "demands"} | trusted)


def in_event_file(file: str, imported: ImportedFile) -> Iterator[UnreadableRow]:
    """Leaves out skipped incident rows, which no gate uses. Broken JSON could be any event."""
    if imported.is_json:
        yield from (
            UnreadableRow(file, line, {}, imported.numbered_by)
            for line, why in imported.skipped
            if "JSON" in why
        )
    for rejection in events.decode(record.text for record in imported.records).rejections:
        line, text = imported.records[rejection.index]
        try:
            fields = json.loads(text.decode(errors="replace"))
        except (ValueError, RecursionError):
            fields = None
        yield UnreadableRow(
            file, line, fields if isinstance(fields, dict) else {}, imported.numbered_by
        )
