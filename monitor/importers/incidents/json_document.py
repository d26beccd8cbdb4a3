"""Splits JSON and JSON Lines files into records, each with its line number."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self, TypeVar

from monitor.importers.incidents.imported import JsonObject, RawEvent
from monitor.importers.tables import FileError, SkippedRow, decode_text
from monitor.importers.tables.rows import XLSX_MAGIC
from monitor.importers.tables.text import has_declared_encoding

_Item = TypeVar("_Item", RawEvent, JsonObject)

_SPACE = re.compile(r"[ \t\r\n]*")
_DOCUMENT_START = re.compile(rb"\s*(\[\s*\{|\{[ \t]*[\r\n])")
# An empty file, an array, or an object on one of the first lines. CSV doubles its quotes.
_JSON_START = re.compile(rb'\s*(?:$|\[\s*[{\]]|\{|(?:[^\r\n]*[\r\n]+){1,5}\{ ?"[^"])')
_COMMENTS = re.compile(rb"\A(?:\s*+(?://|#)[^\r\n]*+)+(?=\s*(?:\[\s*\{|\{))")
_FENCE = re.compile(rb"\A\s*```\w*[ \t]*(?=[\r\n])|(?<=[\r\n])```\s*\Z")
# Unlike msgspec, `json` accepts NaN, so only that record is lost. Numbers are kept as text.
_scan = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).raw_decode


@dataclass
class JsonDocument:
    """A file's top-level objects or, if there is only one, the lists of objects inside it."""

    items: list[JsonObject] = field(default_factory=list)
    lists: dict[str, list[JsonObject]] = field(default_factory=dict)
    skipped: list[SkippedRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    numbered_by: str = "line"

    @classmethod
    def parse(cls, data: bytes, encoding: str | None) -> Self:
        text, note = decode_text(data, encoding)
        data = _strip_fence_and_comments(text.encode(errors="replace"))
        document = cls(notes=[note] if note else [])
        records, document.numbered_by = number_apart(split_json(data, None))
        for line, record in records:
            try:
                value, end = _scan(source := record.decode())
            except (ValueError, RecursionError):
                value = None
            if isinstance(value, dict) and end == len(source):
                document.items.append(JsonObject(line, value))
            else:
                document.skipped.append(SkippedRow(line, "is not a JSON object"))
        if len(document.items) == 1 and not document.skipped and data.lstrip().startswith(b"{"):
            document.lists = _object_lists(_normalize_newlines(data.decode()))
            if any(number_apart(objects)[1] == "item" for objects in document.lists.values()):
                document.numbered_by = "item"
                document.lists = {key: _by_item(own) for key, own in document.lists.items()}
        elif not document.items:
            raise FileError("is not valid JSON, or holds no object")
        return document

    def longest_list(self) -> list[JsonObject]:
        return max(self.lists.values(), key=len, default=self.items)


def number_apart(items: list[_Item]) -> tuple[list[_Item], str]:
    """Numbers the items from 1 if some share a line. Also returns what the numbers count."""
    if len({item.line for item in items}) == len(items):
        return items, "line"
    return _by_item(items), "item"


def _by_item(items: list[_Item]) -> list[_Item]:
    return [item._replace(line=number) for number, item in enumerate(items, 1)]


def is_json(data: bytes, encoding: str | None) -> bool:
    return not data.startswith(XLSX_MAGIC) and bool(_JSON_START.match(as_utf8(data, encoding)))


def split_json(data: bytes, encoding: str | None) -> list[RawEvent]:
    """Returns the lines, or the items of an array, each on one line and not yet validated."""
    data = as_utf8(data, encoding)
    if not re.match(rb"\s*\{[^\r\n]*\}[ \t]*[\r\n]", data):
        try:
            return list(_records(_normalize_newlines(data.decode(errors="surrogateescape"))))
        except (ValueError, RecursionError) as error:
            # Anything else is taken for JSON Lines whose first line is bad.
            if _DOCUMENT_START.match(data):
                raise FileError(f"is not valid JSON, so none of it is used: {error}") from None
    # Concatenated files keep their byte-order marks.
    lines = (line.removeprefix(codecs.BOM_UTF8).strip() for line in data.splitlines())
    return [RawEvent(number, line) for number, line in enumerate(lines, 1) if line]


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Returns the JSON without any byte-order mark, padding, fence or leading comments."""
    if data.startswith((b"\x1f\x8b", b"\x28\xb5\x2f\xfd")):
        raise FileError("is compressed; unpack it, or pipe it in and name the file `-`")
    if has_declared_encoding(data, encoding):
        data = decode_text(data, encoding).text.encode(errors="surrogatepass")
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    return _strip_fence_and_comments(data)


def _strip_fence_and_comments(data: bytes) -> bytes:
    """Removes a Markdown fence and leading comments, keeping the line numbers."""
    data = _FENCE.sub(b"", data) if b"```" in data[:20] else data
    return _COMMENTS.sub(lambda comments: re.sub(rb"[^\r\n]", b"", comments[0]), data)


def _normalize_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _skip_whitespace(text: str, at: int) -> int:
    return match.end() if (match := _SPACE.match(text, at)) else at


def _records(text: str, line: int = 1) -> Iterator[RawEvent]:
    """Yields the items of top-level arrays, and any other top-level values."""
    counted, in_array = 0, False
    at = _skip_whitespace(text, 0)
    while in_array or at < len(text):
        if text.startswith("]" if in_array else "[", at):
            at, in_array = _skip_whitespace(text, at + 1), not in_array
            continue
        end = _scan(text, at)[1]
        line, counted = line + text.count("\n", counted, at), at
        flat = re.sub(r"\n[ \t]*", "", text[at:end])
        yield RawEvent(line, flat.encode(errors="surrogateescape"))
        at = _skip_whitespace(text, end)
        if in_array and text.startswith(",", at):
            at = _skip_whitespace(text, at + 1)


def _object_lists(text: str) -> dict[str, list[JsonObject]]:
    """Returns the lists of objects in one valid JSON object, by key."""
    lists = {}
    at = text.index("{")
    while text[at] != "}" and text[at := _skip_whitespace(text, at + 1)] != "}":
        key, at = _scan(text, at)
        start = _skip_whitespace(text, _skip_whitespace(text, at) + 1)
        value, end = _scan(text, start)
        if isinstance(value, list) and all(isinstance(item, dict) for item in value):
            records = _records(text[start:end], 1 + text.count("\n", 0, start))
            lists[key] = [JsonObject(r.line, item) for r, item in zip(records, value, strict=True)]
        at = _skip_whitespace(text, end)
    return lists
