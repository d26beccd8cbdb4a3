"""Validates the flags for reading files, and tells the user how a file was read."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import partial
from zoneinfo import ZoneInfo

from monitor.cli.shared.output import MAX_LISTED, fail, progress_bars, say
from monitor.importers.tables import FileError, ReadOptions, SkippedRow, Table
from monitor.units import UNIT_SECONDS


def read_options(
    *,
    column: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
    duration_unit: str | None = None,
) -> ReadOptions:
    """Validates the fields of a `FormatFlags` group. Exits with 2 on a bad value."""
    columns = {}
    for pair in column or ():
        role, equals, name = pair.partition("=")
        if not equals:
            fail(f"--column {pair}: write ROLE=NAME")
        columns[role.strip().lower()] = name.strip()
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            fail("--delimiter takes one character other than a quote, or tab or space")
    if decimal is not None:
        decimal = {"point": ".", "dot": ".", "comma": ","}.get(decimal, decimal)
        if decimal not in (".", ","):
            fail("--decimal takes point or comma")
    if time_unit not in (None, "excel", *UNIT_SECONDS):
        fail("--time-unit takes ns, us, ms, s, min, h, d or excel")
    if duration_unit not in (None, *UNIT_SECONDS):
        fail("--duration-unit takes ms, s, min, h or d")
    return ReadOptions(
        columns=columns,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        day_first=day_first,
        timezone=_parse_zone(timezone),
        time_unit=time_unit,
        duration_unit=duration_unit,
    )


@contextmanager
def exit_on_file_error(file: str) -> Iterator[None]:
    """Prints a FileError with the file's name, and exits with 2."""
    try:
        yield
    except FileError as error:
        fail(f"{_display_name(file)}: {error}")


@contextmanager
def reading(file: str, options: ReadOptions) -> Iterator[ReadOptions]:
    """Like `exit_on_file_error`. The options that it yields show a large file's progress."""
    with exit_on_file_error(file), progress_bars() as show:
        yield replace(options, on_progress=partial(show, f"Reading {_display_name(file)}"))


def print_table_notes(file: str, table: Table) -> None:
    """Prints the columns used and the rows skipped. Exits with 2 if too few rows are left."""
    name = _display_name(file)
    with exit_on_file_error(file):
        table.check_guesses()
    notes = (describe_columns(table.columns), *table.notes[:MAX_LISTED])
    say(*(f"{name}: {note}" for note in notes))
    print_skipped(name, describe_skipped(table.skipped, len(table.lines)), bool(table.usable.any()))


def describe_skipped(
    skipped: Sequence[SkippedRow], rows: int, numbered_by: str = "line"
) -> list[str]:
    """A line that counts the skipped rows, if there are any, and one for each of the first."""
    count = len(skipped)
    lines = [f"skipped {count:,} of {rows:,} rows"] if count else []
    lines += [f"  {numbered_by} {number}: {reason}" for number, reason in skipped[:MAX_LISTED]]
    if any("not UTF-8" in reason for _, reason in skipped):
        lines.append("  If the file is in a code page, name it, as in --encoding cp1252.")
    return lines + [f"  and {count - MAX_LISTED:,} more"] * (count > MAX_LISTED)


def print_skipped(file: str, description: list[str], has_usable_rows: bool) -> None:
    """Prints the result of `describe_skipped`. Exits with 2 if every row was skipped."""
    if not description:
        return
    say(f"{file}: {description[0]}", *description[1:])
    if not has_usable_rows:
        fail(f"{file}: no row can be used; if a column is the wrong one, pass --column ROLE=NAME")


def describe_columns(columns: Mapping[str, str]) -> str:
    return "columns " + ", ".join(f"{role}={column}" for role, column in columns.items())


def _display_name(file: str) -> str:
    return "standard input" if file == "-" else file


def _parse_zone(name: str | None) -> tzinfo:
    if name is None or name.upper() in ("UTC", "Z"):
        return UTC
    try:
        if name.startswith(("+", "-")):
            return datetime.fromisoformat(f"2000-01-01T00:00{name}").tzinfo or UTC
        return ZoneInfo(name)
    except (ValueError, LookupError, OSError):
        fail(f"--timezone {name}: write a name such as Europe/Berlin, or an offset such as +02:00")
