"""The reference of configuration keys and event fields. A key that recurs is described once."""

import typing
from collections.abc import Iterator
from typing import Any, Literal

import msgspec

from monitor.config import Config, Service
from monitor.config.values import Section
from monitor.events import Event
from monitor.schemas.config import alternatives, syntax_name, written_default
from monitor.schemas.docstrings import field_docs

_INTRODUCTION = """\
# Configuration and events

The configuration is one Unicode YAML 1.2 file, named by `--config` or `REJUV_CONFIG`. Unknown keys
are errors, and relative paths start at the working directory. A service inherits from `defaults`:
mappings merge, but lists and `action` are replaced whole. An empty key inherits too, so write
`null` or `[]` to turn an inherited setting off. `probe` and `health` cannot be defaults.

Below, `service` stands for `defaults` or an entry of `services`, and parentheses give a key's
syntax and default.

- duration: `250ms`, `1h30m`, `7d`, `2w`, `1y`, or seconds.
- amount: `1024`, `500MB`, `2GiB`, `512Mi`, `250ms`. A level is an amount or a percentage.
- ratio: `0.999`, `99.9%`.
- time: `2026-01-01T00:00:00Z`, `2026-01-01` (UTC), or epoch seconds.
- secret: `{file: PATH}`, `{env: NAME}` or text, read again at each use.
- template: text with `{label}`. Alerts and metric topics also take a list, and use the first whose
  labels all exist."""
# These need no mention, because the description makes them plain.
_OBVIOUS_SYNTAX = ("text", "texts", "boolean", "count", "number", "factors", "structure")


def paragraphs() -> Iterator[str]:
    yield _INTRODUCTION
    yield from _section(Config, "", {})
    yield "## Event fields"
    seen: dict[object, str] = {}
    for event in typing.get_args(Event):
        tag = event.__struct_config__.tag
        heading = "requests" if tag == "demands" else tag
        yield f"### {heading}"
        yield " ".join(event.__doc__.split())
        yield _fields(event, heading, seen)


def _section(section: type[Section], path: str, seen: dict[object, str]) -> Iterator[str]:
    tag = section.__struct_config__.tag
    heading = f"{path} ({tag})" if tag else path or "Top level"
    seen[section] = heading
    yield f"{'###' if '.' in path else '##'} {heading}"
    if section.shorthand:
        yield f"Plain text stands for `{section.shorthand}`."
    yield _fields(section, heading, seen)
    for field in msgspec.structs.fields(section):
        for child in _sections_in(field.type):
            if child not in seen:
                name = "service" if child is Service else field.encode_name
                yield from _section(child, f"{path}.{name}".lstrip("."), seen)


def _sections_in(kind: Any) -> Iterator[type[Section]]:
    if isinstance(kind, type) and issubclass(kind, Section):
        yield kind
    elif not syntax_name(kind):
        for argument in typing.get_args(kind):
            yield from _sections_in(argument)


def _fields(struct: type[msgspec.Struct], heading: str, seen: dict[object, str]) -> str:
    """`seen` records under which heading each section and each field was described."""
    lines: list[str] = []
    repeated: dict[str, list[str]] = {}
    for field in msgspec.structs.fields(struct):
        doc = field_docs(struct)[field.name]
        first = seen.setdefault((doc.declared_in, field.name), heading)
        if first != heading:
            repeated.setdefault(first, []).append(f"`{field.encode_name}`")
            continue
        notes = ["required"] if field.required else []
        if issubclass(struct, Section):
            notes += _form(field.type, seen)
            if (default := written_default(field)) is not None:
                text = f"[{','.join(default)}]" if isinstance(default, list) else default
                notes.append(f"`{str(text).lower() if isinstance(text, bool) else text}`")
        elif typing.get_origin(field.type) is Literal:
            notes += _form(field.type, seen)
        details = f" ({', '.join(notes)})" if notes else ""
        lines.append(f"- `{field.encode_name}`{details}: {doc.text}")
    lines += [f"- {', '.join(keys)}: as in `{first}`." for first, keys in repeated.items()]
    return "\n".join(lines)


def _form(kind: Any, seen: dict[object, str]) -> list[str]:
    kind = alternatives(kind)[0]
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if name := syntax_name(kind):
        return [] if name in _OBVIOUS_SYNTAX else [name]
    if origin is Literal:
        return ["/".join(args)]
    if origin is tuple:
        return [" ".join([*_form(args[0], seen), "list"])]
    if origin is dict:
        return [" ".join([*_form(args[1], seen), "mapping"])]
    return [f"like `{seen[kind]}`"] if kind in seen else []
