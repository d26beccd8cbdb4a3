"""`rejuv status`: shows a daemon's reliability figures and restart decisions."""

import math
from collections import defaultdict
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from monitor.cli.shared import data_source
from monitor.cli.shared.options import DaemonFlags, JsonFlag, WindowOption
from monitor.cli.shared.output import fail, print_json, print_table, say
from monitor.cli.shared.render import print_restarts
from monitor.export.concerns import Concern, rank_services, resource_concern
from monitor.export.formatting import (
    TRACK_RECORD_COLUMNS,
    describe_capacity,
    describe_limit,
    describe_worker_exits,
    distinct_windows,
    format_budget_left,
    format_mtbf,
    format_names,
    format_optional_duration,
    format_relative_time,
    longest_window,
    shell_command,
    track_record_rows,
)
from monitor.units import (
    format_amount,
    format_availability,
)

Json = dict[str, Any]
# While these sources work, the tables show it.
_SHOWN_BY_THEIR_DATA = ("probe", "health", "http")


def command(
    *,
    service: Annotated[
        str | None, typer.Argument(help="Show only this service, in every window.")
    ] = None,
    window: WindowOption = None,
    daemon: DaemonFlags,
    as_json: JsonFlag = False,
) -> None:
    """Gives what needs attention, a line for each replica, reliability and the latest restarts.

    For one service, it adds each replica's command line, limits, workers and decision in full.
    """
    query = "" if service is None else "?" + urlencode({"service": service})
    status = data_source.fetch(daemon, "/api/v1/status" + query, bad_input=(404,))
    if as_json:
        print_json(status)
        return
    _print_daemon_health(status)
    if status["services"]:
        _check_window(status["services"], window)
        services = _print_concerns(status)
        _print_replicas(services)
        if service:
            _print_details(services[0])
        _print_reliability(services, window, every_window=service is not None)
        _print_track_records(status["services"])
        if service and (capacity := status["services"][0].get("capacity")):
            say(describe_capacity(capacity) + ".")
    elif any(source["state"] != "working" for source in status.get("sources", ())):
        say("No service has data yet. Run `rejuv doctor`.")
    elif not status["kafka"] or status["kafka"]["caught_up"]:
        say("No service has sent an event yet. Try `rejuv send FILE`, or add a probe.")
    if status["restarts"]:
        print_restarts(status["restarts"], "Latest restarts")


def _check_window(services: list[Json], window: str | None) -> None:
    windows = [figures["window"] for figures in services[0]["windows"]]
    if window is not None and window not in windows:
        fail(f"the daemon has no window {window}; choose from {', '.join(windows)}")


def _print_concerns(status: Json) -> list[Json]:
    """Returns the services, the most urgent first."""
    ranked = rank_services(status)
    rows = [
        (service["service"], concern.label, _explain(concern, service))
        for service, concerns in ranked
        for concern in concerns
        if concern.level != "note"
    ]
    if rows:
        print_table(["Service", "State", "Why"], rows, "Needs attention")
    _print_pauses(ranked)
    return [service for service, _ in ranked]


def _print_pauses(ranked: list[tuple[Json, list[Concern]]]) -> None:
    """One line for each pause, since a pause of every service would fill a table."""
    paused = defaultdict(list)
    for service, concerns in ranked:
        if pause := next((each for each in concerns if each.label == "Paused"), None):
            paused[pause.text].append(service["service"])
    for text, names in paused.items():
        say(f"Restarts of {format_names(names)} are paused {text}.")


def _explain(concern: Concern, service: Json) -> str:
    if concern.label == "Awaits approval":
        command = shell_command("approve --service", service["service"], is_option=True)
        return f"{concern.text}; to allow that, run `{command}`"
    due = [replica for replica in service["replicas"] if replica["due"]]
    if not (due and concern.label in ("Restart due", "Restart blocked")):
        return concern.text
    first = min(due, key=lambda replica: not replica["blocked"])
    others = f" {len(due) - 1} more are due." * (len(due) > 1)
    why = first["reason"] + _describe_block(first["blocked"]) + others
    if service["mode"] == "observe":
        why += " The mode is observe, so rejuv restarts nothing."
    return f"{first['replica']}: {why}"


def _print_reliability(services: list[Json], window: str | None, every_window: bool) -> None:
    rows = []
    for service in services:
        shown = [f for f in service["windows"] if window in (None, f["window"])]
        for figures in distinct_windows(
            shown if every_window or window else [longest_window(service)]
        ):
            rows.append(
                (
                    service["service"],
                    {True: "up", False: "DOWN", None: "silent"}[service["up"]],
                    figures["label"],
                    format_optional_duration(figures["observed_seconds"]),
                    format_availability(figures["availability"]),
                    figures["failures"],
                    format_mtbf(figures),
                    format_optional_duration(figures["mttr_seconds"]),
                    format_optional_duration(figures["mttf_seconds"]),
                    format_budget_left(figures),
                )
            )
    columns = "Service State Window Observed Available Outages MTBF MTTR MTTF Budget"
    print_table(columns.split(), rows, "Reliability")


