"""Parses a YAML, JSON or table file into the keys and values that describe a Markov chain."""

import json
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from monitor.importers.tables import FileError, ReadOptions, decode_text
from monitor.importers.tables.rows import XLSX_MAGIC, Row, read_sheets, split_rows
from monitor.units import AmbiguousValueError, evident_decimal_marks, is_number, parse_number_cell

_DELIMITERS = "\t;|, "
_STRUCTURED = re.compile(r"^\s*(?:[{\[]|(?:transitions|matrix)\s*:)", re.MULTILINE)
_MARKDOWN_RULE = re.compile(r":?-{3,}:?")  # under a Markdown table's header


def read_description(
    data: bytes, options: ReadOptions, file_name: str, on_note: Callable[[str], None]
) -> dict[str, Any]:
    """Returns the file's keys, not yet validated. Reports guesses to `on_note`."""
    if data.startswith(XLSX_MAGIC):
        sheets = read_sheets(data)
        name = options.sheet or next((name for name, rows in sheets.items() if rows), "")
        if name not in sheets:
            raise FileError(f"has no such sheet with a matrix; its sheets are {', '.join(sheets)}")
        return _parse_matrix(sheets[name], options.decimal or ".")
    text, note = decode_text(data, options.encoding)
    if note:
        on_note(note)
    if Path(file_name).suffix.lower() in (".yaml", ".yml", ".json") or _STRUCTURED.search(text):
        return _parse_yaml(text)
    lines = ["\n" if re.match("#|sep=", line) else line for line in text.splitlines(keepends=True)]
    for delimiter in options.delimiter or _DELIMITERS:
        rows = list(split_rows(lines, delimiter))
        if sum(len(row.cells) > 1 for row in rows) * 2 > len(rows):
            break
    return _parse_matrix(rows, options.decimal or ("." if delimiter == "," else None))


def _parse_yaml(text: str) -> dict[str, Any]:
    try:
        # Every scalar stays text, so that states named `1`, `true` or `null` keep their names.
        loaded = YAML(typ="base", pure=True).load(_as_yaml(text))
    except (YAMLError, TypeError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"line {mark.line + 1}: " if mark else ""
        what = getattr(error, "problem", None) or " ".join(str(error).split())
        raise FileError(f"is not valid YAML or JSON: {where}{what}") from None
    if not isinstance(loaded, dict | list):
        raise FileError("holds no chain; write `transitions:` or `matrix:`")
    return loaded if isinstance(loaded, dict) else {"matrix": loaded}


def _as_yaml(text: str) -> str:
    """JSON may be indented with tabs, which YAML forbids."""
    try:
        json.loads(text)
    except ValueError:
        return text
    return text.replace("\t", " ")


def _parse_matrix(rows: list[Row], decimal: str | None) -> dict[str, Any]:
    """Parses a square of numbers, with or without state names above it and to its left."""
    rows = _trim(rows)
    first, width = rows[0].cells, len(rows[-1].cells)
    has_header = (
        not any(map(_is_value, filter(None, first[1:])))
        or len(rows) == width + 1
        or (len(rows) == width and not _is_value(first[0]) and _has_same_labels(rows))
    )
    header, body = (first, rows[1:]) if has_header else ([], rows)
    has_labels = (
        not any(_is_value(row.cells[0]) for row in body if row.cells[0])
        or (has_header and _has_same_labels(rows))
    ) and all(row.cells[0] for row in body)
    if len(body) != width - has_labels:
        raise FileError(f"is not a square matrix: {len(body)} rows of {width - has_labels} numbers")
    labels = [row.cells[0] for row in body] if has_labels else []
    names = [name for name in header if name][-len(body) :] or labels
    if labels and {*labels} != {*names}:
        spellings = {label.casefold(): label for label in labels}
        names = [spellings.get(name.casefold(), name) for name in names]
    if labels and sorted(labels) != sorted(names):
        raise FileError(f"its rows are {', '.join(labels)}, but its columns {', '.join(names)}")
    body = sorted(body, key=lambda row: names.index(row.cells[0])) if has_labels else body
    marks = evident_decimal_marks(cell for row in body for cell in row.cells[has_labels:])
    mark = decimal or (marks.pop() if len(marks) == 1 else None)
    matrix = [
        [_parse_cell(cell, row.line, mark) for cell in row.cells[has_labels:]] for row in body
    ]
    return {"matrix": matrix} | ({"states": names} if names else {})


def _trim(rows: list[Row]) -> list[Row]:
    """Removes a title, a closing note, and empty columns on either side."""
    rows = [row for row in rows if not all(map(_MARKDOWN_RULE.fullmatch, filter(None, row.cells)))]
    kept = [
        at
        for at, row in enumerate(rows)
        if sum(map(bool, row.cells)) > 1 or any(map(_is_value, row.cells))
    ]
    if len(kept) < 2:
        raise FileError("holds no matrix of two or more states")
    rows = rows[kept[0] : kept[-1] + 1]
    used = [at for row in rows for at, cell in enumerate(row.cells) if cell]
    left, right = min(used), max(used) + 1
    return [Row(line, cells[left:right]) for line, cells in rows]


def _has_same_labels(rows: list[Row]) -> bool:
    labels = [row.cells[0] for row in rows[1:]]
    return not _is_value(rows[0].cells[0]) and rows[0].cells[1:] == labels


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(re.fullmatch(r"[\d.,e+-]+ ?(%|/\w+|[smhdwy])", cell))


def _parse_cell(cell: str, line: int, mark: str | None) -> float | str:
    """Fractions and rates with a unit stay text. An empty cell or a dash is 0."""
    cell = "" if cell in ("-", "\u2013", "\u2014") else unicodedata.normalize("NFKC", cell)
    number = cell.removesuffix("%").strip()
    if cell and not is_number(number) and _is_value(cell):
        return cell
    try:
        return parse_number_cell(number or "0", lambda: mark) / (100 if "%" in cell else 1)
    except (ValueError, AmbiguousValueError) as error:
        raise FileError(f"line {line}: {cell!r} {error}") from None
