"""Gets a command's data from the given files, or from a running daemon when there are none."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode

from monitor.cli.shared import client, config_file
from monitor.cli.shared.options import DaemonFlags
from monitor.cli.shared.output import BAD_INPUT, fail

if TYPE_CHECKING:
    from monitor.export.report import HistoryReport


def evaluate_files(paths: list[str], config: Path | None, service: str | None) -> "HistoryReport":
    """Evaluates the files. Exits with 2 if they are unusable, or do not have `service`."""
    from monitor.cli.shared import event_files, file_input  # slow to import

    options, settings = file_input.read_options(), config_file.load(config)
    files = event_files.read(paths, options, service)
    report = event_files.evaluate(files, options, config=settings)
    event_files.require_service(report, service)
    return report


def fetch(daemon: DaemonFlags, path: str, bad_input: Collection[int] = ()) -> Any:
    """The daemon's answer to a GET. On an error it exits, as `exit_on_daemon_error` does."""
    with exit_on_daemon_error(bad_input):
        return connect(daemon).get(path)


def fetch_services(daemon: DaemonFlags, service: str | None) -> list[dict[str, Any]]:
    """Fetches the full status of `service`, or the brief status of every service."""
    query = urlencode({"service": service}, errors="replace") if service else "brief"
    return list(fetch(daemon, f"/api/v1/status?{query}", bad_input=(404,))["services"])


def connect(flags: DaemonFlags) -> client.Client:
    """Returns a client for the daemon that the flags name. Exits with 2 on a bad flag."""
    return client.connect(flags.url, flags.token_file, flags.config)


@contextmanager
def exit_on_daemon_error(bad_input: Collection[int] = ()) -> Iterator[None]:
    """Prints a DaemonError. Exits with 2 if its HTTP status is in `bad_input`, else with 1."""
    try:
        yield
    except client.DaemonError as error:
        fail(str(error), code=BAD_INPUT if error.status in bad_input else client.UNREACHABLE)
