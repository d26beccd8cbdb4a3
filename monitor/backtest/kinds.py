"""The kinds of simulated service: when they crash, and how their memory grows.

Memory is a share of the limit. A life is determined by a row of uniform random draws, so it is the
same under every policy. Column 0 belongs to the replica, and stays the same from life to life.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from monitor.units import DAY_SECONDS, HOUR_SECONDS

Floats = NDArray[np.float64]

DRAWS = 6
_REPLICA, _MODE, _CRASH, _SPEED, _PERIOD, _PHASE = range(DRAWS)


class MemoryModel(Protocol):
    def share(self, draws: Floats, born: Floats, now: float | Floats) -> Floats:
        """Returns each life's true memory use at `now`."""

    def runs_out(self, draws: Floats, born: float) -> float:
        """Returns when one life first reaches the limit, or infinity if it never does."""


@dataclass(frozen=True)
class _Plateau:
    """Warms up from 20% to a level that is fixed per replica, at a speed drawn per life."""

    levels: tuple[float, float]
    warm_up_seconds: tuple[float, float]

    def share(self, draws: Floats, born: Floats, now: float | Floats) -> Floats:
        level = _between(self.levels, draws[..., _REPLICA])
        warm_up = _between(self.warm_up_seconds, draws[..., _SPEED])
        return level - (level - 0.2) * np.exp((born - now) / warm_up)

    def runs_out(self, draws: Floats, born: float) -> float:
        return math.inf


@dataclass(frozen=True)
class _Sawtooth:
    """use = base + rate × age + garbage × (the share of its period since the last collection)."""

    leak_per_day: float
    base: float = 0.25
    garbage: float = 0.15

    def share(self, draws: Floats, born: Floats, now: float | Floats) -> Floats:
        rate, period = self._rate_and_period(draws)
        age = now - born
        return self.base + rate * age + self.garbage * ((age / period + draws[..., _PHASE]) % 1)

    def runs_out(self, draws: Floats, born: float) -> float:
        if not self.leak_per_day:
            return math.inf
        rate, period = map(float, self._rate_and_period(draws))
        phase, room = float(draws[_PHASE]), 1 - self.base
        # The limit is reached while the first tooth whose peak would exceed it is rising.
        collections = math.floor((room - self.garbage) / rate / period + phase)
        return born + (room + self.garbage * (collections - phase)) / (rate + self.garbage / period)

    def _rate_and_period(self, draws: Floats) -> tuple[Floats, Floats]:
        rate = _lognormal(self.leak_per_day / DAY_SECONDS, 0.35, draws[..., _SPEED])
        return rate, _between((0.75 * HOUR_SECONDS, 3 * HOUR_SECONDS), draws[..., _PERIOD])


@dataclass(frozen=True)
class _Traffic:
    """use = base + rate × ∫traffic + working_set × traffic, where traffic averages 1 a day."""

    leak_per_day: float
    base: float = 0.25
    working_set: float = 0.04
    swing: float = 0.8

    def share(self, draws: Floats, born: Floats, now: float | Floats) -> Floats:
        then, angle = self._angle(born), self._angle(now)
        served = now - born + self.swing * (np.sin(angle) - np.sin(then)) * DAY_SECONDS / math.tau
        traffic = 1 + self.swing * np.cos(angle)
        use: Floats = self.base + self._rate(draws) * served + self.working_set * traffic
        return use

    def runs_out(self, draws: Floats, born: float) -> float:
        times = born + np.arange(0, (1 - self.base) / float(self._rate(draws)) + DAY_SECONDS, 60.0)
        use = self.share(draws, np.asarray(born), times)
        over = int(np.argmax(use >= 1))
        return float(np.interp(1, use[over - 1 : over + 1], times[over - 1 : over + 1]))

    def _rate(self, draws: Floats) -> Floats:
        return _lognormal(self.leak_per_day / DAY_SECONDS, 0.2, draws[..., _SPEED])

    def _angle(self, time: float | Floats) -> Floats:
        """0 at 15:00 UTC, the busiest time."""
        return np.asarray(math.tau * (time - 15 * HOUR_SECONDS) / DAY_SECONDS)


@dataclass(frozen=True)
class _SlowBoot:
    """Fills a cache at a steady pace, from 20% to `level`."""

    level: float
    boot_seconds: tuple[float, float]

    def share(self, draws: Floats, born: Floats, now: float | Floats) -> Floats:
        progress = (now - born) / _between(self.boot_seconds, draws[..., _SPEED])
        return 0.2 + (self.level - 0.2) * np.minimum(progress, 1)

    def runs_out(self, draws: Floats, born: float) -> float:
        return math.inf


