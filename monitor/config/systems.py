"""The `systems` section: reliability block diagrams and fault trees over services."""

import graphlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from monitor.config.reader import suggest
from monitor.config.values import Problems, parse_text
from monitor.units import parse_duration, parse_number

_DEEPEST = 50
_BLOCKS = ("series", "parallel", "at_least", "fault_tree", "service", "system")
_GATES = ("or", "and", "at_least", "service", "system")


class PartName(NamedTuple):
    """A bare name is a system if there is one, and otherwise a service."""

    name: str
    of: Literal["service", "system", "either"]


class Block(NamedTuple):
    """Up while at least `needed` of its parts are."""

    needed: int
    parts: tuple["Block | PartName", ...]


@dataclass(frozen=True)
class System:
    root: Block | PartName
    mission_seconds: float = 86400.0

    @classmethod
    def parse(cls, value: object) -> "System":
        if not isinstance(value, Mapping):
            raise ValueError("expected a structure, as in {series: [a, b]}")
        structure = dict(value)
        mission = parse_duration(structure.pop("mission", cls.mission_seconds))
        if not mission:
            raise ValueError("`mission` must be longer than 0")
        return cls(_node(structure, in_fault_tree=False, depth=0), mission)


def _node(value: Any, in_fault_tree: bool, depth: int) -> Block | PartName:
    if not isinstance(value, Mapping):
        if isinstance(value, list | tuple):
            raise ValueError("a list inside a list needs a kind, as in {parallel: [a, b]}")
        return PartName(parse_text(value), "either")
    if depth > _DEEPEST:
        raise ValueError(f"is nested more than {_DEEPEST} deep")
    kinds = _GATES if in_fault_tree else _BLOCKS
    for key in value:
        if key not in kinds and key != "of":
            raise ValueError(f"unknown key {key!r}; {suggest(key, kinds)}")
    chosen = [key for key in kinds if key in value]
    if len(chosen) != 1 or ("of" in value) != (chosen == ["at_least"]):
        raise ValueError(f"give exactly one of {', '.join(kinds)}; `of` goes with at_least")
    (kind,) = chosen
    if kind in ("service", "system"):
        return PartName(parse_text(value[kind]), "service" if kind == "service" else "system")
    if kind == "fault_tree":
        return _node(value[kind], True, depth + 1)
    listed = value["of" if kind == "at_least" else kind]
    if not isinstance(listed, list | tuple) or not listed:
        raise ValueError(f"{kind} needs a list of parts, as in [a, b]")
    parts = tuple(_node(part, in_fault_tree, depth + 1) for part in listed)
    if kind != "at_least":
        return Block(len(parts) if kind in ("series", "or") else 1, parts)
    count = parse_number(value[kind])
    if not count.is_integer() or not 1 <= count <= len(parts):
        raise ValueError(f"at_least is {count:g}, and must be from 1 to its {len(parts)} parts")
    # In a fault tree it counts failures: k of n failing is fewer than n − k + 1 working.
    return Block(len(parts) - int(count) + 1 if in_fault_tree else int(count), parts)


def names_in(node: Block | PartName) -> Iterator[PartName]:
    if isinstance(node, PartName):
        yield node
    else:
        for part in node.parts:
            yield from names_in(part)


def is_system(name: PartName, systems: Mapping[str, System]) -> bool:
    return name.of == "system" or (name.of == "either" and name.name in systems)


def services_used(systems: Mapping[str, System]) -> set[str]:
    names = (name for system in systems.values() for name in names_in(system.root))
    return {name.name for name in names if not is_system(name, systems)}


def system_problems(systems: Mapping[str, System]) -> Problems:
    """Reports cycles, and references to unknown systems."""
    uses = {
        key: {name.name for name in names_in(system.root) if is_system(name, systems)}
        for key, system in systems.items()
    }
    for key, used in uses.items():
        for name in sorted(used - systems.keys()):
            yield f"systems.{key}", f"no system is called {name!r}; {suggest(name, systems)}"
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        hint = "write {service: NAME} for a service that has a system's name"
        yield f"systems.{cycle[0]}", f"is part of itself ({' > '.join(cycle)}); {hint}"
