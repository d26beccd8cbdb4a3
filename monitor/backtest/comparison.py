"""Runs policies over copies of one environment, including two that build on the others' runs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

from msgspec import structs

from monitor.backtest import policies
from monitor.backtest.environment import Environment, ProgressCallback, RestartPolicy, run_to_end
from monitor.backtest.results import PolicyResult
from monitor.config import Config, Service
from monitor.config.root import map_services

BEST_THRESHOLD, NO_WEAR_OUT = DERIVED = ("best threshold", "rejuv, no wear-out")
# Costs change fastest near the limit, so the candidates are closest there.
_PERCENTS = (80, 85, 90, 93, 95, 96, 97, 98, 99)

_Environment = TypeVar("_Environment", bound=Environment)


def compare(
    new_environment: Callable[[], _Environment],
    summarize: Callable[[_Environment], PolicyResult],
    known: Mapping[str, Callable[[_Environment, Config], RestartPolicy]],
    names: Iterable[str],
    config: Config,
    progress: ProgressCallback | None,
) -> dict[str, PolicyResult]:
    """Returns the result of each of `names`, which are in `known` or in `DERIVED`."""
    makers = {f"{p}%": partial(policies.threshold, share=p / 100) for p in _PERCENTS} | {**known}

    @cache
    def run(name: str) -> tuple[PolicyResult, RestartPolicy]:
        environment = new_environment()
        if name == NO_WEAR_OUT:
            policy: RestartPolicy = policies.EnginePolicy(environment, _without_wear_out(config))
        else:
            policy = makers[name](environment, config)
        run_to_end(environment, policy, name, progress)
        return summarize(environment), policy

    def result(name: str) -> PolicyResult:
        if name == BEST_THRESHOLD:
            best = min(_PERCENTS, key=lambda percent: run(f"{percent}%")[0].total.cost)
            return replace(run(f"{best}%")[0], threshold=best / 100)
        if name == NO_WEAR_OUT:
            ours, engine = run("rejuv")
            if isinstance(engine, policies.EnginePolicy) and not engine.used_wear_out:
                return ours
        return run(name)[0]

    return {name: result(name) for name in names}


def _without_wear_out(config: Config) -> Config:
    def changed(service: Service) -> Service:
        return structs.replace(service, triggers=structs.replace(service.triggers, wear_out=False))

    return map_services(config, changed)
