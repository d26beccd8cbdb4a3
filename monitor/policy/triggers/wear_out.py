"""A replica is due at the age that makes restarts and failures together cheapest.

Our own restarts hide the failures that would have come later. So when a new version inherits the
restart age of those before it, its oldest replica runs on, until it fails or has lived long enough
to show that the version is different.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from monitor.analysis.evidence import Evidence
from monitor.analysis.wear_out import WearOutFit
from monitor.ledger.arrays import Flags, Floats, columns, greatest, series
from monitor.ledger.buckets import Buckets
from monitor.ledger.history import History
from monitor.models.wear import FALSE_ALARM_RATE
from monitor.units import format_duration

# After this many failures of old age, a version has shown that it wears out.
_SETTLED_BY = 3
_EVIDENCE_COLUMNS = ["failures", "shape", "scale_seconds", "optimal_age_seconds"]


def plan(evidence: Evidence, buckets: Buckets) -> pl.DataFrame | None:
    aging, history = evidence.aging, evidence.history
    running = (history.lives["state"] == "running").to_numpy()
    number, began = columns(evidence.replicas, "number", "began")
    words = pl.Series(
        "fit", [_describe_fit(row) for row in aging.regimes.iter_rows(named=True)], pl.String
    )
    fits = aging.regimes[_EVIDENCE_COLUMNS].hstack([words])[aging.regime[running]]
    runs_on = _canaries(aging, history, running)[running]
    # Crashes that come before a restart is allowed are a crash loop, which no restart prevents.
    min_age = history.setting(lambda service: service.guards.min_age)[number]
    too_young = fits["scale_seconds"].to_numpy() < min_age
    due_at = np.where(runs_on | too_young, np.nan, began + fits["optimal_age_seconds"].to_numpy())
    rows = evidence.replicas["service", "replica", "number", "version", "began"].hstack(
        [*fits, *series(runs_on=runs_on, too_young=too_young, due_at=due_at)]
    )
    return rows.filter(history.setting(lambda service: service.triggers.wear_out)[number] > 0)


def _canaries(aging: WearOutFit, history: History, running: Flags) -> Flags:
    """The one life per service that is left running. Never a lone one: that risks an outage."""
    number, born = columns(history.lives, "number", "born")
    names = ("shape", "scale_seconds", "burn_in_seconds", "optimal_age_seconds")
    shape, scale, burn_in, best = (
        values[aging.regime] for values in columns(aging.regimes, *names)
    )
    explores = history.setting(lambda service: service.triggers.explore)[number] > 0
    on_trial = aging.inherits & explores & ~np.isnan(best) & ~np.isnan(born)
    canaries = np.zeros(len(number), bool)
    if not on_trial.any():
        return canaries

    def total(values: Floats | Flags) -> Floats:
        return np.bincount(
            number[on_trial], np.nan_to_num(values[on_trial]), len(history.services)
        ).astype(float)

    before, after = (
        (np.maximum(age, burn_in) / scale) ** shape for age in (aging.entry, aging.time)
    )
    # One failure of old age settles it, unless the version has had far fewer than it should.
    too_few = total(after - before) > 2 * total(aging.failed & (aging.time > burn_in)) + 1
    unsettled = total(aging.failed & (aging.time > best)) < np.where(too_few, _SETTLED_BY, 1)
    has_siblings = np.bincount(number[running], minlength=len(unsettled)) > 1
    rows = np.flatnonzero(on_trial & running & (unsettled & has_siblings)[number])
    oldest = greatest(number[rows], -born[rows], len(unsettled))
    canaries[rows[oldest[oldest >= 0]]] = True
    return canaries


def explain(row: Mapping[str, Any], now: float) -> str:
    if row["too_young"] and row["optimal_age_seconds"] is not None:
        return "most lives have failed before min_age, so a restart cannot come in time"
    if row["runs_on"]:
        return (
            f"it runs on past the restart age of {format_duration(row['optimal_age_seconds'])}, "
            f"to show whether version {row['version']} still wears out"
        )
    if row["due_at"] is None:
        return str(row["fit"])
    verdict = "has reached" if row["due_at"] <= now else "is under"
    return f"age {format_duration(now - row['began'])} {verdict} {row['fit']}"


def _describe_fit(row: Mapping[str, Any]) -> str:
    """The clause that explains a regime's fit, shared by all of its replicas."""
    if row["shape"] is None:
        return f"no sign of wear-out in {_failures(row)}"
    fit = f"shape {row['shape']:.2f} from {_failures(row)}"
    if not row["wears_out"]:
        odds = f"odds {row['wear_out_odds']:.2g} to 1, {1 / FALSE_ALARM_RATE:.0f} needed"
        return f"wear-out is not evident ({fit}; {odds})"
    if row["optimal_age_seconds"] is None:
        costs = f"{row['failure_cost']:.3g} a failure and {row['restart_cost']:.3g} a restart"
        return f"restarts would save nothing at {costs} ({fit})"
    return (
        f"the cheapest restart age of {format_duration(row['optimal_age_seconds'])} "
        f"(wear-out: {fit}, saving {row['saving']:.0%})"
    )


def _failures(row: Mapping[str, Any]) -> str:
    count = row["failures"] or 0
    text = f"{count:.0f} failure{'s' * (count != 1)}"
    if row["since_version"] is not None:
        text += f" since version {row['since_version']}"
    aside = [
        f"{row[column]:.0f} {kind}"
        for column, kind in (
            ("early_failures", "at start-up"),
            ("oom_failures", "out of memory"),
            ("shared_failures", "in shared outages"),
        )
        if row[column]
    ]
    return f"{text}, leaving aside {' and '.join(aside)}" if aside else text
