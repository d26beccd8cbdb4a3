"""The queries of a feed: a preset, overridden by the user's own queries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from monitor.config.feeds import FromPrometheus, Resource, split_matchers
from monitor.config.labels import Labels, Template
from monitor.events import StopReason
from monitor.sources.kubernetes import naming
from monitor.sources.prometheus.heaps import HEAP_PRESETS, MakeSelector

ReplicaKey = tuple[str, str]  # (service, name)

# How long a new pod may be unready before that counts against its service.
_STARTING_SECONDS = 300
# The labels in which kube-state-metrics names a workload.
WORKLOAD_LABELS = ("deployment", "statefulset", "daemonset")
# A rollout that has updated no pod for this long is paused or stuck, and holds no restart.
_ROLLOUT_STALLS_AFTER = "10m"


@dataclass(frozen=True)
class QuerySet:
    """The PromQL to run, and how to tell from a series' labels which replica it describes."""

    replica_of: Callable[[Labels], ReplicaKey | None]
    resources: Mapping[str, Resource] = field(default_factory=dict)
    # By role: started, version and up. For pods, also those in `_pod_queries`.
    queries: Mapping[str, str] = field(default_factory=dict)
    version_of: Callable[[Labels], str | None] = lambda labels: None
    on_exit: StopReason = "unknown"
    pods: FromPrometheus | None = None  # the settings, with the preset `cadvisor`


def queries_for(settings: FromPrometheus) -> QuerySet:
    def series(name: str, *matchers: str) -> str:
        return f"{name}{{{','.join(filter(None, (*matchers, settings.selector)))}}}"

    query_set = QuerySet(partial(_by_labels, settings), on_exit=settings.on_exit)
    if settings.preset == "process":
        query_set = _process(query_set, series)
    elif settings.preset in HEAP_PRESETS:
        query_set = _process(query_set, series)
        heap = HEAP_PRESETS[settings.preset](series)
        query_set = replace(query_set, resources={**query_set.resources, **heap})
    elif settings.preset == "cadvisor":
        queries = _pod_queries(series) | _workload_queries(settings.selector or "")
        query_set = replace(query_set, queries=queries, version_of=_image_version, pods=settings)
    if settings.version:
        query_set = replace(query_set, version_of=lambda labels: labels.get(settings.version_label))
    own = {role: getattr(settings, role) for role in ("started", "version", "up")}
    return replace(
        query_set,
        resources={**query_set.resources, **settings.resources},
        queries={**query_set.queries, **{role: promql for role, promql in own.items() if promql}},
    )


def _process(query_set: QuerySet, series: MakeSelector) -> QuerySet:
    resources = {
        "memory_bytes": Resource(query=series("process_resident_memory_bytes")),
        "open_fds": Resource(query=series("process_open_fds"), limit=series("process_max_fds")),
    }
    queries = {
        "started": series("process_start_time_seconds"),
        "up": series("up"),
        "cpu": series("process_cpu_seconds_total"),
    }
    return replace(query_set, resources=resources, queries=queries)


def _pod_queries(series: MakeSelector) -> dict[str, str]:
    # The excluded series are the pod's total and its sandbox container.
    containers = ('container!=""', 'container!="POD"')
    limits = (f"kube_pod_{x}container_resource_limits" for x in ("", "init_"))
    finished = series("kube_pod_status_phase", 'phase=~"Failed|Succeeded"')
    return {
        "rss": series("container_memory_rss", *containers),
        "working_set": series("container_memory_working_set_bytes", *containers),
        "limit": " or ".join(series(name, 'resource="memory"') for name in limits),
        "started": series("kube_pod_container_state_started"),
        "version": series("kube_pod_container_info"),
        "restarts": series("kube_pod_container_status_restarts_total"),
        "why_ended": f"{series('kube_pod_container_status_last_terminated_reason')} == 1",
        "when_ended": series("kube_pod_container_status_last_terminated_timestamp"),
        "leaving": f"{series('kube_pod_deletion_timestamp')} or {finished} == 1",
        "evicted": series("kube_pod_status_reason", 'reason="Evicted"') + " == 1",
        "starting": f"time() - {series('kube_pod_created')} < {_STARTING_SECONDS}",
        "pod_started": series("kube_pod_start_time"),
        "owner": series("kube_pod_owner"),
        "job": series("kube_pod_owner", 'owner_kind="Job"'),
        "phase": series("kube_pod_status_phase", 'phase="Running"'),
        "up": series("kube_pod_status_ready", 'condition="true"'),
    }


def _workload_queries(selector: str) -> dict[str, str]:
    """A workload's series have no `pod` or `container`, so matchers on those are left out."""
    matchers = ",".join(
        x for name, x in split_matchers(selector) if name not in ("pod", "container")
    )
    wanted, ready, updated = (
        [f"kube_{kind}_{name}{{{matchers}}}" for kind, name in zip(WORKLOAD_LABELS, x, strict=True)]
        for x in (
            ("spec_replicas", "replicas", "status_desired_number_scheduled"),
            ("status_replicas_available", "status_replicas_ready", "status_number_ready"),
            ("status_replicas_updated",) * 2 + ("status_updated_number_scheduled",),
        )
    )
    deploying = (
        f"({new} < {all_} and changes({new}[{_ROLLOUT_STALLS_AFTER}]) > 0)"
        for new, all_ in zip(updated, wanted, strict=True)
    )
    return {
        "wanted": " or ".join(wanted),
        "wanted_at": " or ".join(f"timestamp({each})" for each in wanted),
        "ready_pods": " or ".join(ready),
        "deploying": " or ".join(deploying),
    }


def _image_version(labels: Labels) -> str | None:
    image = labels.get("image_spec") or labels.get("image")
    return naming.image_version(image) if image else None


def _by_labels(settings: FromPrometheus, labels: Labels) -> ReplicaKey | None:
    service = Template.of(settings.service or "{job}").fill(labels)
    replica = Template.of(settings.replica or "{instance}").fill(labels)
    return (service, replica) if service and replica else None
