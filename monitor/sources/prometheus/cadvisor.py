"""The `cadvisor` preset: groups the series of cAdvisor and kube-state-metrics by pod and workload.

Hosted services keep only some of these metrics, so each but the memory is optional, and what is
missing is named.
"""

from collections import defaultdict
from collections.abc import Iterator

import msgspec

from monitor.config.labels import Labels, Template
from monitor.events import FleetReport
from monitor.sources.kubernetes import naming
from monitor.sources.prometheus.collisions import ScrapedValue
from monitor.sources.prometheus.grouping import RangeResult, ReplicaGrouper, ValuesByReplica
from monitor.sources.prometheus.queries import WORKLOAD_LABELS, QuerySet, ReplicaKey
from monitor.sources.prometheus.ranges import Answers, TimeGrid

_Track = dict[int, ScrapedValue]
_ByContainer = defaultdict[ReplicaKey, dict[str, _Track]]
# These describe a whole pod. A `container` label on them is that of the exporter.
_POD_ROLES = ("up", "leaving", "starting", "job", "phase", "evicted", "pod_started")
_POD_LABELS = ("cluster", "namespace", "pod")
# By role: the metric, and what its absence costs.
_WITHOUT = {
    "rss": ("container_memory_rss", "page cache counts as memory"),
    "started": ("kube_pod_container_state_started", "ages are rough or unknown"),
    "up": ("kube_pod_status_ready", "no outage is seen"),
    "wanted": ("kube_deployment_spec_replicas or its like", "the number of pods is inferred"),
}


class PodMarks(msgspec.Struct, omit_defaults=True):
    """What is saved about a pod, beside its `LifeState`."""

    restarts: float | None = None  # of all its containers
    vanished: float | None = None  # the time of the stop that was sent when its series vanished


class PodSeriesState(msgspec.Struct):
    """What is saved between ranges, so that one range alone cannot change names or ages."""

    has_start_times: bool = False
    # The services whose name occurs in several clusters. Each gets its cluster's name in front.
    ambiguous: set[str] = msgspec.field(default_factory=set)
    # By service and pod.
    marks: dict[str, dict[str, PodMarks]] = msgspec.field(default_factory=dict)


