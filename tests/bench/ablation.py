"""What each part of the exhaustion estimator is worth, by switching it off.

    python -m tests.bench.ablation [PART...]     # about half a minute a part
    python -m tests.bench.ablation --leave-out   # chooses constants without each source in turn

A line gives the restarts of 32 healthy replicas in two days and, where the part can matter to them,
the public traces' figures and the recorded crashes that were missed.
"""

import argparse
import itertools
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import polars as pl

from monitor import load_config
from monitor.analysis import earlier_lives, forecasts, siblings
from monitor.analysis.envelopes import SeriesReader
from monitor.backtest import kinds
from monitor.ledger.buckets import Buckets
from monitor.models import exhaustion, hysteresis, survey, trend_line
from tests.bench import healthy_shapes, real_traces
from tests.bench.real_traces import PERIOD_SECONDS, TIMES
from tests.support.events import DAY, HOUR, T0


def _nobody(resources, *_):
    return np.zeros(len(resources), bool)


PARTS = {
    "nothing": [],
    "noise margin": [(exhaustion, "NOISE_SHARE", 0.0)],
    "growth margin": [(exhaustion, "GROWTH_SHARE", 0.0)],
    "rise to come": [(exhaustion, "REACH", 1e-9)],
    "significance": [(exhaustion, "MIN_SIGNIFICANCE", 1e-9)],
    "outlier slopes": [(exhaustion, "OUTLIER", 1e9), (trend_line, "OUTLIER", 1e9)],
    "surges": [(survey, "_surges", lambda line, *_: np.zeros(len(line.rate), bool))],
    "levelling off": [(exhaustion, "_has_slowed", lambda trend: np.isinf(trend.whole.span))],
    "times for drifts": [(exhaustion, "is_clear", lambda trend: np.isinf(trend.whole.span))],
    "screen": [(survey, "SCREEN_CORRELATION", -1.0)],
    "hysteresis": [(hysteresis, "MIN_BUCKETS", np.inf)],
    "levels held": [(siblings, "held_before", _nobody)],
    "load": [(siblings, "rise_together", _nobody)],
    "waiting until established": [(forecasts, "ESTABLISHED_SECONDS", 0.0)],
    "earlier lives": [(earlier_lives, "_LIVES_KEPT", 0)],
}
GRID = {
    "NOISE_SHARE": (0.25, 0.5, 0.75),
    "GROWTH_SHARE": (0.01, 0.025, 0.04),
    "REACH": (1.0, 2.0, 3.0),
    "MIN_SIGNIFICANCE": (0.25, 0.5, 1.0),
}


def _steps(cases):
    """After each reading: its step, its time, the lives that have one, and all their buckets."""
    buckets = Buckets()
    buckets.grow(len(cases.shares))
    for step, shares in enumerate(cases.shares.T):
        now, rows = T0 + step * PERIOD_SECONDS, np.flatnonzero(~np.isnan(shares))
        buckets.add(rows, np.full(len(rows), now), shares[rows])
        yield step, now, rows, buckets


def _play(cases):
    """Like `real_traces.play`, but faster, without the ledger."""
    config, (due, aging) = load_config(), np.zeros((2, *cases.shares.shape), bool)
    times = np.full((*cases.shares.shape, 3), np.nan)
    fixed = {"service": "s", "resource": "memory_bytes", "samples_from": T0, "limit": 1.0}
    for step, now, rows, buckets in _steps(cases):
        frame = pl.DataFrame({"row": rows, "value": cases.shares[rows, step], "time": now, **fixed})
        found = forecasts.forecast(config, frame, buckets, now)
        due[rows, step] = found["at_limit"].to_numpy() | (
            found["safe_seconds"].to_numpy() <= PERIOD_SECONDS
        )
        aging[rows, step], times[rows, step] = found["aging"].to_numpy(), found[TIMES].to_numpy()
    return due, aging, times


def _on_traces(cases):
    found = real_traces.figures(cases, *_play(cases))
    return ", ".join(f"{name} {value:.2f}" for name, value in found.items())


def _on_recordings(_):
    missed = sum(life["oom"] and life["share"] is None for life in real_traces.first_due())
    return f"recorded crashes missed {missed}"


def _on_healthy_shapes(_):
    first, later = healthy_shapes.restarts(600, days=2, seed=101)
    return f"healthy restarts {(first + later).total()}"


def _on_high_surge(_):
    """A surge to 97% of the limit, which no life has seen before."""
    memory = replace(kinds.KINDS["surge"].memory, top=0.97, from_seconds=DAY / 2, rise_seconds=HOUR)
    with patch.dict(kinds.KINDS, surge=replace(kinds.KINDS["surge"], memory=memory)):
        first, _ = healthy_shapes.restarts(300, days=0.6, seed=101, services=("surge",))
    return f"restarts in a surge to 97% {first.total()}"


def ablate(cases, parts):
    """The public traces are single lives, so only the model's own parts can matter to them."""
    for part in parts:
        modules = {module for module, _, _ in PARTS[part]}
        measures = [_on_healthy_shapes]
        measures += [_on_traces] * (modules <= {exhaustion, hysteresis})
        measures += [_on_high_surge] * (part in ("nothing", "load"))
        measures += [_on_recordings] * (modules <= {earlier_lives} or part == "surges")
        with ExitStack() as stack:
            for change in PARTS[part]:
                stack.enter_context(patch.object(*change))
            found = "; ".join(measure(cases) for measure in measures)
        print(f"Without {part}: {found}", flush=True)


def _safe_seconds(trend, share):
    one = np.ones(len(share))
    return exhaustion.safe_seconds(trend, share, one, 9 * one, one < 0, one < 0)


def leave_out(cases):
    """Scores each source with the constants of `GRID` that are best on the other sources."""
    settings = [dict(zip(GRID, each, strict=True)) for each in itertools.product(*GRID.values())]
    due = np.zeros((len(settings), *cases.shares.shape), bool)
    for step, now, rows, buckets in _steps(cases):
        one, value = np.ones(len(rows)), cases.shares[rows, step]
        reader = SeriesReader(buckets, rows, T0 * one, now * one, value, 0 * one, one)
        found = survey.survey(reader, reader.age_seconds, value)
        for own, constants in zip(due, settings, strict=True):
            with patch.multiple(exhaustion, **constants):
                safe = [
                    x.spread(_safe_seconds(x.trend, value[x.rows]))
                    for x in (found.life, found.surge)
                ]
            own[rows, step] = np.fmin(*safe) <= PERIOD_SECONDS
    costs, held_out = np.array([*map(cases.costs, due)]), np.zeros(len(cases.shares))
    for source in np.unique(cases.source):
        own = cases.source == source
        best = costs[:, ~own].sum(axis=1).argmin()
        held_out[own] = costs[best, own]
        print(f"{source}: {held_out[own].sum():.0f} with {settings[best]}")
    print(f"Against the best threshold: {cases.against_best_threshold(held_out):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="PART")
    parser.add_argument("--leave-out", action="store_true")
    options = parser.parse_args()
    if options.leave_out:
        leave_out(real_traces.load_cases())
    else:
        ablate(real_traces.load_cases(), options.parts)


if __name__ == "__main__":
    main()
