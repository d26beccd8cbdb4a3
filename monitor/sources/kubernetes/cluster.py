"""What the feed knows of the cluster: which pod belongs to which workload and service.

It takes objects as they are listed and watched, and gives `fleet` events and what annotations ask
for, beside the tracker's events. It has no clock and does no I/O.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TypeVar

import msgspec

from monitor.clients.kubernetes import ALL_NAMESPACES, deployment_behind
from monitor.config import Config
from monitor.config.feeds import FromKubernetes
from monitor.events import MAX_NAME_LENGTH, Event, FleetReport
from monitor.sources.feed import ServiceAnnotations
from monitor.sources.kubernetes import annotations, naming
from monitor.sources.kubernetes.objects import EventObject, Strings, seconds
from monitor.sources.kubernetes.pods import Departure, PodState, eviction_cause
from monitor.sources.kubernetes.tracker import PodTracker
from monitor.sources.kubernetes.workloads import WATCHED_API, Workload, WorkloadKey
from monitor.sources.saved_state import restore

T = TypeVar("T")
_NOTE = "kubernetes-services"
_PROBE_KILL = re.compile(r"Container (\S+) failed (?:liveness|startup) probe")


class _KnownServices(msgspec.Struct):
    # A workload stays with its service while it has no pods, and through a restart of the daemon.
    workloads: dict[str, list[WorkloadKey]] = {}
    # By service: when it lost its last workload and pod.
    deleted: dict[str, float] = {}


class ClusterState:
    def __init__(
        self, config: Config, settings: FromKubernetes, notes: Mapping[str, bytes], now: float
    ) -> None:
        self._config, self._settings = config, settings
        self.tracker = PodTracker(notes, lambda name: config.service(name).stale_after, now // 1)
        self._known = restore(notes.get(_NOTE), _KnownServices, _NOTE) or _KnownServices()
        self._known_changed = False
        self._workloads: dict[WorkloadKey, Workload] = {}
        # The (kind, namespace) pairs that have been listed. Any other may not be read.
        self._listed: set[tuple[str, str]] = set()
        self._namespaces: dict[str, Strings] = {}
        # Every pod, followed or not, since an annotation elsewhere may change that.
        self._pods: dict[str, PodState] = {}
        self._pods_by_owner: defaultdict[WorkloadKey, set[str]] = defaultdict(set)
        self._owned_by: defaultdict[WorkloadKey, set[WorkloadKey]] = defaultdict(set)
        self._services_of: defaultdict[WorkloadKey, set[str]] = defaultdict(set)
        for service, keys in self._known.workloads.items():
            for key in keys:
                self._services_of[key].add(service)
        self._dirty = set(self._known.workloads)
        self._reported: dict[str, tuple[int, int, bool]] = {}
        self.annotated: dict[str, ServiceAnnotations] = {}
        # By service: why its annotations are not followed.
        self.refusals: dict[str, str] = {}

    def pod_changed(self, uid: str, pod: PodState | None, gone: bool, now: float) -> None:
        self._unindex(uid)
        if pod and not gone:
            self._index(pod)
        self._track(uid, pod, gone, now)

    def pods_listed(
        self, namespaces: Iterable[str], pods: Iterable[PodState], now: float, missed: bool
    ) -> None:
        scope = set(namespaces)
        for uid in [k for k, pod in self._pods.items() if {pod.namespace, ALL_NAMESPACES} & scope]:
            self._unindex(uid)
        for pod in pods:
            self._index(pod)
        self._dirty.update(self.tracker.service_of.values())
        self.tracker.listed([*filter(None, map(self._followed, self._pods.values()))], now, missed)
        self._dirty.update(self.tracker.service_of.values())

    def workload_changed(self, key: WorkloadKey, workload: Workload | None, now: float) -> None:
        old = self._workloads.pop(key, None)
        if old and old.owner:
            _discard(self._owned_by, WorkloadKey.of_owner(key.namespace, old.owner), key)
        if workload:
            self._workloads[key] = workload
            if workload.owner:
                self._owned_by[WorkloadKey.of_owner(key.namespace, workload.owner)].add(key)
        self._dirty |= self._services_of.get(key, set())
        if workload and not (
            old and (old.annotations, old.owner) == (workload.annotations, workload.owner)
        ):
            owners = (key, *self._owned_by.get(key, ()))
            self._reassign([uid for x in owners for uid in self._pods_by_owner.get(x, ())], now)

    def workloads_listed(
        self, kind: str, namespace: str, workloads: Iterable[Workload], now: float
    ) -> None:
        self._listed.add((kind, namespace))
        found = {workload.key: workload for workload in workloads}
        old = [
            key
            for key in self._workloads
            if key.is_watched and key.kind == kind and namespace in (key.namespace, ALL_NAMESPACES)
        ]
        for key in dict.fromkeys([*old, *found]):
            self.workload_changed(key, found.get(key), now)

    def namespaces_read(self, annotations_by_name: Mapping[str, Strings], now: float) -> None:
        old, new = self._namespaces, {k: v for k, v in annotations_by_name.items() if v}
        self._namespaces = new
        if changed := {name for name in {*old, *new} if old.get(name) != new.get(name)}:
            self._reassign([k for k, pod in self._pods.items() if pod.namespace in changed], now)
            self._dirty.update(self._known.workloads)

    def event_seen(self, event: EventObject, now: float) -> None:
        uid = event.involved_object.uid
        time = min(now, seconds(event.last_timestamp or event.first_timestamp) or now)
        if event.reason == "Evicted":
            self.tracker.evicted(
                uid, Departure(time, "failure", eviction_cause(event.message)), now
            )
            self._dirty.update(filter(None, [self.tracker.service_of.get(uid)]))
        elif event.reason == "Killing" and (match := _PROBE_KILL.match(event.message)):
            self.tracker.killed_by_probe(uid, match[1], time, now)

    def heartbeat(self, now: float) -> None:
        """Makes `take` repeat what is unchanged, which keeps it fresh."""
        self.tracker.heartbeat(now)
        self._reported.clear()
        self._dirty.update(self._known.workloads)
        expired = now - self._config.retention_seconds
        for name in [name for name, time in self._known.deleted.items() if time < expired]:
            del self._known.deleted[name]
            self._known_changed = True

    def take(self, now: float) -> tuple[list[Event], dict[str, bytes | None]]:
        """The new events, and the notes to store with them. It also updates `annotated`."""
        dirty, self._dirty = self._dirty, set()
        reports = [report for name in dirty if (report := self._update_service(name, now))]
        events, notes = self.tracker.take()
        if self._known_changed:
            notes[_NOTE], self._known_changed = msgspec.json.encode(self._known), False
        return [*events, *reports], notes

    def retired(self, now: float) -> dict[str, float]:
        """By service, since when it should not be listed. Its last restart has ended by then."""
        deleted, settings = self._known.deleted.items(), self._config.service
        times = ((name, time + settings(name).stale_after) for name, time in deleted)
        return {name: time for name, time in times if time <= now}

    def workloads_of(self, service: str) -> list[Workload]:
        keys = self._known.workloads.get(service, ())
        return [self._workloads[key] for key in keys if key in self._workloads]

    def unwatched_workloads(self) -> list[WorkloadKey]:
        """The owners of other kinds, which are read through their `scale` subresource."""
        return [key for key in self._services_of if not key.is_watched]

    def _index(self, pod: PodState) -> None:
        self._pods[pod.uid] = pod
        if pod.owner:
            self._pods_by_owner[WorkloadKey.of_owner(pod.namespace, pod.owner)].add(pod.uid)

    def _unindex(self, uid: str) -> None:
        if (pod := self._pods.pop(uid, None)) and pod.owner:
            _discard(self._pods_by_owner, WorkloadKey.of_owner(pod.namespace, pod.owner), uid)

    def _track(self, uid: str, pod: PodState | None, gone: bool, now: float) -> None:
        followed = pod and self._followed(pod)
        services = (self.tracker.service_of.get(uid), followed and followed.service)
        self._dirty.update(filter(None, services))
        self.tracker.changed(uid, followed, gone, now)

    def _reassign(self, uids: list[str], now: float) -> None:
        for uid in uids:
            self._track(uid, self._pods[uid], False, now)

    def _may_read(self, key: WorkloadKey) -> bool:
        scopes = {(key.kind, key.namespace), (key.kind, ALL_NAMESPACES)}
        return key.is_watched and not scopes.isdisjoint(self._listed)

    def _workload_key(self, pod: PodState) -> WorkloadKey | None:
        """None if nothing would replace the pod. A Node owns the mirror of a static pod."""
        if pod.owner is None or pod.owner.kind == "Node":
            return None
        key = WorkloadKey.of_owner(pod.namespace, pod.owner)
        if direct := self._workloads.get(key):
            return WorkloadKey.of_owner(pod.namespace, direct.owner) if direct.owner else key
        if name := deployment_behind(pod.owner.kind, pod.owner.name, pod.labels):
            return WorkloadKey(pod.namespace, WATCHED_API, "Deployment", name)
        return key

    def _annotations(self, key: WorkloadKey | None, pod: PodState | None) -> Strings:
        """A workload's annotations win, because changing them replaces no pod."""
        workload, where = key and self._workloads.get(key), key or pod
        inherited = self._namespaces.get(where.namespace, {}) if where else {}
        return (
            inherited
            | (pod.annotations if pod else {})
            | (workload.annotations if workload else {})
        )

    def _followed(self, pod: PodState) -> PodState | None:
        """The pod with its service's name, or None if it is not to be followed."""
        key, settings = self._workload_key(pod), self._settings
        if key and key not in self._workloads and self._may_read(key):
            # Its workload is deleted, or the other watch has yet to deliver it.
            service = self.tracker.service_of.get(pod.uid)
            return pod._replace(service=service) if service else None
        written = self._annotations(key, pod)
        if written.get("ignore", "").lower() == "true":
            return None
        service = written.get("service", "")[:MAX_NAME_LENGTH]
        if not service and (settings.selector or (settings.all_workloads and key)):
            workload = key.name if key else None
            service = naming.service_of(
                settings.service, pod.namespace, pod.name, pod.labels, workload
            )
        return pod._replace(service=service) if service else None

    def _update_service(self, name: str, now: float) -> FleetReport | None:
        pods = self.tracker.pods_of(name)
        by_workload: defaultdict[WorkloadKey | None, list[PodState]] = defaultdict(list)
        for pod in pods:
            by_workload[self._workload_key(pod)].append(pod)
        for key in self._known.workloads.get(name, ()):
            if key not in by_workload and self._is_awaiting_pods(key):
                by_workload[key] = []
        is_deleted = self._remember(name, by_workload, now)
        self._read_annotations(name, by_workload)

        counts = (0, 0, False) if is_deleted else self._count(by_workload)
        wanting = self.tracker.wanting_pods
        (wanting.add if counts and counts[0] else wanting.discard)(name)
        if counts is None or counts == self._reported.get(name):
            return None
        self._reported[name] = counts
        return FleetReport(name, now, *counts)

    def _is_awaiting_pods(self, key: WorkloadKey) -> bool:
        """Whether it exists without pods. Any that it has are ignored, or serve elsewhere."""
        owners = (key, *self._owned_by.get(key, ()))
        return (
            key in self._workloads
            and self._annotations(key, None).get("ignore", "").lower() != "true"
            and not any(owner in self._pods_by_owner for owner in owners)
        )

    def _remember(
        self, name: str, by_workload: Mapping[WorkloadKey | None, object], now: float
    ) -> bool:
        """Saves the service's workloads. Returns whether it has just been deleted."""
        known, keys = self._known, sorted(filter(None, by_workload))
        before = known.workloads.get(name)
        if before == (keys if by_workload else None):
            return False
        self._known_changed = True
        for key in before or ():
            _discard(self._services_of, key, name)
        for key in keys:
            self._services_of[key].add(name)
        if by_workload:
            known.workloads[name] = keys
            known.deleted.pop(name, None)
            return False
        del known.workloads[name]
        # Where workloads cannot be read, having no pods may just as well be an outage.
        if is_deleted := bool(before) and all(
            self._may_read(key) or not key.is_watched for key in before or ()
        ):
            known.deleted[name] = now
        return is_deleted

    def _count(
        self, by_workload: Mapping[WorkloadKey | None, list[PodState]]
    ) -> tuple[int, int, bool] | None:
        """(wanted, ready, deploying), if the service consists of whole workloads that we know."""
        wanted, ready, deploying = 0, 0, False
        picks_pods = self._settings.selector or not self._settings.all_workloads
        for key, pods in by_workload.items():
            ready += sum(pod.ready for pod in pods)
            if workload := key and self._workloads.get(key):
                # Only some of a workload's pods may be picked, and labels may split them.
                is_split = len(self._services_of[workload.key]) > 1
                if is_split or (picks_pods and len(pods) < workload.current):
                    return None
                wanted, deploying = wanted + workload.wanted, deploying or workload.deploying
            elif not (key and self._may_read(key)):
                return None
        return (wanted, ready, deploying) if by_workload else None

    def _read_annotations(
        self, name: str, by_workload: Mapping[WorkloadKey | None, list[PodState]]
    ) -> None:
        written: list[Strings] = []
        for key, pods in by_workload.items():
            if key and key.is_watched and key in self._workloads:
                written.append(self._annotations(key, None))
            elif not (key and self._may_read(key)):  # else it is deleted
                written += [self._annotations(key, x) for x in pods] or [
                    self._annotations(key, None)
                ]
        mode, objective, problems = annotations.read_settings(written)
        self.annotated.pop(name, None)
        if mode or objective:
            workloads = [self._workloads.get(key) if key else None for key in by_workload]
            selectors = [set(each.labels.items()) if each else set() for each in workloads]
            namespaces = {key.namespace if key else None for key in by_workload}
            self.annotated[name] = asked = ServiceAnnotations(
                mode,
                objective,
                namespaces.pop() if len(namespaces) == 1 else None,
                dict(set.intersection(*selectors)),
                can_surge=len(workloads) == 1 and bool(workloads[0] and workloads[0].can_surge),
            )
            problems += filter(None, [annotations.why_refused(self._config, name, asked)])
        self.refusals.pop(name, None)
        if problems:
            self.refusals[name] = "; ".join(problems)


def _discard(index: dict[WorkloadKey, set[T]], key: WorkloadKey, member: T) -> None:
    """Leaves no empty set behind."""
    if (members := index.get(key)) is not None:
        members.discard(member)
        if not members:
            del index[key]