class PodGrouper(ReplicaGrouper):
    def __init__(
        self,
        query_set: QuerySet,
        grid: TimeGrid,
        answers: Answers,
        state: PodSeriesState,
    ) -> None:
        super().__init__(query_set, grid, answers)
        assert query_set.pods is not None
        self._settings, self._state = query_set.pods, state
        self._queries = query_set.queries
        self._workloads = {
            _pod_id(labels): naming.workload_of_owner(labels["owner_kind"], labels["owner_name"])
            for labels, _ in answers[self._queries["owner"]]
            if labels.get("owner_kind", "Node") not in ("Node", "<none>") and "owner_name" in labels
        }
        clusters: defaultdict[str, set[str]] = defaultdict(set)
        for promql in (self._queries["rss"], self._queries["working_set"], self._queries["phase"]):
            for labels, _ in answers[promql] if not self._settings.service else ():
                clusters[self._plain_service(labels)].add(labels.get("cluster", ""))
        state.ambiguous |= {name for name, found in clusters.items() if len(found - {""}) > 1}
        state.has_start_times |= bool(answers[self._queries["started"]])

    def result(self) -> RangeResult:
        rss, working_set, started = (
            self._by_container(self._queries[role], with_scrape_times=True)
            for role in ("rss", "working_set", "started")
        )
        limit, version, restarts, why_ended, when_ended = (
            self._by_container(self._queries[role])
            for role in ("limit", "version", "restarts", "why_ended", "when_ended")
        )
        result = RangeResult(self._grid, {}, {}, defaultdict(dict), self._size())
        roles = result.roles
        for role in _POD_ROLES:
            roles[role] = self._group(self._queries[role], self._replica, role in ("up", "phase"))

        main: dict[ReplicaKey, str] = {}
        for pod in {*rss, *working_set, *started, *version}:
            # kube-state-metrics lists no init container here, and a native sidecar is never main.
            names = {*version[pod], *started[pod], *restarts[pod]} or {*rss[pod], *working_set[pod]}
            main[pod] = name = self._settings.container or naming.main_container(pod[1], names)
            for each, track in (working_set[pod] | rss[pod]).items():
                resource = naming.container_resource("memory_bytes", each, name)
                result.values.setdefault(resource, {})[pod] = track
                result.limits.setdefault(resource, {})[pod] = limit[pod].get(each, {})
            roles["version"][pod] = version[pod].get(name) or version[pod].get("", {})
            roles["started"][pod] = _life_starts(name, started[pod], restarts[pod])
            roles["restarts"][pod] = _total(restarts[pod])
            roles["why_ended"][pod], roles["when_ended"][pod] = _last_exit(
                name, why_ended[pod], when_ended[pod]
            )

        def of_main(labels: Labels) -> ReplicaKey | None:
            pod = self._replica(labels)
            return pod if pod and labels.get("container") in (None, main.get(pod)) else None

        own_values, own_limits = self._resources(of_main)
        result.values |= own_values
        result.limits = {k: v for k, v in result.limits.items() if k not in own_values} | own_limits
        if main and not self._state.has_start_times:
            roles["started"] = _estimated_starts(roles)
        result.has_start_times = self._state.has_start_times
        result.fleets = list(self._fleets(roles["phase"]))
        if self._settings.service or self._settings.replica:  # the default names are unique
            memory = self._queries["rss" if rss else "working_set"]
            self._leave_out(result, self._collisions(memory, self._replica, False, _POD_LABELS))
        result.remarks = self._missing() if main or roles["phase"] else []
        result.remarks += self._remarks.values()
        return result

    def _plain_service(self, labels: Labels) -> str:
        namespace, pod = labels.get("namespace", ""), labels.get("pod", "")
        workload = self._workloads.get(_pod_id(labels))
        return naming.service_of(self._settings.service, namespace, pod, labels, workload)

    def _in_cluster(self, service: str, labels: Labels) -> str:
        cluster = labels.get("cluster")
        return f"{cluster}.{service}" if cluster and service in self._state.ambiguous else service

    def _replica(self, labels: Labels) -> ReplicaKey | None:
        service = self._in_cluster(self._plain_service(labels), labels)
        replica = Template.of(self._settings.replica or "{pod}").fill(labels)
        if not (service and replica):
            self._remarks["labels"] = (
                "some series lack the labels that `service` and `replica` name"
            )
        return (service, replica) if service and replica else None

    def _by_container(self, promql: str, with_scrape_times: bool = False) -> _ByContainer:
        def key(labels: Labels) -> tuple[ReplicaKey, str] | None:
            pod, name = self._replica(labels), labels.get("container", "")
            return (pod, name) if pod and name in (self._settings.container or name, "") else None

        found: _ByContainer = defaultdict(dict)
        for (pod, name), track in self._group(promql, key, with_scrape_times).items():
            found[pod][name] = track
        return found

    def _fleets(self, phases: ValuesByReplica) -> Iterator[FleetReport]:
        """The last report of each workload. With a `service` template, none names a service."""

        def service(labels: Labels) -> str | None:
            name = next((labels[kind] for kind in WORKLOAD_LABELS if kind in labels), None)
            plain = naming.service_of(None, labels.get("namespace", ""), "", {}, name)
            return self._in_cluster(plain, labels) if name and not self._settings.service else None

        wanted, ready, deploying, scraped = (
            self._group(self._queries[role], service)
            for role in ("wanted", "ready_pods", "deploying", "wanted_at")
        )
        pods = defaultdict(list)
        for (name, _), track in phases.items():
            pods[name].append(track)
        for name in wanted.keys() & scraped.keys() & pods.keys():
            if (point := max(wanted[name].keys() & scraped[name].keys(), default=None)) is None:
                continue
            serving = ready.get(name, {}).get(point)
            # A selector may pick only some of a workload's pods.
            if serving is None or serving.value <= sum(point in track for track in pods[name]):
                yield FleetReport(
                    name,
                    scraped[name][point].value,
                    int(wanted[name][point].value),
                    None if serving is None else int(serving.value),
                    point in deploying.get(name, ()),
                )

    def _missing(self) -> list[str]:
        def lacks(*roles: str) -> bool:
            return not any(self._answers[self._queries[role]] for role in roles)

        if lacks("rss", "working_set") and "memory_bytes" not in self._query_set.resources:
            return ["container_memory_rss is missing, so there are no memory readings"]
        if lacks("phase", "up", "version"):
            hint = "if they have `exported_pod` labels, scrape them with honorLabels"
            return [f"the series of kube-state-metrics are missing, so no limit is known; {hint}"]
        return [
            f"{metric} is missing, so {cost}"
            for role, (metric, cost) in _WITHOUT.items()
            if lacks(role) and not (role == "started" and self._state.has_start_times)
        ]


def _pod_id(labels: Labels) -> tuple[str | None, ...]:
    return tuple(map(labels.get, _POD_LABELS))


def _life_starts(main: str, started: dict[str, _Track], restarts: dict[str, _Track]) -> _Track:
    """A life begins at the main container's start, or at another's later restart."""
    track = dict(started.get(main) or started.get("", {}))
    for name, counts in restarts.items():
        for point, count in counts.items() if name != main else ():
            if count.value > 0 and point in track:
                if (own := started.get(name, {}).get(point)) is None:
                    del track[point]
                elif own.value > track[point].value:
                    track[point] = own
    return track


def _total(tracks: dict[str, _Track]) -> _Track:
    total: _Track = {}
    for track in tracks.values():
        for point, each in track.items():
            so_far = total[point].value if point in total else 0
            total[point] = each._replace(value=so_far + each.value)
    return total


def _last_exit(main: str, why: dict[str, _Track], when: dict[str, _Track]) -> tuple[_Track, _Track]:
    """The reason and time of the latest exit of any container. Without times, the main one's."""
    reasons, times = dict(why.get(main, {})), dict(when.get(main, {}))
    for name, track in when.items():
        for point, time in track.items():
            is_later = point not in times or time.value > times[point].value
            if is_later and point in why.get(name, ()):
                reasons[point], times[point] = why[name][point], time
    return reasons, times


def _estimated_starts(roles: defaultdict[str, ValuesByReplica]) -> ValuesByReplica:
    """Without start times: the last exit, or the pod's start if nothing has been restarted."""
    found = {}
    for pod, counts in roles["restarts"].items():
        born, ended = roles["pod_started"].get(pod, {}), roles["when_ended"][pod]
        found[pod] = {
            point: start
            for point, count in counts.items()
            if (start := ended.get(point) or (None if count.value else born.get(point)))
        }
    return found
