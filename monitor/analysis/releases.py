"""Each version's lives and requests: as frames, and as the verdict of the release gate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from monitor.config import Config
from monitor.ledger import timeline
from monitor.ledger.arrays import Floats, Ints, columns, firsts, series
from monitor.ledger.history import History
from monitor.models import cleanroom, input_domain
from monitor.models.demonstration import FailurePath, SequentialTest, meets, more_needed
from monitor.models.rates import mtbf_bounds

Json = dict[str, Any]
_KEY = ["service", "version"]
_ENDS = ("", "_lower", "_upper")
_NELSON = [f"failure_probability{end}" for end in _ENDS]
_PROFILED = [f"profile_failure_probability{end}" for end in _ENDS]
_TREND = ["trend_mttf_seconds", *(f"trend_ratio{end}" for end in _ENDS)]
_MTTF = [f"mttf{end}_seconds" for end in _ENDS]
_VERDICTS = {True: "pass", False: "fail", None: "undecided"}


def _empty(*numbers: str) -> pl.DataFrame:
    return pl.DataFrame(
        schema=dict.fromkeys(_KEY, pl.String)
        | {name: pl.Int64 if name == "failures" else pl.Float64 for name in numbers}
    )


_NO_RELEASES = _empty("first_seen", "last_seen", "running_seconds", "failures", *_MTTF, *_TREND)
_NO_REQUESTS = _empty("last_seen", "total", "failed", *_NELSON, *_PROFILED)


def releases(history: History, confidence: float) -> pl.DataFrame:
    """A row per service and version, oldest first."""
    if history.lives["version"].null_count() == len(history.lives):
        return _NO_RELEASES
    lives = _lives(history, history.lives["version"].is_not_null())
    life, begin, end = _running(history, lives)
    running = pl.Series(np.bincount(life, end - begin, len(lives)), dtype=pl.Float64)
    frame = (
        lives.lazy()
        .with_columns(running=running)
        .group_by(*_KEY, "number")
        .agg(
            first_seen=pl.col("began").min(),
            last_seen=pl.col("end").max(),
            running_seconds=pl.col("running").sum(),
            failures=(pl.col("state") == "failure").sum().cast(pl.Int64),
        )
        .sort("number", "first_seen", "version")
        .collect(engine="in-memory")
    )
    number, seconds, failures = columns(frame, "number", "running_seconds", "failures")
    mttf = seconds / np.where(failures > 0, failures, np.nan)
    trend, ran = np.full((len(_TREND), len(frame)), np.nan), seconds > 0
    if ran.any():
        rows = np.arange(len(frame))
        release = rows - np.maximum.accumulate(rows * firsts(number))
        trend[:, ran] = cleanroom.fit(
            number[ran], release[ran], seconds[ran], failures[ran], confidence
        )
    figures = (mttf, *mtbf_bounds(seconds, failures, confidence), *trend)
    return frame.drop("number").hstack(series(**dict(zip(_MTTF + _TREND, figures, strict=True))))


def requests(history: History, confidence: float) -> pl.DataFrame:
    """A row per service and version (null for requests that name none), latest last."""
    if history.demands.is_empty():
        return _NO_REQUESTS
    names = history.services["service"].to_list()
    profiles = {n: s.release.profile for n, s in zip(names, history.settings, strict=True)}
    return _requests(_demands(history), profiles, confidence)


def gate(config: Config, history: History, service: str, version: str, given: Json) -> Json:
    """Whether the version is shown to meet every target; `given` overrides the service's own.

    Raises ValueError if a setting is bad, or there is no target.
    """
    target, confidence = config.service(service).release.overridden(given), config.confidence
    if "profile" in given and target.failure_probability is None:
        raise ValueError("a profile needs a target; pass --failure-probability")
    count = (target.mttf is not None) + (target.failure_probability is not None)
    if not count:
        raise ValueError(
            f"{service!r} has no target; pass --mttf or --failure-probability, "
            "or set `release` in its configuration"
        )
    # A pass needs every check to pass, but any check can fail it, so only the producer's risk is
    # split.
    test = SequentialTest(target.ratio, target.consumer_risk, target.producer_risk / count)
    lives = _lives(history, history.lives["service"] == service)
    demands = _demands(history).filter(service=service).collect(engine="in-memory")
    checks: Json = {"mttf": None, "requests": None}
    if target.mttf is not None:
        own = lives.filter(version=version)
        checks["mttf"] = _check_mttf(history, own, target.mttf, test, confidence)
    if target.failure_probability is not None:
        checks["requests"] = _check_requests(
            demands, version, target.failure_probability, target.profile, test, confidence
        )
    verdicts = {check["verdict"] for check in checks.values() if check}
    seen = pl.concat([lives["version", "end"], demands.select("version", end="time")])
    versions = seen.drop_nulls().group_by("version").max().sort("end", "version")["version"]
    return {
        "service": service,
        "version": version,
        "time": history.now,
        "verdict": next(v for v in ("fail", "undecided", "pass") if v in verdicts),
        "seen": version in versions,
        "latest_versions": versions.tail(5).to_list(),
        "consumer_risk": target.consumer_risk,
        "producer_risk": target.producer_risk,
        "ratio": target.ratio,
        "confidence": confidence,
    } | checks


def _lives(history: History, chosen: pl.Series) -> pl.DataFrame:
    """The chosen lives that overlap the retained, observed time, whose start is column `from`."""
    lives = history.lives.filter(chosen)
    since = np.fmax(history.services["since"].to_numpy(), history.horizon)
    begins = pl.Series("from", since[lives["number"].to_numpy()])
    return lives.hstack([begins]).filter(lives["end"] >= begins)


def _running(history: History, lives: pl.DataFrame) -> tuple[Ints, Floats, Floats]:
    """The stretches in which these lives were seen to run: each one's row, begin and end."""
    life, begin, end, _ = timeline.running_stretches(lives, history.runs, history.now)
    return life, np.clip(lives["from"].to_numpy()[life], begin, end), end


