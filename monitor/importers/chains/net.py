"""Validates a Petri net's description, and builds its chain. Raises ValueError if it is invalid."""

import math
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.importers.chains import values
from monitor.importers.chains.model import MAX_STATES, ChainModel
from monitor.importers.chains.values import check_keys, error_context, index_of
from monitor.models.petri_net import NetTransition, marking_chain
from monitor.units import HOUR_SECONDS, check_positive, parse_fraction, parse_number

_KEYS = ("unit", "places", "transitions", "down", "cost")
_TRANSITION_KEYS = ("from", "to", "unless", "rate", "servers", "weight")
_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_CONDITION = re.compile(rf"(.+?)\s*({'|'.join(_COMPARISONS)})=?\s*(\d+)")


def build_net(description: Mapping[str, Any]) -> ChainModel:
    check_keys(description, _KEYS)
    unit = values.unit_seconds(description["unit"]) if "unit" in description else HOUR_SECONDS
    with error_context("places"):
        given = _mapping(description["places"], "{up: 2, failed: 0}")
        places, initial = list(given), tuple(_count(tokens, 0) for tokens in given.values())
    with error_context("transitions"):
        rules = _mapping(description.get("transitions"), "{fail: {from: up, to: failed, rate: 9h}}")
    transitions = []
    for name, rule in rules.items():
        with error_context(f"transition {name}"):
            transitions.append(_transition(rule, places, unit))
    markings, chain, start = marking_chain(initial, transitions, MAX_STATES)

    tokens, conditions = np.array(markings), description.get("down") or []
    down, cost = np.zeros(len(markings), bool), None
    with error_context("down"):
        for condition in conditions if isinstance(conditions, list) else [conditions]:
            down |= _holds(str(condition), places, tokens)
    with error_context("cost"):
        if description.get("cost"):
            costs = _mapping(description["cost"], f"{{{places[0]}: 1}}")
            columns = [index_of(place, places, "place") for place in costs]
            cost = tokens[:, columns] @ np.array([parse_number(x) for x in costs.values()])
    states = [
        ", ".join(f"{place}={count}" for place, count in zip(places, marking, strict=True) if count)
        or "no tokens"
        for marking in markings
    ]
    return ChainModel(states, chain, unit, start, down, cost)


def _transition(rule: object, places: list[str], unit: float) -> NetTransition:
    given = _mapping(rule, "{from: up, to: failed, rate: 0.01/h}")
    check_keys(given, _TRANSITION_KEYS)
    if ("rate" in given) == ("weight" in given):
        raise ValueError("write either a `rate`, or a `weight` if it is immediate")

    def arcs(key: str) -> dict[int, int]:
        named = given.get(key) or []
        if not isinstance(named, dict):
            listed = named if isinstance(named, list) else [named]
            named = {str(place): listed.count(place) for place in listed}
        return {
            index_of(place, places, "place"): _count(tokens, 1) for place, tokens in named.items()
        }

    immediate, servers = "weight" in given, given.get("servers", 1)
    return NetTransition(
        arcs("from"),
        arcs("to"),
        arcs("unless"),
        check_positive(parse_fraction(given["weight"]))
        if immediate
        else values.rate(given["rate"], unit),
        immediate,
        math.inf if servers == "all" else _count(servers, 1),
    )


def _holds(condition: str, places: list[str], tokens: NDArray[np.int64]) -> NDArray[np.bool_]:
    """The markings that meet a condition such as `young + old < 2`."""
    if not (parts := _CONDITION.fullmatch(condition.strip())):
        raise ValueError(f"{condition!r} is not a condition such as `{places[0]} < 1`")
    summed = [index_of(place.strip(), places, "place") for place in parts[1].split("+")]
    return np.asarray(_COMPARISONS[parts[2]](tokens[:, summed].sum(axis=1), int(parts[3])))


def _mapping(value: object, example: str) -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        raise ValueError(f"write a mapping, such as {example}")
    return value


def _count(value: object, least: int) -> int:
    if not re.fullmatch(r"\d{1,9}", str(value)) or int(str(value)) < least:
        raise ValueError(f"{value!r} is not a whole number of at least {least}")
    return int(str(value))
