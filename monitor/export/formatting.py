"""Formats values for pages and tables. An absent value stays None, which they show as a dash."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import groupby
from operator import itemgetter
from typing import Any

from monitor.units import format_amount, format_duration, format_share, parse_duration

# The reliability figures of a service or a system over one window, as the API gives them.
WindowJson = Mapping[str, Any]

_MAX_NAMES = 3
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) (?=(?:s|min|h|d)\b)")


def format_count(number: int, noun: str) -> str:
    """`1 run`, `1,200 runs`."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def format_names(services: Sequence[str]) -> str:
    """The names if they are few, else their number."""
    return ", ".join(services) if len(services) <= _MAX_NAMES else f"{len(services):,} services"


def shorten(text: str, max_length: int) -> str:
    """Cuts a longer text off, and adds an ellipsis."""
    return text[:max_length] + "…" * (len(text) > max_length)


def format_optional_duration(seconds: float | None) -> str | None:
    return None if seconds is None else format_duration(seconds)


def format_duration_in_words(seconds: float) -> str:
    """`2.5 hours`, `1 minute`."""
    number, unit = format_duration(seconds).split()
    word = {"s": "second", "min": "minute", "h": "hour", "d": "day"}[unit]
    return f"{number} {word}{'s' * (number != '1')}"


def format_interval(
    lower: float | None, upper: float | None, show: Callable[[float], str]
) -> str | None:
    """`A to B`, or `above A` without an upper bound. `show` formats each bound."""
    if lower is None:
        return None
    return f"above {show(lower)}" if upper is None else f"{show(lower)} to {show(upper)}"


def format_short_time(epoch_seconds: float) -> str:
    return datetime.fromtimestamp(epoch_seconds, UTC).strftime("%b %d, %H:%M:%S")


def format_relative_time(epoch_seconds: float, now: float) -> str:
    """`in 5 min`, `3.2 h ago`."""
    length = format_duration(round(abs(epoch_seconds - now)))
    return f"in {length}" if epoch_seconds > now else f"{length} ago"


def unbroken_units(text: str) -> str:
    """Keeps each duration on one line, with a no-break space before its unit."""
    return _SPACE_BEFORE_UNIT.sub("\N{NO-BREAK SPACE}", text)


def longest_window(service_or_system: Mapping[str, Any]) -> WindowJson:
    windows: Sequence[WindowJson] = service_or_system["windows"]
    return max(windows, key=lambda window: parse_duration(window["window"]))


def budget_left(window: WindowJson) -> float | None:
    """The share left of the whole window's error budget.

    `error_budget_left` is a share of the observed time's budget, which a short outage in the first
    minutes of data would spend.
    """
    if window["error_budget_left"] is None:
        return None
    budget_seconds: float = (1 - window["objective"]) * parse_duration(window["window"])
    downtime_seconds: float = window["downtime_seconds"]
    return 1 - downtime_seconds / budget_seconds


def distinct_windows(windows: Sequence[WindowJson]) -> list[WindowJson]:
    """Shortest first. Windows that cover the same data are one row, as in `1d, 7d, 30d`."""
    ordered = sorted(windows, key=lambda window: parse_duration(window["window"]))
    figures = itemgetter("observed_seconds", "downtime_seconds", "failures")
    groups = [list(group) for _, group in groupby(ordered, figures)]
    return [{**group[-1], "label": ", ".join(each["window"] for each in group)} for group in groups]


def describe_limit(resource: str, limit: Mapping[str, Any]) -> str:
    """An entry of a process's `limits`, as in `memory_bytes 1 GiB (the cgroup's memory.max)`."""
    return f"{resource} {format_amount(limit['limit'], resource)} ({limit['source']})"


def describe_worker_exits(exits: Mapping[str, int]) -> str:
    words = {
        "failure": "crashed",
        "planned": "recycled",
        "rejuvenation": "restarted by rejuv",
        "unknown": "ended for an unknown reason",
    }
    return ", ".join(
        f"{exits[reason]:,} {word}" for reason, word in words.items() if reason in exits
    )


def format_budget_left(window: WindowJson) -> str | None:
    left = budget_left(window)
    return "spent" if left is not None and left <= 0 else format_share(left)


def format_mtbf(window: WindowJson) -> str | None:
    """The MTBF, or its lower bound if the window has no outage."""
    if window["mtbf_seconds"] is not None:
        return format_duration(window["mtbf_seconds"])
    lower = window["mtbf_lower_seconds"]
    return f"> {format_duration(lower)}" if lower else None


def format_mtbf_interval(window: WindowJson) -> str | None:
    lower, upper = window["mtbf_lower_seconds"] or None, window["mtbf_upper_seconds"]
    return format_interval(lower, upper, format_duration)


def shell_command(words: str, argument: str | None = None, is_option: bool = False) -> str:
    """A `rejuv` command that is safe to paste into a shell.

    With `is_option`, the argument is the value of the option that `words` ends with.
    """
    if argument is not None:
        # A page cannot show control characters faithfully, so the reader must supply such a name.
        quoted = shlex.quote(argument) if argument.isprintable() else "NAME"
        words += ("=" if is_option else " -- " if argument.startswith("-") else " ") + quoted
    return f"rejuv {words}"


def describe_capacity(capacity: Mapping[str, Any]) -> str:
    """The `capacity` of a service's status, as a sentence without its full stop."""
    source = {
        "fleet": "as the orchestrator says",
        "replicas": "as `replicas` says",
        "inferred": "a size inferred from starts and stops",
    }[capacity["source"]]
    return f"{capacity['available']} available of {capacity['wanted']} replicas wanted, {source}"


TRACK_RECORD_COLUMNS = (
    "Policy",
    "Crashes prevented",
    "Crashes not foreseen",
    "Needless restarts",
    "Too early to tell",
)


def track_record_rows(record: Mapping[str, Any]) -> list[list[object]]:
    """The `track_record` of a service's status, as rows under `TRACK_RECORD_COLUMNS`."""
    return [
        [label, *(record[policy][key] for key in ("prevented", "unforeseen", "needless", "open"))]
        for policy, label in (("rejuv", "rejuv"), ("threshold", "95% threshold"))
    ]
