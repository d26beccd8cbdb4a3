"""In a large fleet, keeps the Weibull fits of the services in which nothing has happened.

A service is fitted again as soon as one of its lives begins, ends or is corrected, and at every
evaluation while a restart is near. Otherwise only its running replicas grow older, so its fit is
kept for `STALE_SECONDS`, or a thousandth of its longest life if that is less.
"""

from collections.abc import Set
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from monitor.analysis.costs import Costs
from monitor.analysis.fits import STALE_SECONDS, outdated
from monitor.analysis.wear_out import WearOutFit, assess
from monitor.config import Config
from monitor.ledger import arrays
from monitor.ledger.arrays import Hashes, Ints
from monitor.ledger.history import History

# A fleet with no more lives than this is fitted whole at every evaluation.
FEW_LIVES = 3000
_SHARE_OF_LONGEST_LIFE = 0.001


class WearOutCache:
    """Its arrays have an entry for each service of the last evaluation."""

    def __init__(self) -> None:
        self._last: tuple[Config, History, WearOutFit] | None = None
        self._checksum, self._fitted_at = np.zeros(0, np.uint64), np.zeros(0)
        self._kept: set[str] = set()

    def assess(self, config: Config, history: History, watched: Set[str]) -> WearOutFit:
        """The `watched` services are always fitted."""
        last, self._last, self._kept = self._last, None, set()
        if len(history.lives) <= FEW_LIVES:
            return assess(history, config.confidence)
        names, checksum = history.services["service"], _checksums(history)
        fitted_at = np.full(len(names), history.now)
        if last is None or last[0] is not config:
            fit = assess(history, config.confidence)
        else:
            _, before, earlier = last
            source = arrays.positions(checksum, self._checksum)
            age = history.now - arrays.take(self._fitted_at, source, -np.inf)
            is_due = outdated(age, _allowed_seconds(history), abs(history.now - before.now))
            source[is_due | names.is_in([*watched]).to_numpy()] = -1
            is_kept = source >= 0
            lives = history.lives.filter(~is_kept[history.lives["number"].to_numpy()])
            fresh = assess(replace(history, lives=lives), config.confidence)
            fit = _combined(fresh, history, earlier, before, source)
            fitted_at[is_kept] = self._fitted_at[source[is_kept]]
            self._kept = set(names.filter(is_kept))
        self._last, self._checksum, self._fitted_at = (config, history, fit), checksum, fitted_at
        return fit

    def has_kept(self, services: Set[str]) -> bool:
        """Whether the last result had a kept fit for any of these."""
        return not self._kept.isdisjoint(services)


def _checksums(history: History) -> Hashes:
    """For each service, of all that its fit depends on, except for the time that passes."""
    lives = history.lives
    number, key, born, entry, end = arrays.columns(lives, "number", "key", "born", "entry", "end")
    is_running = (lives["state"] == "running").to_numpy()
    numbers = born, entry, np.where(is_running, np.inf, end), end > history.horizon
    texts = (arrays.hashes(lives[name]) for name in ("state", "cause", "version"))
    since = arrays.bits(history.services["since"].to_numpy())
    total = arrays.combined(arrays.hashes(history.services["service"]), since)
    np.add.at(total, number, arrays.checksums(key, *map(arrays.bits, numbers), *texts))
    return total


def _allowed_seconds(history: History) -> arrays.Floats:
    number, began, end = arrays.columns(history.lives, "number", "began", "end")
    np.maximum.at(longest := np.zeros(len(history.services)), number, end - began)
    return np.minimum(STALE_SECONDS, _SHARE_OF_LONGEST_LIFE * longest)


def _combined(
    fresh: WearOutFit, history: History, earlier: WearOutFit, before: History, source: Ints
) -> WearOutFit:
    """`source` is each service's row in `before`, or −1 for those that `fresh` has."""
    is_kept = source >= 0
    stays = np.isin(np.arange(len(before.services)), source)
    into, out_of = (
        chosen[x.lives["number"].to_numpy()] for chosen, x in ((is_kept, history), (stays, before))
    )

    def per_life(new: NDArray[Any], old: NDArray[Any]) -> NDArray[Any]:
        values = np.empty(len(into), new.dtype)
        values[~into], values[into] = new, old[out_of]
        return values

    regimes = pl.concat([fresh.regimes, earlier.regimes])
    regime = per_life(fresh.regime, earlier.regime + len(fresh.regimes))
    used = np.flatnonzero(np.bincount(regime))
    used = used[regimes["service"].gather(used).rank("ordinal").arg_sort()]
    both = zip(fresh.costs, earlier.costs, strict=True)
    return WearOutFit(
        regimes[used],
        Costs(*(np.where(is_kept, arrays.take(old, source), new) for new, old in both)),
        arrays.positions(np.arange(len(regimes)), used)[regime],
        per_life(fresh.entry, earlier.entry),
        per_life(fresh.time, earlier.time),
        per_life(fresh.failed, earlier.failed),
        per_life(fresh.inherits, earlier.inherits),
    )
