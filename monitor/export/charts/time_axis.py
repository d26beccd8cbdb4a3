"""Units and tick labels for a time axis."""

import math
from datetime import datetime, time, timedelta, tzinfo

from monitor.export.charts.plots import round_step
from monitor.units import DAY_SECONDS, HOUR_SECONDS

_MAX_LABELS = 5
_UNITS = (("days", DAY_SECONDS), ("hours", HOUR_SECONDS), ("minutes", 60.0))
_STEPS_SECONDS = [1, 5, 10, 15, 30]
_STEPS_SECONDS += [60 * minutes for minutes in (1, 2, 5, 15, 30, 60, 180, 360, 720)]
_STEPS_SECONDS += [86400 * days for days in (1, 2, 7, 14)]
_STEPS_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 600, 2400)


def time_unit(span_seconds: float) -> tuple[str, float]:
    """The unit that suits an axis this long: its name, and its length in seconds."""
    return next((unit for unit in _UNITS if 3 * unit[1] <= span_seconds), ("seconds", 1.0))


def time_labels(zone: tzinfo | None, start: float, end: float) -> dict[float, str]:
    """Labels at a few round times. Without a `zone`, times are offsets, labelled `day N`."""
    min_step_seconds = max(end - start, 1) / _MAX_LABELS
    if zone is None:
        days = round_step(min_step_seconds / DAY_SECONDS)
        first_step = math.ceil(start / DAY_SECONDS / days)
        numbers = (n * days for n in range(first_step, first_step + _MAX_LABELS + 1))
        labels = {day * DAY_SECONDS: f"day {day:,g}" for day in numbers}
    else:
        first = datetime.fromtimestamp(start, zone)
        first = first.replace(hour=0, minute=0, second=0, microsecond=0)
        if step := next((s for s in _STEPS_SECONDS if s >= min_step_seconds), None):
            pattern = "%H:%M:%S" if step < 60 else "%H:%M" if step < DAY_SECONDS else "%b %d"
            # Daylight saving may have moved the clock by an hour since midnight.
            since_midnight = start - first.timestamp()
            steps = range(
                int((since_midnight - 3600) // step),
                int((since_midnight + 3600) // step) + _MAX_LABELS + 2,
            )
            times = [first + timedelta(seconds=n * step) for n in steps]
        else:
            step = next(m for m in _STEPS_MONTHS if m * 30.5 * DAY_SECONDS >= min_step_seconds)
            pattern = "%b %Y" if step < 12 else "%Y"
            base = (first.year * 12 + first.month - 1) // step * step
            months = (divmod(base + n * step, 12) for n in range(_MAX_LABELS + 2))
            times = [first.replace(year=year, month=month + 1, day=1) for year, month in months]
        labels = {
            m.timestamp(): m.strftime(
                "%b %d" if "%H" in pattern and m.time() == time.min else pattern
            )
            for m in times
        }
    return {at: text for at, text in labels.items() if start <= at <= end}
