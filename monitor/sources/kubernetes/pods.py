"""Reads a pod: its containers, how their runs ended, and whether it is ready or leaving."""

from typing import NamedTuple

from monitor.clients.kubernetes import TEMPLATE_HASH_LABEL
from monitor.config.feeds import FromKubernetes
from monitor.events import StopReason
from monitor.sources.kubernetes import naming
from monitor.sources.kubernetes.objects import (
    ContainerSpec,
    ContainerStatus,
    OwnerReference,
    PodObject,
    Strings,
    quantity,
    seconds,
)


class ContainerExit(NamedTuple):
    run: int  # the container's restartCount while it ran
    started: float
    time: float
    reason: StopReason
    cause: str | None


class ContainerState(NamedTuple):
    name: str
    memory_limit_bytes: float | None
    started: float | None  # None unless it is running
    runs_ended: int
    exits: tuple[ContainerExit, ...]  # the API keeps the last two at most


class Departure(NamedTuple):
    """When a pod's deletion was requested, or it finished, and what that means for its life."""

    time: float
    reason: StopReason = "planned"
    cause: str | None = None


class PodState(NamedTuple):
    uid: str
    namespace: str
    name: str
    owner: OwnerReference | None
    labels: Strings  # only those that its service's name may depend on
    annotations: Strings
    node_address: str
    containers: tuple[ContainerState, ...]  # the main one first
    version: str
    memory_limit_bytes: float | None  # of the whole pod
    created: float
    ready: bool
    ready_changed: float
    left: Departure | None
    service: str = ""

    @property
    def started(self) -> float | None:
        """When its life began: at the main container's start, or at another's later restart."""
        main, *others = self.containers
        restarted = [each.started for each in others if each.runs_ended]
        if main.started is None or None in restarted:
            return None
        return max([main.started, *filter(None, restarted)])

    @property
    def last_exit(self) -> float:
        return max((end.time for each in self.containers for end in each.exits), default=0.0)

    @property
    def changed(self) -> float:
        left = self.left.time if self.left else 0
        return max(self.created, self.started or 0, self.ready_changed, left, self.last_exit)

    @property
    def leaves_as_planned(self) -> bool:
        return self.left is not None and self.left.reason == "planned"


def read(settings: FromKubernetes, pod: PodObject, now: float) -> PodState | None:
    """None for a pod that runs to completion, and for one without the configured container."""
    meta, status = pod.metadata, pod.status
    specs = {each.name: each for each in pod.spec.containers}
    if not specs or any(owner.kind == "Job" for owner in meta.owner_references):
        return None
    is_asked_for = settings.selector or "service" in meta.our_annotations
    if pod.spec.restart_policy != "Always" and not is_asked_for:
        return None
    main = settings.container or naming.main_container(meta.name, specs)
    specs |= {x.name: x for x in pod.spec.init_containers if x.restart_policy == "Always"}
    if main not in specs:
        return None

    statuses = {x.name: x for x in status.container_statuses + status.init_container_statuses}
    pod_limit = quantity(pod.spec.resources.limits.get("memory"))
    names = [main] if settings.container else sorted(specs, key=lambda name: name != main)
    containers = tuple(
        _container(specs[name], statuses.get(name) or ContainerStatus(name), pod_limit)
        for name in names
    )
    ready = next((each for each in status.conditions if each.type == "Ready"), None)
    state = PodState(
        meta.uid,
        meta.namespace,
        meta.name,
        meta.controller,
        {k: v for k, v in meta.labels.items() if settings.service or k == TEMPLATE_HASH_LABEL},
        meta.our_annotations,
        status.host_ip,
        containers,
        naming.image_version(specs[main].image),
        pod_limit,
        seconds(meta.creation_timestamp),
        ready=False,
        ready_changed=seconds(ready.last_transition_time) if ready else 0.0,
        left=None,
    )
    if left := _departure(pod, max(state.ready_changed, state.last_exit) or now):
        return state._replace(left=left._replace(time=min(left.time, now)))
    return state._replace(ready=bool(state.started and ready and ready.status == "True"))


def _container(
    spec: ContainerSpec, status: ContainerStatus, pod_limit: float | None
) -> ContainerState:
    state, count = status.state, status.restart_count
    # While a container waits to be restarted, its last state is that of the current count.
    is_waiting = not (state.running or state.terminated)
    runs = ((count - (not is_waiting), status.last_state.terminated), (count, state.terminated))
    exits = []
    for number, run in runs:
        # A container that could not be started has no start, or the epoch.
        if run and (started := seconds(run.started_at)) > 0:
            reason = run.reason or ("Error" if run.exit_code else "Completed")
            ended = max(started, seconds(run.finished_at))
            exits.append(ContainerExit(number, started, ended, *naming.classify_exit(reason)))
    has_ended = bool(state.terminated or (is_waiting and status.last_state.terminated))
    # After a resize in place, the status has the limit that is in force.
    limit = status.resources.limits.get("memory") or spec.resources.limits.get("memory")
    return ContainerState(
        spec.name,
        quantity(limit) or pod_limit,
        (seconds(state.running.started_at) or None) if state.running else None,
        count + has_ended,
        tuple(exits),
    )


def _departure(pod: PodObject, finished: float) -> Departure | None:
    meta, status = pod.metadata, pod.status
    deleted = None
    if meta.deletion_timestamp:
        deleted = seconds(meta.deletion_timestamp) - meta.deletion_grace_period_seconds
    if status.phase not in ("Failed", "Succeeded") and status.reason != "Evicted":
        return Departure(deleted) if deleted else None

    disruptions = [
        x for x in status.conditions if (x.type, x.status) == ("DisruptionTarget", "True")
    ]
    for disruption in disruptions:
        finished = min(finished, seconds(disruption.last_transition_time) or finished)
    if deleted and deleted < finished:
        return Departure(deleted)
    if status.reason == "Evicted":
        return Departure(finished, "failure", eviction_cause(status.message))
    # The kubelet gives a reason when it ends a pod itself, as for a node's shutdown.
    if status.phase == "Failed" and not (deleted or disruptions or status.reason):
        return Departure(finished, "failure")
    return Departure(finished)


def eviction_cause(message: str) -> str:
    message = message.lower()
    if "memory" in message:
        return "evicted for memory"
    is_storage = any(word in message for word in ("storage", "emptydir", "disk", "inodes"))
    return "evicted for storage" if is_storage else "evicted"
