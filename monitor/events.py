"""The event schema, and the one place where records are decoded and checked.

After `decode`, every time field of an event holds epoch seconds and every identifier is text.
"""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
from msgspec import Meta

MAX_RECORD_BYTES = 64 * 1024
MAX_NAME_LENGTH = 512
# How far ahead of our clock a time may be. Planned work and the end of an incident may be announced
# a year ahead. Any other time that far out comes from a wrong clock or unit.
MAX_AHEAD_SECONDS = 3600.0
MAX_ANNOUNCED_SECONDS = 366 * 86400.0
# The year 2242. This bound needs no clock, and catches times in milliseconds.
_END_OF_TIME = 2.0**33
_START_SLACK_SECONDS = 60.0

if TYPE_CHECKING:
    Time = float
    Text = str
else:
    Time = Annotated[float, Meta(ge=-_END_OF_TIME)] | Annotated[datetime, Meta(tz=True)]
    Text = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)] | int
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Number = Annotated[float, Meta(ge=-1e30, le=1e30)]
Count = Annotated[float, Meta(ge=0, le=1e18)]
if TYPE_CHECKING:
    Replicas = int
else:  # Prometheus and jq write whole numbers as 3.0
    Replicas = Annotated[float, Meta(ge=0, le=1e9, multiple_of=1)]
StopReason = Literal["failure", "planned", "rejuvenation", "unknown"]
# The cause of a stop that counts as a failure only because nobody has said otherwise.
UNEXPLAINED = "unexplained"


class _Event(msgspec.Struct, tag_field="type", omit_defaults=True, gc=False):
    service: Name
    """The service's name."""
    time: Time
    """Epoch seconds, or RFC 3339 with an offset."""


class Incident(_Event, tag="incident"):
    """The service is down from `time` to `end`; open while `end` is absent."""

    id: Text
    """Identifies the incident within its service."""
    end: Time | None = None
    """When it ended."""
    planned: bool | None = None
    """Whether it is maintenance."""
    severity: Text | None = None
    """A word or rank, such as `major` or `SEV2`."""
    cause: str | None = None
    """Its failure mode."""
    impact: Annotated[float, Meta(ge=0, le=1)] | None = None
    """The share of capacity lost."""
    detected: Time | None = None
    """When it was noticed."""
    acknowledged: Time | None = None
    """When someone responded."""
    updated: Time | None = None
    """The latest record wins; defaults to `end`, else `time`."""
    void: bool | None = None
    """Withdraws the incident."""


class Start(_Event, tag="start"):
    """A replica begins a life."""

    replica: Name
    """The replica's name."""
    version: Text | None = None
    """The version it runs."""


class Stop(_Event, tag="stop"):
    """A replica's life ends. The cause `oom` means that memory ran out, and `unexplained` that it
    is no evidence of wear-out.
    """

    replica: Name
    """The replica's name."""
    reason: StopReason
    """Only `failure` counts as a crash."""
    cause: str | None = None
    """What ended it."""
    updated: Time | None = None
    """Of this replica's stops at this time, the latest wins; defaults to `time`."""
    void: bool | None = None
    """Withdraws the stop."""


class Sample(_Event, tag="sample"):
    """A reading of one resource. A new `started` begins a new life."""

    replica: Name
    """The replica's name."""
    resource: Name
    """The resource, such as `memory_bytes`."""
    value: Number
    """The reading."""
    limit: Number | None = None
    """Its limit; 0, or 2⁶² and more, means none."""
    started: Time | None = None
    """When this life began."""
    version: Text | None = None
    """The version it runs."""


class Demands(_Event, tag="demands"):
    """Requests served in the period that ends at `time`."""

    total: Count
    """All requests."""
    failed: Count
    """Those that failed."""
    operation: Name | None = None
    """The kind of request."""
    replica: Name | None = None
    """The replica that served them."""
    version: Text | None = None
    """The version that served them."""
    id: Text | None = None
    """Tells apart reports of one moment, which are then all counted."""


class Requests(Demands, tag="requests"):
    """The same event under its plain name. `decode` turns it into `Demands`, which is stored."""


