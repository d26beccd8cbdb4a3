"""Runs each policy over the same simulated fleet."""

from collections.abc import Callable, Iterable

from monitor.backtest import policies
from monitor.backtest.comparison import DERIVED, compare
from monitor.backtest.environment import ProgressCallback, RestartPolicy
from monitor.backtest.fleet import Scenario, SimulatedFleet
from monitor.backtest.informed import informed
from monitor.backtest.results import PolicyResult, summarize_run
from monitor.config import Config

POLICIES: dict[str, Callable[[SimulatedFleet, Config], RestartPolicy]] = {
    **policies.POLICIES,
    "informed": informed,
}


def simulate(
    scenario: Scenario,
    config: Config,
    names: Iterable[str] = (*POLICIES, *DERIVED),
    progress: ProgressCallback | None = None,
) -> dict[str, PolicyResult]:
    """Returns each named policy's result."""
    config = policies.adapt_to_step(config, scenario.step_seconds)
    return compare(
        lambda: SimulatedFleet(scenario),
        lambda fleet: summarize_run(fleet, config, scenario.downtime),
        POLICIES,
        names,
        config,
        progress,
    )