def _demands(history: History) -> pl.LazyFrame:
    counts = pl.col("time").is_between(pl.max_horizontal("since", history.horizon), history.now)
    since = history.services.lazy().select("service", "since")
    demands = history.demands.lazy().join(since, on="service").filter(counts)
    if history.demands["disputed"].count():
        # Reports that disagreed are replaced once as much has been sent again with ids.
        moment = ["service", "replica", "operation", "version", "time"]
        total, failed = (
            pl.when(pl.col("id").is_not_null()).then(name).sum().over(moment)
            for name in ("total", "failed")
        )
        replaced = (total >= pl.col("total")) & (failed >= pl.col("disputed"))
        demands = demands.filter(pl.col("disputed").is_null() | ~replaced)
    if not history.demands["version"].has_nulls():
        return demands
    # A report that names only its replica is of the version that the replica was running.
    ran = history.lives.lazy().select("service", "replica", "began", ran="version").sort("began")
    return (
        demands.sort("time")
        .join_asof(
            ran,
            left_on="time",
            right_on="began",
            by=["service", "replica"],
            allow_exact_matches=False,
            check_sortedness=False,
        )
        .with_columns(pl.col("version").fill_null(pl.col("ran")))
    )


def _requests(
    demands: pl.LazyFrame, profiles: Mapping[str, dict[str, float] | None], confidence: float
) -> pl.DataFrame:
    sums = pl.col("time").max(), pl.col("total", "failed").sum()
    operations = demands.group_by(*_KEY, "operation").agg(sums).collect(engine="in-memory").lazy()
    frame = (
        operations.group_by(_KEY)
        .agg(sums)
        .sort("service", "time", "version")
        .rename({"time": "last_seen"})
        .collect(engine="in-memory")
    )
    plain = input_domain.nelson(frame["failed"], frame["total"], confidence)
    profiled = np.full((len(_PROFILED), len(frame)), np.nan)
    if shares := [(name, *pair) for name, p in profiles.items() if p for pair in p.items()]:
        wanted = pl.LazyFrame(shares, ["service", "operation", "share"], orient="row")
        rows = (
            frame.lazy()
            .select(_KEY)
            .with_row_index()
            .join(wanted, on="service")
            .join(operations, on=[*_KEY, "operation"], how="left", nulls_equal=True)
            .collect(engine="in-memory")
        )
        index, group = np.unique(rows["index"].to_numpy(), return_inverse=True)
        share, failed, total = columns(rows, "share", "failed", "total")
        profiled[:, index] = input_domain.brown_lipow(group, share, failed, total, confidence)
    return frame.hstack(series(**dict(zip(_NELSON + _PROFILED, (*plain, *profiled), strict=True))))


