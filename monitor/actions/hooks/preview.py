"""Says what a service's hooks would do, and tries what can be tried without changing anything.

No command is run and no webhook is called. The checks that only read an address are made.
"""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from monitor.actions import hooks
from monitor.actions.base import Target, not_attempted
from monitor.actions.dry_run import describe_command, describe_request
from monitor.actions.hooks import in_flight
from monitor.actions.hooks.calls import placeholder_values
from monitor.actions.placeholders import Values, fill_argv, fill_url
from monitor.clients.haproxy import access_level
from monitor.config.hooks import Check, CommandStep, Haproxy, Hooks, InFlight, Step

# Returns a clause on what the hook would do. Raises ClientError if it would fail.
HookPreview = Callable[[], Awaitable[str]]


def previews(config: Hooks, target: Target) -> Iterator[tuple[str, HookPreview]]:
    """Each hook, by its key. `target` has the facts from `hooks.locate`."""
    values = placeholder_values(target, target.facts.get("port", ""))
    if config.haproxy:
        yield "haproxy", partial(_haproxy, config.haproxy, target)
    for key, steps in (("before", config.before), ("after", config.after)):
        for index, step in enumerate(steps):
            yield f"{key}[{index}]", partial(_step, step, values)
    if config.in_flight:
        yield "in_flight", partial(_in_flight, config.in_flight, values)
    if config.ready:
        yield "ready", partial(_check, config.ready, target, values, must_pass=True)
    if config.standby:
        yield "standby", partial(_check, config.standby, target, values, must_pass=False)


async def _haproxy(config: Haproxy, target: Target) -> str:
    if (level := await access_level(config)) != "admin":
        raise not_attempted(f"HAProxy's socket has `level {level}`, and needs `level admin`")
    return f"drain {config.backend}/{target.facts['server']} in HAProxy"


async def _step(step: Step, values: Values) -> str:
    if isinstance(step, CommandStep):
        return describe_command(fill_argv(step.argv, values))
    return await describe_request(step.method, fill_url(step.url, step.hosts, values), step.token)


async def _in_flight(config: InFlight, values: Values) -> str:
    if config.argv:
        return describe_command(fill_argv(config.argv, values))
    amount = await in_flight.prepare_reading(config, values)()
    return f"wait for the work in flight, which is {amount:g} at the moment"


async def _check(config: Check, target: Target, values: Values, must_pass: bool) -> str:
    if config.argv:
        return describe_command(fill_argv(config.argv, values))
    why = await hooks.check(config, target)
    if why and must_pass:
        raise not_attempted(f"the running replica fails this check: {why}")
    return f"make a check that fails at the moment: {why}" if why else "make a check that passes"
