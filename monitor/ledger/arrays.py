"""Array operations for the work that every evaluation repeats.

A polars query costs a tenth of a millisecond for each step, whatever its size, which in a small
fleet is most of an evaluation. So that work is done on the frames' columns, as numpy arrays.
"""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def columns(frame: pl.DataFrame, *names: str) -> list[NDArray[Any]]:
    """The named columns as numpy arrays, with NaN for null."""
    return [frame.get_column(name).to_numpy() for name in names]


def series(**arrays: NDArray[Any]) -> list[pl.Series]:
    return [pl.Series(name, array, nan_to_null=True) for name, array in arrays.items()]


def pick(values: pl.Series, rows: Ints) -> pl.Series:
    """The values at `rows`; null where a row is −1."""
    if values.null_count() == len(values):
        return _nulls(values, len(rows))
    if (absent := rows < 0).any():
        values, rows = values.clone().append(_nulls(values, 1)), np.where(absent, len(values), rows)
    return values.to_frame()[rows].to_series()


def _nulls(like: pl.Series, count: int) -> pl.Series:
    return pl.Series(like.name, [None] * count, like.dtype)  # `clear` is slower: it runs a query


def hashes(values: pl.Series) -> Hashes:
    """A hash of each value. Null hashes to 0, so it sorts first."""
    if values.null_count() == len(values):
        return np.zeros(len(values), np.uint64)
    found = values.hash().to_numpy()
    return np.asarray(found * values.is_not_null().to_numpy()) if values.has_nulls() else found


def categories(values: pl.Series) -> tuple[list[str], Ints]:
    """The distinct texts, and each row's index among them."""
    _, first_rows, codes = np.unique(hashes(values), return_index=True, return_inverse=True)
    return pick(values, first_rows).to_list(), codes


def combined(*parts: Hashes) -> Hashes:
    """Combines several hashes into one."""
    result = parts[0]
    for part in parts[1:]:
        result = (result ^ (result >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + part
    return result


def checksums(*parts: Hashes) -> Hashes:
    """Like `combined`, but mixed once more, so that the sum of several is a checksum too."""
    return combined(*parts, np.zeros(len(parts[0]), np.uint64))


def bits(values: Floats | Ints | Flags) -> Hashes:
    return np.asarray(values, float).view(np.uint64)


def positions(wanted: NDArray[Any], among: NDArray[Any]) -> Ints:
    """Where each wanted value is among the others; −1 if it is not."""
    order = np.argsort(among)
    return take(order, sorted_positions(wanted, among[order]), -1)


def sorted_positions(wanted: NDArray[Any], ascending: NDArray[Any]) -> Ints:
    """Like `positions`, among values that are in ascending order."""
    rows = np.full(len(wanted), -1)
    if len(ascending):
        order = np.argsort(wanted)  # a search in order is much faster
        rows[order] = np.minimum(np.searchsorted(ascending, wanted[order]), len(ascending) - 1)
        rows[ascending[rows] != wanted] = -1
    return rows


def stable_order(keys: Hashes, ties: Ints | None = None) -> Ints:
    """The rows in the order of their keys. Equal ones keep their order, or that of `ties`.

    For random keys, two of numpy's vectorised sorts take half as long as its one stable sort.
    """
    if ties is not None:
        return ties[stable_order(keys[ties])]
    order = np.argsort(keys)
    return np.sort((np.cumsum(firsts(keys[order])) << 32) | order) & 0xFFFFFFFF


def pairs(groups: NDArray[Any], times: Floats | float) -> NDArray[np.complex128]:
    """Packs (group, time) into complex numbers, which numpy sorts by group and then time."""
    result = np.empty(len(groups), complex)
    result.real, result.imag = groups, times
    return result


def ranks(groups: Ints, values: Floats) -> Ints:
    """Numbers that sort by group and then by value, NaN last. It is faster than `np.lexsort`."""
    return np.asarray(groups * len(values) + np.unique(values, return_inverse=True)[1])


def running_max(values: Floats, groups: Ints) -> Floats:
    """The greatest value so far within each group. The groups must be in ascending order."""
    return np.asarray(np.maximum.accumulate(pairs(groups, values)).imag)


def firsts(sorted_keys: NDArray[Any]) -> Flags:
    """Marks the first of each run of equal keys."""
    result = np.ones(len(sorted_keys), bool)
    result[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return result


def shifted(
    values: NDArray[Any], groups: NDArray[Any], step: int, fill: float | bool
) -> NDArray[Any]:
    """Each row's previous (step 1) or next (step −1) value in its group; `fill` at the edge."""
    result = np.full(len(values), fill, values.dtype)
    into, source = (slice(1, None), slice(None, -1))[::step]
    np.copyto(result[into], values[source], where=groups[1:] == groups[:-1])
    return result


def preceding(groups: Ints, times: Floats, of: Ints, at: Floats) -> Ints:
    """For each (of, at), the last row of that group that is strictly before; or −1."""
    order = np.argsort(sortable := pairs(groups, times), kind="stable")
    rows = take(order, np.searchsorted(sortable[order], pairs(of, at)) - 1, -1)
    return np.where(take(groups, rows, -1) == of, rows, -1)


def bisect(values: Floats, low: Ints, high: Ints, at: Floats) -> Ints:
    """For each sorted stretch values[low:high], the first row above `at`; else `high`."""
    low, high = low.copy(), high.copy()
    while len(rows := np.flatnonzero(low < high)):
        middle = (low[rows] + high[rows]) // 2
        above = values[middle] > at[rows]
        high[rows[above]], low[rows[~above]] = middle[above], middle[~above] + 1
    return low


def take(values: NDArray[Any], rows: Ints, fill: float = np.nan) -> NDArray[Any]:
    """The values at `rows`; `fill` where a row is −1."""
    return np.where(rows < 0, fill, values[rows]) if len(values) else np.full(len(rows), fill)


def greatest(groups: Ints, scores: NDArray[Any], size: int) -> Ints:
    """For each group, the row with its highest score; −1 for an empty group."""
    best, rows = np.full(size, scores.min(initial=0), scores.dtype), np.full(size, -1)
    np.maximum.at(best, groups, scores)
    winners = np.flatnonzero(scores == best[groups])
    rows[groups[winners]] = winners
    return rows


def collapse(frame: pl.DataFrame, order: Ints, begins: Flags, **reduce: np.ufunc) -> pl.DataFrame:
    """A row for each group of `frame[order]`: its first, with the named columns reduced."""
    starts = np.flatnonzero(begins)
    # When the later rows only add to the earlier, the columns that stay need no copy.
    is_head = np.array_equal(order[starts], np.arange(len(starts)))
    result = frame.head(len(starts)) if is_head else frame[order[starts]]
    for (name, how), values in zip(reduce.items(), columns(frame, *reduce), strict=True):
        reduced = pl.Series(name, how.reduceat(values[order], starts), nan_to_null=True)
        result.replace_column(result.get_column_index(name), reduced)
    return result