def _print_replicas(services: list[Json]) -> None:
    rows = []
    for service in services:
        mode = (
            "paused"
            if service["paused"]
            else "breaker"
            if service["breaker_open"]
            else service["mode"]
        )
        for replica in service["replicas"]:
            resource = min(replica["resources"], key=_pressure, default=None)
            process = replica.get("process") or {}
            rows.append(
                (
                    service["service"],
                    replica["replica"],
                    _describe_state(resource),
                    resource and _describe_use(resource),
                    _describe_restart(replica, service["time"]),
                    mode,
                    format_optional_duration(replica["age_seconds"]),
                    process.get("pid"),
                    process.get("supervisor"),
                )
            )
    columns = ["Service", "Replica", "State", "Use", "Restart", "Mode", "Age", "PID", "Supervisor"]
    used = [n for n in range(len(columns)) if any(row[n] is not None for row in rows)]
    if rows:
        print_table(
            [columns[n] for n in used], [[row[n] for n in used] for row in rows], "Replicas"
        )


def _pressure(resource: Json) -> tuple[bool, float, bool, bool, float]:
    """A sort key: the resource to show comes first."""
    left = resource["time_to_exhaustion_seconds"]
    share = resource["value"] / resource["limit"] if resource["limit"] else 0
    is_minor = share < 0.5 and "bytes" not in resource["resource"]
    return (
        not resource.get("at_limit"),
        math.inf if left is None else left,
        not resource["aging"],
        is_minor,
        -share,
    )


def _describe_state(resource: Json | None) -> str:
    if resource is None:
        return "No readings"
    if resource["aging"] or resource.get("at_limit"):
        return resource_concern(resource).label
    return "Too new" if resource["verdict"] == "too_few" else "Fine"


def _describe_use(resource: Json) -> str:
    name, limit = resource["resource"], resource["limit"]
    of_limit = "" if limit is None else f" of {format_amount(limit, name)}"
    return f"{name} {format_amount(resource['value'], name)}{of_limit}"


def _describe_restart(replica: Json, now: float) -> str | None:
    if replica["blocked"]:
        return f"held by {replica['blocked']['guard']}"
    if replica["due"]:
        return f"due ({replica['trigger']})"
    return None if replica["due_at"] is None else format_relative_time(replica["due_at"], now)


def _print_details(service: Json) -> None:
    rows = []
    for replica in service["replicas"]:
        name = replica["replica"]
        rows.append((name, "Decision", replica["reason"] + _describe_block(replica["blocked"])))
        if process := replica.get("process"):
            rows.append((name, "Command", process["command"]))
            rows += [(name, "Limit", describe_limit(*limit)) for limit in process["limits"].items()]
            rows += [(name, "Worker", _describe_worker(worker)) for worker in process["workers"]]
    if rows:
        print_table(["Replica", "", ""], rows, "Details")
    if exits := (service.get("probe") or {}).get("worker_exits"):
        say(f"Workers so far: {describe_worker_exits(exits)}.")


def _describe_worker(worker: Json) -> str:
    memory = worker["memory_bytes"] and format_amount(worker["memory_bytes"], "memory_bytes")
    age = format_optional_duration(worker["age_seconds"])
    return f"PID {worker['pid']}, age {age}, {memory or 'memory unknown'}"


def _print_track_records(services: list[Json]) -> None:
    rows = [
        (service["service"], *row)
        for service in services
        if service.get("track_record")
        for row in track_record_rows(service["track_record"])
    ]
    if rows:
        print_table(["Service", *TRACK_RECORD_COLUMNS], rows, "If rejuv had been allowed to act")


def _describe_block(blocked: Json | None) -> str:
    return f" Held by {blocked['guard']}: {blocked['reason']}." if blocked else ""


def _print_daemon_health(status: Json) -> None:
    now = status["time"]
    say(*(f"{x['service']}: {x['message']}." for x in status.get("problems", ())))
    for source in status.get("sources", ()):
        if source["state"] != "working" or source["source"] not in _SHOWN_BY_THEIR_DATA:
            last = source.get("last_data")
            when = (
                f" Its last data came {format_relative_time(min(last, now), now)}." if last else ""
            )
            say(f"The source {source['source']} is {source['state']}: {source['message']}.{when}")
    if names := status.get("services_without_data"):
        say(f"No data yet for {', '.join(names)}. Run `rejuv doctor`.")
    if status["store_error"]:
        say(f"The store cannot be written: {status['store_error']}")
    if error := status.get("reload_error"):
        say(f"A reload failed: {error}. Run `rejuv check`.")
    if (kafka := status["kafka"]) and not kafka["caught_up"]:
        say(f"Kafka is not caught up: {kafka['error'] or str(kafka['lag']) + ' records to go'}")
    if rejected := status["events"]["rejected"]:
        say(f"Records refused since the start: {rejected}. See `rejuv rejected`.")
