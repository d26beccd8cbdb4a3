"""Reads a table of lifetimes: the age at which each ended, and whether it ended in a failure."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    Table,
    parse_booleans,
    parse_durations,
    parse_numbers,
    parse_table,
    services,
)
from monitor.importers.tables.header import header_matches

_TIME_NAMES = ("lifetime", "life", "age", "duration", "uptime", "time to failure", "ttf")
_COUNT_NAMES = ("counts", "quantity", "qty", "frequency", "freq", "number in state", "lives", "n")
# In survival data, these hold the time on test, and `age` is only a covariate.
_FOLLOW_UP_NAMES = (
    "stop, tstop, end, exit, t, futime, follow up, survival, survival time, duration, uptime, ttf, "
    "time to failure, runtime, tenure, seconds, minutes, hours, days, week, weeks, months, years"
)
_MIN_EPOCH_SECONDS = 1e9
_MAX_COUNT = 1e12
_ROLES = (
    ColumnRole(
        "time", (*_TIME_NAMES, "runtime", "seconds", "minutes", "hours", "days"), position=0
    ),
    ColumnRole("failed", ("failure", "event", "crashed", "observed"), required=False, position=1),
    ColumnRole("entry", ("entry age", "entry time", "truncation"), required=False, position=2),
    ColumnRole("censored", ("right censored", "suspended"), required=False),
    ColumnRole(
        "status",
        ("state", "reason", "outcome", "termination reason", "exit reason"),
        required=False,
    ),
    ColumnRole("count", _COUNT_NAMES, required=False),
    services.SERVICE,
)
_FAILED_WORDS = (
    "failed failure fail crash crashed dead died oom oomkilled outofmemory error errored "
    "crashloopbackoff containercannotrun starterror segfault panic hang hung"
)
_CENSORED_WORDS = (
    "censored suspended suspension running alive survived planned rejuvenation unknown "
    "completed succeeded evicted preempted terminating containerstatusunknown deploy redeploy"
)
_OUTCOMES = dict.fromkeys(_FAILED_WORDS.split(), True) | dict.fromkeys(
    _CENSORED_WORDS.split(), False
)


@dataclass(frozen=True)
class Lifetimes:
    """The usable rows of one service, or of all."""

    time: NDArray[np.float64]  # the age at the end
    failed: NDArray[np.bool_]
    entry: NDArray[np.float64]  # the age when first observed
    count: NDArray[np.float64]  # how many lifetimes the row stands for
    unit: str | None
    unknown_outcomes: int  # rows skipped because it is unclear whether they failed
    table: Table  # for its columns, notes and skipped rows


def read_lifetimes(data: bytes, options: ReadOptions, service: str | None = None) -> Lifetimes:
    """Raises FileError. If no row is usable, the arrays are empty."""
    table = parse_table(data, _ROLES, options)
    time, entry, unit = _read_ages(table, options.duration_unit)
    _check_age_is_lifetime(table)
    table.note_unused()
    selected, has_ages = services.select_rows(table, service), table.usable
    failed = _read_failed(table, list(options.columns))
    unknown = int((selected & has_ages & ~table.usable).sum())
    count = _read_counts(table, is_chosen="count" in options.columns)
    rows = table.usable & selected
    return Lifetimes(time[rows], failed[rows], entry[rows], count[rows], unit, unknown, table)


def _check_age_is_lifetime(table: Table) -> None:
    """Raises FileError if `age` was taken for the lifetime, and another column could be it."""
    if "time" in table.chosen or not header_matches(age := table.columns["time"], ["age"]):
        return
    for name in table.unused_columns():
        if not header_matches(name, _FOLLOW_UP_NAMES.split(", ")):
            continue
        table.assign("rival", table.header.index(name))
        with table.leniently():
            numbers = parse_numbers(table, "rival", optional=True)
        del table.columns["rival"]
        if (numbers < _MIN_EPOCH_SECONDS).any():
            raise FileError(
                f"could have its lifetimes in {age!r} or in {name!r}; pass --column time=NAME, and "
                "--column entry=NAME if lives were first seen at some age"
            )


def _read_ages(
    table: Table, stated_unit: str | None
) -> tuple[NDArray[np.float64], NDArray[np.float64], str | None]:
    """Returns time, entry and their unit: the file's own, or seconds if it mixes units."""
    unit = stated_unit or table.unit("time")
    plain = table.is_numeric("time") and table.is_numeric("entry")
    if plain and table.unit("entry") in (None, unit):
        time, entry = parse_numbers(table, "time"), parse_numbers(table, "entry", optional=True)
    else:
        time = parse_durations(table, "time")
        entry = parse_durations(table, "entry", optional=True, unit=unit)
        unit = "s"
    entry = np.nan_to_num(entry)
    table.skip(time < 0, "time is negative")
    table.skip(entry < 0, "entry is negative")
    table.skip(entry > time, "entry is after time")
    return time, entry, unit


def _read_failed(table: Table, chosen: list[str]) -> NDArray[np.bool_]:
    """Reads which rows are failures, from a failed, censored or status column."""
    present = [role for role in ("failed", "censored", "status") if role in table.columns]
    if not present:
        raise FileError(
            f"has no failed column (the columns are {', '.join(table.header)}); add one with 1 "
            "for a failure and 0 for any other end, or pass --column failed=NAME"
        )
    role = next((role for role in present if role in chosen), present[0])
    for unused in set(present) - {role}:
        del table.columns[unused]
    cells = [cell.lower() for cell in table.texts(role)]
    # R codes a failure as 2 and a censored life as 1. Skipping the 2s would leave only the censored
    # lives, and they would be read as failures.
    if cells.count("2") > 1 and "0" not in cells:
        raise FileError(
            f"{table.columns[role]} is coded with 2; write 1 for a failure and 0 for any other end"
        )
    words = _OUTCOMES | ({"f": True, "s": False, "c": False} if {"s", "c"} & {*cells} else {})
    words |= {
        cell: words[bare] for cell in {*cells} if (bare := _without_separators(cell)) in words
    }
    if "evicted" in cells:
        table.notes.append("an eviction is not counted as a failure; to count it, write `failed`")
    if role == "censored":
        return ~parse_booleans(table, role, words={word: not died for word, died in words.items()})
    return parse_booleans(table, role, words=words)


def _without_separators(cell: str) -> str:
    """Makes `OOM killed` and `oom_killed` the same word."""
    return re.sub(r"[\s_-]", "", cell)


def _read_counts(table: Table, is_chosen: bool) -> NDArray[np.float64]:
    """Reads how many lifetimes each row stands for. A column of row numbers is ignored."""
    serial = [str(number) for number in range(1, len(table.lines) + 1)]
    name = table.columns.get("count", "")
    is_row_number = name.lower() == "n" and table.texts("count") == serial
    if name and not is_chosen and (is_row_number or not table.is_numeric("count")):
        table.notes.append(f"not used: {table.columns.pop('count')!r}")
    if "count" not in table.columns:
        return np.ones(len(table.lines))
    count = parse_numbers(table, "count")
    table.skip((count < 0) | (count % 1 > 0) | (count > _MAX_COUNT), f"{name} is not a count")
    table.notes.append(
        f"took {name} for the lives that a row stands for; else pass --column count="
    )
    return count
