"""Finds the header row below any titles, and picks the column for each role."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median_high
from typing import NamedTuple

from monitor.importers.tables.names import quote_columns
from monitor.importers.tables.options import FileError
from monitor.importers.tables.rows import Row
from monitor.importers.tables.zones import PERFMON_HEADER, split_zone
from monitor.units import UNIT_SECONDS, is_number

_DATE = re.compile(r"\d{1,4}[-/.:]\d\d?[-/.:]\d[\d\s:.+TZ-]*")
_HOLDS_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d\d|(?<![\d.+-])\d\d?:\d\d(?!\d)|\d{9}")
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_FIELD_SECONDS = UNIT_SECONDS | {2 * unit: UNIT_SECONDS[unit] for unit in "dhms"}  # as in hh:mm


class ColumnSample(NamedTuple):
    """A column's header and its first non-empty cells."""

    name: str
    cells: Sequence[str]


@dataclass(frozen=True)
class ColumnRole:
    """A column that a reader needs. It is found by `name`, else by `aliases` in order."""

    name: str
    aliases: Sequence[str] = ()
    required: bool = True
    position: int | None = None  # its index in a file with no header
    take_first: bool = False  # if several columns match; otherwise the user must choose
    has_digits: bool = False  # rules out a column of words, such as `resolved` (yes or no)
    # Checks the cells of a column whose header matches. It is also given the other columns.
    fits: Callable[[ColumnSample, Sequence[ColumnSample]], bool] | None = None


@dataclass(frozen=True)
class HeaderLayout:
    """Where a table's header and data are."""

    header: list[str] | None
    first_row: int  # index of the first row of data
    is_regular: bool  # most rows are as wide as the header
    plausibility: tuple[float, ...]  # a score for choosing among delimiters or sheets


def find_layout(
    rows: Sequence[Row], roles: Sequence[ColumnRole], chosen: Mapping[str, str]
) -> HeaderLayout:
    """The header is the row that names the most roles, else the row above the first data."""
    if not rows:
        return HeaderLayout(None, 0, False, ())
    wanted = [
        {_key(name) for name in (role.name, *role.aliases, chosen.get(role.name, role.name))}
        for role in roles
    ]
    values = [sum(map(_is_value, row.cells)) for row in rows]
    filled = [sum(map(bool, row.cells)) for row in rows]
    usual_filled = median_high(filled)
    is_data = [_are_alike(*pair) for pair in pairwise(rows)]
    is_data.append(any(is_data[-1:]))
    has_data = [bool(count) or alike for count, alike in zip(values, is_data, strict=True)]

    def roles_named(at: int) -> int:
        if is_data[at]:
            return 0
        keys = {key for cell in rows[at].cells if not is_number(cell) for key in _keys(cell)}
        count = sum(not keys.isdisjoint(names) for names in wanted)
        return count if count > 1 or not values[at] else 0  # a data cell may say "failed"

    best = max(range(len(rows)), key=lambda at: (roles_named(at), min(filled[at], usual_filled)))
    if roles_named(best):
        first = best + 1
    else:
        data = (at for at, has in enumerate(has_data) if has)
        first = next((at for at in data if 2 * filled[at] > usual_filled), 1)
    has_header = bool(roles_named(best)) or (first > 0 and 2 * filled[first - 1] > usual_filled)
    header = rows[first - 1].cells if has_header else None
    body = rows[first:] or rows
    width = len(header or body[0].cells)
    regular = fmean(len(row.cells) == width for row in body)
    plausibility = (
        roles_named(best),
        fmean(not any(row.cells[width:]) for row in body) > 0.9,
        fmean(has_data[first:] or has_data),
        regular if width > 1 else 0.5,
        header is not None,
    )
    return HeaderLayout(header, first, regular > 0.7, plausibility)


def assign_roles(
    header: Sequence[str] | None,
    width: int,
    roles: Sequence[ColumnRole],
    chosen: Mapping[str, str],
    text_columns: Sequence[int] = (),
    columns: Sequence[ColumnSample] = (),
) -> dict[str, int]:
    """Maps each role to a column index. Two roles share a column only if the user says so.

    `chosen` has the user's choices, and `text_columns` the columns that contain no digit.
    """
    present = (
        f"the columns are {quote_columns(header)}" if header else f"no header, {width} column(s)"
    )
    found: dict[str, int] = {}
    for name, column in chosen.items():
        if name not in (known := [role.name for role in roles]):
            raise FileError(f"--column {name}=...: the roles are {', '.join(known)}")
        if not column:  # ROLE= leaves the role without a column
            continue
        at = _find_column(header or (), name, [column], taken=())
        if at is None and column.isdecimal() and len(column) < 9 and 1 <= int(column) <= width:
            at = int(column) - 1
        if at is None:
            raise FileError(f"has no column {column!r}; {present}")
        found[name] = at
    # A role's own name takes priority over another role's alias.
    for by_own_name in (True, False):
        for role in roles:
            if role.name in found or role.name in chosen:
                continue
            names = [role.name] if by_own_name else role.aliases
            taken = [*found.values(), *(text_columns if role.has_digits else ())]
            taken += _rejected_columns(role, names, columns)
            at = _find_column(header or (), role.name, names, taken, role.take_first)
            if header is None and width <= sum(r.position is not None for r in roles):
                at = role.position
            if at is not None and at < width and at not in found.values():
                found[role.name] = at
    for role in roles:
        if role.required and role.name not in found:
            how = "NAME" if header else "NUMBER"
            raise FileError(
                f"has no {role.name} column ({present}); pass --column {role.name}={how}"
            )
    return found


