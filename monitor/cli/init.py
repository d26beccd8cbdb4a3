"""`rejuv init`: writes a commented configuration for the services that run on this host."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.shared.output import fail, printable, say
from monitor.config import load_config
from monitor.sources.probes import make_probe
from monitor.sources.probes.discovery import discover
from monitor.sources.probes.prefork import server_name
from monitor.sources.probes.report import ReplicaReport
from monitor.sources.probes.usage import HEAP, HOST_MEMORY, MEMORY
from monitor.units import format_amount

_HEADER = """\
# Written by `rejuv init`. Every service is only observed: nothing is restarted until you set
# `mode: act`. Delete the services that you do not care about.
services:"""
_MAX_REPLICAS_DESCRIBED = 3


def command(
    file: Annotated[Path, typer.Argument(help="Where to write it; `-` is standard output.")] = Path(
        "rejuv.yaml"
    ),
) -> None:
    """Asks supervisord, Docker and systemd what they run. An existing file is left alone."""
    probes = discover(lambda message: say(f"warning: {message}"))
    if not probes:
        fail("no supervisor here runs a service; try `rejuv run --watch PATTERN`", code=1)
    lines = [_HEADER]
    for name, probe in probes.items():
        lines += _describe_service(name, probe)
    text = "\n".join(lines) + "\n"
    if str(file) == "-":
        typer.echo(text, nl=False)
        return
    try:
        with file.open("x", encoding="utf-8") as output:
            output.write(text)
    except OSError as error:
        fail(f"cannot write {file}: {error.strerror}")
    say(f"Wrote {file}. Services found: {len(probes)}. Next: rejuv run --config {file}")


def _describe_service(name: str, settings: dict[str, str]) -> Iterator[str]:
    config = load_config({"services": {name: {"probe": {**settings, "settle": 0}}}})
    probe_config = config.services[name].probe
    assert probe_config is not None
    probe = make_probe(name, probe_config)
    probe.poll(time.time())
    replicas = list(probe.report().replicas.values())
    yield f"  {json.dumps(name, ensure_ascii=False)}:"
    for replica in replicas[:_MAX_REPLICAS_DESCRIBED]:
        yield from (f"    # {printable(line)}" for line in _describe_replica(replica))
    if not replicas:
        yield "    # It is not running."
    yield "    probe:"
    yield from (
        f"      {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()
    )
    by_worker = any(each.workers and server_name(each.process.pid) for each in replicas)
    if by_worker:
        yield "      workers: true   # restart only the worker that leaks"
    yield "    mode: observe   # `act` restarts it through its supervisor, or its master"
    if any(r.limit_source == HOST_MEMORY for each in replicas for r in each.readings):
        yield "    # Only the host's memory limits it. To restart it sooner:"
        yield "    # limits: {memory_bytes: 1GiB}"
    if len(replicas) == 1 and not (by_worker and len(replicas[0].workers) > 1):
        yield "    # A lone replica is restarted only if you accept the downtime:"
        yield "    # guards: {min_running: 0}"


def _describe_replica(replica: ReplicaReport) -> Iterator[str]:
    yield f"PID {replica.process.pid}: {replica.command}"
    if supervisor := replica.managed_by.supervisor:
        policy = f", with {supervisor.policy_setting}" if supervisor.policy else ""
        yield f"  Under {supervisor}{policy}"
    for resource, value, limit, source in replica.readings:
        if resource in (MEMORY, HEAP) and limit:
            used = "" if value is None else f"{format_amount(value, resource)} of "
            yield f"  {resource}: {used}{format_amount(limit, resource)} ({source})"
