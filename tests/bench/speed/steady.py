"""One daemon's evaluations of 30,000 series, each with a new sample. It runs on any release."""

import contextlib
import importlib
import json
import re
import time
from pathlib import Path

import numpy as np

# Long enough for every kept fit to be made again.
ROUNDS, PERIOD = 24, 15.0
FRAMES = ("reliability", "services", "aging", "replicas", "forecasts", "due")


def renderer():
    try:
        from monitor.export.compression import decompress
        from monitor.export.metrics.frame_gauges import GaugeRenderer
        from monitor.export.metrics.snapshot_gauges import render_snapshot
    except ImportError:
        return importlib.import_module("monitor.export.figures").render_snapshot
    kept = GaugeRenderer()
    # As a scrape reads it.
    return lambda snapshot: sum(map(len, decompress(render_snapshot(snapshot, kept))))


def megabytes(field, pid="self"):
    """getrusage would give the parent's peak, which a new program inherits."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024 / 1e6


def main():
    with contextlib.suppress(ImportError):  # as the daemon does, where it does
        from monitor.daemon.one_core import load_polars_for_one_core

        load_polars_for_one_core()
    from monitor import Engine, load_config
    from tests.bench.speed.fleet import Fleet
    from tests.support.events import DAY, T0

    fleet, engine = Fleet(1000, T0), Engine(load_config({"defaults": {"stale_after": "1h"}}))
    add, render, seconds = engine._ledger.add, renderer(), []
    add(fleet.past())
    for moment in np.arange(T0 - 2 * DAY, T0, 1800).tolist():
        add(fleet.samples(moment))
    for moment in (T0 + PERIOD * np.arange(-2, ROUNDS)).tolist():
        add(fleet.samples(moment))
        began = time.process_time()
        snapshot = engine.evaluate(moment)
        assert all(len(getattr(snapshot, name)) for name in FRAMES)
        evaluated = time.process_time()
        metrics = render(snapshot)
        seconds.append((evaluated - began, time.process_time() - began))
    assert metrics
    figures, whole = np.mean(seconds[-ROUNDS:], axis=0)
    print(json.dumps({"figures": figures, "whole": whole, "peak": megabytes("VmHWM")}))


if __name__ == "__main__":
    main()
