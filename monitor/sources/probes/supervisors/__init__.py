"""Finds the supervisor of a process: supervisord, systemd or Docker.

To add one, write a module with `may_run(chain)` and `async def find(chain, socket)`, and
list it in `_SUPERVISORS`.
"""

import re
from pathlib import Path

from monitor.clients.process import ProcessId, ProcessStatus, ancestry, own_ancestor_pids
from monitor.sources.probes.supervisors import docker, supervisord, systemd
from monitor.sources.probes.supervisors.base import Supervised, ask

# Innermost first: supervisord often runs under one of the others, and systemd in a container.
_SUPERVISORS = (supervisord, systemd, docker)
# Programs that only start another one, and end when it does.
WRAPPERS = re.compile(
    r"(ba|da|a|z|k)?sh|busybox|tini|dumb-init|docker-init|catatonit|su|sudo|runuser|timeout|flock"
    r"|pidproxy|(npm|yarn|pnpm|uv|poetry)( .*)?|.*\.sh"
)


def find_supervisor(process: ProcessId, socket: Path | None) -> Supervised | None:
    """The supervisor that started this process, directly or through wrappers. Raises ClientError.

    A process that merely runs inside a unit or container, as a job of cron does, has none.
    """
    own = own_ancestor_pids()
    chain: list[ProcessStatus] = []
    for status in ancestry(process.pid):
        if status.id.pid in own or (chain and not WRAPPERS.fullmatch(status.name)):
            break
        chain.append(status)
    for module in _SUPERVISORS if chain else ():
        if module.may_run(chain):
            found: Supervised | None = ask(module.find(chain, socket))
            if found:
                return found
    return None
