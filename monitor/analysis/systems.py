"""Each system's figures: as its structure predicts them from its parts, and as they were seen."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
import polars as pl

from monitor.config import Config
from monitor.config.systems import Block, PartName, is_system, services_used
from monitor.ledger.arrays import Flags, Floats
from monitor.ledger.history import History
from monitor.models.structure import AtLeast, Structure, TooComplex

Json = dict[str, Any]
_CUT_SETS_SHOWN = 20
_FIGURES = (
    *("modelled_availability", "observed_availability", "mtbf_seconds", "observed_failures"),
    *("mission_reliability", "mission_seconds"),
)


class ServiceFigures(msgspec.Struct):
    """What a system needs to know of one service; small enough to send between members."""

    since: float
    # By window: observed seconds, downtime seconds, failures.
    windows: dict[str, tuple[float, float, int]]
    # (begin, end); an end of None is still open.
    outages: list[tuple[float, float | None]]
    blind: list[tuple[float, float | None]]


def service_figures(
    config: Config, history: History, reliability: pl.DataFrame
) -> dict[str, ServiceFigures]:
    used = pl.col("service").is_in(list(services_used(config.systems)))
    found = {
        name: ServiceFigures(since, {}, [], [])
        for name, since in history.services.filter(used)["service", "since"].iter_rows()
    }
    figures = reliability.filter(used)[
        "service", "window", "observed_seconds", "downtime_seconds", "failures"
    ]
    for name, window, observed, down, failures in figures.iter_rows():
        found[name].windows[window] = (observed, down, failures)
    recent = pl.col("end") >= history.now - max(config.window_seconds.values())
    for kind in ("outages", "blind"):
        for name, begin, end in getattr(history.timeline, kind).filter(used, recent).iter_rows():
            getattr(found[name], kind).append((begin, end if end < np.inf else None))
    return found


def assess(config: Config, known: Mapping[str, ServiceFigures], now: float) -> list[Json]:
    """For each system: its `windows`, each with the `importance` of its services; its cut sets."""
    result = []
    for name, system in config.systems.items():
        blank = dict.fromkeys(_FIGURES) | {
            "mission_seconds": system.mission_seconds,
            "importance": [],
        }
        solved = _solved(_resolve(system.root, config))
        structure, count, cuts = (None, None, []) if isinstance(solved, str) else solved
        windows = [
            {"window": window}
            | blank
            | (
                _window(structure, known, window, now - length, now, system.mission_seconds)
                if structure
                else {"reason": solved}
            )
            for window, length in config.window_seconds.items()
        ]
        result.append(
            {"system": name, "windows": windows, "cut_set_count": count, "cut_sets": cuts}
        )
    return result


def frames(systems: list[Json]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A row per system and window; and one per system, window and service."""
    rows = [
        {"system": system["system"]} | window for system in systems for window in system["windows"]
    ]
    names = {"system": str, "window": str}
    weights = [row | own for row in rows for own in row["importance"]]
    return (
        pl.DataFrame(
            rows, {**names, **dict.fromkeys(_FIGURES, float), "reason": str}, strict=False
        ),
        pl.DataFrame(
            weights, {**names, "service": str, "birnbaum": float, "gain": float, "share": float}
        ),
    )


def _resolve(node: Block | PartName, config: Config) -> AtLeast | str:
    if isinstance(node, Block):
        return AtLeast(node.needed, tuple(_resolve(part, config) for part in node.parts))
    return (
        _resolve(config.systems[node.name].root, config)
        if is_system(node, config.systems)
        else node.name
    )


@lru_cache(maxsize=1024)
def _solved(tree: AtLeast | str) -> tuple[Structure, float, list[tuple[str, ...]]] | str:
    """The structure and its cut sets, or why it cannot be solved."""
    try:
        structure = Structure(tree)
        count, cuts = structure.cut_sets(_CUT_SETS_SHOWN)
    except (TooComplex, RecursionError) as error:
        return str(error)
    return structure, count if count < 2**53 else float(count), cuts


def _window(
    structure: Structure,
    known: Mapping[str, ServiceFigures],
    window: str,
    begin: float,
    now: float,
    mission: float,
) -> Json:
    unseen = [
        n for n in structure.parts if n not in known or not known[n].windows.get(window, [0])[0]
    ]
    if unseen:
        return {"reason": f"no data for {', '.join(unseen[:3])}" + ", ..." * (len(unseen) > 3)}
    observed, downtime, failures = np.array(
        [known[name].windows[window] for name in structure.parts]
    ).T
    down, uptime = np.minimum(downtime / observed, 1), observed - downtime
    # A mission allows no repair, and each part fails at the constant rate 1 / MTBF.
    fails = np.where(uptime > 0, -np.expm1(-mission * failures / np.maximum(uptime, 1e-300)), 1)
    solution = structure.solve(np.column_stack([down, fails]))
    birnbaum, unavailable = solution.importance[:, 0], float(solution.down[0])
    # The system fails when a part fails at a moment at which all depends on it.
    frequency = float(birnbaum @ (failures / observed))
    importance = [
        {
            "service": name,
            "birnbaum": weight,
            "gain": gain,
            "share": gain / unavailable if unavailable else None,
        }
        for name, weight, gain in zip(
            structure.parts, birnbaum.tolist(), (birnbaum * down).tolist(), strict=True
        )
    ]
    return {
        "modelled_availability": float(solution.up[0]),
        "mtbf_seconds": float(solution.up[0]) / frequency if frequency > 0 else None,
        "mission_reliability": float(solution.up[1]),
        "importance": sorted(importance, key=lambda row: (-row["gain"], -row["birnbaum"])),
        "reason": None,
        **_observed(structure, {name: known[name] for name in structure.parts}, begin, now),
    }


def _observed(
    structure: Structure, own: Mapping[str, ServiceFigures], begin: float, now: float
) -> Json:
    """Observed availability over the time that all services have in common.

    Time in which an unobserved service would decide whether the system is up is left out.
    """
    begin = max(begin, *(part.since for part in own.values()))
    spans = {name: [_array(part.outages), _array(part.blind)] for name, part in own.items()}
    edges = np.concatenate([[begin, now], *(x.ravel() for both in spans.values() for x in both)])
    edges = np.unique(np.clip(edges, begin, now))
    # Each edge, then the stretch after it: an outage of no length shows at its edge alone.
    moments = np.append(np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2]), now)
    moments = np.append(np.nextafter(begin, -np.inf), moments)
    lengths = np.append(
        0, np.append(np.column_stack([np.zeros(len(edges) - 1), np.diff(edges)]), 0)
    )
    assumed_up = {name: ~_inside(outages, moments) for name, (outages, _) in spans.items()}
    up = structure.is_up(assumed_up)
    certain = up == structure.is_up(
        {name: assumed_up[name] & ~_inside(spans[name][1], moments) for name in spans}
    )
    if not (seen := lengths[certain].sum()):
        return {}
    return {
        "observed_availability": float(lengths[certain & up].sum() / seen),
        "observed_failures": int((up[:-1] & ~up[1:]).sum()),
    }


def _array(stretches: list[tuple[float, float | None]]) -> Floats:
    return np.array([(a, np.inf if b is None else b) for a, b in stretches], float).reshape(-1, 2)


def _inside(stretches: Floats, moments: Floats) -> Flags:
    """A stretch includes its beginning, and its end only if it has no length."""
    begins, ends = np.sort(stretches, axis=0).T
    within = np.searchsorted(begins, moments, "right") > np.searchsorted(ends, moments, "right")
    return np.asarray(within | np.isin(moments, begins))
