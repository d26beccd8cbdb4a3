"""Posts restarts, lasting holds and refused annotations as Kubernetes Events on their workloads."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from monitor.clients.kubernetes import KubernetesApiError, RawClient, collection_path
from monitor.sources.feed import RestartNews
from monitor.sources.kubernetes.cluster import ClusterState
from monitor.sources.kubernetes.workloads import Workload
from monitor.units import format_time

# By state of a restart: the Event's type and reason. `held` and `waiting` must last to be posted.
_REASONS = {
    "awaiting": ("Normal", "RestartRequested"),
    "restarted": ("Normal", "Restarted"),
    "verified": ("Normal", "RestartVerified"),
    "cancelled": ("Normal", "RestartCancelled"),
    "ineffective": ("Warning", "RestartIneffective"),
    "failed": ("Warning", "RestartFailed"),
    "held": ("Warning", "RestartHeld"),
    "waiting": ("Warning", "RestartHeld"),
}
# A hold has lasted when it outlives this many evaluations, or a minute by default.
LASTING_EVALUATIONS = 4
# Kubernetes deletes an Event after an hour, so one about a lasting state is posted again.
_REPEAT_SECONDS = 1800
_MAX_MESSAGE_CHARACTERS = 1024


class _Notice(NamedTuple):
    key: str  # the same each time that it is derived, so that nothing is posted twice
    service: str
    type: str
    reason: str
    message: str


class EventPoster:
    def __init__(self, client: RawClient, cluster: ClusterState, lasting_seconds: float) -> None:
        self._client, self._cluster, self._lasting_seconds = client, cluster, lasting_seconds
        self._posted: set[str] = set()
        self._held_since: dict[str, float] = {}
        self.problem: str | None = None

    async def post(self, news: Iterable[RestartNews], now: float) -> None:
        notices = list(self._notices(news, now))
        self._posted &= {notice.key for notice in notices}
        for notice in (each for each in notices if each.key not in self._posted):
            for workload in self._cluster.workloads_of(notice.service):
                path = collection_path("v1", "events", workload.key.namespace)
                try:
                    await self._client.create(path, _event(notice, workload, now))
                    self.problem = None
                except KubernetesApiError as error:
                    if error.status != 409:  # posted before the daemon restarted
                        self.problem = f"cannot post Events: {error}"
                    if error.status not in (403, 404, 409, 422):
                        return  # it may work next time
            self._posted.add(notice.key)

    def _notices(self, news: Iterable[RestartNews], now: float) -> Iterator[_Notice]:
        period, held_since = int(now // _REPEAT_SECONDS), {}
        for item in news:
            key = f"{item.service}/{item.key}/{item.state}"
            if item.state in ("held", "waiting"):
                held_since[key] = since = self._held_since.get(key, now)
                if now - since < self._lasting_seconds:
                    continue
                key = f"{key}/{period}"
            if item.state in _REASONS:
                text = f"Pod {item.replica}: {item.text}"
                yield _Notice(key, item.service, *_REASONS[item.state], text)
        self._held_since = held_since
        for service, why in self._cluster.refusals.items():
            yield _Notice(f"{service}/{why}/{period}", service, "Warning", "AnnotationRefused", why)


def _event(notice: _Notice, workload: Workload, now: float) -> dict[str, Any]:
    key, time = workload.key, format_time(now)
    suffix = hashlib.sha256(f"{workload.uid}/{notice.key}".encode()).hexdigest()[:16]
    return {
        "metadata": {"name": f"{key.name[:200].rstrip('.-')}.{suffix}"},
        "involvedObject": {
            **{"apiVersion": key.api_version, "kind": key.kind, "uid": workload.uid},
            **{"namespace": key.namespace, "name": key.name},
        },
        "type": notice.type,
        "reason": notice.reason,
        "message": notice.message[:_MAX_MESSAGE_CHARACTERS],
        "source": {"component": "rejuv"},
        "firstTimestamp": time,
        "lastTimestamp": time,
        "count": 1,
    }
