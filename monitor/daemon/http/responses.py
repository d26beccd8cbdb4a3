"""The shapes of the API's responses, for the OpenAPI document.

They list the fields that are always there, and allow more.
"""

from typing import Any, Literal, NotRequired, TypedDict

from monitor.analysis.data_quality import ProblemKind
from monitor.analysis.track_record import Outcome
from monitor.events import RejectionReason
from monitor.policy.capacity import SizeSource
from monitor.policy.records import AuditEntry, EvidenceValues, State

_Row = dict[str, Any]


class ErrorResponse(TypedDict):
    error: str


class RecordError(TypedDict):
    """Why a record was rejected. For events, `line` says which."""

    reason: RejectionReason
    message: str


class IngestResponse(TypedDict):
    """Rejected records do not change the HTTP status. `errors` lists the first 100."""

    accepted: int
    rejected: int
    errors: list[RecordError]


class RejectedRecord(RecordError):
    time: float
    source: str
    origin: str
    record: str


class RejectedResponse(TypedDict):
    rejected: list[RejectedRecord]


class RestartStepJson(TypedDict):
    state: State
    time: float


class RestartJson(TypedDict):
    """One restart. `rung` is the escalation step, from 0."""

    id: str
    service: str
    replica: str
    trigger: str
    reason: str
    evidence: EvidenceValues
    by: str | None
    state: State
    rung: int
    planned_at: float
    expires_at: float | None
    holds_a_place: bool
    gave_back: float | None
    error: str | None
    successor: str | None
    killed: bool
    held_by: str | None
    hold_reason: str | None
    allowed_at: float | None
    steps: list[RestartStepJson]
    waiting: str | None
    open: bool


class CommandResponse(TypedDict):
    """The restarts that the command changed, and a `warning` if a pause could not be stored."""

    restarts: list[RestartJson]
    warning: NotRequired[str]


class HistoryResponse(TypedDict):
    """Restarts and operator commands, newest first."""

    restarts: list[RestartJson]
    orders: list[AuditEntry]


class ProcessJson(TypedDict):
    """A probed replica's process. `limits` has each resource's `limit` and its `source`."""

    pid: int
    command: str
    supervisor: str | None
    limits: dict[str, _Row]
    workers: list[_Row]


class ProbeJson(TypedDict):
    """`warning` says why a restart would be refused. `worker_exits` is by the reason of a stop."""

    matches: int
    warning: str | None
    worker_exits: dict[str, int]


class ReplicaJson(TypedDict):
    replica: str
    due: bool
    due_at: float | None
    trigger: str | None
    reason: str
    blocked: dict[str, str] | None
    clock_skew_seconds: float | None
    resources: list[_Row]
    process: NotRequired[ProcessJson | None]


class ProblemJson(TypedDict):
    """Data that cannot be trusted, or an error in a service's evaluation."""

    service: str
    replica: str | None
    kind: ProblemKind
    message: str


class CapacityJson(TypedDict):
    """The replicas that the guards count, and where `wanted` comes from."""

    wanted: int
    available: int
    source: SizeSource


class TrackRecordJson(TypedDict):
    """By outcome, what rejuv and a 95% threshold would have done in observe mode."""

    since: float
    until: float | None
    rejuv: dict[Outcome, int]
    threshold: dict[Outcome, int]


class ServiceJson(TypedDict):
    """One service. Its lists hold rows of the snapshot's frames."""

    service: str
    time: float
    mode: str
    up: bool | None
    paused: _Row | None
    breaker_open: bool
    pressing_resource: NotRequired[_Row | None]
    probe: NotRequired[ProbeJson | None]
    replicas_running: int
    replicas_due: int
    capacity: CapacityJson | None
    track_record: TrackRecordJson | None
    problems: list[ProblemJson]
    time_to_exhaustion_seconds: float | None
    windows: list[_Row]
    aging: _Row
    growth: _Row | None
    versions: list[_Row]
    releases: list[_Row]
    requests: list[_Row]
    failure_modes: list[_Row]
    survivability: _Row | None
    replicas: list[ReplicaJson]


class SourceJson(TypedDict):
    source: str
    state: Literal["working", "empty", "failing"]
    message: str
    last_data: float | None


class StatusResponse(TypedDict):
    version: str
    time: float
    events: dict[str, int]
    store_error: str | None
    reload_error: str | None
    sources: list[SourceJson]
    services_without_data: list[str]
    kafka: _Row | None
    problems: list[ProblemJson]
    services: list[ServiceJson]
    systems: list[_Row]
    restarts: list[RestartJson]


class GateResponse(TypedDict):
    service: str
    version: str
    verdict: str
