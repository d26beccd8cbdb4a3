"""Describes the HTTP API as OpenAPI 3.1. A new route needs a line in `_operations`.

Request bodies come from the classes that decode them, and responses from `responses.py`.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import msgspec

from monitor.config.releases import Release
from monitor.daemon.http.access import OPEN_PATHS
from monitor.daemon.http.api import COMMANDS
from monitor.daemon.http.responses import (
    CommandResponse,
    ErrorResponse,
    GateResponse,
    HistoryResponse,
    IngestResponse,
    RejectedResponse,
    StatusResponse,
)
from monitor.daemon.http.server import EVENT_CONTENT_TYPES
from monitor.export.metrics.daemon_metrics import VERSION
from monitor.schemas.docstrings import field_docs
from monitor.schemas.events import event_components
from monitor.schemas.syntax import Schema
from monitor.sources.alerts import FORMATS

_REFERENCE = "#/components/schemas/{name}"
_JSON = "application/json"


class _Operation(NamedTuple):
    method: str
    path: str
    summary: str
    response: Any  # the type of a JSON response, or the content type of any other
    errors: tuple[int, ...] = ()
    query: tuple[Schema, ...] = ()
    body: Any = None  # the type of a JSON body, or a schema for each content type
    protected: bool = False
    accepts_unreadable: bool = False  # answers 202 to a body that it cannot read


_ERRORS = {
    400: "The request is malformed.",
    401: "The token or signature is wrong.",
    403: "The route is closed to this caller, or not configured.",
    404: "The service, replica or restart is unknown.",
    408: "The body did not arrive in time.",
    409: "The request conflicts with the current state, or the daemon is a sidecar.",
    413: "The body is too large.",
    415: "The content type is not supported.",
    503: "The daemon cannot answer yet. Send the same request again.",
}
_BODY_ERRORS = (400, 408, 413, 415, 503)
_COMMAND_SUMMARIES = {
    "pause": "Pause restarts of one service or all.",
    "resume": "End a pause and close the breaker; `release` forgets missing replicas.",
    "approve": "Approve one restart by `id`, or all of a `service`.",
    "restart": "Restart one replica, or all in turn.",
    "forget": "Delete all history of a `service`.",
}


def _parameter(
    name: str, text: str, schema: Schema | None = None, required: bool = False
) -> Schema:
    schema = schema or {"type": "string"}
    return {
        "name": name,
        "in": "query",
        "description": text,
        "required": required,
        "schema": schema,
    }


def _gate_parameters() -> Iterator[Schema]:
    yield _parameter("service", "The service to test.", required=True)
    yield _parameter("version", "The version to test.", required=True)
    for name, doc in field_docs(Release).items():
        if name == "profile":
            shares = {"type": "array", "items": {"type": "string"}}
            yield _parameter(name, f"{doc.text} Repeat it, as OPERATION=SHARE.", shares)
        else:
            yield _parameter(name, doc.text)


def _operations(event: Schema) -> Iterator[_Operation]:
    service = _parameter("service", "Only this service.")
    brief = _parameter("brief", "If present, only each service's five most urgent replicas.")
    limit = _parameter("limit", "How many to list.", {"type": "integer", "default": 100})
    page = (service, _parameter("q", "Filter by name or state."), _parameter("page", "From 1."))
    events = {content_type: {"type": "string"} for content_type in EVENT_CONTENT_TYPES}
    bodies = events | {_JSON: {"anyOf": [event, {"type": "array", "items": event}]}}

    get = partial(_Operation, "get")
    post = partial(_Operation, "post", protected=True)
    yield get("/", "The status page.", "text/html", (404, 503), page)
    yield get("/metrics", "The last evaluation's metrics.", "text/plain")
    yield get("/healthz", "Whether evaluations finish.", "text/plain", (503,))
    yield get("/readyz", "Whether the daemon is ready.", "text/plain", (503,))
    summary = "Figures, decisions and recent restarts."
    yield get("/api/v1/status", summary, StatusResponse, (404, 409, 503), (service, brief))
    summary = "The audit trail."
    yield get("/api/v1/history", summary, HistoryResponse, (400, 409, 503), (service, limit))
    summary = "The verdict on a release."
    yield get("/api/v1/gate", summary, GateResponse, (400, 404, 409, 503), (*_gate_parameters(),))
    summary = "The latest rejected records."
    yield get("/api/v1/rejected", summary, RejectedResponse, (503,), protected=True)
    summary = "Store events, as JSON Lines or JSON."
    yield post("/api/v1/events", summary, IngestResponse, _BODY_ERRORS, body=bodies)
    for name, sender in FORMATS.items():
        yield post(
            f"/api/v1/{name}",
            f"Receive the {name} webhook.",
            IngestResponse,
            _BODY_ERRORS,
            body=dict[str, Any],
            accepts_unreadable=sender.unreadable_status == 202,
        )
    for name, command in COMMANDS.items():
        summary, errors = _COMMAND_SUMMARIES[name], (*_BODY_ERRORS, 404, 409)
        yield post(f"/api/v1/{name}", summary, CommandResponse, errors, body=command)


def openapi_document() -> Schema:
    event, components = event_components(_REFERENCE)

    def json_content(kind: Any) -> Schema:
        (schema,), found = msgspec.json.schema_components([kind], ref_template=_REFERENCE)
        components.update(found)
        return {_JSON: {"schema": schema}}

    paths: dict[str, Schema] = {}
    for operation in _operations(event):
        is_text = isinstance(operation.response, str)
        text = {operation.response: {"schema": {"type": "string"}}}
        content = text if is_text else json_content(operation.response)
        responses = {"200": {"description": "Success.", "content": content}}
        if operation.accepts_unreadable:
            responses["202"] = {"description": "The body is unreadable.", "content": content}
        for status in sorted({*operation.errors, *((401, 403) if operation.protected else ())}):
            error = text if operation.response == "text/html" else json_content(ErrorResponse)
            if status == 400 and operation.response is IngestResponse:
                either = [error[_JSON]["schema"], content[_JSON]["schema"]]
                error = {_JSON: {"schema": {"anyOf": either}}}
            responses[str(status)] = {"description": _ERRORS[status], "content": error}
        described: Schema = {
            "operationId": operation.path.rpartition("/")[2] or "page",
            "summary": operation.summary,
            "parameters": list(operation.query),
            "responses": responses,
        }
        if isinstance(operation.body, Mapping):
            bodies = {name: {"schema": schema} for name, schema in operation.body.items()}
            described["requestBody"] = {"content": bodies}
        elif operation.body:
            described["requestBody"] = {"content": json_content(operation.body)}
        if operation.protected:
            # No token is needed on loopback if none is configured, or for a signed webhook.
            described["security"] = [{"token": []}, {}]
        elif operation.path not in OPEN_PATHS:
            # Only if `read_token` is set.
            described["security"] = [{}, {"token": []}]
            responses["401"] = {"description": _ERRORS[401], "content": json_content(ErrorResponse)}
        paths.setdefault(operation.path, {})[operation.method] = described
    return {
        "openapi": "3.1.0",
        "info": {"title": "rejuv", "version": VERSION},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
