"""`rejuv run`: runs the daemon."""

import asyncio
import logging
import re
import signal
import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from msgspec.structs import replace

from monitor.cli.shared import config_file
from monitor.cli.shared.options import ConfigOption
from monitor.cli.shared.output import exit_on_value_error, fail, say
from monitor.config import Config, ConfigError, load_config
from monitor.config.loader import reload_config
from monitor.config.reader import Problem
from monitor.config.values import Address
from monitor.daemon import logs
from monitor.daemon.base import BaseDaemon
from monitor.daemon.errors import StartError
from monitor.daemon.one_core import load_polars_for_one_core
from monitor.sources.probes import discovery, make_probe
from monitor.sources.probes.usage import MEMORY
from monitor.store.database import StoreError

_log = logging.getLogger(__name__)


def command(
    config: ConfigOption = None,
    watch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]PATTERN",
            help="Watch processes whose command line matches, with no config file. Repeatable.",
        ),
    ] = None,
    discover: Annotated[
        bool,
        typer.Option(
            "--discover",
            help="Watch every service of supervisord, Docker and systemd, with no config file.",
        ),
    ] = False,
    limit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]AMOUNT",
            help="The memory limit of each watched replica, or of one service's. Repeatable.",
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="The HTTP address. Default: 127.0.0.1:9640."),
    ] = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to store history. Default: rejuv-data."),
    ] = None,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], typer.Option(help="The lowest level to log.")
    ] = "info",
    log_format: Annotated[Literal["json", "logfmt"], typer.Option(help="The log format.")] = "json",
) -> None:
    """It runs until SIGTERM or Ctrl-C. SIGHUP reloads the configuration, or discovers again."""
    if watch and config:
        fail("--watch runs with no configuration; there, write `probe: {cmdline: PATTERN}`")
    if discover and config:
        fail("--discover runs with no configuration; `rejuv init` writes one")
    if limit and not (watch or discover):
        fail("--limit is for --watch and --discover; in a configuration, write `limits`")
    watched = _services_to_watch(watch or [])
    flags: dict[str, Any] = {"data_dir": data_dir} if data_dir else {}
    if listen is not None:
        with exit_on_value_error("--listen: "):
            flags["listen"] = Address.parse(listen)

    def load(is_reload: bool = False) -> Config:
        if watch or discover:
            warn = _log.warning if is_reload else lambda message: say(f"warning: {message}")
            found = discovery.discover(warn) if discover else {}
            services = {name: {"probe": probe} for name, probe in found.items()} | watched
            read = load_config({"services": _with_limits(services, limit or [])})
        else:
            read = reload_config(config) if is_reload and config else load_config(config)
        loaded = replace(read, **flags)
        if is_reload:
            _log_warnings(loaded)
        return loaded

    try:
        loaded = load()
    except ConfigError as error:
        config_file.fail_with_problems(error.problems)
    if discover and not loaded.services:
        fail("no supervisor here runs a service; try --watch PATTERN", code=1)
    if watch or discover:
        _print_watch_summary(loaded)
    logs.set_up(log_level, as_json=log_format == "json")
    _log_warnings(loaded)

    async def serve() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # ignored until the store is loaded
        daemon = _make_daemon(loaded)
        loop.add_signal_handler(signal.SIGHUP, daemon.reload, partial(load, is_reload=True))
        await daemon.run(stop)

    try:
        asyncio.run(serve())
    except (StartError, StoreError) as error:
        fail(str(error), code=1)


def _log_warnings(config: Config) -> None:
    for warning in config_file.find_warnings(config):
        _log.warning(warning.message, extra={"key": warning.key})


def _make_daemon(config: Config) -> BaseDaemon:
    if config.kafka and config.kafka.publish_only:
        from monitor.daemon.sidecar import Sidecar

        return Sidecar(config)
    load_polars_for_one_core()
    from monitor.daemon.app import Daemon

    return Daemon(config)


def _services_to_watch(patterns: list[str]) -> dict[str, dict[str, Any]]:
    services: dict[str, dict[str, Any]] = {}
    for text in dict.fromkeys(patterns):
        named = re.fullmatch(r"(\w[\w.-]*)=(.*)", text, re.DOTALL)
        pattern = named[2] if named else text
        try:
            if re.search(pattern, ""):
                fail(f"--watch {text}: that matches every process")
        except re.error as error:
            fail(f"--watch {text}: not a regular expression: {error}")
        words = re.findall(r"\w+", re.sub(r"\\[A-Za-z]", " ", pattern))
        name = named[1] if named else "-".join(words)[:60]
        if not name or name in services:
            fail(f"--watch {text}: give it a name of its own, as in NAME=PATTERN")
        services[name] = {"probe": {"cmdline": pattern}}
    return services


def _with_limits(services: dict[str, dict[str, Any]], limits: list[str]) -> dict[str, object]:
    by_name = {name: amount for name, _, amount in (text.rpartition("=") for text in limits)}
    if unknown := sorted(by_name.keys() - services.keys() - {""}):
        raise ConfigError([Problem("--limit", f"no service is called {unknown[0]}")])
    amounts = {name: by_name.get(name, by_name.get("")) for name in services}
    return {
        name: settings | ({} if amounts[name] is None else {"limits": {MEMORY: amounts[name]}})
        for name, settings in services.items()
    }


def _print_watch_summary(config: Config) -> None:
    for name, service in config.services.items():
        assert service.probe is not None
        probe = make_probe(name, replace(service.probe, settle=0))
        probe.poll(time.time())
        count = probe.report().matches
        found = f"{count} running" if count else "nothing matches yet"
        selectors = service.probe.cmdline, service.probe.supervisor, service.probe.container
        what = next(filter(None, selectors), service.probe.unit)
        say(f"Watching {what} as the service {name}: {found}.")
    url = f"{config.scheme}://{config.listen}" if config.listen.port else "URL"
    say(
        f"Nothing will be restarted. History is kept in {config.data_dir}.",
        f"Open {url}/ or {url}/metrics, or run: rejuv status --url {url}",
    )
    if not config.listen.port:
        say("The URL is in the log's line `started`.")