class FleetReport(_Event, tag="fleet"):
    """What the orchestrator says of a service. While it is fresh, the guards infer nothing."""

    wanted: Replicas
    """How many replicas it wants."""
    ready: Replicas | None = None
    """How many serve."""
    deploying: bool | None = None
    """Whether a deploy is under way."""


Event = Incident | Start | Stop | Sample | Demands | FleetReport
InputEvent = Event | Requests
Record = bytes | bytearray | memoryview | str | Mapping[str, Any] | Event

RejectionReason = Literal[
    "not_json",
    "not_utf8",
    "invalid",
    "not_finite",
    "end_before_start",
    "future",
    "too_large",
    "over_capacity",
]


@dataclass(frozen=True)
class Rejection:
    """A rejected record: its index in the batch, the reason, and the record itself."""

    index: int
    reason: RejectionReason
    message: str
    record: bytes


@dataclass
class Batch:
    """The result of decoding: the accepted events, and the rejected records."""

    events: list[Event] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    _left_out: list[int] = field(default_factory=list, repr=False)

    @property
    def accepted(self) -> int:
        return len(self.events)

    @property
    def rejected(self) -> int:
        return len(self.rejections)

    def remove(self, reasons: Mapping[int, str | None]) -> None:
        """Removes the events at these positions. Those with a reason count as rejected."""
        if not reasons:
            return
        gone = {*self._left_out, *(rejection.index for rejection in self.rejections)}
        indices = [n for n in range(len(self.events) + len(gone)) if n not in gone]
        for position, why in reasons.items():
            if why is None:
                self._left_out.append(indices[position])
            else:
                record = msgspec.json.encode(self.events[position])
                self.rejections.append(Rejection(indices[position], "over_capacity", why, record))
        self.rejections.sort(key=lambda rejection: rejection.index)
        self.events = [event for n, event in enumerate(self.events) if n not in reasons]


class _RejectedError(Exception):
    def __init__(self, reason: RejectionReason, message: str) -> None:
        self.reason = reason
        self.message = message


_decoder: msgspec.json.Decoder[Event] = msgspec.json.Decoder(InputEvent)
_TIME_FIELDS: dict[type, tuple[str, ...]] = {
    Incident: ("time", "end", "detected", "acknowledged", "updated"),
    Sample: ("time", "started"),
    Stop: ("time", "updated"),
}


def decode(records: Iterable[Record], now: float | None = None) -> Batch:
    """Decode and check records. A bad one is set aside and never stops the others.

    Without `now`, no time before the year 2242 counts as the future.
    """
    batch = Batch()
    accept = batch.events.append
    latest = _END_OF_TIME if now is None else now + MAX_AHEAD_SECONDS
    from_json = _decoder.decode
    for record in records:
        try:
            if type(record) is bytes and len(record) <= MAX_RECORD_BYTES:
                event = from_json(record)
            else:
                event = _from_other(record)
            # Nearly all traffic is samples in epoch seconds, which need nothing more.
            if not (
                type(event) is Sample
                and type(event.time) is float
                and event.time <= latest
                and (event.version is None or type(event.version) is str)
                and (
                    event.started is None
                    or (type(event.started) is float and event.started <= event.time)
                )
            ):
                if type(event) is Requests:
                    event = Demands(**msgspec.structs.asdict(event))
                _normalise(event, latest)
            accept(event)
        except (_RejectedError, ValueError, TypeError, OverflowError, RecursionError) as error:
            raw = _raw(record)
            refused = error if isinstance(error, _RejectedError) else _explain(error, record, raw)
            index = batch.accepted + batch.rejected
            batch.rejections.append(Rejection(index, refused.reason, refused.message, raw))
    return batch


def encode(events: list[Event]) -> bytes:
    """Events as JSON Lines."""
    return msgspec.json.Encoder().encode_lines(events)


def decode_own(lines: bytes) -> list[Event]:
    """Decodes the output of `encode`, without validating it again."""
    return _decoder.decode_lines(lines)


