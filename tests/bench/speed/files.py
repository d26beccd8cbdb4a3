"""`rejuv report` and `rejuv trend` on tables of a million rows, beside the first release."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from tests.bench.speed import FIRST_RELEASE, Row, alone
from tests.compatibility.record import check_out
from tests.support.needs import ROOT

ROWS = 1_000_000
SERVICES, PODS = 200, 20
BEGIN, TWO_YEARS = 1_704_067_200, 2 * 365 * 86_400
CAUSES = ("deploy", "database", "network", "capacity", "certificate", "dependency")


def dates(seconds):
    moments = pl.from_epoch(pl.Series(seconds.astype(np.int64)), "s")
    return moments.dt.strftime("%Y-%m-%d %H:%M:%S")


def incidents(rows):
    random = np.random.default_rng(1)
    start = BEGIN + np.sort(random.uniform(0, TWO_YEARS, rows))
    return pl.DataFrame(
        {
            "id": "INC-" + pl.Series(np.arange(rows)).cast(pl.String),
            "service": "service-" + pl.Series(random.integers(0, SERVICES, rows)).cast(pl.String),
            "start": dates(start),
            "end": dates(start + 1 + random.lognormal(4, 1, rows)),
            "severity": "SEV" + pl.Series(random.integers(1, 5, rows)).cast(pl.String),
            "cause": pl.Series(CAUSES).gather(random.integers(0, len(CAUSES), rows)),
        }
    )


def samples(rows):
    """Every other pod leaks, and is restarted once a day."""
    step, pod = np.divmod(np.arange(rows), PODS)
    noise = np.random.default_rng(2).normal(0, 3, rows)
    return pl.DataFrame(
        {
            "time": dates(BEGIN + 15 * step),
            "pod": "web-" + pl.Series(pod).cast(pl.String),
            "rss_mb": (400 + pod % 2 * (step % 5760) / 10 + noise).round(2),
        }
    )


def run(tree, *arguments):
    """Returns the command's CPU seconds and peak memory in MB."""
    command = [sys.executable, "-m", "monitor", *arguments, "--json"]
    with subprocess.Popen(command, cwd=tree, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def measure():
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as folder:
        check_out(FIRST_RELEASE, release)
        for command, table in (("report", incidents), ("trend", samples)):
            table(ROWS).write_csv(path := Path(folder) / f"{command}.csv")
            # A child's peak memory starts at its parent's, so each gets a new, small parent.
            figures = zip(
                *(alone(run, tree, command, path) for tree in (ROOT, release)), strict=True
            )
            for (ours, theirs), (what, unit, target) in zip(
                figures,
                ((f"`{command}` on {ROWS:,} rows", "s", 1 / 5), ("Its peak memory", "MB", 1 / 2)),
                strict=True,
            ):
                ratio, own = ours / theirs, f"{ours:.4g} {unit}"
                baseline = f"first release: {theirs:.4g} {unit}"
                yield Row(
                    what, own, baseline, f"{ratio:.2f} of it", f"{target:.2f}", ratio <= target
                )
