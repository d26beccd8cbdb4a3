"""Detects placeholder dates such as 9999-12-31, and dates too far off to be plausible."""

import time

import numpy as np
from numpy.typing import NDArray

from monitor.importers.incidents.imported import RELATIVE_BELOW_SECONDS, ImportedFile
from monitor.importers.tables import Table
from monitor.importers.tables.columns import Floats
from monitor.units import DAY_SECONDS

_LEAP_YEAR_SECONDS = 366 * DAY_SECONDS
# The last day of 2099, and the limits of 32-bit times.
_LAST_DAYS = (4_102_358_400, 2**31, 2**32)
_BEFORE_1905, _AFTER_2900 = -2.05e9, 2.94e10  # clocks start in years 1, 1601, 1753, 1900 or 1970


def are_placeholders(times: Floats, other_times: Floats) -> NDArray[np.bool_]:
    """Marks what programs write for "never" or "not yet". With relative times, 0 is real."""
    found = (times < _BEFORE_1905) | (times > _AFTER_2900)
    for moment in _LAST_DAYS:
        found |= np.abs(times - moment) < 2 * DAY_SECONDS
    zero = np.abs(times) <= DAY_SECONDS
    rest = np.r_[times[~zero & ~found], other_times[np.abs(other_times) > DAY_SECONDS]]
    rest = rest[(rest > _BEFORE_1905) & (rest < _AFTER_2900)]
    return found | zero if len(rest) and rest.min() >= RELATIVE_BELOW_SECONDS else found


def check(table: Table, imported: ImportedFile, start: Floats, end: Floats) -> None:
    """Skips the rows whose times are impossible, and notes those that are unlikely."""
    table.skip(are_placeholders(start, end), "has a placeholder, such as 1970-01-01, for its time")
    # Comparing with the latest start allows for synthetic data, and for a slow local clock.
    latest = start[table.usable].max(initial=time.time())
    table.skip(
        end > latest + _LEAP_YEAR_SECONDS, "ends more than a year from now; is the year mistyped?"
    )
    lasting = table.usable & (end - start > _LEAP_YEAR_SECONDS)
    imported.note(table.lines[lasting].tolist(), "longer than a year, so check the dates")
    moments = np.unique(start[table.usable])
    if len(moments) > 2:
        for outer, rest in ((moments[0], moments[1:]), (moments[-1], moments[:-1])):
            if np.abs(rest - outer).min() > max(5 * _LEAP_YEAR_SECONDS, np.ptp(rest)):
                lines = table.lines[table.usable & (start == outer)].tolist()
                imported.note(lines, "years away from all other rows, so check the date")
