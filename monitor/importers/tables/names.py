"""Words the messages that list names or rows."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_MAX_NAMES, _MAX_COLUMNS, _MAX_LINES = 20, 30, 5


def quote_names(names: Iterable[str], most: int = _MAX_NAMES) -> str:
    return _list_first([repr(name[:40]) for name in names], most)


def quote_columns(header: Iterable[str]) -> str:
    """For an error that asks the user to choose among the columns, and so shows more of them."""
    return quote_names(filter(None, header), _MAX_COLUMNS)


def describe_rows(lines: Sequence[int], numbered_by: str) -> str:
    """Returns a text such as `2 rows (lines 5, 6)`."""
    distinct = sorted({*lines})
    rows = "1 row" if len(lines) == 1 else f"{len(lines):,} rows"
    return f"{rows} ({numbered_by}{'s' * (len(distinct) > 1)} {_list_first(distinct, _MAX_LINES)})"


def _list_first(items: Sequence[object], most: int) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def similar_name_warnings(names: Iterable[str], plural: str) -> list[str]:
    """Finds names that were probably meant to be the same. As in a daemon, they are not merged.

    `plural` says what the names are of.
    """
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        groups.setdefault(re.sub(r"[\s_-]+", " ", plain), []).append(repr(name))
    alike = (" and ".join(spellings) for spellings in groups.values() if spellings[1:])
    return [f"{own} count as different {plural}; to join them, spell them alike" for own in alike]
