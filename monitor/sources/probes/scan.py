"""Classifies the processes that match in one poll.

Each is part of a known replica, an orphan of a dead one, one of rejuv's own commands, or new.
"""

import hashlib
from dataclasses import dataclass, field

from msgspec.structs import replace

from monitor.clients.process import (
    TICKS_PER_SECOND,
    ProcessId,
    ProcessStatus,
    ancestry,
    own_ancestor_pids,
    own_commands,
    read_argv,
)
from monitor.sources.probes.finders import ProcessFinder, is_rejuv
from monitor.sources.probes.process_table import ProcessTable
from monitor.sources.probes.state import ProbeState, ReplicaProcess, ReplicaSlot, process_key

# How long after its start a program may still daemonise.
_LAUNCH_SECONDS = 60.0

_Key = tuple[int, int]


@dataclass(frozen=True)
class NewProcess:
    """The root of a matching process tree that is not a replica yet."""

    status: ProcessStatus
    command: str

    def life(self, started: float) -> ReplicaProcess:
        return _replica_process(self.status, started)


@dataclass
class ProcessScan:
    clock_seconds: float
    # Every matching process but the daemon and its ancestors, by PID.
    matches: dict[int, ProcessStatus]
    # The replicas that are still running, by slot name.
    lives: dict[str, ReplicaProcess] = field(default_factory=dict)
    new_processes: list[NewProcess] = field(default_factory=list)
    # Descendants of a command that rejuv is still running. One may become the new replica.
    hidden: list[ProcessStatus] = field(default_factory=list)
    orphans: set[_Key] = field(default_factory=set)
    commands: set[_Key] = field(default_factory=set)

    def unattached(self) -> list[ProcessId]:
        """The processes that belong to no replica, and may become one."""
        return [new.status.id for new in self.new_processes] + [status.id for status in self.hidden]


def digest(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=8).hexdigest()


def scan_processes(
    finder: ProcessFinder, table: ProcessTable, state: ProbeState, previous: ProcessScan | None
) -> ProcessScan:
    """Refreshes the table and classifies it. `previous` is None on the daemon's first poll."""
    roots = [slot.life.root for slot in state.slots if slot.life]
    while True:
        running = [root for root in roots if root.alive()]
        table.refresh()
        scan = _classify(finder, table, state, previous)
        # If a root died during the scan, the listing may lack its last children, so scan again.
        if all(root.alive() for root in running):
            return scan


def _classify(
    finder: ProcessFinder, table: ProcessTable, state: ProbeState, previous: ProcessScan | None
) -> ProcessScan:
    own_pids = own_ancestor_pids(table.status)
    pids = finder.find(table) - own_pids
    matches = {pid: status for pid in sorted(pids) if (status := table.status(pid))}
    scan = ProcessScan(table.clock_seconds, matches)
    unattached = set(previous.unattached()) if previous else set()
    slots = {slot.name: slot for slot in state.slots if slot.life}
    lives = {name: slot.life for name, slot in slots.items() if slot.life}
    roots = {life.root: name for name, life in lives.items()}
    owners: dict[_Key, str | None] = dict.fromkeys(state.orphans)
    owners |= {member: name for name, life in lives.items() for member in life.descendants}
    commands = state.commands | {process_key(command) for command in own_commands()}
    descendants: dict[str | None, list[ProcessStatus]] = {name: [] for name in [*lives, None]}

    # Parents first, because a child is classified by its ancestors.
    ancestries = [list(ancestry(pid, table.status)) for pid in scan.matches]
    for status, *above in sorted(ancestries, key=len):
        lineage = [status, *above]
        if status.id in roots:
            continue
        if running := commands.intersection(process_key(each.id) for each in lineage):
            scan.commands |= running
            scan.hidden += [] if process_key(status.id) in running else [status]
        elif finder.exact:
            if not is_rejuv(read_argv(status.id.pid)):
                scan.new_processes.append(NewProcess(status, finder.program_of(status.id.pid)))
        elif known := [
            each.id for each in lineage if each.id in roots or process_key(each.id) in owners
        ]:
            descendants[
                roots[known[0]] if known[0] in roots else owners[process_key(known[0])]
            ].append(status)
        elif not any(new.status in above for new in scan.new_processes) and not status.exiting:
            argv = read_argv(status.id.pid)
            # Skip a fork of rejuv or its ancestors, which merely inherited a matching command line.
            if not argv or (status.forked and any(argv == read_argv(pid) for pid in own_pids)):
                continue
            if is_rejuv(argv):
                continue
            new_process = NewProcess(status, digest(argv))
            parents = (n for n in slots if _is_orphaned_child(slots[n], new_process, table))
            if status.id in unattached or (parent := next(parents, None)) is None:
                scan.new_processes.append(new_process)
            else:
                owners[process_key(status.id)] = parent
                descendants[parent].append(status)

    for name, life in lives.items():
        members = frozenset(process_key(member.id) for member in descendants[name])
        if life.root.alive():
            members |= _take_cgroup_helpers(scan, slots[name]) if finder.cgroup_path else set()
            # Re-read the root: exec and setsid change the ids that identify its children.
            root = table.status(life.root.pid)
            current = _replica_process(root, life.started) if root and not root.exiting else life
            scan.lives[name] = replace(current, descendants=members)
        elif successor := _daemonised_successor(life, descendants[name], state, previous):
            scan.lives[name] = replace(
                _replica_process(successor, life.started),
                descendants=members - {process_key(successor.id)},
            )
        else:
            scan.orphans |= members
    scan.orphans |= {process_key(orphan.id) for orphan in descendants[None]}
    scan.new_processes.sort(key=lambda new: (new.status.id.start_ticks, new.status.id.pid))
    return scan


