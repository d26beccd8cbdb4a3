"""Presents a backtest's results as tables, JSON and a plot, with notes on their limits."""

import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from monitor.backtest.comparison import BEST_THRESHOLD, NO_WEAR_OUT
from monitor.backtest.history import RecordedHistory
from monitor.backtest.policies import limit_of
from monitor.backtest.results import CostSummary, PolicyResult
from monitor.config import Config
from monitor.events import Sample
from monitor.export.charts import plots
from monitor.export.formatting import format_names
from monitor.units import DAY_SECONDS, HOUR_SECONDS, format_duration, format_number

Rows = tuple[list[str], list[list[str]]]  # the header, and the rows

_CURVE_POINTS = 400
_PLOTTED_SERVICES = 10
_FEW_FAILURES = 30  # with fewer, chance may decide the ranking


@dataclass(frozen=True)
class BacktestReport:
    """`replica_days` is each service's total replica time, to which its costs are scaled."""

    replayed: bool
    summary: str
    results: dict[str, PolicyResult]
    replica_days: dict[str, float]
    period: tuple[float, float]
    step_seconds: float
    notes: list[str]

    @property
    def _distinct(self) -> dict[str, PolicyResult]:
        """Without the variants for which a wide table and a plot have no room."""
        return {k: v for k, v in self.results.items() if k not in ("90%", "95%", NO_WEAR_OUT)}

    def as_json(self) -> dict[str, Any]:
        def figures(summary: CostSummary, days: float) -> dict[str, Any]:
            return {
                **asdict(summary),
                "cost_per_replica_day": summary.cost / days if days else None,
            }

        return {
            "mode": "replay" if self.replayed else "simulation",
            "start": self.period[0],
            "end": self.period[1],
            "step_seconds": self.step_seconds,
            "policies": [
                {
                    "policy": policy,
                    **({} if result.threshold is None else {"threshold": result.threshold}),
                    **figures(result.total, sum(self.replica_days.values())),
                    "services": [
                        {"service": name, **figures(summary, self.replica_days[name])}
                        for name, summary in result.services.items()
                    ],
                }
                for policy, result in self.results.items()
            ],
            "notes": self.notes,
        }

    def by_policy(self) -> Rows:
        days = sum(self.replica_days.values())
        best = self.results.get("informed")

        def cells(summary: CostSummary) -> dict[str, str]:
            row = {"Failures": f"{summary.failures:,}", "Ran out": f"{summary.ran_out:,}"}
            row["Restarts"] = f"{summary.restarts - summary.recorded_restarts:,}"
            if self.replayed:
                row["Recorded"] = f"{summary.recorded_restarts:,}"
                row["Played"] = f"{summary.replica_days / days:.0%}"
            row |= {
                "Downtime": format_duration(summary.downtime_seconds),
                "Cost": format_number(summary.cost),
            }
            row["Per replica-day"] = format_number(summary.cost / days)
            if best and best.total.cost:
                row["× informed"] = f"{summary.cost / best.total.cost:.2f}"
            return row

        rows = [{"Policy": name, **cells(result.total)} for name, result in self.results.items()]
        return list(rows[0]), [list(row.values()) for row in rows]

    def by_service(self) -> Rows:
        def cell(summary: CostSummary) -> str:
            return f"{format_number(summary.cost)} ({summary.failures}/{summary.restarts})"

        return ["Service", *self._distinct], [
            [name, *(cell(result.services[name]) for result in self._distinct.values())]
            for name in self.replica_days
        ]

    def findings(self) -> Iterator[str]:
        """How rejuv compares with its strongest simple rival, and what it owes to wear-out."""
        ours, alone, best = (self.results[name] for name in ("rejuv", NO_WEAR_OUT, BEST_THRESHOLD))
        if self.results["80%"].total != self.results["never"].total:  # no threshold is lower
            text = f"The best threshold in hindsight is {best.threshold:.0%}"
        else:
            text = "No threshold restarts anything here, so each is the same as never restarting"
        if best.total.cost:
            text += f", and rejuv costs {ours.total.cost / best.total.cost:.2f} times as much"
        yield f"{text}."
        if (gain := best.total.cost - ours.total.cost) > 0:
            yield (
                f"Of the {format_number(gain)} that rejuv saves, wear-out accounts for "
                f"{format_number(alone.total.cost - ours.total.cost)}, and exhaustion for "
                f"{format_number(best.total.cost - alone.total.cost)}."
            )

    def plot(self) -> str:
        start, end = self.period
        units = (("Days", DAY_SECONDS), ("Hours", HOUR_SECONDS), ("Minutes", 60.0))
        unit, seconds = next((u for u in units if end - start >= 2 * u[1]), ("Seconds", 1.0))
        grid = np.linspace(start, end, _CURVE_POINTS)

        def curve(result: PolicyResult) -> list[plots.Point]:
            times, amounts = np.array(result.charges).reshape(-1, 2).T
            spent = np.append(0, amounts.cumsum())[np.searchsorted(times, grid, "right")]
            return list(zip(((grid - start) / seconds).tolist(), spent.tolist(), strict=True))

        def highest_cost(name: str) -> float:
            return max(result.services[name].cost for result in self.results.values())

        shown, title = list(self.replica_days), "Cost by service"
        if len(shown) > _PLOTTED_SERVICES:
            title += f" (the {_PLOTTED_SERVICES} dearest of {len(shown)})"
            shown = sorted(shown, key=highest_cost, reverse=True)[:_PLOTTED_SERVICES]
        cost = "Cost, scaled to the recorded time" if self.replayed else "Cost"
        curves = {policy: curve(result) for policy, result in self._distinct.items()}
        costs = {p: [o.services[name].cost for name in shown] for p, o in self._distinct.items()}
        return plots.stack(
            plots.lines("Cumulative cost by policy", curves, x_title=unit, y_title=cost),
            plots.bars(title, shown, costs, y_title=cost),
        )


