"""Splits a posted body of events (JSON Lines, an array or one object) into records.

The body is untrusted, so nothing is parsed into objects and the number of records is bounded.
Files are split by `importers/incidents/json_document.py`, which allows for how people save them.
"""

import codecs
import io
import itertools
import re

import msgspec

from monitor.daemon.errors import HttpError

_items = msgspec.json.Decoder(list[msgspec.Raw])
# An event has more bytes than this for each comma. A denser array has too many items to decode.
_BYTES_PER_COMMA = 8
# No event is shorter than this. A body of many records that are is a mistake, or an attack.
_SHORTEST_EVENT_BYTES = 40
_RECORDS_ALWAYS_ALLOWED = 10_000
_TOKEN = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[\[{]++|[\]}]|,', re.DOTALL)


def split_events(body: bytes) -> tuple[list[bytes], list[int]]:
    """Returns the records, and each one's line number (in an array, its position) from 1.

    Records are not validated here, so that one bad record cannot spoil the others.
    """
    most = _RECORDS_ALWAYS_ALLOWED + len(body) // _SHORTEST_EVENT_BYTES
    body = body.removeprefix(codecs.BOM_UTF8)
    if (records := _as_one_document(body.strip(), most)) is not None:
        numbers = list(range(1, len(records) + 1))
    else:
        lines = enumerate(io.BytesIO(body.replace(b"\r\n", b"\n").replace(b"\r", b"\n")), 1)
        filled = ((number, line.rstrip(b"\n")) for number, line in lines if not line.isspace())
        numbered = list(itertools.islice(filled, most + 1))
        records, numbers = [line for _, line in numbered], [number for number, _ in numbered]
    if len(records) > most:
        raise HttpError(413, "most of its records are too short to be events; none was read")
    return records, numbers


def _as_one_document(body: bytes, most: int) -> list[bytes] | None:
    if not body.startswith((b"[", b"{")):
        return None
    if body.startswith(b"[") and body.count(b",") * _BYTES_PER_COMMA < len(body):
        try:
            return [bytes(item) for item in _items.decode(body)[: most + 1]]
        except (ValueError, RecursionError):
            pass
    return _split_at_top_level(body, most)


def _split_at_top_level(body: bytes, most: int) -> list[bytes] | None:
    """Counts brackets without parsing, so an item with NaN or deep nesting fails by itself."""
    is_array, items, start, depth = body.startswith(b"["), list[bytes](), 1, 0
    for token in _TOKEN.finditer(body):
        first = body[token.start()]
        if first in b"[{":
            depth += token.end() - token.start()
        elif first in b"]}":
            depth -= 1
        elif first == ord(",") and depth == 1 and is_array:
            items.append(body[start : token.start()].strip())
            start = token.end()
            if len(items) > most:
                return items
        if depth == 0:
            if token.end() < len(body):
                return None
            last = body[start : token.start()].strip()
            return items + [last] * bool(last) if is_array else [body]
    return None
