"""How good the exhaustion forecasts are, on simulated lives whose end is known.

python -m tests.bench.forecast_quality [--seed N] [--lives N] [KIND...]

The default seed was not used for tuning. Leaks last 0.5 to 6 days, readings are 15 minutes apart,
and a life is restarted once it is at its limit or its safe time is under 16 minutes. "Peak first"
also counts a tooth that touched the limit between readings. Coverage and error are of the forecasts
that were given. Lives without a leak are watched for five days.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import polars as pl

from monitor import load_config
from monitor.analysis.forecasts import forecast
from monitor.ledger.buckets import Buckets

HOUR, DAY = 3600.0, 86400.0
T0 = 1_767_225_600.0
PERIOD = 900.0
LIMIT = 2.0**31
POINTS_IN_LIFE = (0.3, 0.5, 0.7, 0.9)
CONFIG = load_config({})


class Draw:
    """Ingredients as (life, reading) arrays, in shares of the limit, at 15-minute readings."""

    def __init__(self, seed, lives, days):
        self.random, self.lives = np.random.default_rng(seed), lives
        self.age = np.arange(0, days * DAY, PERIOD) + np.zeros((lives, 1))
        self.life = self.log(0.5 * DAY, 6 * DAY)
        self.angle = 2 * np.pi * (self.age / DAY + self.between(0, 1))
        self.base = self.between(0.15, 0.4)
        self.progress = self.age / self.life

    def between(self, low, high):
        return self.random.uniform(low, high, (self.lives, 1))

    def log(self, low, high):
        return np.exp(self.between(np.log(low), np.log(high)))

    def noise(self, low=0.001, high=0.01):
        return self.log(low, high) * self.random.standard_normal(self.age.shape)

    def chance(self, share):
        return self.random.random(self.age.shape) < share

    def leak(self, progress=None, top=1.0):
        return self.base + (top - self.base) * (self.progress if progress is None else progress)

    def teeth(self, low, high):
        return (self.age / self.log(low, high) + self.between(0, 1)) % 1

    def traffic(self, power):
        load = (1 + self.between(0.7, 1) * np.cos(self.angle)) ** power
        return (load / load.mean(axis=1, keepdims=True)).cumsum(axis=1) * PERIOD / self.life

    def spikes(self):
        return self.chance(0.015) * self.random.uniform(0.05, 0.15, self.age.shape)

    def warm_up(self, level):
        return (0.1 - level) * np.exp(-self.age / self.log(0.3 * HOUR, 6 * HOUR))


def _sawtooth(d, low, high, leaks=True):
    height = d.between(0.08, 0.25)
    level = d.leak(top=1 - height) if leaks else d.between(0.5, 0.9) - height
    return level + height * d.teeth(low, high) + d.noise(0.001, 0.004), level + height


def _shrinking(d):
    live = d.leak()
    return live + np.maximum(1 - live, 0) * d.between(0.3, 0.7) * d.teeth(60, HOUR) + d.noise()


def _stairs(d):
    count = d.log(12, 100)
    return d.leak(np.floor(d.progress * count + d.between(0, 1)) / count)


def _late(d):
    start = d.between(0.1, 0.6)
    return d.leak(np.maximum(d.progress - start, 0) / (1 - start)) + d.noise()


def _gaps(d):
    start = d.between(0.1, 0.6)
    lost = d.chance(0.2) | ((d.progress > start) & (d.progress < start + 0.15))
    truth = d.leak() + d.noise()
    return np.where(lost & (truth < 1), np.nan, truth)


def _plateau(d):
    level = d.between(0.5, 0.9)
    return level + d.warm_up(level) + d.noise()


# Each gives readings, or readings and the peaks that may fall between them.
LEAKS = {
    "linear": lambda d: d.leak() + d.noise(),
    "noisy": lambda d: d.leak() + d.noise(0.01, 0.03),
    "sawtooth": lambda d: _sawtooth(d, 0.75 * HOUR, 3 * HOUR),
    "aliased teeth": lambda d: _sawtooth(d, 20, 600),
    "slow teeth": lambda d: _sawtooth(d, d.life / 20, d.life / 8),
    "shrinking teeth": _shrinking,
    "daily cycle": lambda d: d.leak() + d.between(0.02, 0.1) * np.cos(d.angle) + d.noise(),
    "traffic": lambda d: d.leak(d.traffic(1)) + 0.03 * np.cos(d.angle) + d.noise(),
    "peaked traffic": lambda d: d.leak(d.traffic(2)) + d.noise(),
    "late start": _late,
    "accelerating": lambda d: d.leak(d.progress ** d.between(1.3, 2.5)) + d.noise(),
    "after warm-up": lambda d: d.leak() + d.warm_up(d.base) + d.noise(),
    "stairs": _stairs,
    "spikes": lambda d: d.leak() + d.spikes() + d.noise(),
    "step": lambda d: (
        d.leak() + d.between(-0.15, 0.15) * (d.progress > d.between(0.1, 0.3)) + d.noise()
    ),
    "gaps": _gaps,
    "wandering": lambda d: d.leak() + d.noise(0.001, 0.004).cumsum(axis=1) + d.noise(),
}
SOUND = {
    "level": lambda d: d.between(0.3, 0.85) + d.noise(0.001, 0.03),
    "level at 90%": lambda d: 0.9 + d.noise(0.005, 0.02),
    "warm-up": _plateau,
    "ramp, then level": lambda d: (
        d.leak(np.minimum(d.age / d.log(3 * HOUR, DAY), 1), d.between(0.6, 0.9)) + d.noise()
    ),
    "level teeth": lambda d: _sawtooth(d, 60, 3 * HOUR, leaks=False),
    "slow level teeth": lambda d: _sawtooth(d, 3 * HOUR, 12 * HOUR, leaks=False),
    "level cycle": lambda d: 0.7 + d.between(0.03, 0.18) * np.cos(d.angle) + d.noise(),
    "office hours": lambda d: 0.6 + 0.12 * np.tanh(4 * np.cos(d.angle) - 1) + d.noise(),
    "level spikes": lambda d: d.between(0.3, 0.7) + d.spikes() + d.noise(),
    "level step": lambda d: 0.5 + d.between(0.03, 0.35) * (d.progress > 0.5) + d.noise(),
    "random walk": lambda d: 0.4 + d.noise(0.001, 0.004).cumsum(axis=1) + d.noise(),
}


def frame(size, since, now, values, resource="memory_bytes", limit=LIMIT):
    return pl.DataFrame({"row": np.arange(size), "time": now, "value": values}).with_columns(
        service=pl.lit("s"), resource=pl.lit(resource), samples_from=since, limit=limit
    )


@dataclass
class Played:
    """Arrays of (life, reading). `lasts` is the age at which a reading is first at the limit."""

    age: np.ndarray
    lasts: np.ndarray
    possible: np.ndarray  # the same for peaks between readings
    columns: dict

    @property
    def restarted(self):
        return _first(_due(self.columns, ...), self.age)


def _due(columns, where):
    """The next reading and a restart of a minute would come too late."""
    return (columns["at_limit"][where] == 1) | (columns["safe_seconds"][where] < PERIOD + 60)


def _first(flags, age):
    return np.where(flags.any(axis=1), age[flags.argmax(axis=1)], np.inf)


def play(kinds, seed, lives):
    """Forecasts after each reading near the limit, and after every eighth elsewhere."""
    made = []
    for kind in kinds:
        draw = Draw([seed, *kind.encode()], lives, 9 if kind in LEAKS else 5)
        readings = (LEAKS | SOUND)[kind](draw)
        made.append(np.broadcast_arrays(*readings) if type(readings) is tuple else [readings] * 2)
    shares, peaks = map(np.vstack, zip(*made, strict=True))
    age, size = draw.age[0], len(shares)
    lasts = _first(shares >= 1, age)
    possible = np.minimum(lasts, _first(peaks >= 1, age))
    marks = np.round(lasts[:, None] * POINTS_IN_LIFE / PERIOD)
    buckets, born = Buckets(), T0 + np.random.default_rng(seed).uniform(0, DAY)
    buckets.grow(size)
    names = [f"time_to_exhaustion{end}_seconds" for end in ("", "_lower", "_upper")]
    names += ["aging", "at_limit", "safe_seconds", "rate_per_second"]
    columns = {name: np.full(shares.shape, np.nan) for name in names}
    near = np.fmax.accumulate(peaks, axis=1) > 0.8
    restarted = np.zeros(size, bool)
    for step, now in enumerate(born + age):
        rows = np.flatnonzero(~np.isnan(shares[:, step]) & (age[step] < lasts))
        if not len(rows):
            continue
        values = shares[:, step] * LIMIT
        buckets.add(rows, np.full(len(rows), now), values[rows])
        watched = ((step % 8 == 0) | near[rows, step]) & ~restarted[rows]
        rows = rows[watched | (marks[rows] == step).any(axis=1)]
        if len(rows):
            found = forecast(CONFIG, frame(size, born, now, values)[rows], buckets, now)
            for name, array in columns.items():
                array[rows, step] = found[name].cast(pl.Float64).to_numpy()
            restarted[rows] |= _due(columns, (rows, step))
    parts = {kind: slice(at * lives, (at + 1) * lives) for at, kind in enumerate(kinds)}
    return {
        kind: Played(age, lasts[part], possible[part], {n: a[part] for n, a in columns.items()})
        for kind, part in parts.items()
    }


def leak_figures(played):
    ends = np.flatnonzero(np.isfinite(played.lasts))
    restarted, possible = played.restarted[ends], played.possible[ends]
    figures = {
        "ran out": np.mean(restarted >= played.lasts[ends]),
        "peak first": np.mean(restarted >= possible),
        "life used": np.minimum(restarted, possible).sum() / possible.sum(),
    }
    seen, errors = [], []
    for point in POINTS_IN_LIFE:
        step = np.round(played.lasts[ends] * point / PERIOD).astype(int)
        expected, lower, upper = (array[ends, step] for array in [*played.columns.values()][:3])
        left, given = played.lasts[ends] - played.age[step], ~np.isnan(expected)
        covered = (lower <= left + 1) & ~(upper < left - 1)
        figures[f"cover {point:.0%}"] = covered[given].mean() if given.any() else np.nan
        seen += [*given[~np.isnan(played.columns["aging"][ends, step])]]
        errors += [*np.abs(expected / left - 1)[given]]
    return figures | {"forecast": np.mean(seen), "median error": np.median(errors)}


def sound_figures(played):
    aging, age = played.columns["aging"][:, ::8], played.age[::8]
    lived = np.minimum(np.minimum(played.restarted, played.lasts), played.age[-1])
    return {
        "aging, day 1": np.nanmean(aging[:, age < DAY]),
        "aging, day 2": np.nanmean(aging[:, (age >= DAY) & (age < 2 * DAY)]),
        "aging, later": np.nanmean(aging[:, age >= 2 * DAY]),
        "restarts a day": np.isfinite(played.restarted).sum() / (lived.sum() / DAY),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("kinds", nargs="*", default=[*LEAKS, *SOUND])
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--lives", type=int, default=300)
    options = parser.parse_args()
    for kinds, measure in ((LEAKS, leak_figures), (SOUND, sound_figures)):
        chosen = [kind for kind in kinds if kind in options.kinds]
        played = play(chosen, options.seed, options.lives) if chosen else {}
        for index, kind in enumerate(played):
            figures = measure(played[kind])
            if not index:
                print(f"\n| {'kind':16} |", " | ".join(figures), "|")
            cells = (f"{value:{len(name)}.3f}" for name, value in figures.items())
            print(f"| {kind:16} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
