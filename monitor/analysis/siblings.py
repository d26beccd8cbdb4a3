"""Tells a warm-up, a job or a surge of load from a leak, by what the other replicas do."""

import numpy as np
import polars as pl

from monitor.ledger import arrays
from monitor.ledger.arrays import Flags, Floats, Ints
from monitor.models.exhaustion import level_held
from monitor.models.survey import Survey

_SAME_LEVEL = 0.01  # of the limit
_LEAST_TOGETHER = 3  # two replicas can begin to leak together by chance


def held_before(
    resources: pl.DataFrame, found: Survey, limit: Floats, held_earlier: Floats, young: Flags
) -> Flags:
    """Whether each series is no higher than another life has held or come back from.

    For a `young` rise, any sibling or earlier life will do. An older one is excused only while most
    replicas of its version have settled, since a leaking sibling can pause too.
    """
    value = resources["value"].to_numpy()
    # A level beyond the limit is a bad reading, or was held under another limit.
    held, held_earlier = (
        np.where(level > limit, np.nan, level) for level in (level_held(found, value), held_earlier)
    )
    service, version = (
        _groups(resources, "service", "resource", *more) for more in ((), ("version",))
    )
    settled = np.bincount(version, ~np.isnan(held)) > np.bincount(version, found.enough) / 2
    level = np.where(
        young,
        np.fmax(_highest_of_others(service, held), held_earlier),
        np.where(settled[version], _highest_of_others(version, held), np.nan),
    )
    return np.asarray((value <= level + _SAME_LEVEL * np.nan_to_num(limit)) & ~(value >= limit))


def rise_together(resources: pl.DataFrame, found: Survey, rising_seconds: Floats) -> Flags:
    """Whether most of the service's replicas are in a rise that began well after their start."""
    group = _groups(resources, "service", "resource")
    surging = np.bincount(group, rising_seconds == found.surge.span)
    most = (surging >= _LEAST_TOGETHER) & (surging > np.bincount(group, found.enough) / 2)
    return np.asarray(most[group])


def _groups(resources: pl.DataFrame, *names: str) -> Ints:
    key = arrays.combined(*(arrays.hashes(resources[name]) for name in names))
    return np.unique(key, return_inverse=True)[1]


def _highest_of_others(group: Ints, values: Floats) -> Floats:
    def highest(of: Floats) -> Floats:
        np.fmax.at(result := np.full(len(group), np.nan), group, of)
        return result[group]

    first = highest(values)
    is_highest = values == first
    is_alone = is_highest & (np.bincount(group, is_highest)[group] == 1)
    return np.where(is_alone, highest(np.where(is_highest, np.nan, values)), first)