def settings_notes(config: Config, services: list[str]) -> Iterator[str]:
    """Yields a note for each setting that a backtest does not model."""
    costs = [config.service(name).cost for name in services]
    if any(cost.measured or cost.hourly for cost in costs):
        yield (
            "rejuv decides with cost.measured and cost.hourly, but every policy is charged the "
            "flat cost.failure and cost.restart."
        )


def replay_notes(
    history: RecordedHistory, config: Config, step_seconds: float, rejuv_costs: CostSummary
) -> Iterator[str]:
    """Yields a note for each thing that a replay cannot know, and how many lives it affects."""
    lives = history.lives
    count, ends = len(lives), Counter(life.state for life in lives)
    cut_short = rejuv_costs.restarts - rejuv_costs.recorded_restarts
    restarted = count - ends["failure"] - ends["running"] - ends["silent"]
    yield (
        "What follows a restart that never happened is unknown, so the replica sits out until its "
        f"next recorded life. rejuv cut {cut_short:,} of {count:,} lives short; Restarts gives "
        "that count for each policy. Counts and downtime are those of the time played. Cost is "
        "scaled from it to the whole recorded time."
    )
    if restarted:
        yield (
            f"What would have followed a restart that really happened is unknown: {restarted:,} of "
            f"{count:,} lives ended so. A policy that gets that far pays for that restart "
            "(Recorded), so `never` means as recorded, and no policy can show what waiting "
            "longer would save."
        )
    if ends["unknown"]:
        yield (
            f"{ends['unknown']:,} of those ended for no recorded reason. They count as restarts; "
            "if they were crashes, the policies that restart early are worth more than shown."
        )
    if ends["silent"]:
        yield f"{ends['silent']:,} of {count:,} lives fell silent with no stop, and cost nothing."
    if ends["failure"] < _FEW_FAILURES:
        yield f"With {ends['failure']} recorded failure(s), chance may decide the ranking."
    median_life_seconds = statistics.median(life.end - life.entry for life in lives)
    if median_life_seconds < 10 * step_seconds:
        yield (
            f"Policies decide every {format_duration(step_seconds)}, and half of the lives last "
            f"{format_duration(median_life_seconds)} or less. A shorter --step gives them more of "
            "a chance."
        )
    samples = (event for _, event in history.events if isinstance(event, Sample))
    limited = {sample.service for sample in samples if limit_of(sample, config)}
    if unlimited := [name for name in history.replica_seconds if name not in limited]:
        yield (
            f"No limit is known for {format_names(unlimited)}, so the thresholds and "
            "predict_linear cannot act there. For a fair comparison, set `limits` in --config."
        )
    if any(config.service(name).triggers.cron for name in history.replica_seconds):
        yield "Recorded lives begin at any hour, so a cron trigger looks dearer than it is."
