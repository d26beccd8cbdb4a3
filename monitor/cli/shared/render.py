"""Renders the parts of a daemon's answers that more than one command shows."""

from typing import Any

from monitor.cli.shared.output import print_table
from monitor.export.formatting import shell_command
from monitor.units import format_amount, format_time

Json = dict[str, Any]


def _describe_restart(restart: Json) -> str:
    parts = [restart["reason"]]
    if restart["by"] and restart["trigger"] != "manual":
        parts.append(f"Approved by {restart['by']}.")
    if restart["state"] == "awaiting":
        parts.append(f"Expires at {format_time(restart['expires_at'])}.")
    if restart.get("held_by"):
        parts.append(f"It would have been held by {restart['held_by']}: {restart['hold_reason']}.")
        if restart["allowed_at"]:
            parts.append(f"It would have gone ahead at {format_time(restart['allowed_at'])}.")
    if restart.get("killed"):
        parts.append("The process outlived its grace, and had to be killed.")
    if (restart["gave_back"] or 0) > 0:
        resource = restart["evidence"]["resource"]
        parts.append(f"Gave back {format_amount(restart['gave_back'], resource)} of {resource}.")
    if restart["error"]:
        label = "Cancelled" if restart["state"] == "cancelled" else "Error"
        parts.append(f"{label}: {restart['error']}.")
    if restart["waiting"]:
        parts.append(f"Waiting: {restart['waiting']}.")
    if restart["state"] in ("failed", "cancelled") and restart["holds_a_place"]:
        parts.append(
            "It counts as unavailable until a new replica has lasted min_age, or you run "
            f"`{shell_command('resume --forget-missing', restart['service'])}`."
        )
    return " ".join(parts)


def print_restarts(restarts: list[Json], title: str) -> None:
    rows = [
        (
            format_time(restart["planned_at"]),
            restart["id"],
            f"{restart['service']}/{restart['replica']}",
            restart["state"],
            _describe_restart(restart),
        )
        for restart in restarts
    ]
    print_table(["Time", "Id", "Replica", "State", "Why"], rows, title)


def format_probability(row: Json, name: str) -> str | None:
    """Formats `row[name]` as a percentage, with its interval."""
    if row[name] is None:
        return None
    value, lower, upper = (
        "?" if (x := row[name + end]) is None else f"{100 * x:.3g}%"
        for end in ("", "_lower", "_upper")
    )
    return f"{value} ({lower} to {upper})"
