"""Tries each service's probe and health check, and then its hooks and actions on one replica."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from functools import partial

import msgspec

from monitor import actions
from monitor.actions import Target, hooks
from monitor.actions.hooks.preview import previews
from monitor.actions.timeouts import time_limit
from monitor.clients.errors import ClientError
from monitor.config import Config, Service
from monitor.config.actions import CommandAction
from monitor.config.reader import walk
from monitor.daemon.doctor.findings import Finding, ReplicasByService, list_names
from monitor.events import Sample
from monitor.export.formatting import format_count, shorten
from monitor.sources.health import HealthCheck
from monitor.sources.probes import make_probe
from monitor.sources.probes.report import ReplicaReport, mask_secrets
from monitor.sources.probes.usage import MEMORY

_TRIAL_SECONDS = 20.0
_COMMAND_LENGTH = 80
_AT_ONCE = 8
# A replica may end at any moment, so an action fails only if it fails for each of this many.
_REPLICAS_TRIED = 3


def with_keys(config: Config) -> Iterator[tuple[str, Service]]:
    yield "defaults", config.defaults
    yield from ((f"services.{name}", settings) for name, settings in config.services.items())


async def try_services(config: Config, replicas: ReplicasByService) -> list[Finding]:
    """`defaults` are tried on the first service that the configuration does not name."""
    turn = asyncio.Semaphore(_AT_ONCE)
    can_restart = not (config.kafka and config.kafka.publish_only)

    async def try_one(key: str, name: str, settings: Service) -> list[Finding]:
        async with turn:
            findings, targets = await _try_inputs(key, name, settings, replicas)
            if can_restart and settings.action:
                findings += await _try_restart(key, name, settings, targets)
            return findings

    work = [try_one(f"services.{name}", name, x) for name, x in config.services.items()]
    if config.defaults.action:
        unnamed = (
            name for name, found in replicas.items() if found and name not in config.services
        )
        work.append(try_one("defaults", min(unnamed, default=""), config.defaults))
    return [finding for findings in await asyncio.gather(*work) for finding in findings]


def _target(service: str, replica: str) -> Target:
    return Target("doctor", service, replica, "manual", "a trial")


async def _try_inputs(
    key: str, name: str, settings: Service, replicas: ReplicasByService
) -> tuple[list[Finding], list[Target]]:
    findings, targets = [], [_target(name, each) for each in sorted(replicas.get(name, ()))]
    if settings.probe:
        finding, targets = await asyncio.to_thread(_try_probe, f"{key}.probe", name, settings)
        findings.append(finding)
    if settings.health:
        check = HealthCheck(name, settings.health)
        await check.check(time.time())
        message = f"the check {check.problem or 'passes'}"
        findings.append(Finding(f"{key}.health", "failing" if check.problem else "ok", message))
    if name and not findings and name not in replicas:
        why = "no data was found for it; unless it posts its own events, check its name"
        findings.append(Finding(key, "warning", why))
    return findings, targets


def _try_probe(key: str, name: str, settings: Service) -> tuple[Finding, list[Target]]:
    assert settings.probe is not None
    config = msgspec.structs.replace(settings.probe, settle=0)
    probe = make_probe(name, config, memory_limit=settings.limits.get(MEMORY))
    try:
        events = probe.poll(time.time())
    except OSError as error:
        return Finding(key, "failing", str(error)), []
    report = probe.report()
    if report.fault or not report.matches:
        why = report.fault or "no process matches; check the pattern, and that it is running"
        return Finding(key, "failing", why), []
    if config.host:
        names = {event.replica for event in events if isinstance(event, Sample)}
        return Finding(key, "ok", "it reads this host"), [_target(name, each) for each in names]
    found = sorted(report.replicas.items())
    targets = [
        replace(_target(name, replica), process=each.process, managed_by=each.managed_by)
        for replica, each in found
    ]
    listed = list_names([_describe(replica, each) for replica, each in found])
    message = f"it finds {format_count(report.matches, 'replica')}: {listed}"
    return Finding(key, "ok", message), targets


def _describe(name: str, replica: ReplicaReport) -> str:
    supervisor = replica.managed_by.supervisor
    under = f", under {supervisor}" if supervisor else ""
    command = shorten(replica.command, _COMMAND_LENGTH)
    return f"{name} (PID {replica.process.pid}, {command}{under})"


async def _try_restart(
    key: str, name: str, settings: Service, targets: list[Target]
) -> list[Finding]:
    if not targets:
        if _depends_on_replica(settings):
            why = "no replica is known to try it on; name a running daemon with --url"
            return [Finding(f"{key}.action", "warning", why)] * (settings.probe is None)
        targets = [_target(name or "SERVICE", "REPLICA")]
    for target in targets[:_REPLICAS_TRIED]:
        findings = await _try_on(key, settings, target)
        if all(finding.state == "ok" for finding in findings):
            break
    if settings.mode == "observe":  # nothing would be run, so nothing would fail
        findings = [x if x.state == "ok" else x._replace(state="warning") for x in findings]
    return findings


def _depends_on_replica(settings: Service) -> bool:
    """A command or a webhook can be tried with any name. A runtime must know its target."""
    remote = [each for each in settings.action if not isinstance(each, CommandAction)]
    texts = (x for _, x in walk((*remote, settings.hooks)) if isinstance(x, str))
    return any(settings.needs_process.values()) or any("{" in text for text in texts)


async def _try_on(key: str, settings: Service, target: Target) -> list[Finding]:
    findings = []

    async def attempt(subject: str, preview: Callable[[], Awaitable[str]]) -> None:
        about = f"for {target.service}/{target.replica}"
        try:
            async with time_limit(_TRIAL_SECONDS, "trying it"):
                message = mask_secrets(f"{about}, it would {await preview()}")
        except ClientError as error:
            findings.append(Finding(f"{key}.{subject}", "failing", f"{about}: {error}"))
        else:
            findings.append(Finding(f"{key}.{subject}", "ok", message))

    for index, action in enumerate(settings.action):
        subject = "action" + f"[{index}]" * (len(settings.action) > 1)
        await attempt(subject, partial(actions.preview, action, target))
    try:
        located = replace(target, facts=await hooks.locate(settings.hooks, target))
    except ClientError as error:
        return [*findings, Finding(f"{key}.hooks", "failing", f"for {target.replica}: {error}")]
    for subject, preview in previews(settings.hooks, located):
        await attempt(f"hooks.{subject}", preview)
    return findings
