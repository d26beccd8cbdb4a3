"""`rejuv gate`: passes or fails a release against a reliability target."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import urlencode

import typer

from monitor.analysis import releases
from monitor.cli.shared import client, data_source
from monitor.cli.shared.options import (
    DataSourceFlags,
    JsonFlag,
    OptionalFilesArgument,
    ToOption,
    option,
)
from monitor.cli.shared.output import exit_on_value_error, fail, print_json, print_table, printable
from monitor.cli.shared.render import format_probability
from monitor.config.releases import Release
from monitor.export.formatting import format_interval
from monitor.snapshot import internals
from monitor.units import format_duration, format_time

if TYPE_CHECKING:
    from monitor.importers.unreadable import UnreadableRow

Json = dict[str, Any]
# Which of the gate's checks each type of event can affect.
_CHECK_BY_EVENT_TYPE = {
    "demands": "requests",
    "requests": "requests",
    "start": "mttf",
    "stop": "mttf",
    "sample": "mttf",
    "incident": None,
}
_EXIT_NO_ANSWER = 4
_EXIT_CODE_AND_TITLE = {
    "pass": (0, "is shown to meet the target"),
    "fail": (1, "is shown to miss the target"),
    "undecided": (3, "needs more evidence"),
}


def command(
    *,
    service: Annotated[str, typer.Argument(metavar="SERVICE", help="The service to test.")],
    version: Annotated[str, option("--version", "VERSION", "The version, as events name it.")],
    paths: OptionalFilesArgument = None,
    mttf: Annotated[
        str | None, option("--mttf", "DURATION", "The minimum MTTF of a replica.")
    ] = None,
    failure_probability: Annotated[
        str | None,
        option(
            "--failure-probability", "RATIO", "The maximum share of failed requests, such as 0.1%."
        ),
    ] = None,
    profile: Annotated[
        list[str] | None,
        option("--profile", "OPERATION=SHARE", "An operation's share of real traffic. Repeatable."),
    ] = None,
    consumer_risk: Annotated[
        str | None,
        option(
            "--consumer-risk",
            "RATIO",
            "The risk of passing a version that misses the target. Default: 10%.",
        ),
    ] = None,
    producer_risk: Annotated[
        str | None,
        option(
            "--producer-risk",
            "RATIO",
            "The risk of failing a version that meets the target. Default: 10%.",
        ),
    ] = None,
    ratio: Annotated[
        str | None,
        option(
            "--ratio",
            "NUMBER",
            "Decide fastest for a version this many times better or worse. Default: 2.",
        ),
    ] = None,
    end: ToOption = None,
    daemon: DataSourceFlags,
    as_json: JsonFlag = False,
) -> None:
    """This is a sequential test, so it stays valid however often you run it.

    Flags override the service's `release` settings. Files may also be tables of requests, with the
    columns time, version, total and failed.

    Exits with 0 if the version is shown to meet the target, 1 if it is shown to miss it, 2 for bad
    input, 3 if there is not enough evidence yet, and 4 if there is no answer, as when the daemon
    cannot be reached.
    """
    flags = {
        "mttf": mttf,
        "failure_probability": failure_probability,
        "profile": profile or None,
        "consumer_risk": consumer_risk,
        "producer_risk": producer_risk,
        "ratio": ratio,
    }
    overrides = {name: value for name, value in flags.items() if value is not None}
    if not service or not version:
        fail("the service and --version must not be empty")
    if (daemon.url and paths) or (end and not paths):
        fail("--url is for a daemon and --to for files; give files or ask a daemon, not both")
    with exit_on_value_error():
        Release().overridden(overrides)
        (service + version).encode()
    try:
        if paths:
            result = _from_files(paths, daemon.config, end, service, version, overrides)
        else:
            result = _from_daemon(data_source.connect(daemon), service, version, overrides)
        code = _EXIT_CODE_AND_TITLE[result["verdict"]][0]
        (print_json if as_json else _print)(result)
    except typer.Exit:
        raise
    except (Exception, KeyboardInterrupt) as error:  # Python would exit with 1, which means "fail"
        why = str(error) if isinstance(error, client.DaemonError) else repr(error)
        fail(f"no verdict: {why}", code=_EXIT_NO_ANSWER)
    raise typer.Exit(code)


def _from_files(
    paths: list[str],
    config: Path | None,
    end: str | None,
    service: str,
    version: str,
    overrides: Json,
) -> Json:
    from monitor.cli.shared import release_files  # slow to import, and only needed for files

    report, unreadable = release_files.read(paths, config, service, end)
    evidence = internals(report.snapshot).evidence
    with exit_on_value_error():
        result = releases.gate(evidence.config, evidence.history, service, version, overrides)
    if result["verdict"] == "pass" and (
        relevant := [row for row in unreadable if _may_change(row, result)]
    ):
        fail(
            f"no pass: {len(relevant):,} skipped row(s) may be about {service} {version}, the "
            f"first on {relevant[0].place} of {relevant[0].file}; correct or remove them"
        )
    return result


def _may_change(row: "UnreadableRow", verdict: Json) -> bool:
    """True unless the row's legible fields show that it cannot affect this verdict."""
    kind = row.fields.get("type")
    if row.names_another("service", verdict["service"]):
        return False
    if not isinstance(kind, str) or kind not in _CHECK_BY_EVENT_TYPE:
        return True
    if (check := _CHECK_BY_EVENT_TYPE[kind]) is None or not verdict[check]:
        return False
    # A start or sample of another version still matters: it may end a life of this one.
    return not (
        kind in ("demands", "requests") and row.names_another("version", verdict["version"])
    )


