"""What each restart policy costs on the simulated fleet, and whether rejuv meets its targets.

    python -m tests.bench.policy_cost --seeds 101 102 103 [--service KIND]... [--no-releases]

Prints Markdown, and exits with 1 if a target is missed. For a short run from a test:

    runs = [measure(Scenario(services=("sawtooth",), replicas=8, days=8, seed=1))]
    assert [check for check in checks(runs) if not check.passed] == []

It plays the default fleet with default settings, once for each seed; none was used for tuning. It
takes about 10 minutes of one core, and CI runs a short version. docs/methods.md has the results.

The fall in restarts after a fix comes from a separate run, with a release on day 14. The old period
is the replica time per restart in the week before, and the fall is measured in the ninth and tenth
period after. Coverage holds every forecast for a leaking life, at every fifth step, against when
that life would have run out.
"""

import argparse
import math
import sys
from collections import Counter
from dataclasses import dataclass, replace

from monitor import load_config
from monitor.backtest.environment import run_steps
from monitor.backtest.fleet import START_TIME, Scenario, SimulatedFleet, versions
from monitor.backtest.kinds import KINDS, MIXED_FLEET
from monitor.backtest.policies import EnginePolicy, adapt_to_step
from monitor.backtest.results import summarize_run
from monitor.backtest.simulation import POLICIES, simulate
from monitor.units import DAY_SECONDS

# The fixes that are tried, by the kind that they cure.
FIXES = {"wear-out": ("random", "healthy"), "sawtooth": ("healthy",)}
FORECAST_EVERY_STEPS = 5
BOUNDS = ("time_to_exhaustion_lower_seconds", "time_to_exhaustion_upper_seconds")


@dataclass
class Run:
    outcomes: dict  # by policy
    forecasts: Counter  # by service and where the truth fell: "inside", "sooner" or "later"


@dataclass
class Check:
    name: str
    value: float  # NaN if there was nothing to measure, which fails
    target: str
    passed: bool
    detail: str = ""


def measure(scenario, settings=None, rivals=("informed",)):
    """One seed. `settings` is a mapping for load_config; the default costs are 10 and 1."""
    config = adapt_to_step(load_config(settings), scenario.step_seconds)
    fleet, forecasts = SimulatedFleet(scenario), Counter()
    rejuv = EnginePolicy(fleet, config)
    for step, _ in enumerate(run_steps(fleet, rejuv)):
        if step % FORECAST_EVERY_STEPS == 0:
            forecasts.update(_judge_forecasts(fleet, rejuv.snapshot))
    ours = summarize_run(fleet, config, scenario.downtime)
    return Run({"rejuv": ours, **simulate(scenario, config, rivals)}, forecasts)


def _judge_forecasts(fleet, snapshot):
    """Each interval given for a leaking life, against when that life would really run out."""
    given = snapshot.forecasts.drop_nulls("time_to_exhaustion_seconds")
    for name, replica, lower, upper in given.select("service", "replica", *BOUNDS).iter_rows():
        service = fleet.services[name]
        left = service.runs_out[service.replicas.index(replica)] - fleet.now
        if math.isfinite(left):
            later = upper is not None and left > upper
            yield name, "sooner" if left < (lower or 0) else "later" if later else "inside"


def measure_fixes(scenario, settings=None):
    """For services named KIND:KIND@DAY: restarts in two old periods, before and after the fix.

    The old period is the replica time per restart in the second half of the time before the
    release. "After" is the ninth and tenth period from the release. The run ends there, so
    `scenario.days` is only a bound; a service that does not get there is left out.
    """
    fleet = SimulatedFleet(scenario)
    config = adapt_to_step(load_config(settings), scenario.step_seconds)
    waiting = {name: versions(name)[1] for name in scenario.services}
    periods, counts = {}, {}

    def restarts(name, since, until):
        mine = (e.time for e in fleet.terminations if e.service == name and e.how == "restart")
        return sum(since <= time < until for time in mine)

    for now in run_steps(fleet, EnginePolicy(fleet, config)):
        for name, released in list(waiting.items()):
            if now >= released and name not in periods:
                half = (released - START_TIME) / 2
                before = restarts(name, released - half, released)
                periods[name] = scenario.replicas * half / before if before else math.inf
                if released + 10 * periods[name] > START_TIME + scenario.days * DAY_SECONDS:
                    del waiting[name]
            elif name in periods and now >= (until := released + 10 * periods[name]):
                after = restarts(name, until - 2 * periods[name], until)
                counts[name] = (2 * scenario.replicas, after)
                del waiting[name]
        if not waiting:
            break
    return {name: counts.get(name) for name in scenario.services}


def _sum(runs, policy, field, services):
    return sum(getattr(r.outcomes[policy].services[s], field) for r in runs for s in services)


