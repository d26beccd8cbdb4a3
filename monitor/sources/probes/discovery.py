"""Lists the services that this host's supervisors run, each with the probe that follows it."""

import glob
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from monitor.clients import docker, supervisor, supervisord_files
from monitor.clients.errors import ClientError
from monitor.clients.process import own_ancestor_pids, read_argv
from monitor.clients.systemd import SystemdClient, service_cgroup_of
from monitor.sources.probes.finders import is_rejuv
from monitor.sources.probes.supervisors.base import ask

# These units run other services, which are listed in their own right.
_SUPERVISOR_UNITS = re.compile(r"(supervisord?|docker|containerd|user@\d+)\.service")


class DiscoveredService(NamedTuple):
    name: str
    # The `probe` section.
    probe: dict[str, str]


def discover(warn: Callable[[str], None]) -> dict[str, dict[str, str]]:
    """Probes by service name. `warn` gets a sentence on each supervisor that does not answer."""
    probes: dict[str, dict[str, str]] = {}
    for lister in (_programs, _containers, _units):
        for name, probe in lister(warn):
            names = (name, *(f"{name}-{number}" for number in range(2, len(probes) + 3)))
            probes[next(each for each in names if each not in probes)] = probe
    return probes


def _programs(warn: Callable[[str], None]) -> Iterator[DiscoveredService]:
    """A group of programs is one service. SUPERVISOR_SERVER_URL confines the search."""
    socket = supervisor.socket_in_environment()
    own = own_ancestor_pids()
    clients = (
        [supervisord_files.client_for(socket)] if socket else supervisord_files.running_clients()
    )
    for client in clients:
        # One in a container is followed as that container.
        if str(client.socket).startswith("/proc/"):
            continue
        try:
            programs = ask(client.programs())
        except ClientError as error:
            warn(str(error))
            continue
        others = [p for p in programs if p.pid not in own and not is_rejuv(read_argv(p.pid))]
        for group in dict.fromkeys(program.group for program in others):
            pattern = f"{glob.escape(group)}:*"
            yield DiscoveredService(group, {"supervisor": pattern, "socket": str(client.socket)})


def _containers(warn: Callable[[str], None]) -> Iterator[DiscoveredService]:
    client = docker.DockerClient(docker.default_socket())
    try:
        for name in sorted(ask(client.running())) if client.socket.exists() else ():
            with suppress(docker.NoSuchContainerError):
                container = ask(client.inspect(name))
                if not (container.holds_this_process() or is_rejuv(read_argv(container.pid))):
                    yield DiscoveredService(name, {"container": name, "socket": str(client.socket)})
    except ClientError as error:
        warn(str(error))


def _units(warn: Callable[[str], None]) -> Iterator[DiscoveredService]:
    own = (service_cgroup_of(os.getpid()) or "").rpartition("/")[2]
    try:
        units = ask(SystemdClient().running_services()) if shutil.which("systemctl") else []
    except ClientError as error:
        warn(str(error))
        return
    for unit in units:
        if unit not in (own, "rejuv.service") and not _SUPERVISOR_UNITS.fullmatch(unit):
            yield DiscoveredService(unit.removesuffix(".service"), {"unit": unit})
