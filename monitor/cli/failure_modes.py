"""`rejuv failure-modes`: ranks the causes of incidents by risk."""

import typer

from monitor.cli.shared import data_source
from monitor.cli.shared.options import (
    DataSourceFlags,
    JsonFlag,
    OptionalFilesArgument,
    ServiceOption,
)
from monitor.cli.shared.output import print_json, print_table, printable, say
from monitor.export.report import failure_modes


def command(
    *,
    paths: OptionalFilesArgument = None,
    service: ServiceOption = None,
    daemon: DataSourceFlags,
    as_json: JsonFlag = False,
) -> None:
    """The ranking is by risk priority number.

    Also gives each service's survivability: how fast an outage is detected, acknowledged and fixed.
    --service lists more causes.

    For a file that needs --column, --from or the like, use `rejuv report`, which has the same
    tables.
    """
    if paths:
        report = data_source.evaluate_files(paths, daemon.config, service)
        say(report.period)
        by_service = {n: s for n, s in failure_modes.fields(report).items() if service in (None, n)}
    else:
        statuses = data_source.fetch_services(daemon, service)
        by_service = {
            s["service"]: {k: s[k] for k in ("failure_modes", "survivability")} for s in statuses
        }
    if as_json:
        print_json(
            {"services": [{"service": name} | by_service[name] for name in sorted(by_service)]}
        )
        return
    tables = failure_modes.tables(by_service, 100) if service else failure_modes.tables(by_service)
    for table in tables:
        print_table(table.columns, table.rows, table.title)
        for remark in table.remarks:
            typer.echo(printable(remark) + "\n")
    if not tables:
        typer.echo("There are no unplanned incidents or outages to analyse.")