def _from_other(record: Record) -> Event:
    if isinstance(record, _Event):
        record = msgspec.to_builtins(record)
    if type(record) is dict or isinstance(record, Mapping):
        try:
            event: Event = msgspec.convert(record, InputEvent)
        except msgspec.ValidationError:
            # msgspec does not accept numpy scalars as numbers.
            plain = {k: v.item() if hasattr(v, "item") else v for k, v in record.items()}
            event = msgspec.convert(plain, InputEvent)
        _check_size(msgspec.json.encode(event))  # also refuses lone surrogates
        return event
    if not isinstance(record, bytes | bytearray | memoryview | str):
        raise _RejectedError("invalid", f"expected a JSON object, got {type(record).__name__}")
    raw = record.encode() if isinstance(record, str) else bytes(record)
    _check_size(raw)
    return _decoder.decode(raw)


def _check_size(raw: bytes) -> None:
    if len(raw) > MAX_RECORD_BYTES:
        raise _RejectedError("too_large", f"{len(raw)} bytes; a record may have {MAX_RECORD_BYTES}")


def _normalise(event: Event, latest: float) -> None:
    for name in _TIME_FIELDS.get(type(event), ("time",)):
        value = getattr(event, name)
        if value is None:
            continue
        if isinstance(value, datetime):
            value = value.timestamp()
            setattr(event, name, value)
        announced = name == "end" or (name == "time" and getattr(event, "planned", None) is True)
        if value > min(latest + announced * MAX_ANNOUNCED_SECONDS, _END_OF_TIME):
            hint = (
                "times are epoch seconds, not milliseconds" if value > 1e11 else "check the clock"
            )
            raise _RejectedError("future", f"`{name}` {value:.0f} is far in the future; {hint}")
        if value < -_END_OF_TIME:
            raise _RejectedError(
                "invalid", f"`{name}` is centuries ago; leave out a time that is unset"
            )
    for name in ("id", "severity", "version"):
        if type(value := getattr(event, name, None)) is int:
            setattr(event, name, str(value))
    match event:
        case Incident(id=""):
            raise _RejectedError("invalid", "`id` is empty")
        case Incident(end=float(end)) if end < event.time:
            raise _RejectedError(
                "end_before_start", f"`end` is {event.time - end:g} s before `time`"
            )
        case Sample(started=float(started)) if started > event.time + _START_SLACK_SECONDS:
            raise _RejectedError(
                "end_before_start", f"`started` is {started - event.time:g} s after `time`"
            )
        case Demands() if event.failed > event.total:
            raise _RejectedError("invalid", "`failed` is greater than `total`")


def _raw(record: object) -> bytes:
    if isinstance(record, bytes | bytearray | memoryview):
        return bytes(record)
    try:
        text = record if isinstance(record, str) else repr(record)
    except RecursionError:
        text = "(nested too deeply to show)"
    return text.encode(errors="backslashreplace")


def _explain(error: Exception, record: object, raw: bytes) -> _RejectedError:
    try:
        raw.decode()
    except UnicodeDecodeError as bad:
        return _RejectedError("not_utf8", f"byte {bad.start} is not UTF-8")
    if isinstance(error, UnicodeError):
        return _RejectedError("not_utf8", "the text holds a lone surrogate")
    if isinstance(error, RecursionError):
        return _RejectedError("too_large", "nested too deeply")
    message = str(error)[:300]
    if name := _not_finite(record, raw):
        return _RejectedError("not_finite", f"`{name}` is not a finite number")
    if isinstance(error, msgspec.DecodeError) and not isinstance(error, msgspec.ValidationError):
        return _RejectedError("not_json", message)
    return _RejectedError("invalid", message)


def _not_finite(record: object, raw: bytes) -> str | None:
    """The first field that holds NaN or an infinity, which Python's `json` module can write."""
    if not isinstance(record, Mapping):
        try:
            record = json.loads(raw)
        except (ValueError, RecursionError):
            return None
    fields = record.items() if isinstance(record, Mapping) else ()
    return next((str(k) for k, v in fields if isinstance(v, float) and not math.isfinite(v)), None)