def _check_mttf(
    history: History, lives: pl.DataFrame, target: float, test: SequentialTest, confidence: float
) -> Json:
    _, begin, end = _running(history, lives)
    failed = lives.filter(state="failure")["end"].to_numpy()
    seconds = float((end - begin).sum())
    exposure = _elapsed(begin, failed) - _elapsed(end, failed)
    outcome = _outcome(
        test, 1 / target, [FailurePath.of_failures(exposure, seconds)], [1], "seconds"
    )
    bounds = [
        None if np.isnan(x) else float(x) for x in mtbf_bounds(seconds, len(failed), confidence)
    ]
    outages = history.timeline.outages.filter(
        pl.col("service").is_in(lives["service"][:1].to_list())
    )
    began = outages["begin"].to_numpy()
    during = np.searchsorted(np.sort(begin), began, "right") > np.searchsorted(np.sort(end), began)
    return outcome | {
        "target_seconds": target,
        "running_seconds": seconds,
        "failures": len(failed),
        **dict(zip(_MTTF, (seconds / len(failed) if len(failed) else None, *bounds), strict=True)),
        "replicas_running": len(lives.filter(state="running")),
        "unexplained_ends": len(lives.filter(pl.col("state").is_in(["unknown", "silent"]))),
        "other_outages": int((during & ~np.isin(began, failed)).sum()),
    }


def _elapsed(since: Floats, moments: Floats) -> Floats:
    """Σ max(0, moment − since) at each moment."""
    origin = moments[0] if len(moments) else 0.0  # keeps the sums small, and so precise
    since, moments = np.sort(since) - origin, moments - origin
    passed = np.searchsorted(since, moments)
    return np.asarray(passed * moments - np.r_[0.0, np.cumsum(since)][passed])


def _check_requests(
    demands: pl.DataFrame,
    version: str,
    target: float,
    profile: dict[str, float] | None,
    test: SequentialTest,
    confidence: float,
) -> Json:
    own = demands.filter(version=version)

    def path(reports: pl.DataFrame) -> FailurePath:
        periods = reports.group_by("time").agg(pl.col("failed", "total").sum()).sort("time")
        return FailurePath.of_reports(*columns(periods, "failed", "total"))

    paths = [path(own.filter(operation=name)) for name in profile] if profile else [path(own)]
    outcome = _outcome(test, target, paths, list(profile.values()) if profile else [1], "requests")
    profiles = dict.fromkeys(own["service"][:1], profile)
    found = _requests(own.lazy(), profiles, confidence).to_dicts() or [{"total": 0, "failed": 0}]
    operations = [
        dict(operation=name, share=share, total=float(p.exposure[-1]), failed=float(p.failures[-1]))
        for (name, share), p in zip((profile or {}).items(), paths, strict=False)
    ]
    outside = own.filter(~pl.col("operation").is_in(list(profile or ())).fill_null(False))
    conflicts = own.drop_nulls("disputed")["time"]
    if len(conflicts) and outcome["verdict"] == "pass":
        outcome["verdict"] = "undecided"
    return outcome | {
        "conflicts": len(conflicts),
        "first_conflict": conflicts.min(),
        "target": target,
        "method": "Brown-Lipow" if profile else "Nelson",
        **{name: found[0].get(name) for name in ("total", "failed", *_NELSON, *_PROFILED)},
        "operations": operations,
        "outside_profile": outside["total"].sum() if profile else 0,
        "without_version": demands.filter(pl.col("version").is_null())["total"].sum(),
    }


def _outcome(
    test: SequentialTest, target: float, paths: list[FailurePath], shares: list[float], unit: str
) -> Json:
    met = meets(test, target, paths, shares)
    least, likely = more_needed(test, target, paths, shares) if met is None else (None, None)
    return {"verdict": _VERDICTS[met], f"more_{unit}": least, f"more_{unit}_at_this_rate": likely}
