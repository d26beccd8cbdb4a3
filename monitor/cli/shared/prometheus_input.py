"""Fetches history from Prometheus as events, for `trend` and `backtest`."""

import asyncio
import os
from collections import defaultdict
from contextlib import suppress

from msgspec.structs import replace

from monitor.cli.shared.options import PROMETHEUS_TOKEN_VARIABLE, PrometheusFlags
from monitor.cli.shared.output import exit_on_value_error, fail, say
from monitor.clients.prometheus import PrometheusError
from monitor.config import ConfigError, load_config
from monitor.config.feeds import FromPrometheus, Resource, is_selector, parse_matchers
from monitor.config.labels import Labels
from monitor.config.prometheus import Prometheus
from monitor.events import Event, Sample, decode
from monitor.sources.prometheus.history import read_history
from monitor.sources.prometheus.queries import QuerySet, ReplicaKey, queries_for
from monitor.units import DAY_SECONDS, format_duration, parse_duration

_TIMEOUT_SECONDS = 60.0
_MAX_SINCE_SECONDS = 3650 * DAY_SECONDS
_PROCESS_METRIC = "process_resident_memory_bytes"
_POD_METRICS = "container_memory_rss, or else container_memory_working_set_bytes,"


def fetch_events(flags: PrometheusFlags) -> list[Event] | None:
    """Returns events with at least one sample, or None without --prometheus. Exits on an error."""
    url, preset, selector = flags.prometheus, flags.preset, flags.selector
    query, since = flags.query, flags.since
    if url is None:
        if (preset, selector, query, since) != (None,) * 4:
            fail("--preset, --selector, --query and --since need --prometheus URL")
        return None
    if query is not None and (preset or selector or not query.strip()):
        fail("--query takes a whole query, in place of --preset and --selector")
    with exit_on_value_error("--since: "):
        seconds = parse_duration("7d" if since is None else since)
        if not 1 <= seconds <= _MAX_SINCE_SECONDS:
            raise ValueError("must be from 1s to 3650d")
    with exit_on_value_error("--selector: "):
        matchers = None if selector is None else parse_matchers(selector)
    try:
        server = _server_at(url)
    except ConfigError as error:
        fail(f"--prometheus: {error.problems[0].message}")
    preset = preset or "process"
    built_in = FromPrometheus(preset=preset, selector=matchers)
    query_set = _own_query_set(query) if query else queries_for(built_in)
    try:
        history = asyncio.run(read_history(server, query_set, seconds))
    except PrometheusError as error:
        fail(str(error), code=2 if "rejected the query" in str(error) else 1)
    say(*dict.fromkeys(history.warnings))
    found = history.events
    events = decode(found).events
    if len(events) < len(found):
        say(f"left out {len(found) - len(events):,} readings whose name or time cannot be used")
    resources = {event.resource for event in events if isinstance(event, Sample)}
    if not resources:
        metric = _POD_METRICS if preset == "cadvisor" else _PROCESS_METRIC
        what, hint = (query, "") if query else (metric, ", or another --preset")
        fail(f"{what} has no readings in the last {format_duration(seconds)}; try --since{hint}")
    if "heap_bytes" in query_set.resources.keys() - resources:
        say(f"--preset {preset} finds no heap metrics; for other names, pass --query")
    span, step = round(history.last - history.first), format_duration(history.step_seconds)
    part = f"the {format_duration(span)} with data in " * (span < round(seconds))
    say(f"Read {part}the last {format_duration(seconds)}, in steps of {step}.")
    return events


def _server_at(url: str) -> Prometheus:
    """If REJUV_CONFIG names the same server, its headers, certificates and proxy apply."""
    token = (
        {"env": PROMETHEUS_TOKEN_VARIABLE} if os.environ.get(PROMETHEUS_TOKEN_VARIABLE) else None
    )
    server = load_config({"prometheus": {"url": url, "token": token}}).prometheus
    assert server is not None
    with suppress(ConfigError):
        known = load_config(os.environ.get("REJUV_CONFIG") or None).prometheus
        if known and known.url.rstrip("/") == url.rstrip("/"):
            server = replace(known, token=server.token or known.token)
    return replace(server, timeout=max(server.timeout, _TIMEOUT_SECONDS))


def samples_by_series(events: list[Event]) -> dict[tuple[str, str, str], list[Sample]]:
    """Groups the samples by service, replica and resource, in time order."""
    found = defaultdict(list)
    for event in events:
        if isinstance(event, Sample):
            found[event.service, event.replica, event.resource].append(event)
    return dict(sorted(found.items()))


def with_memory_limit(events: list[Event], limit_bytes: float | None) -> list[Event]:
    """Sets the limit on the memory samples that have none."""
    return [
        replace(event, limit=limit_bytes)
        if isinstance(event, Sample) and event.resource == "memory_bytes" and not event.limit
        else event
        for event in events
    ]


def _own_query_set(query: str) -> QuerySet:
    name = query.partition("{")[0].strip() if is_selector(query) else ""
    return QuerySet(_replica_of_series, {name or "value": Resource(query=query)})


def _replica_of_series(labels: Labels) -> ReplicaKey:
    rest = {
        name: value for name, value in sorted(labels.items()) if name not in ("__name__", "job")
    }
    replica = ",".join(
        value if len(rest) == 1 else f"{name}={value}" for name, value in rest.items()
    )
    return labels.get("job", "query"), replica or "all"
