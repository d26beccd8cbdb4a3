"""The reference of commands. An option that three or more commands share is described once."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import typer

from monitor.cli.main import build

_MIN_SHARED = 3


def paragraphs() -> Iterator[str]:
    commands = dict(_walk("rejuv", typer.main.get_command(build())))
    uses = Counter(_describe(p) for c in commands.values() for p in c.params if _is_option(p))
    # Where a flag has several meanings, only the most common one is shared.
    by_flag: dict[str, str] = {}
    for line, count in uses.most_common():
        if count >= _MIN_SHARED:
            by_flag.setdefault(line.split("`")[1].split()[0], line)
    shared = list(by_flag.values())
    yield "# Commands"
    yield "## Shared options"
    yield "\n".join(shared)
    for name, command in commands.items():
        yield f"## {name}"
        yield " ".join(command.help.split())
        yield "\n".join(line for p in command.params if (line := _describe(p)) not in shared)
        if names := [f"`{p.opts[0]}`" for p in command.params if _describe(p) in shared]:
            yield f"Shared: {', '.join(names)}."


def _walk(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    yield name, command
    for child_name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from _walk(f"{name} {child_name}", child)


def _is_option(parameter: Any) -> bool:
    return bool(parameter.opts[0].startswith("-"))


def _describe(parameter: Any) -> str:
    names = [*parameter.opts, *parameter.secondary_opts]
    if _is_option(parameter):
        name = f"{'`, `'.join(names)} {parameter.metavar or ''}".strip()
    else:
        name = parameter.metavar or parameter.name.upper()
    notes = [parameter.help]
    if choices := parameter.type_descriptor.choices:
        notes.append(f"One of {', '.join(str(getattr(c, 'value', c)) for c in choices)}.")
    if parameter.required and _is_option(parameter):
        notes.append("Required.")
    elif parameter.default and parameter.default is not True:
        notes.append(f"Default: {getattr(parameter.default, 'value', parameter.default)}.")
    if parameter.envvar and parameter.envvar not in parameter.help:
        notes.append(f"Environment: `{parameter.envvar}`.")
    return f"- `{name}`: {' '.join(notes)}"
