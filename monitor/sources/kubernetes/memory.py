"""Reads the memory of containers, from the kubelets or else from the metrics server.

A kubelet gives the resident set, which has no page cache. The metrics server has only the working
set, in which files that are read often look like a leak. Either takes one request per node or
namespace, never one per pod.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import msgspec

from monitor.clients.kubernetes import KubernetesApiError, RawClient, collection_path
from monitor.config.feeds import FromKubernetes
from monitor.config.values import Address
from monitor.events import Sample
from monitor.sources.feed import SourceState
from monitor.sources.kubernetes import naming
from monitor.sources.kubernetes.objects import AnyObject, Strings, quantity, seconds
from monitor.sources.kubernetes.pods import PodState
from monitor.sources.kubernetes.rights import READ_KUBELETS
from monitor.sources.kubernetes.tracker import PodTracker

_NODES_AT_ONCE = 32
# Behind a firewall every node times out, which must not hold up the other samples for long.
_ALL_NODES_SECONDS = 25
# A new container has no statistics until the metrics server has scraped it twice.
_FIRST_READING_SECONDS = 120.0
_FROM_KUBELETS = "memory comes from the kubelets, without page cache"
_FROM_METRICS = "memory comes from the metrics server, and includes active page cache"


class _Memory(msgspec.Struct, rename="camel", gc=False):
    time: datetime | None = None
    rss_bytes: int | None = None


class _ContainerStats(msgspec.Struct, gc=False):
    name: str
    memory: _Memory | None = None


class _PodReference(msgspec.Struct, gc=False):
    uid: str


class _PodStats(msgspec.Struct, rename="camel", gc=False):
    pod_ref: _PodReference
    containers: list[_ContainerStats] | None = None


class _NodeSummary(msgspec.Struct):
    pods: list[_PodStats] | None = None


class _ContainerUsage(msgspec.Struct, gc=False):
    name: str
    usage: Strings = {}


class _PodMetrics(AnyObject, frozen=True):
    timestamp: datetime | None = None
    containers: list[_ContainerUsage] | None = None


class MemoryUse(NamedTuple):
    time: float
    bytes: float


class MemoryReadings(NamedTuple):
    by_pod: dict[str, dict[str, MemoryUse]]  # by UID and container
    state: SourceState
    message: str


class MemoryReader:
    def __init__(self, settings: FromKubernetes, api: RawClient, kubelets: RawClient) -> None:
        self._settings, self._api, self._kubelets = settings, api, kubelets
        # Pods that a kubelet has answered for. Mixing in the working set would look like growth.
        self._read_from_kubelet: set[str] = set()

    async def read(
        self, pods: Sequence[PodState], scopes: Sequence[str], now: float
    ) -> MemoryReadings:
        found, why_not = await self._from_kubelets(pods)
        self._read_from_kubelet = {p.uid for p in pods} & {*found, *self._read_from_kubelet}
        message = _FROM_KUBELETS
        if why_not:
            rest = [pod for pod in pods if pod.uid not in self._read_from_kubelet]
            try:
                found |= await self._from_metrics_server(rest, scopes) if rest else {}
            except KubernetesApiError as error:
                why = f"{why_not}, and from the metrics server, {error}"
                count = f"{len(pods) - len(found)} of {len(pods)} pods"
                message = f"{count} have no memory readings: {why}; `usage: false` stops trying"
                return MemoryReadings(found, "failing", message)
            which = f"for {len(rest)} of them, " * (len(rest) < len(pods))
            message = f"{which}{_FROM_METRICS}, as {why_not}" if rest else why_not
        overdue = now - _FIRST_READING_SECONDS
        if silent := [p for p in pods if p.uid not in found and (p.started or now) < overdue]:
            count = f"{len(silent)} of {len(pods)} pods, such as {silent[0].name},"
            return MemoryReadings(found, "failing", f"{count} have no memory readings; {message}")
        return MemoryReadings(found, "working", message)

    async def _from_kubelets(
        self, pods: Sequence[PodState]
    ) -> tuple[dict[str, dict[str, MemoryUse]], str | None]:
        """The readings, and why some or all kubelets cannot be read."""
        found: dict[str, dict[str, MemoryUse]] = {}
        problems, turns = [], asyncio.Semaphore(_NODES_AT_ONCE)
        try:
            # Asked first, so that our credentials go to no node where they would be of no use.
            if not await self._api.is_allowed(READ_KUBELETS):
                return found, f"rejuv lacks {READ_KUBELETS}"
        except KubernetesApiError as error:
            return found, f"the right to read kubelets cannot be checked: {error}"

        async def read_node(address: str) -> None:
            url = f"https://{Address(address, self._settings.kubelet_port)}/stats/summary"
            try:
                async with turns:
                    query = {"only_cpu_and_memory": "true"}
                    found.update(_by_pod(await self._kubelets.get(url, _NodeSummary, query)))
            except KubernetesApiError as error:
                hint = "; see `kubelet_insecure_tls`" * ("CERTIFICATE_VERIFY" in str(error))
                problems.append(f"the kubelet at {address} cannot be read: {error}{hint}")

        try:
            async with asyncio.timeout(_ALL_NODES_SECONDS):
                await asyncio.gather(*map(read_node, {pod.node_address for pod in pods} - {""}))
        except TimeoutError:
            problems.append(f"the kubelets have not all answered in {_ALL_NODES_SECONDS} s")
        wanted = {pod.uid: found[pod.uid] for pod in pods if found.get(pod.uid)}
        return wanted, min(problems, default=None)

    async def _from_metrics_server(
        self, pods: Sequence[PodState], scopes: Sequence[str]
    ) -> dict[str, dict[str, MemoryUse]]:
        uids = {(pod.namespace, pod.name): pod.uid for pod in pods}
        found: defaultdict[str, dict[str, MemoryUse]] = defaultdict(dict)
        query = {"labelSelector": self._settings.selector} if self._settings.selector else {}
        for scope in scopes:
            path = collection_path("metrics.k8s.io/v1beta1", "pods", scope)
            listed, _ = await self._api.list(path, query, msgspec.json.Decoder(_PodMetrics).decode)
            for each in listed:
                uid = uids.get((each.metadata.namespace, each.metadata.name))
                for container in each.containers or ():
                    if uid and (used := quantity(container.usage.get("memory"))) is not None:
                        found[uid][container.name] = MemoryUse(seconds(each.timestamp), used)
        return dict(found)


def _by_pod(summary: _NodeSummary) -> Iterator[tuple[str, dict[str, MemoryUse]]]:
    for pod in summary.pods or ():
        yield (
            pod.pod_ref.uid,
            {
                each.name: MemoryUse(seconds(each.memory.time), each.memory.rss_bytes)
                for each in pod.containers or ()
                if each.memory and each.memory.rss_bytes
            },
        )


def samples_of(pod: PodState, readings: dict[str, MemoryUse]) -> Iterator[Sample]:
    """A sample for each container, and one of their sum if they share the pod's limit."""
    # An older reading is of an earlier life.
    fresh = {name: use for name, use in readings.items() if use.time > (pod.started or 0)}
    for each in pod.containers:
        if use := fresh.get(each.name):
            resource = naming.container_resource("memory_bytes", each.name, pod.containers[0].name)
            yield PodTracker.sample(pod, use.time, resource, use.bytes, each.memory_limit_bytes)
    if pod.memory_limit_bytes and len(fresh) == len(pod.containers) > 1:
        time, total = max(x.time for x in fresh.values()), sum(x.bytes for x in fresh.values())
        yield PodTracker.sample(pod, time, "pod_memory_bytes", total, pod.memory_limit_bytes)
