"""Recognises files of rejuv's own events, which need no conversion."""

import json
from collections.abc import Sequence

from monitor.importers.incidents.imported import RawEvent

# By type of event. Other formats also use `"type": "start"`, but not with this field.
DISTINCTIVE_FIELD = {
    "incident": "time",
    "start": "replica",
    "stop": "replica",
    "sample": "resource",
    "demands": "total",
    "requests": "total",
    "fleet": "wanted",
}


def recognise(records: Sequence[RawEvent]) -> bool:
    return not records or any(map(_is_event, records[:1000]))


def _is_event(record: RawEvent) -> bool:
    try:
        fields = json.loads(record.text.decode(errors="replace"), parse_int=str)
        return DISTINCTIVE_FIELD[fields["type"]] in fields
    except (ValueError, LookupError, TypeError, RecursionError):
        return False