def _from_daemon(daemon: client.Client, service: str, version: str, overrides: Json) -> Json:
    query = urlencode({"service": service, "version": version} | overrides, doseq=True)
    result = daemon.get(f"/api/v1/gate?{query}", allow=(400, 404))
    result = result if isinstance(result, dict) else {}
    if "error" in result:
        fail(str(result["error"]))
    if (result.get("service"), result.get("version")) != (service, version):
        raise client.DaemonError(f"{daemon.url} answered, but not as a rejuv daemon does")
    return result


def _print(result: Json) -> None:
    rows, remarks = [], []
    if not result["seen"]:
        latest = ", ".join(result["latest_versions"]) or "none"
        remarks.append(f"No event names this version yet. The latest versions: {latest}.")
    if check := result["mttf"]:
        interval = format_interval(
            check["mttf_lower_seconds"], check["mttf_upper_seconds"], format_duration
        )
        mttf = check["mttf_seconds"]
        rows.append(
            (
                f"MTTF of {format_duration(check['target_seconds'])} or more",
                f"{check['failures']:,} in {format_duration(check['running_seconds'])}",
                f"{format_duration(mttf)} ({interval})" if mttf else interval,
                check["verdict"],
            )
        )
        remarks += _mttf_remarks(check, result["verdict"] == "undecided")
    if check := result["requests"]:
        rows.append(
            (
                f"{100 * check['target']:.6g}% of requests fail or fewer ({check['method']})",
                f"{check['failed']:,.0f} in {check['total']:,.0f}",
                format_probability(
                    check, "profile_" * bool(check["operations"]) + "failure_probability"
                ),
                check["verdict"],
            )
        )
        remarks += _request_remarks(check, result["verdict"] == "undecided")
    title = f"{result['service']} {result['version']} {_EXIT_CODE_AND_TITLE[result['verdict']][1]}"
    estimate = f"Estimate ({100 * result['confidence']:g}% interval)"
    print_table(("Target", "Failures", estimate, "Verdict"), rows, title)
    remarks.append(
        f"Risks, however often you ask: {100 * result['consumer_risk']:g}% of passing a version "
        f"that misses the target, {100 * result['producer_risk']:g}% of failing one that meets it. "
        f"Discrimination ratio: {result['ratio']:g}."
    )
    for remark in remarks:
        typer.echo(printable(remark))


def _evidence_needed(least: str, likely: str | None, failures: float) -> str:
    if not failures:
        return f"To pass it needs {least} with no failure."
    then = f"or about {likely} at the rate so far" if likely else "and a better rate than so far"
    return f"To pass it needs {least} with no further failure, {then}."


def _mttf_remarks(check: Json, undecided: bool) -> Iterator[str]:
    if undecided and (more := check["more_seconds"]):
        least, likely = format_duration(more), check["more_seconds_at_this_rate"]
        least += " more running time"
        if (running := check["replicas_running"]) > 1:
            least += f" ({format_duration(more / running)} on its {running:,} replicas)"
        yield _evidence_needed(least, likely and format_duration(likely), check["failures"])
    if count := check["unexplained_ends"]:
        yield f"Not counted as failures: {count:,} life(s) that ended for no known reason."
    if count := check["other_outages"]:
        yield f"Not counted as failures: {count:,} incident outage(s) that began while it ran."


def _request_remarks(check: Json, undecided: bool) -> Iterator[str]:
    if undecided and (more := check["more_requests"]):
        likely = check["more_requests_at_this_rate"]
        mix = ", in the profile's shares," * bool(check["operations"])
        least = f"{math.ceil(more):,} more requests{mix}"
        yield _evidence_needed(least, likely and f"{math.ceil(likely):,}", check["failed"])
    if count := check.get("conflicts"):  # an older daemon does not say
        yield (
            f"No pass while reports conflict: at {count:,} moment(s), the first at "
            f"{format_time(check['first_conflict'])}, reports with no `id` give different counts, "
            "and only the largest is counted. Send them again, each with an `id` of its own."
        )
    if missing := [row["operation"] for row in check["operations"] if not row["total"]]:
        yield f"No requests yet for: {', '.join(missing)}."
    if count := check["outside_profile"]:
        yield f"Not counted: {count:,.0f} requests of operations outside the profile."
    if count := check["without_version"]:
        yield f"Not counted: {count:,.0f} requests that name no version."
