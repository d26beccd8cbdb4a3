"""Loads the state that a source saved before the daemon restarted.

The field names of such state, and the order of `array_like` fields, are a stored format.
"""

import logging
from typing import TypeVar

import msgspec

_log = logging.getLogger(__name__)
_State = TypeVar("_State")


def restore(saved: bytes | None, kind: type[_State], owner: str) -> _State | None:
    """None if nothing was saved or the state is damaged. The source then starts from scratch."""
    if saved is None:
        return None
    try:
        return msgspec.json.decode(saved, type=kind)
    except (ValueError, RecursionError) as error:
        _log.warning("ignoring the damaged saved state of %r: %s", owner, error)
        return None
