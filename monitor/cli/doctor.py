"""`rejuv doctor`: tries a configuration, or asks a running daemon, and says what would not work."""

import asyncio
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.shared import client, config_file
from monitor.cli.shared.options import ConfigOption, JsonFlag, option
from monitor.cli.shared.output import print_json, print_table, say
from monitor.clients import subprocess
from monitor.config import Config, ConfigError, load_config
from monitor.config.access import secret_variables
from monitor.daemon.doctor import running
from monitor.daemon.doctor.examine import examine
from monitor.daemon.doctor.findings import Finding, ReplicasByService

# How long a daemon that has just started may take to evaluate, and to read each source once.
_PATIENCE_SECONDS, _POLL_SECONDS = 30.0, 0.2


def command(
    config: ConfigOption = None,
    url: Annotated[
        str | None,
        option("--url", "URL", "A running daemon to ask. Without --config, the usual one is."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Hooks are checked too. It exits with 1 if something would not work.

    Run it where the daemon runs, as its user. A token comes from the configuration or REJUV_TOKEN.
    """
    try:
        findings = _find(load_config(config) if config else None, config, url)
    except ConfigError as error:
        findings = [Finding(x.key or "configuration", "failing", x.message) for x in error.problems]
    counts = Counter(finding.state for finding in findings)
    if as_json:
        print_json({"ok": not counts["failing"], "findings": [x._asdict() for x in findings]})
    else:
        print_table(["What", "State", "Finding"], findings)
        say(f"{counts['failing']} failing, {counts['warning']} to look at, {counts['ok']} ok.")
    raise typer.Exit(1 if counts["failing"] else 0)


def _find(config: Config | None, path: Path | None, url: str | None) -> list[Finding]:
    findings: list[Finding] = []
    replicas: ReplicasByService = defaultdict(set)
    asks_daemon = bool(url or config is None)
    if asks_daemon:
        try:
            status = _fetch_status(url, config)
            findings, replicas = list(running.judge_status(status)), running.replicas_in(status)
        except client.DaemonError as error:
            findings = [Finding("daemon", "failing", str(error))]
    if config is None:
        return findings
    subprocess.withhold(secret_variables(config))
    valid = f"it is valid; allowed to restart: {config_file.describe_restartable(config)}"
    return [
        Finding(str(path), "ok", valid),
        *(Finding(x.key, "warning", x.message) for x in config_file.find_doubtful(config)),
        *dict.fromkeys(asyncio.run(examine(config, replicas, is_running=asks_daemon))),
        *findings,
    ]


def _fetch_status(url: str | None, config: Config | None) -> running.Json:
    daemon = client.connect(url, None, None)
    if config:
        try:
            secret = config.token or config.read_token
            token = secret.reveal().strip() if secret else daemon.token
            tls = config.tls.client_context() if config.tls else None
            daemon = client.Client(daemon.url, token, tls)
        except ValueError as error:
            raise client.DaemonError(str(error)) from None
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        is_last = time.monotonic() > deadline
        status: running.Json = daemon.get("/api/v1/status?brief", allow=() if is_last else (503,))
        if not isinstance(status, dict) or not status.keys() & {"services", "error"}:
            raise client.DaemonError(f"{daemon.url} does not answer as a rejuv daemon does")
        if is_last or ("services" in status and not running.is_starting(status)):
            return status
        time.sleep(_POLL_SECONDS)