def _ratio(part, whole):
    return part / whole if whole else math.nan


def checks(runs):
    """The targets, over the runs pooled."""
    services = list(runs[0].outcomes["rejuv"].services)
    kinds = {name: KINDS[name] for name in services if name in KINDS}

    def cost(name, among, most):
        def ratio(some):
            return _ratio(*(_sum(some, p, "cost", among) for p in ("rejuv", "informed")))

        by_seed = "by seed: " + ", ".join(f"{ratio([run]):.2f}" for run in runs)
        return Check(name, ratio(runs), f"at most {most:.2f}", ratio(runs) <= most, by_seed)

    def under(name, part, whole, unit):
        value = _ratio(part, whole)
        return Check(name, value, "under 0.01", value < 0.01, f"{part} in {whole:,.0f} {unit}")

    found = [cost("Total cost against informed", services, 1.10)] if len(services) > 1 else []
    found += [cost(f"Cost against informed, {n}", [n], 1.25) for n, k in kinds.items() if k.ages]
    for name, kind in kinds.items():
        restarts, days, failures, ran_out = (
            _sum(runs, "rejuv", field, [name])
            for field in ("restarts", "replica_days", "failures", "ran_out")
        )
        if not kind.ages:
            found.append(under(f"Restarts per replica-day, {name}", restarts, days, "replica-days"))
        if kind.leaks:
            lives = restarts + failures
            found.append(under(f"Share of lives that run out, {name}", ran_out, lives, "lives"))
            inside, sooner, later = (
                sum(run.forecasts[name, where] for run in runs)
                for where in ("inside", "sooner", "later")
            )
            share = _ratio(inside, inside + sooner + later)
            detail = f"{inside:,} inside, {sooner:,} ran out sooner, {later:,} later"
            title = f"Coverage of the 90% intervals, {name}"
            # The intervals are as wide as real traces need, and simulated leaks are steadier.
            found.append(Check(title, share, "at least 0.85", share >= 0.85, detail))
    return found


def fix_checks(fixes):
    """The target for each service, over the results of `measure_fixes` pooled."""
    found = []
    for name in fixes[0]:
        counts = [fix[name] for fix in fixes]
        fall, detail = math.nan, "too few restarts before the release"
        if all(counts):
            before, after = map(sum, zip(*counts, strict=True))
            fall, detail = 1 - after / before, f"from {before} to {after} in two periods"
        found.append(Check(f"Fall in restarts, {name}", fall, "at least 0.9", fall >= 0.9, detail))
    return found


def _markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines) + "\n"


def cost_table(runs):
    """Means over the runs."""
    services = list(runs[0].outcomes["rejuv"].services)

    def row(policy):
        def mean(field, among=services):
            return _sum(runs, policy, field, among) / len(runs)

        against = _ratio(mean("cost") * len(runs), _sum(runs, "informed", "cost", services))
        figures = [mean("failures"), mean("restarts"), *(mean("cost", [s]) for s in services)]
        return [policy, *(f"{x:,.0f}" for x in (*figures, mean("cost"))), f"{against:.2f}"]

    header = ["Policy", "Failures", "Restarts", *services, "Total cost", "Against informed"]
    return _markdown(header, map(row, runs[0].outcomes))


def check_table(found):
    rows = [
        [c.name, f"{c.value:.3f}", c.target, "pass" if c.passed else "FAIL", c.detail]
        for c in found
    ]
    return _markdown(["Figure", "Measured", "Target", "Result", "Detail"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--service", action="append", choices=KINDS)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--replicas", type=int, default=24)
    parser.add_argument("--step", type=float, default=900, metavar="SECONDS")
    parser.add_argument("--release-day", type=int, default=14)
    parser.add_argument("--no-releases", action="store_true", help="skip the runs with a fix")
    parser.add_argument("--only-releases", action="store_true")
    options = parser.parse_args()
    services = tuple(options.service or MIXED_FLEET)
    base = Scenario(services, options.replicas, options.days, options.step)
    rivals = [name for name in POLICIES if name != "rejuv"]
    day = options.release_day
    fixed = tuple(f"{old}:{new}@{day}" for old in services for new in FIXES.get(old, ()))
    found = []
    if not options.only_releases:
        runs = [measure(replace(base, seed=seed), rivals=rivals) for seed in options.seeds]
        print(cost_table(runs), flush=True)
        found += checks(runs)
    if fixed and not options.no_releases:
        long = replace(base, services=fixed, days=day + 60)
        found += fix_checks([measure_fixes(replace(long, seed=seed)) for seed in options.seeds])
    print(check_table(found))
    sys.exit(not all(check.passed for check in found))


if __name__ == "__main__":
    main()
