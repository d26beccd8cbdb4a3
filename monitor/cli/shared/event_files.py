"""Reads incident and event files, and evaluates them with the engine that the daemon uses."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from monitor import Engine, events
from monitor.cli.shared import file_input
from monitor.cli.shared.output import (
    MAX_LISTED,
    exit_on_value_error,
    fail,
    progress_bars,
    say,
)
from monitor.config import Config, Service, load_config
from monitor.config.reader import suggest
from monitor.config.root import Capacity
from monitor.engine import ledger_of
from monitor.export.report import HistoryReport
from monitor.importers.incidents import (
    RELATIVE_BELOW_SECONDS,
    ImportedFile,
    finish_import,
    read_incidents,
)
from monitor.importers.tables import ReadOptions, read_bytes
from monitor.importers.tables.names import similar_name_warnings
from monitor.importers.tables.times import read_time_argument
from monitor.snapshot import internals
from monitor.units import DAY_SECONDS, AmbiguousValueError, format_time, parse_ratio

# The files are in memory already, and a report must leave nothing out.
_UNLIMITED = Capacity(services=2**62, replicas=2**62, series=2**62, records=2**62)
# Events as objects take far more memory than in the ledger, so only so many exist at a time.
_BATCH_EVENTS = 250_000


@dataclass
class _Extent:
    """The services and the times that the events cover."""

    services: set[str] = field(default_factory=set)
    first: float = math.inf
    last_seen: float = -math.inf
    last_announced: float = -math.inf

    @property
    def last(self) -> float:
        """Ignores future maintenance, which does not show that the service was up until then."""
        return self.last_seen if self.last_seen > -math.inf else self.last_announced

    def add(self, batch: Sequence[events.Event]) -> None:
        today = time.time()
        self.services.update(event.service for event in batch)
        self.first = min(self.first, min((event.time for event in batch), default=math.inf))
        for event in batch:
            end = getattr(event, "end", None)
            if (moment := event.time if end is None else end) <= self.last_seen:
                continue
            if moment > today and getattr(event, "planned", None):
                self.last_announced = max(self.last_announced, moment)
                moment = event.time if event.time <= today else -math.inf
            self.last_seen = max(self.last_seen, moment)


def read(paths: Sequence[str], options: ReadOptions, name: str | None) -> dict[str, ImportedFile]:
    """Reads each file, and prints how it was read. Exits with 2 if one cannot be."""
    files = {}
    for path in dict.fromkeys(paths):
        # A file name may have bytes that are not UTF-8, which JSON and HTML cannot hold.
        shown = "standard input" if path == "-" else _encodable(path)
        stem = "service" if path == "-" else Path(shown.removesuffix(".gz")).stem
        with file_input.reading(path, options) as own:
            files[shown] = read_incidents(read_bytes(path), own, stem, _encodable(name or ""))
    finish_import(files.values())
    for shown, imported in files.items():
        say(*(f"{shown}: {note}" for note in _import_notes(imported)))
    return files


def evaluate(
    files: Mapping[str, ImportedFile],
    options: ReadOptions,
    *,
    start: str | None = None,
    end: str | None = None,
    objective: str | None = None,
    config: Config | None = None,
) -> HistoryReport:
    """Evaluates the files over one window. `start`, `end` and `objective` are unparsed flags.

    Prints the skipped rows, and leaves the files without their records. Exits with 2 if a flag is
    bad or a file has no usable row.
    """
    begins = _parse_time_flag("--from", start, options)
    ends = _parse_time_flag("--to", end, options)
    settings = {"since": begins, "objective": _parse_slo(objective)}
    base = replace(config or load_config(), retention=None, capacity=_UNLIMITED)
    engine, extent, notes = Engine(base), _Extent(), {}
    for file, imported in files.items():
        usable = _ingest(engine, file, imported, extent)
        skipped = file_input.describe_skipped(imported.skipped, imported.rows, imported.numbered_by)
        file_input.print_skipped(file, skipped, usable > 0)
        notes[file] = _import_notes(imported) + skipped
    if not extent.services:
        fail("the files hold no incidents or other events")
    first, last = extent.first, extent.last
    now = last if ends is None else ends
    relative = abs(last) < RELATIVE_BELOW_SECONDS
    if begins is not None and begins >= now:
        fail(f"--from {start} is not before " + (f"--to {end}" if end else "the files' last time"))
    if begins is None and now < first:
        fail(f"--to {end} is before the first event, at {format_time(first)}")

    def adapted(service: Service) -> Service:
        return replace(service, **{k: v for k, v in settings.items() if v is not None})

    present = extent.services
    say(*similar_name_warnings(present, "services")[:MAX_LISTED])
    services = {name: adapted(s) for name, s in base.services.items() if name in present}
    defaults = adapted(base.defaults)
    # `since` limits the figures to the period. The window is longer, so that retention drops
    # nothing.
    sinces = (service.since for service in (defaults, *services.values()))
    earliest = min([first, *(since for since in sinces if since is not None)])
    window = f"{round(max(0, now - earliest)) + DAY_SECONDS}s"
    ledger_of(engine).config = replace(
        base, windows=(window,), defaults=defaults, services=services
    )
    snapshot = engine.evaluate(now)
    conflicts = internals(snapshot).history.demands.drop_nulls("disputed").sort("time", "service")
    for service, moment in conflicts.head(MAX_LISTED)["service", "time"].rows():
        say(
            f"{service}: reports of requests at {format_time(moment)} conflict, and only the "
            "largest is counted; to count all, give each an `id`"
        )
    return HistoryReport(
        snapshot,
        start=begins,
        zone=None if relative else options.timezone,
        skipped=sum(len(imported.skipped) for imported in files.values()),
        notes=notes,
    )


def _ingest(engine: Engine, file: str, imported: ImportedFile, extent: _Extent) -> int:
    """Moves the file's events to the engine, and returns how many were valid."""
    accepted, count = 0, len(imported.records)
    with progress_bars() as show:
        for start in range(0, count, _BATCH_EVENTS):
            if count > _BATCH_EVENTS:
                show(f"Evaluating {file}", start / count)
            batch = imported.decode(start, start + _BATCH_EVENTS)
            ledger_of(engine).add(batch)  # with no limit on capacity, all are admitted
            extent.add(batch)
            accepted += len(batch)
            del batch  # before the next one is decoded
    imported.drop_records()
    imported.skipped.sort()
    return accepted


def require_service(report: HistoryReport, service: str | None) -> None:
    """Exits with 2 if a service is named, and the files do not have it."""
    if service is not None and service not in report.services:
        fail(f"the files have no service {service!r}; {suggest(service, report.services)[:300]}")


def _import_notes(imported: ImportedFile) -> list[str]:
    columns = [file_input.describe_columns(imported.columns)] if imported.columns else []
    return columns + list(dict.fromkeys(imported.notes))[:MAX_LISTED]


def _parse_time_flag(flag: str, text: str | None, options: ReadOptions) -> float | None:
    if text is None:
        return None
    text = text.strip()
    try:
        moment = read_time_argument(text, options)
    except AmbiguousValueError as error:
        fail(f"{flag} {text} {error}")
    except ValueError:
        fail(f"{flag} {text}: write a time such as 2026-03-01 or 2026-03-01T12:00Z, or `now`")
    if abs(moment) > 2.0**33:
        fail(f"{flag} {text} is centuries away")
    return moment


def _parse_slo(text: str | None) -> float | None:
    with exit_on_value_error("--slo/--objective: "):
        return None if text is None else parse_ratio(text)


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()
