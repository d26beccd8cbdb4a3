"""Parses timestamps in table cells, written as dates or as numbers."""

import re
import time
from collections.abc import Callable, Iterable
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.importers.tables.columns import Column
from monitor.importers.tables.options import ReadOptions
from monitor.importers.tables.zones import ZONE_HOURS
from monitor.units import UNIT_SECONDS, AmbiguousValueError, is_number

_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for length in (3, 4, 9)
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:t|\bat\s+|@\s*|(?<=\d{4}):|(?<![\d:]))(?P<hour>\d\d?)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m\b))"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*"
    r"(?:(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s*[(\[].*[)\]]|\s+[a-z]+)?"
    r"|[(\[]?(?P<zone>[a-z]+(?:/[a-z_]+)*)[)\]]?)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(\d{6})?")
_EXCEL_EPOCH = datetime.fromisoformat("1899-12-30")
_LIKELY_EXCEL_DAYS = (36_526, 55_000)  # the years 2000 to 2050
# The shapes of dates that polars parses as `read_date` does.
_USUAL_SHAPE = re.compile(
    r"(?:1[01]{3}(?P<iso>[-/])[01]{2}(?P=iso)[01]{2}"
    r"|[01]{1,2}(?P<mark>[/.-])[01]{1,2}(?P=mark)1[01]{3})"
    r"(?P<gap>T| |, )[01]{1,2}:[01]{2}(?P<seconds>:[01]{2}(?P<fraction>\.[01]{1,6})?)?"
    r"(?P<end>| [AP]M|Z| UTC|[+-][01]{2}:[01]{2})"
)
MAX_EPOCH_SECONDS = 1e11

_Numbers = TypeVar("_Numbers", float, NDArray[np.float64])


def evident_day_orders(cells: Iterable[str]) -> set[bool]:
    """Contains True if some date must be day first, and False if some must be month first."""
    matches = (_YEAR_LAST.match(_WEEKDAY.sub("", cell)) for cell in cells)
    pairs = ((int(match[1]), int(match[3])) for match in matches if match)
    return {a > 12 for a, b in pairs if 0 < min(a, b) <= 12 < max(a, b) <= 31}


def are_compact_dates(cells: Iterable[str]) -> bool:
    """Whether these numbers are all like 20260304 or 20260304103000."""
    return all(_COMPACT.fullmatch(cell) for cell in cells)


def could_be_excel_dates(numbers: NDArray[np.float64]) -> bool:
    earliest, latest = _LIKELY_EXCEL_DAYS
    return bool(len(numbers) and earliest < numbers.min() and numbers.max() < latest)


def read_date(cell: str, zone: tzinfo, day_first: Callable[[], bool | None]) -> datetime:
    """Parses a date with an optional time and offset. Year, month and day are all required."""
    try:
        if compact := _COMPACT.fullmatch(cell):
            cell = f"{compact[1]}T{compact[2] or '00'}"
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            return _read_free_form(_WEEKDAY.sub("", cell[:200]), zone, day_first)
        return moment if moment.tzinfo else moment.replace(tzinfo=zone)
    except (ValueError, LookupError, OverflowError, OSError):
        raise ValueError("is not a date and time") from None


def read_epoch(number: float, unit: str | None, zone: tzinfo) -> float:
    """Converts to epoch seconds. With no unit, the size decides between s, ms, us and ns."""
    if unit == "excel":
        if not 0 <= number < 2e6:
            raise ValueError("is not a spreadsheet date")
        moment = _EXCEL_EPOCH + timedelta(milliseconds=round(number * 86_400_000))
        return moment.replace(tzinfo=zone).timestamp()
    if abs(seconds := epoch_seconds(number, unit)) >= MAX_EPOCH_SECONDS:
        raise ValueError("is too large for a time")
    return seconds


def epoch_seconds(number: _Numbers, unit: str | None) -> _Numbers:
    if unit:
        return number * UNIT_SECONDS[unit]
    return number / 1000.0 ** sum(abs(number) >= size for size in (1e11, 1e14, 1e17))


def read_usual_dates(
    column: Column, zone: tzinfo, day_first: Callable[[], bool | None]
) -> NDArray[np.float64]:
    """Parses the usual forms of a date and time in bulk. NaN where `read_date` is needed."""
    seconds = np.full(len(column.cells), np.nan)
    formats = {shape: _strptime_format(shape, day_first) for shape in column.shapes.values}
    for format in filter(None, {*formats.values()}):
        rows = column.shapes.where({s for s in formats if formats[s] == format}.__contains__)
        cells = column.ascii.filter(pl.Series(rows))
        moments = cells.str.to_datetime(format, time_unit="us", strict=False, cache=False)
        micros = moments.dt.epoch("us")
        if not format.endswith(("Z", "z", "UTC")):
            days = moments.dt.date()
            shifts = {day: _offset_micros(day, zone) for day in days.drop_nulls().unique()}
            micros -= days.replace_strict(shifts, default=None, return_dtype=pl.Int64)
        is_leap_second = cells.str.contains(":60", literal=True).to_numpy()
        seconds[rows] = np.where(is_leap_second, np.nan, micros.to_numpy() / 1e6)
    return seconds


