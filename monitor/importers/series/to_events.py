"""Converts a series, already split at its restarts, to the events of one replica."""

from collections.abc import Sequence

import numpy as np

from monitor.events import Event, Sample, Start, Stop
from monitor.importers.tables.columns import Floats

_EXHAUSTED_SHARE = 0.9
_LAST_SAMPLES = 5  # in a sawtooth, the very last may be in a trough

ASSUMPTION = (
    f"A series does not say why a life ended. One that reached {_EXHAUSTED_SHARE:.0%} of the "
    f"limit in its last {_LAST_SAMPLES} readings counts as having run out, and any other as "
    "restarted."
)


def has_run_out(values: Floats, limit: float) -> bool:
    return bool(values[-_LAST_SAMPLES:].max() >= _EXHAUSTED_SHARE * limit)


def series_events(
    service: str, replica: str, resource: str, lives: Sequence[tuple[Floats, Floats]], limit: float
) -> list[Event]:
    """`lives` has the times and values of each life, in time order and none empty.

    The first life began before the recording, so its age is unknown. The last is still running.
    """
    gaps = np.diff(np.unique(np.concatenate([times for times, _ in lives])))
    usual_gap = float(np.median(gaps)) if len(gaps) else 0.0
    events: list[Event] = []
    started = None
    for number, (times, values) in enumerate(lives, 1):
        samples = zip(times.tolist(), values.tolist(), strict=True)
        events += [Sample(service, t, replica, resource, x, limit, started) for t, x in samples]
        if number < len(lives):
            last, first = float(times[-1]), float(lives[number][0][0])
            margin = min(first - last, usual_gap) / 3
            if has_run_out(values, limit):
                events.append(Stop(service, last + margin, replica, "failure", "oom"))
            else:
                events.append(Stop(service, last + margin, replica, "unknown"))
            started = first - margin
            events.append(Start(service, started, replica))
    return events
