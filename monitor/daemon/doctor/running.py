"""Judges the status of a running daemon."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from monitor.daemon.doctor.findings import VERDICTS, Finding, ReplicasByService
from monitor.sources.feed import NOT_READ_YET

Json = dict[str, Any]


def is_starting(status: Json) -> bool:
    """Whether some source has yet to be tried for the first time."""
    return any(source["message"] == NOT_READ_YET for source in status.get("sources", ()))


def replicas_in(status: Json) -> ReplicasByService:
    names = {x["service"]: {each["replica"] for each in x["replicas"]} for x in status["services"]}
    # These have a finding of their own.
    return defaultdict(
        set, {name: set() for name in status.get("services_without_data", ())} | names
    )


def judge_status(status: Json) -> Iterator[Finding]:
    yield Finding("daemon", "ok", f"version {status['version']} answers")
    if error := status["store_error"]:
        yield Finding("daemon", "failing", f"the store cannot be written: {error}")
    if error := status.get("reload_error"):
        yield Finding("daemon", "failing", f"a reload failed: {error}; run `rejuv check`")
    sources = status.get("sources", ())
    for source in sources:
        name, state, message = source["source"], source["state"], source["message"]
        # Events may be rare, so an events topic that has none is no fault.
        verdict = "warning" if (name, state) == ("kafka", "empty") else VERDICTS[state]
        yield Finding("daemon", verdict, f"the source {name} is {state}: {message}")
    kafka = status["kafka"]
    if kafka and kafka["error"] and all(kafka["error"] not in x["message"] for x in sources):
        yield Finding("daemon", "failing", f"Kafka cannot be read: {kafka['error']}")
    if rejected := status["events"]["rejected"]:
        yield Finding("daemon", "warning", f"records rejected: {rejected:,}; see `rejuv rejected`")
    for name in status.get("services_without_data", ()):
        why = "no event has come for it; check that its name is the one that its source gives"
        yield Finding(f"services.{name}", "warning", why)
    for problem in status.get("problems", ()):
        yield Finding(f"services.{problem['service']}", "warning", problem["message"])
    for service in status["services"]:
        if refusal := (service.get("probe") or {}).get("warning"):
            yield Finding(f"services.{service['service']}.action", "failing", refusal)
