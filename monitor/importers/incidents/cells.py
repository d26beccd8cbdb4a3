"""Reads the cells that all table layouts share: service, id, cause, impact and so on."""

import re
import unicodedata

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.importers.incidents.imported import RELATIVE_BELOW_SECONDS, ImportedFile
from monitor.importers.tables import (
    Table,
    is_missing,
    parse_booleans,
    parse_durations,
    parse_numbers,
    parse_times,
)
from monitor.importers.tables.columns import Distinct, Flags, Floats
from monitor.importers.tables.header import header_matches, header_unit
from monitor.units import DAY_SECONDS

_WORK = "(?: (?:maintenance|downtime|outage|work|change))"
_PLANNED = f"(?:planned|scheduled){_WORK}?"
MAINTENANCE = f"{_PLANNED}|(?:under )?maintenance(?: window)?"
_PLANNED_WORDS = {
    **dict.fromkeys(("planned", "scheduled", "maintenance", "x"), True),
    **dict.fromkeys(("unplanned", "unscheduled", "incident", "outage"), False),
}
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?\s*[a-z]{0,4}", re.I)
_MAX_CAUSE_LENGTH = 500


def normalized_words(table: Table, role: str) -> list[str]:
    """Returns the cells in lower case, with one space between words."""
    return Distinct.of(table.cells(role)).map(_normalize_words).to_list()


def _normalize_words(cell: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell[:100])
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def matches_pattern(table: Table, role: str, pattern: str) -> Flags:
    """Marks the rows whose normalised cell matches the whole pattern, which has no digit but 0."""
    matches = re.compile(pattern).fullmatch
    return table.shapes(role).where(lambda cell: matches(_normalize_words(cell)))


def note_rows(table: Table, imported: ImportedFile, rows: Flags, what: str) -> None:
    imported.note(table.lines[rows & table.usable].tolist(), what)


def is_time_of_day(table: Table, role: str) -> Flags:
    return table.shapes(role).where(_CLOCK.fullmatch)


def is_date_only(table: Table, role: str) -> Flags:
    """Marks the cells with no time of day. A workbook gives a bare date as midnight."""
    if table.is_numeric(role):
        in_days = table.time_unit(role) in ("excel", "d", "day", "days")
        whole = r"^\d*$" if in_days else r"^(?:(?:19|20)\d{6})?$"
        return np.full(len(table.lines), table.cells(role).str.contains(whole).all())
    shapes, has_time = table.shapes(role), re.compile(r"\d(?::\d|T\d|\s*[ap]\.?m\b)|\d{9}", re.I)
    midnights = all(cell.endswith(" 00:00:00") for cell in filter(has_time.search, shapes.values))
    return midnights | ~shapes.where(has_time.search)


def prepend_date(table: Table, role: str, days: pl.Series) -> None:
    """Puts the date in front of each cell that holds only a time of day."""
    if (bare := is_time_of_day(table, role)).any():
        # A workbook gives a bare date as midnight.
        joined = days.str.strip_suffix(" 00:00:00") + " " + table.cells(role)
        table.rewrite(role, joined.zip_with(pl.Series(bare), table.cells(role)))


def read_start_times(table: Table, role: str, imported: ImportedFile) -> Floats:
    day = "date" if role != "date" and "date" in table.columns else None
    if day:
        prepend_date(table, role, table.cells(day))
    elif role != "time" and "time" in table.columns and is_time_of_day(table, "time").any():
        prepend_date(table, "time", table.cells(role))
        role = "time"
    times = parse_times(table, role)
    if table.is_numeric(role) and 0 < times[table.usable].max(initial=0) < RELATIVE_BELOW_SECONDS:
        unit = table.time_unit(role)
        imported.notes.append(
            f"times count from 0, in the unit {unit}"
            if unit
            else "times count from 0, and are read as seconds; for another unit, pass --time-unit"
        )
    return times


def build_incidents(table: Table, imported: ImportedFile, start: Floats) -> pl.DataFrame:
    """Returns an incident with no end for each usable `row` and each of its services."""
    planned = _read_planned(table, imported)
    impact = read_shares(table, "impact")
    severity_role = (
        "impact" if "severity" not in table.columns and np.isnan(impact).all() else "severity"
    )
    if "impact" not in table.columns and status_is_share(table):
        impact = read_shares(table, "status")
    detected, acknowledged = (
        _read_milestones(table, role, start) for role in ("detected", "acknowledged")
    )
    for role, values in ("impact", impact), ("detected", detected), ("acknowledged", acknowledged):
        if role != severity_role:
            lost = np.isnan(values) & ~table.missing(role)
            note_rows(table, imported, lost, f"{table.columns.get(role)} is unusable, so left out")
    rows, services = _read_services(table, imported)

    def text(role: str, length: int, is_empty: Flags) -> pl.Expr:
        return pl.when(pl.Series(~is_empty)).then(table.cells(role).str.head(length))

    # Statuspage's lowest impact is called `none`.
    no_severity = table.missing(severity_role) & ~matches_pattern(table, severity_role, "none")
    frame = pl.select(
        time=pl.Series(start),
        id=text("id", 400, table.missing("id")).fill_null(""),
        planned=pl.when(pl.Series(planned)).then(True),
        severity=text(severity_role, 100, no_severity),
        cause=text("cause", _MAX_CAUSE_LENGTH, table.missing("cause")),
        impact=pl.Series(impact, nan_to_null=True),
        detected=pl.Series(detected, nan_to_null=True),
        acknowledged=pl.Series(acknowledged, nan_to_null=True),
        end=None,
        updated=None,
        void=None,
    )
    return frame[rows].with_columns(service=services, row=pl.Series(rows))