def _replica_process(root: ProcessStatus, started: float) -> ReplicaProcess:
    return ReplicaProcess(root.id, started, root.group, root.session, root.stack_address)


def _is_orphaned_child(slot: ReplicaSlot, new_process: NewProcess, table: ProcessTable) -> bool:
    """Whether a process that started and lost its parent since the last poll is this replica's."""
    life, status = slot.life, new_process.status
    if life is None or life.root.boot_id != status.id.boot_id:
        return False
    if status.id.start_ticks < life.root.start_ticks:
        return False
    if not status.forked:
        # A new process with the root's own command line is a successor, not a child.
        return status.group == life.root.pid and new_process.command != slot.command
    parent = table.status(status.parent)
    if parent and (parent.group, parent.stack_address) == (status.group, status.stack_address):
        return False  # its real parent still runs, and is not the root
    if status.group == life.group:
        return status.stack_address == life.stack_address
    return (
        _is_randomised(life.stack_address)
        and status.stack_address == life.stack_address
        and (parent is None or parent.stack_address != life.stack_address)
    )


def _is_randomised(stack_address: int) -> bool:
    """Whether only forks share this stack address. Without ASLR, every run of a program does."""
    try:
        with open("/proc/sys/kernel/randomize_va_space", "rb") as setting:  # noqa: PTH123
            return stack_address != 0 and setting.read(1) != b"0"
    except (FileNotFoundError, PermissionError):
        return False


def _take_cgroup_helpers(scan: ProcessScan, slot: ReplicaSlot) -> set[_Key]:
    """Removes and returns the new processes in a replica's cgroup that run another command."""
    helpers = [new for new in scan.new_processes if new.command != slot.command]
    scan.new_processes = [new for new in scan.new_processes if new.command == slot.command]
    return {process_key(new.status.id) for new in helpers}


def _daemonised_successor(
    life: ReplicaProcess,
    survivors: list[ProcessStatus],
    state: ProbeState,
    previous: ProcessScan | None,
) -> ProcessStatus | None:
    """The new root, if a young root exited and left exactly one tree in another session."""
    if (
        previous is None
        or life.root in state.expected
        or _is_past_launch(life.root, previous.clock_seconds)
    ):
        return None
    pids = {survivor.id.pid for survivor in survivors}
    tops = [survivor for survivor in survivors if survivor.parent not in pids]
    return tops[0] if len(tops) == 1 and tops[0].session != life.session else None


def _is_past_launch(root: ProcessId, clock: float) -> bool:
    return clock - root.start_ticks / TICKS_PER_SECOND > _LAUNCH_SECONDS