@dataclass(frozen=True)
class _Load:
    """By the clock, all replicas rise steadily from `base` to `top`, stay there, and drop back."""

    base: float
    top: float
    every_seconds: float
    from_seconds: float
    rise_seconds: float
    stay_seconds: float

    def share(self, draws: Floats, born: Floats, now: float | Floats) -> Floats:
        since = (now - self.from_seconds + np.zeros_like(born)) % self.every_seconds
        busy = since <= self.rise_seconds + self.stay_seconds
        load: Floats = np.where(busy, np.minimum(since / self.rise_seconds, 1), 0.0)
        return self.base + (self.top - self.base) * load

    def runs_out(self, draws: Floats, born: float) -> float:
        return math.inf


class _CrashMode(NamedTuple):
    """A failure mode: the share of lives that it applies to, and its Weibull distribution."""

    share: float
    shape: float
    scale_seconds: float


@dataclass(frozen=True)
class ServiceKind:
    """`ages` is whether restarts can prevent its failures; `leaks`, whether it runs out."""

    crashes: tuple[_CrashMode, ...]
    memory: MemoryModel = _Plateau((0.3, 0.5), (120.0, 600.0))
    ages: bool = False
    leaks: bool = False

    def survival(self, age_seconds: Floats) -> Floats:
        """S(t) = Σ share × exp(−(t / scale)^shape): the chance of no crash by that age."""
        parts = [
            m.share * np.exp(-((age_seconds / m.scale_seconds) ** m.shape)) for m in self.crashes
        ]
        return np.asarray(np.sum(parts, axis=0))

    @property
    def mean_crash_age_seconds(self) -> float:
        return sum(m.share * m.scale_seconds * math.gamma(1 + 1 / m.shape) for m in self.crashes)

    def crash_age_seconds(self, draws: Floats) -> float:
        bounds = np.cumsum([mode.share for mode in self.crashes[:-1]])
        mode = self.crashes[int(np.searchsorted(bounds, draws[_MODE]))]
        return float(mode.scale_seconds * (-math.log1p(-draws[_CRASH])) ** (1 / mode.shape))


def _between(bounds: tuple[float, float], draw: Floats) -> Floats:
    return bounds[0] + (bounds[1] - bounds[0]) * draw


def _lognormal(median: float, sigma: float, draw: Floats) -> Floats:
    return np.asarray(median * np.exp(sigma * ndtri(draw)))


_RARE_CRASHES = (_CrashMode(1, 1, 100 * DAY_SECONDS),)

KINDS = {
    "wear-out": ServiceKind((_CrashMode(1, 3, 4 * DAY_SECONDS),), ages=True),
    "bathtub": ServiceKind(
        (_CrashMode(0.12, 1.5, 1200.0), _CrashMode(0.88, 3, 5 * DAY_SECONDS)), ages=True
    ),
    "random": ServiceKind((_CrashMode(1, 1, 10 * DAY_SECONDS),)),
    "young": ServiceKind((_CrashMode(1, 0.6, 10 * DAY_SECONDS),)),
    "sawtooth": ServiceKind(_RARE_CRASHES, _Sawtooth(leak_per_day=0.2), ages=True, leaks=True),
    "traffic": ServiceKind(_RARE_CRASHES, _Traffic(leak_per_day=0.18), ages=True, leaks=True),
    "plateau": ServiceKind(
        _RARE_CRASHES, _Plateau((0.6, 0.9), (0.5 * HOUR_SECONDS, 6 * HOUR_SECONDS))
    ),
    # A leaking service after the leak is fixed.
    "healthy": ServiceKind(_RARE_CRASHES, _Sawtooth(leak_per_day=0)),
    # Healthy, though for a while each looks like a leak that is about to reach the limit.
    "hourly-job": ServiceKind(_RARE_CRASHES, _Load(0.35, 0.85, HOUR_SECONDS, 0, 900, 60)),
    "slow-boot": ServiceKind(_RARE_CRASHES, _SlowBoot(0.85, (1200.0, HOUR_SECONDS))),
    "surge": ServiceKind(
        _RARE_CRASHES, _Load(0.4, 0.9, DAY_SECONDS, 8 * HOUR_SECONDS, 1800, HOUR_SECONDS)
    ),
    "settling": ServiceKind(_RARE_CRASHES, _Plateau((0.96, 0.96), (600.0, 2 * HOUR_SECONDS))),
}
LOOKALIKES = ("hourly-job", "slow-boot", "surge", "settling")
MIXED_FLEET = tuple(name for name in KINDS if name not in ("healthy", *LOOKALIKES))
