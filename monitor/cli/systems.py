"""`rejuv systems`: ranks the services of each system by the downtime they cause."""

from typing import Any

import typer

from monitor.cli.shared import data_source
from monitor.cli.shared.options import (
    DataSourceFlags,
    JsonFlag,
    OptionalFilesArgument,
    WindowOption,
)
from monitor.cli.shared.output import fail, print_json, print_table, printable
from monitor.units import format_availability, format_duration, format_share, parse_duration

Json = dict[str, Any]
_MAX_LISTED = 10


def command(
    *,
    paths: OptionalFilesArgument = None,
    window: WindowOption = None,
    daemon: DataSourceFlags,
    as_json: JsonFlag = False,
) -> None:
    """Also gives each system's modelled and observed availability, MTBF, mission reliability and
    minimal cut sets.

    With files, --config must name a configuration that has `systems`.
    """
    if paths:
        from monitor.snapshot import internals  # slow to import, and only needed for files

        if daemon.config is None:
            fail("name the configuration that has the `systems` with --config FILE")
        report = data_source.evaluate_files(paths, daemon.config, service=None)
        systems = internals(report.snapshot).systems
        for system in systems:
            system["windows"][0]["window"] = "all"
    else:
        systems = data_source.fetch(daemon, "/api/v1/status?brief")["systems"]
    if not systems:
        fail("the configuration has no `systems`; write one such as shop: {series: [web, db]}")
    if as_json:
        print_json({"systems": systems})
        return
    windows = [figures["window"] for figures in systems[0]["windows"]]
    window = window or (windows[0] if paths else max(windows, key=parse_duration))
    if window not in windows:
        fail(f"there is no window {window}; choose from {', '.join(windows)}")
    for system in systems:
        _print(system, system["windows"][windows.index(window)])


def _print(system: Json, figures: Json) -> None:
    title = f"{system['system']} (window {figures['window']})"
    if figures["reason"]:
        typer.echo(printable(f"{title}: {figures['reason']}") + "\n")
        return
    mission = f"Lasts {format_duration(figures['mission_seconds'])}"
    row = (
        format_availability(figures["modelled_availability"]),
        format_availability(figures["observed_availability"]),
        figures["observed_failures"],
        figures["mtbf_seconds"] and format_duration(figures["mtbf_seconds"]),
        format_share(figures["mission_reliability"], 2),
    )
    print_table(["Modelled", "Observed", "Outages seen", "Modelled MTBF", mission], [row], title)
    rows = [
        (
            part["service"],
            format_share(part["share"]),
            f"{100 * part['gain']:.2g} points",
            f"{part['birnbaum']:.3g}",
        )
        for part in figures["importance"][:_MAX_LISTED]
    ]
    print_table(["Fix first", "Share of downtime", "Gain if perfect", "Birnbaum"], rows)
    cuts = "; ".join(" + ".join(cut) for cut in system["cut_sets"][:_MAX_LISTED])
    more = system["cut_set_count"] - _MAX_LISTED
    typer.echo(printable(f"Minimal cut sets: {cuts}" + f"; and {more:,} more" * (more > 0)) + "\n")