def is_other_header(cells: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row of the body is the header of a further table, with other columns."""
    named = sum(bool(cell) and cell in header for cell in cells)
    differs = any(cell and cell != name for cell, name in zip(cells, header, strict=False))
    return named > 1 and differs and not any(map(_is_value, cells))


def header_unit(name: str) -> str | None:
    """Returns the time unit at the end of a header such as `Uptime (h)` or `duration_minutes`."""
    words = _words(name)
    return words[-1] if words and words[-1] in UNIT_SECONDS and len(name) > 2 else None


def header_clock_fields(name: str) -> list[float]:
    """Returns the seconds per field for a header that ends with a pattern such as `(hh:mm)`."""
    sizes: list[float] = []
    for word in reversed(_words(name)):
        size = _FIELD_SECONDS.get(word, 0)
        if not size or (sizes and size / sizes[0] not in (24, 60)):
            break
        sizes.insert(0, size)
    return sizes if len(sizes) > 1 else []


def header_matches(header: str, names: Sequence[str]) -> bool:
    """Whether the header is one of these names, ignoring case, punctuation and a unit."""
    return not {*_keys(header)}.isdisjoint(map(_key, names))


def _rejected_columns(
    role: ColumnRole, names: Sequence[str], columns: Sequence[ColumnSample]
) -> list[int]:
    """Lists the columns whose header matches the role but whose cells do not."""
    if role.fits is None:
        return []
    wanted = {*map(_key, names)}
    return [
        at
        for at, column in enumerate(columns)
        if not wanted.isdisjoint(_keys(column.name))
        and not role.fits(column, [*columns[:at], *columns[at + 1 :]])
    ]


def _find_column(
    header: Sequence[str],
    role: str,
    names: Sequence[str],
    taken: Sequence[int],
    take_first: bool = False,
) -> int | None:
    """Tries each name exactly, then ignoring case and punctuation, then ignoring a unit."""
    free = [(at, (cell, *_keys(cell))) for at, cell in enumerate(header) if at not in taken]
    for name in names:
        for level, wanted in enumerate((name, _key(name), _key(name))):
            matches = [at for at, spellings in free if wanted and spellings[level] == wanted]
            if len(matches) > 1 and not take_first:
                numbers = " and ".join(str(at + 1) for at in matches)
                raise FileError(
                    f"columns {numbers} could each be {role}; pass --column {role}=NUMBER"
                )
            if matches:
                return matches[0]
    return None


def _are_alike(row: Row, below: Row) -> bool:
    """Whether both rows are data: they have dates in one column, or values in the same ones."""
    pairs = list(zip(row.cells, below.cells, strict=False))
    if any(all(_HOLDS_DATE.search(cell[:100]) for cell in pair) for pair in pairs):
        # A header may hold a date too, but then it has words above the values.
        above_values = [own for own, other in pairs if own and _HOLDS_DATE.search(other[:100])]
        return bool(_HOLDS_DATE.search(above_values[0][:100]))
    kinds = [(_is_value(own), _is_value(other)) for own, other in pairs if own and other]
    return (True, True) in kinds and all(own == other for own, other in kinds)


def _is_value(cell: str) -> bool:
    return is_number(cell) or _DATE.fullmatch(cell) is not None


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200]))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _key(name: str) -> str:
    return "".join(_words(name))


def _keys(name: str) -> tuple[str, str]:
    """Normalises a header twice: without case and punctuation, then also without unit or zone."""
    if PERFMON_HEADER.fullmatch(name[:200]):
        return _key(name), "time"
    bare = split_zone(_BRACKETS.sub(" ", name[:200]))[0]
    words = _words(bare)
    if 0 < (fields := len(header_clock_fields(bare))) < len(words):
        words = words[:-fields]
    elif len(words) > 1 and (words[-1] in UNIT_SECONDS or words[-1] == "utc"):
        words = words[: -2 if words[-2] == "in" else -1]
    return _key(name), "".join(words)
