"""A bounded summary of each series: its lowest and highest sample in each time bucket.

Nine rings of 64 buckets, each four times as coarse as the one before, reach from one minute to 48
days back from a series' newest sample. A bucket keeps real samples with their times, so those of
an earlier life can be told apart afterwards, and neither order nor repeats change it.

Only the rings that add something are stored, at 1 KiB each. A coarse ring adds nothing while a
finer one still reaches back to the first sample, and a fine ring adds nothing while a coarser one
has had room for every sample. The others are worked out when they are read.

This is an array and not a frame because a forecast wants a rectangle of (series, bucket), and
cutting one from an array costs nothing.
"""

from dataclasses import dataclass

import numpy as np

from monitor.ledger.arrays import Floats as Floats
from monitor.ledger.arrays import Ints as Ints
from monitor.ledger.cells import SLOTS as SLOTS
from monitor.ledger.cells import Cells, PackedSamples, ordered, unordered, unpack

TICK_SECONDS = 1 / 1024
_SHIFTS = np.arange(10, 27, 2)  # a ring's buckets are 2**shift ticks wide
_RINGS = len(_SHIFTS)
WIDTH_SECONDS: Floats = 2.0**_SHIFTS * TICK_SECONDS
_BASE_RING = 2  # every series has it; its 16 s buckets have room for two samples
_SERIES_PER_PART = 2048  # bounds the memory for working out rings
_NEVER = -(2**60)
# A mask of the cells to keep, indexed by a ring's newest slot and the number of slots to clear.
_AGES = (np.arange(SLOTS)[:, None] - np.arange(2 * SLOTS) // 2) % SLOTS
_STAYS = _AGES[:, None] >= np.arange(SLOTS + 1)[:, None]


@dataclass(frozen=True)
class Window:
    """Arrays of (series, bucket), oldest first, NaN where a bucket holds nothing."""

    low_time: Floats
    low: Floats
    high_time: Floats
    high: Floats


def ring_covering(seconds: Floats) -> Ints:
    """The finest ring that reaches this far back, or else the coarsest."""
    return np.minimum(np.searchsorted(WIDTH_SECONDS * (SLOTS - 1), seconds), _RINGS - 1)


def _ticks(seconds: Floats) -> Ints:
    return np.floor(np.maximum(seconds / TICK_SECONDS, _NEVER)).astype(np.int64)


class Buckets:
    """The rings of all series."""

    def __init__(self) -> None:
        self._cells: Cells = np.zeros((1, SLOTS, 2), np.dtype("<u8"))
        # Where in `_cells` each ring of a series is. The first stays empty, and means not stored.
        self._place = np.zeros((0, _RINGS), np.int32)
        self._free = np.zeros(0, np.int32)
        self._newest, self._oldest = np.zeros((2, 0), np.int64)

    def grow(self, rows: int) -> None:
        added = rows - len(self._newest)
        self._place = np.pad(self._place, ((0, added), (0, 0)))
        self._newest = np.append(self._newest, np.full(added, _NEVER))
        self._oldest = np.append(self._oldest, np.full(added, -_NEVER))

    def clear(self, rows: Ints) -> None:
        places = self._place[rows]
        self._free = np.append(self._free, places[places > 0])
        self._place[rows], self._newest[rows], self._oldest[rows] = 0, _NEVER, -_NEVER

    def add(self, rows: Ints, times: Floats, values: Floats) -> None:
        ticks, bits, newest = _ticks(times), ordered(values), self._newest.copy()
        np.maximum.at(newest, rows, ticks)
        np.minimum.at(self._oldest, rows, ticks)
        self._store_coarser(np.flatnonzero(np.bincount(rows)), newest)
        self._advance(newest)
        newest = newest[rows]
        for ring in reversed(range(_RINGS)):
            if not (places := self._place[:, ring][rows].astype(np.int64)).any():
                continue
            shift, samples = int(_SHIFTS[ring]), PackedSamples(places, ticks, bits)
            held = (samples.ring > 0) & samples.in_reach(shift, newest)
            if 0 < ring <= _BASE_RING:
                finest = held & (self._place[:, ring - 1][rows] == 0)
                crowded = rows[finest][samples.only(finest).crowd(self._cells, shift)]
                self._store_derived(np.unique(crowded), ring - 1)
            samples.only(held).merge_into(self._cells, shift)

    def window(self, rows: Ints, rings: Ints, since: Floats, until: Floats) -> Window:
        """One ring of each row, without the samples outside [since, until]."""
        return self._window(self._rings(rows, rings), rows, rings, since, until)

    def samples(self, rows: Ints, since: Floats) -> tuple[Floats, Floats]:
        """Times and values of all that the rings hold: unsorted, with repeats and NaN."""
        each = np.repeat(rows.astype(np.int64), _RINGS)
        rings, cells = np.tile(np.arange(_RINGS), len(rows)), self._cells[self._place[rows].ravel()]
        held = self._window(
            cells, each, rings, np.repeat(since, _RINGS), np.full(len(each), np.inf)
        )
        times, values = np.hstack([held.low_time, held.high_time]), np.hstack([held.low, held.high])
        return times.reshape(len(rows), -1), values.reshape(len(rows), -1)

    def export(self, rows: Ints) -> list[bytes]:
        """All nine rings of each row."""
        cells = self._rings(np.repeat(rows, _RINGS), np.tile(np.arange(_RINGS), len(rows)))
        return [each.tobytes() for each in cells.reshape(len(rows), -1)]

    def restore(self, rows: Ints, newest: Floats, exported: list[bytes]) -> None:
        self.clear(rows)
        self._newest[rows] = ticks = _ticks(newest)
        cells = np.frombuffer(b"".join(exported), self._cells.dtype)
        cells = cells.reshape(len(rows), _RINGS, SLOTS, 2)
        samples = unpack(cells, np.tile(_SHIFTS, len(rows)), np.repeat(ticks, _RINGS))
        np.minimum.at(self._oldest, rows[samples.ring // _RINGS], samples.ticks)
        coarsest = _coarsest_needed(self._oldest[rows], ticks)
        for ring in range(_BASE_RING, _RINGS):
            self._store(rows[coarsest >= ring], ring, cells[coarsest >= ring, ring])
        for ring in reversed(range(_BASE_RING)):
            differs = np.zeros(len(rows), bool)
            for finer in range(ring + 1):
                derived = self._rings(rows, np.full(len(rows), finer))
                differs |= (derived != cells[:, finer]).any(axis=(1, 2))
            self._store(rows[differs], ring, cells[differs, ring])

    def _store_coarser(self, rows: Ints, newest: Ints) -> None:
        """Stores the rings that these rows will need once they have advanced to `newest`."""
        coarsest = _coarsest_needed(self._oldest[rows], newest[rows])
        if (lacks := self._place[rows, coarsest] == 0).any():
            rows, coarsest = rows[lacks], coarsest[lacks]
            for ring in range(_BASE_RING, _RINGS):
                self._store_derived(rows[(coarsest >= ring) & (self._place[rows, ring] == 0)], ring)

    def _store_derived(self, rows: Ints, ring: int) -> None:
        for start in range(0, len(rows), _SERIES_PER_PART):
            part = rows[start : start + _SERIES_PER_PART]
            self._store(part, ring, self._rings(part, np.full(len(part), ring)))

    def _store(self, rows: Ints, ring: int, cells: Cells) -> None:
        if len(rows) > len(self._free):
            size = len(self._cells)
            grown = size + len(rows) + size // 128
            self._cells.resize((grown, SLOTS, 2), refcheck=False)  # in place: no second copy
            self._free = np.append(self._free, np.arange(size, grown, dtype=np.int32))
        self._place[rows, ring], self._free = np.split(self._free, [len(rows)])
        self._cells[self._place[rows, ring]] = cells

    def _advance(self, newest: Ints) -> None:
        """Empties the slots that newer samples are about to reuse."""
        old, self._newest = self._newest, newest
        moved = np.flatnonzero((newest > old) & (old > _NEVER))
        last = newest[moved, None] >> _SHIFTS
        counts = np.minimum(last - (old[moved, None] >> _SHIFTS), SLOTS) * (self._place[moved] > 0)
        changes = counts > 0
        rings, last, counts = self._place[moved][changes], last[changes], counts[changes]
        # When many slots must be cleared, masking the whole ring is faster.
        many = np.flatnonzero(counts > SLOTS // 8)
        for part in np.array_split(many, len(many) // 512 + 1):
            stays = _STAYS[last[part] & (SLOTS - 1), counts[part]]
            self._cells.reshape(-1, SLOTS * 2)[rings[part]] *= stays
        counts[many] = 0
        back = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        slots = (np.repeat(last, counts) - back) & (SLOTS - 1)
        self._cells[np.repeat(rings, counts), slots] = 0

    def _rings(self, rows: Ints, rings: Ints) -> Cells:
        """A copy of one ring of each row, worked out from the nearest one if it is not stored."""
        places = self._place[rows, rings]
        cells = self._cells[places]
        if len(absent := np.flatnonzero(places == 0)):
            rows, rings, stored = rows[absent], rings[absent], self._place[rows[absent]] > 0
            nearest = np.clip(rings, stored.argmax(1), _RINGS - 1 - stored[:, ::-1].argmax(1))
            source, newest = self._cells[self._place[rows, nearest]], self._newest[rows]
            samples = unpack(source, _SHIFTS[nearest], newest)
            samples = samples.only(
                samples.in_reach(_SHIFTS[rings][samples.ring], newest[samples.ring])
            )
            shift = _SHIFTS[rings][samples.ring]
            samples._replace(ring=absent[samples.ring]).merge_into(cells, shift)
        return cells

    def _window(
        self, cells: Cells, rows: Ints, rings: Ints, since: Floats, until: Floats
    ) -> Window:
        buckets = (self._newest[rows] >> _SHIFTS[rings])[:, None] + np.arange(1 - SLOTS, 1)
        slots = np.arange(len(rows))[:, None] * SLOTS + (buckets & (SLOTS - 1))
        # For the minimum and the maximum: the time within the bucket, then the value.
        halves = cells.view("<u4").reshape(-1, 4).take(slots, axis=0)
        begins, earliest = (
            buckets * WIDTH_SECONDS[rings, None],
            _ticks(since)[:, None] * TICK_SECONDS,
        )
        parts = []
        for side in (0, 1):
            bits = halves[:, :, 2 * side + 1]
            times = begins + halves[:, :, 2 * side] * TICK_SECONDS
            held = (bits != 0) & (times >= earliest) & (times <= until[:, None])
            values = np.where(held, unordered(bits if side else ~bits), np.float32(np.nan))
            parts += [np.where(held, times, np.nan), values.astype(np.float64)]
        return Window(*parts)


def _coarsest_needed(oldest: Ints, newest: Ints) -> Ints:
    """The first ring from the base on that reaches back to `oldest`, or else the last."""
    shifts = _SHIFTS[_BASE_RING:-1, None]
    return np.asarray(_BASE_RING + ((newest >> shifts) - (oldest >> shifts) >= SLOTS).sum(axis=0))
