"""Adds up the failures, restarts, downtime and cost of one policy's run."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass

from monitor.backtest.environment import Downtime, Environment, Termination
from monitor.config import Config
from monitor.units import DAY_SECONDS


@dataclass(frozen=True)
class CostSummary:
    """`failures` includes `ran_out`, and `restarts` includes `recorded_restarts`.

    In a replay, each policy covers a different amount of time. So each service's `cost` is scaled
    from `replica_days` to the recorded time, which lets costs be compared and summed.
    """

    failures: int
    ran_out: int
    restarts: int
    recorded_restarts: int
    downtime_seconds: float
    replica_days: float
    cost: float


@dataclass(frozen=True)
class PolicyResult:
    """One policy's result. `charges` holds the time and amount of every cost, in time order."""

    services: dict[str, CostSummary]
    charges: list[tuple[float, float]]
    # The share of the limit, where the policy is the best threshold in hindsight.
    threshold: float | None = None

    @property
    def total(self) -> CostSummary:
        return CostSummary(*map(sum, zip(*map(astuple, self.services.values()), strict=True)))


def summarize_run(
    environment: Environment,
    config: Config,
    downtime: Downtime,
    scale_to_seconds: Mapping[str, float] | None = None,
) -> PolicyResult:
    run_seconds = environment.replica_seconds()

    def charge(termination: Termination) -> float:
        cost, seconds = config.service(termination.service).cost, run_seconds[termination.service]
        scale = (
            scale_to_seconds[termination.service] / seconds if scale_to_seconds and seconds else 1
        )
        return scale * (cost.failure if termination.how in ("failure", "oom") else cost.restart)

    def summarize(service: str) -> CostSummary:
        terminations = [each for each in environment.terminations if each.service == service]
        count = Counter(termination.how for termination in terminations)
        failures = count["failure"] + count["oom"]
        restarts = count["restart"] + count["recorded_restart"]
        return CostSummary(
            failures,
            count["oom"],
            restarts,
            count["recorded_restart"],
            failures * downtime.failure_seconds + restarts * downtime.restart_seconds,
            run_seconds[service] / DAY_SECONDS,
            float(sum(map(charge, terminations))),
        )

    charges = sorted(
        (termination.time, charge(termination)) for termination in environment.terminations
    )
    return PolicyResult({service: summarize(service) for service in run_seconds}, charges)
