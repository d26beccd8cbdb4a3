"""Measures how far each replica's clock is from ours."""

import numpy as np
import polars as pl

from monitor.ledger import arrays
from monitor.ledger.history import History


def clock_skews(rows: pl.DataFrame, history: History) -> pl.DataFrame:
    """A row per replica whose samples are arriving: `service`, `replica` and `skew_seconds`.

    `rows` is `SeriesTable.arrivals`. The skew is a sample's timestamp less its time of arrival. A
    positive one is a fast clock. A negative one is a slow clock or a slow delivery, which cannot be
    told apart.
    """
    services, now, rows = history.services, history.now, rows.filter(rows["time"].is_finite())
    key, time, received = arrays.columns(rows, "key", "time", "received")
    stale_after = dict(services["service", "stale_after"].iter_rows())
    names, service = arrays.categories(rows["service"])
    max_age = np.array([stale_after.get(name, np.nan) for name in names])[service]
    # A sample from the future arrived by now, even if we do not know when.
    skew = np.fmax(
        np.where(now - received <= max_age, time - received, np.nan),
        np.where((time > now) & ~np.isnan(max_age), time - now, np.nan),
    )
    measured = np.flatnonzero(~np.isnan(skew))
    replicas, replica = np.unique(key[measured], return_inverse=True)
    chosen = measured[arrays.greatest(replica, skew[measured], len(replicas))]
    return rows["service", "replica"][chosen].hstack(arrays.series(skew_seconds=skew[chosen]))
