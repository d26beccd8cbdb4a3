"""Reads how often each build moved between the states of a usage model."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    Table,
    parse_numbers,
    parse_table,
)
from monitor.importers.tables.label_order import chronological_order
from monitor.importers.tables.table import TOTALS_ROW

TransitionCounts = dict[tuple[str, str], float]  # by (from, to)

_ROLES = (
    ColumnRole("from", ("from state", "source", "state")),
    ColumnRole("to", ("to state", "target", "destination", "next state", "next")),
    ColumnRole("count", ("counts", "transitions", "frequency", "times", "n")),
    ColumnRole("build", ("version", "release"), required=False),
)
_MAX_COUNT = 1e15


class BuildsFile(NamedTuple):
    builds: dict[str, TransitionCounts]  # oldest first if the names tell, else in file order
    notes: list[str]  # on the order of the builds
    table: Table  # for its columns, notes and skipped rows


def read_builds(data: bytes, options: ReadOptions, default_name: str) -> BuildsFile:
    """A file with no build column is one build, called `default_name`. Raises FileError."""
    table = parse_table(data, _ROLES, options)
    table.note_unused()
    counts = parse_numbers(table, "count")
    sources, targets = table.texts("from"), table.texts("to")
    names = table.texts("build") if "build" in table.columns else [default_name] * len(counts)
    table.skip((counts < 0) | (counts > _MAX_COUNT), "the count is negative or too large")
    cells = list(zip(names, sources, targets, strict=True))
    table.skip(np.array([not all(row) for row in cells]), "has no build or no state")
    # An unreadable transition is an error, because the skipped row might hold the failures.
    reasons = dict(table.skipped)
    for line, source, target, count in zip(table.lines, sources, targets, counts, strict=True):
        reason = reasons.get(line)
        if reason and (target or (source and count > 0 and reason != TOTALS_ROW)):
            raise FileError(f"line {line}: {reason}")
    builds: dict[str, TransitionCounts] = defaultdict(lambda: defaultdict(float))
    for at in np.flatnonzero(table.usable):
        builds[names[at]][sources[at], targets[at]] += counts[at]
    names, order, notes = list(builds), chronological_order(list(builds)), []
    if order is None and len(names) > 1:
        notes.append(f"took build {names[0]!r} for the oldest, and {names[-1]!r} for the newest")
    elif order and order != sorted(order):
        names = [names[at] for at in order]
        notes.append(f"sorted the builds, from {names[0]!r} to {names[-1]!r}")
    return BuildsFile({name: builds[name] for name in names}, notes, table)
