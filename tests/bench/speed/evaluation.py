"""A steady evaluation, beside the first release's and beside Prometheus's `predict_linear`."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.bench.speed import FIRST_RELEASE, Row
from tests.bench.speed.fleet import Fleet
from tests.compatibility.record import check_out
from tests.support.events import HOUR, T0
from tests.support.needs import ROOT
from tests.support.prometheus import Prometheus

SERIES = 30_000


def steady(tree):
    """Runs this tree's `steady.py` on the package in `tree`."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "monitor").symlink_to(tree / "monitor")
        (Path(folder) / "tests").symlink_to(ROOT / "tests")
        command = [sys.executable, "-m", "tests.bench.speed.steady"]
        # Importing polars has set this, and a daemon would take it for its user's choice.
        env = {name: value for name, value in os.environ.items() if name != "_RJEM_MALLOC_CONF"}
        return json.loads(subprocess.check_output(command, cwd=folder, env=env))


def predict_linear_seconds():
    """With a sample a minute, which is Prometheus's default and a quarter of what we are sent."""
    fleet = Fleet(SERIES // 30, T0)
    lines = (
        f'x{{service="{s.service}",replica="{s.replica}",resource="{s.resource}"}} '
        f"{s.value} {time}\n"
        for time in range(int(T0 - 6 * HOUR), int(T0) + 1, 60)
        for s in fleet.samples(time)
    )
    with Prometheus(history="".join(lines) + "# EOF\n") as server:
        process, seconds = psutil.Process(server.pid), []
        for _ in range(5):
            before = sum(process.cpu_times()[:2])
            found = server.api("query", query="count(predict_linear(x[6h], 4 * 3600))", time=T0)
            seconds.append(sum(process.cpu_times()[:2]) - before)
            assert int(found["result"][0]["value"][1]) == SERIES
    return statistics.median(seconds)


def measure():
    with tempfile.TemporaryDirectory() as folder:
        check_out(FIRST_RELEASE, folder)
        ours, theirs = steady(ROOT), steady(Path(folder))
    for what, key, unit, target in (
        ("Evaluating and rendering 30,000 series", "whole", "s", 1 / 3),
        ("The same without rendering", "figures", "s", 1 / 3),
        ("Its peak memory", "peak", "MB", 0.6),
    ):
        ratio = ours[key] / theirs[key]
        own, baseline = f"{ours[key]:.3g} {unit}", f"first release: {theirs[key]:.3g} {unit}"
        yield Row(what, own, baseline, f"{ratio:.2f} of it", f"{target:.2f}", ratio <= target)
    rival = predict_linear_seconds()
    yield Row(
        "Evaluating and rendering, beside Prometheus",
        f"{ours['whole']:.3g} s",
        f"`predict_linear` alone: {rival:.3g} s",
        f"{ours['whole'] / rival:.2f} of it",
        "1",
        ours["whole"] < rival,
    )