def _strptime_format(shape: str, day_first: Callable[[], bool | None]) -> str | None:
    if not (match := _USUAL_SHAPE.fullmatch(shape)):
        return None
    if not match["iso"] and day_first() is None:
        return None
    order = ("%Y", "%m", "%d") if match["iso"] else ("%d", "%m", "%Y")
    order = order if match["iso"] or day_first() else ("%m", "%d", "%Y")
    hour, end = ("%I", " %p") if match["end"].endswith("M") else ("%H", match["end"])
    clock = f"{hour}:%M" + ":%S" * bool(match["seconds"]) + "%.f" * bool(match["fraction"])
    day = (match["iso"] or match["mark"]).join(order)
    return f"{day}{match['gap']}{clock}{'%:z' if ':' in end else end}"


def _offset_micros(day: date, zone: tzinfo) -> int | None:
    """None on a day when the clocks change."""
    ends = (datetime.min.time(), datetime.max.time())
    offsets = {
        datetime.combine(day, end, zone).replace(fold=fold).utcoffset() or timedelta()
        for end in ends
        for fold in (0, 1)
    }
    return offsets.pop() // timedelta(microseconds=1) if len(offsets) == 1 else None


def read_time_argument(text: str, options: ReadOptions) -> float:
    """Reads `now`, or a time by the same rules as a file's cells, as epoch seconds."""
    if text.lower() == "now":
        return time.time()
    if re.fullmatch(r"(?:19|20)\d\d", text) and not options.time_unit:
        raise AmbiguousValueError(f"could be a year or seconds; write {text}-01-01 or {text}.0")
    if is_number(text) and (options.time_unit or not are_compact_dates([text])):
        return read_epoch(float(text), options.time_unit, options.timezone)
    return read_date(text, options.timezone, lambda: options.day_first).timestamp()


def _read_free_form(text: str, zone: tzinfo, day_first: Callable[[], bool | None]) -> datetime:
    clock = _CLOCK.search(text)
    if clock is None:
        return datetime(*_read_day(text, day_first), tzinfo=zone)
    day = _read_day(f"{text[: clock.start()]} {text[clock.end() :]}", day_first)
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    latest = (12, 59, 61) if clock["half"] else (24, 0, 0)
    if (hour, minute, second) > latest or minute > 59 or second >= 61:
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    moment = datetime(*day, tzinfo=zone) + timedelta(hours=hour, minutes=minute, seconds=second)
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return moment.replace(tzinfo=timezone(offset if clock["sign"] == "+" else -offset))
    return _in_named_zone(moment, clock["zone"]) if clock["zone"] else moment


def _in_named_zone(moment: datetime, name: str) -> datetime:
    if "/" in name:
        return moment.replace(tzinfo=ZoneInfo(name))
    for fold in (0, 1):
        if moment.replace(fold=fold).tzname() == name.upper():
            return moment.replace(
                tzinfo=timezone(moment.replace(fold=fold).utcoffset() or timedelta())
            )
    if name.upper() in ZONE_HOURS:
        return moment.replace(tzinfo=timezone(timedelta(hours=ZONE_HOURS[name.upper()])))
    if name.isupper() and name.endswith("T"):
        raise AmbiguousValueError(
            f"is in {name}, which is no unique zone; pass --timezone Area/City"
        )
    raise ValueError


def _read_day(text: str, day_first: Callable[[], bool | None]) -> tuple[int, int, int]:
    text = text.strip(" ,-")
    if match := _YEAR_LAST.fullmatch(text):
        a, b = int(match[1]), int(match[3])
        first = day_first()
        if first is None:
            if a != b and max(a, b) <= 12 and match[2] != ".":  # dots are always day first
                raise AmbiguousValueError(
                    "could be day first or month first; pass --day-first or --month-first"
                )
            first = b <= 12
        return (_year(match[4]), b, a) if first else (_year(match[4]), a, b)
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text.lower()))
    a_word, b_word, c_word = (word for word in words if word not in ("of", "年", "月", "日"))
    if a_word in _MONTHS:
        return _year(c_word), _MONTHS[a_word], int(b_word)
    if len(a_word) == 4:
        return int(a_word), _MONTHS.get(b_word) or int(b_word), int(c_word)
    return _year(c_word), _MONTHS[b_word], int(a_word)


def _year(digits: str) -> int:
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 69 else 1900)  # as POSIX does
    if len(digits) != 4:
        raise ValueError
    return int(digits)
