"""`rejuv rejected`: lists the records that a daemon rejected."""

from monitor.cli.shared import data_source
from monitor.cli.shared.options import DaemonFlags, JsonFlag, LimitOption
from monitor.cli.shared.output import print_json, print_table, say
from monitor.units import format_time

_SHOWN_CHARACTERS = 200


def command(
    *,
    limit: LimitOption = 20,
    daemon: DaemonFlags,
    as_json: JsonFlag = False,
) -> None:
    """Long records are cut short. --json gives them in full."""
    records = data_source.fetch(daemon, "/api/v1/rejected")["rejected"][:limit]
    if as_json:
        print_json({"rejected": records})
    elif records:
        rows = [
            (
                format_time(record["time"]),
                f"{record['source']} {record['origin']}",
                f"{record['reason']}: {record['message']}",
                record["record"][:_SHOWN_CHARACTERS],
            )
            for record in records
        ]
        print_table(["Time", "From", "Why", "Record"], rows)
    else:
        say("No record has been refused.")