def read_shares(table: Table, role: str) -> Floats:
    """Reads the column as shares from 0 to 1. All NaN if it holds something else, like ranks."""
    cells = table.cells(role)
    if not cells.str.contains(r"\d").any():
        return np.full(len(cells), np.nan)
    in_header = re.search(r"%|percent|pct", table.columns[role], re.I) is not None
    table.rewrite(role, cells.str.strip_suffix("%").str.strip_chars())
    with table.leniently():
        values = parse_numbers(table, role, optional=True)
    table.rewrite(role, cells)
    values /= np.where(in_header | cells.str.ends_with("%").to_numpy(), 100, 1)
    return np.full(len(cells), np.nan) if ((values < 0) | (values > 1)).any() else values


def status_is_share(table: Table) -> bool:
    """Whether the status is the share that is down. That takes a value between 0 and 1."""
    status = read_shares(table, "status")
    return bool(((status > 0) & (status < 1)).any())


def _read_planned(table: Table, imported: ImportedFile) -> Flags:
    with table.keeping_rows():
        planned = parse_booleans(table, "planned", optional=True, words=_PLANNED_WORDS)
        stated = ~table.missing("planned")
        if "unplanned" in table.columns and "planned" not in table.columns:
            stated = ~table.missing("unplanned")
            planned = parse_booleans(table, "unplanned", optional=True, negated=True)
    for role in ("type", "impact", "severity", "status", "event", "cause"):
        # A cause of just "maintenance" may mean maintenance gone wrong, which is unplanned.
        rows = (
            matches_pattern(table, role, _PLANNED if role == "cause" else MAINTENANCE)
            & ~stated
            & ~planned
        )
        note_rows(
            table, imported, rows, f"planned by their {table.columns.get(role)}, so not downtime"
        )
        planned |= rows
    return planned


def _read_milestones(table: Table, role: str, start: Floats) -> Floats:
    """Reads timestamps, or durations since the start. Other cells, such as names, give NaN."""
    name = table.columns.get(role, "")
    with table.leniently():
        if re.search(r"(?:^|[\W_])(?:to|tta)(?:$|[\W_])", name, re.I):
            return start + parse_durations(table, role, optional=True, unit=leading_unit(name))
        times = parse_times(table, role, optional=True)
    return np.where(np.abs(times - start) < 366 * DAY_SECONDS, times, np.nan)


def leading_unit(name: str) -> str | None:
    """Returns the unit that begins a header such as `seconds_to_resolve` or `Minutes down`."""
    return header_unit(re.split(r"[\W_]", name)[0])


def _read_services(table: Table, imported: ImportedFile) -> tuple[NDArray[np.intp], pl.Series]:
    """Returns the index of each usable row once for each of its services, and those services."""
    default, rows = imported.service, np.flatnonzero(table.usable)
    if "service" not in table.columns:
        if not imported.has_explicit_service:
            imported.notes.append(f"one service, {default!r}; for another name, pass --name")
        return rows, pl.repeat(default, len(rows), dtype=pl.String, eager=True)
    header = table.columns["service"]
    plural = ("services", "components", "affected services", "impacted services", "systems")
    # Jira repeats the column for each further value.
    columns = [table.cells("service"), *table.repeated_columns("service")]
    cells, codes = Distinct.of(pl.select(pl.concat_str(columns, separator="\0")).to_series())
    # A flattened JSON list has one name per line, and those names may contain commas.
    separators = "\n" if imported.is_json else "[,;|\n]" if header_matches(header, plural) else None
    parts = (
        [
            _normalize_name(part)
            for cell in row.split("\0")
            for part in (re.split(separators, cell) if separators else [cell])
        ]
        for row in cells
    )
    names = [list(dict.fromkeys(filter(_is_name, own))) for own in parts]
    count = np.array([len(own) for own in names])[codes]
    note_rows(table, imported, count == 0, f"no {header}, so counted for {default!r}")
    note_rows(table, imported, count > 1, f"several {header}, so counted for each")
    lists = pl.Series([own or [default] for own in names], dtype=pl.List(pl.String))
    return rows.repeat(np.maximum(count[rows], 1)), lists.gather(codes[rows]).explode().drop_nulls()


def _is_name(cell: str) -> bool:
    return not is_missing(cell) or cell.lower() == "na"  # North America


def _normalize_name(name: str) -> str:
    """Removes invisible differences: colour codes, odd spaces and Unicode forms of accents."""
    return " ".join(unicodedata.normalize("NFC", re.sub(r"\x1b\[[\d;]*m", "", name)).split())
