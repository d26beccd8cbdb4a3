"""Validates a chain's description, and builds the model. Raises ValueError if it is invalid."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.importers.chains import values
from monitor.importers.chains.values import (
    check_keys,
    error_context,
    has_unit,
    index_of,
    probability,
)
from monitor.models.markov import Chain
from monitor.models.semi_markov import Delay, exit_rates
from monitor.units import HOUR_SECONDS, parse_number

_Floats = NDArray[np.float64]
_KEYS = ("kind", "unit", "states", "transitions", "matrix", "start", "down", "cost")
MAX_STATES = 1000
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ChainModel:
    states: list[str]
    chain: Chain
    unit_seconds: float | None  # the length of a step, or the time unit of rates and costs
    start: _Floats
    down: NDArray[np.bool_]
    cost: _Floats | None
    semi_markov: bool = False  # `chain` then has the same long run, but not the same transient


def build_chain(description: Mapping[str, Any]) -> ChainModel:
    check_keys(description, _KEYS)
    states, cells = _cells(description)
    kind = description.get("kind") or _infer_kind(cells)
    if kind not in ("discrete", "continuous"):
        raise ValueError(f"kind is {kind!r}; write discrete or continuous")
    discrete = kind == "discrete"
    unit = None if discrete else HOUR_SECONDS
    if "unit" in description:
        unit = values.unit_seconds(description["unit"])

    matrix = np.zeros((len(states),) * 2)
    # The ways out of each state that has a delay which is not exponential.
    races: dict[int, dict[int, Delay]] = {
        at: {} for (at, _), c in cells.items() if isinstance(c, dict)
    }
    if races and discrete:
        raise ValueError("a discrete chain has probabilities, not delays")
    for (source, target), cell in cells.items():
        with error_context(f"{states[source]} to {states[target]}"):
            if discrete or not unit:
                matrix[source, target] = probability(cell)
            elif source not in races:
                matrix[source, target] = values.rate(cell, unit, source == target)
            elif delay := values.delay(cell, unit):
                races[source][target] = delay
    for source, delays in races.items():
        matrix[source, list(delays)] = exit_rates(list(delays.values()))
        matrix[source, source] = 0
    listed = {source for source, _ in cells}
    for at, row in enumerate(matrix):
        with error_context(f"row {states[at]}"):
            if discrete:
                row[at] += at not in listed
                row /= _checked_sum(row, "; if these are rates, pass --kind continuous")
            else:
                _drop_diagonal(row, at)

    start, down = description.get("start", states[0]), description.get("down") or []
    with error_context("start"):
        shares = _by_state(states, {start: 1} if isinstance(start, str) else start, probability)
        shares /= _checked_sum(shares)
    with error_context("down"):
        names = down if isinstance(down, list) else [down]
        flags = np.isin(np.arange(len(states)), [index_of(name, states, "state") for name in names])
    with error_context("cost"):
        given = description.get("cost")
        cost = _by_state(states, given, parse_number) if given else None
    return ChainModel(states, Chain(matrix, discrete), unit, shares, flags, cost, bool(races))


def _cells(description: Mapping[str, Any]) -> tuple[list[str], dict[tuple[int, int], object]]:
    """Returns the states, and the unparsed value of each transition."""
    if ("matrix" in description) == ("transitions" in description):
        raise ValueError("write either `transitions` or `matrix`")
    rows = description.get("matrix", description.get("transitions"))
    if "matrix" in description:
        if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
            raise ValueError("matrix: write a list of rows, such as [[0.9, 0.1], [0.5, 0.5]]")
        states = _names(description.get("states", [str(at + 1) for at in range(len(rows))]))
        if len(states) != len(rows):
            raise ValueError(f"there are {len(states)} states, but {len(rows)} rows")
        for name, row in zip(states, rows, strict=True):
            if len(row) != len(rows):
                raise ValueError(f"row {name} has {len(row)} numbers for {len(rows)} states")
        return states, {(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row)}
    if not isinstance(rows, dict) or not all(isinstance(r, dict) or not r for r in rows.values()):
        raise ValueError("transitions: write each state's moves, such as `up: {down: 100h}`")
    states = _names(description.get("states", list(rows)))
    cells: dict[tuple[int, int], object] = {}
    for source, moves in rows.items():
        with error_context(f"transitions of {source}"):
            at = index_of(source, states, "state")
            cells |= {
                (at, index_of(target, states, "state")): cell
                for target, cell in (moves or {}).items()
            }
    return states, cells


def _names(states: object) -> list[str]:
    if not isinstance(states, list) or not all(isinstance(name, str) for name in states):
        raise ValueError("states: write a list of names")
    if not 0 < len(states) <= MAX_STATES:
        raise ValueError(f"has {len(states)} states; a chain may have 1 to {MAX_STATES}")
    if repeated := [name for name in states if states.count(name) > 1]:
        raise ValueError(f"the state {repeated[0]!r} is named twice")
    return states


def _by_state(states: list[str], given: object, parse: Callable[[object], float]) -> _Floats:
    if not isinstance(given, dict):
        raise ValueError(f"write a number for each state, such as {{{states[0]}: 1}}")
    vector = np.zeros(len(states))
    for name, value in given.items():
        vector[index_of(name, states, "state")] = parse(value)
    return vector


def _infer_kind(cells: Mapping[tuple[int, int], object]) -> str:
    """A chain is continuous if it has a negative diagonal or any delay or rate with a unit."""
    rates = any(
        isinstance(cell, dict)
        or has_unit(cell)
        or (source == target and re.match(r"-[0.]*[1-9]", str(cell)))
        for (source, target), cell in cells.items()
    )
    return "continuous" if rates else "discrete"


def _checked_sum(probabilities: _Floats, hint: str = "") -> float:
    total = math.fsum(probabilities)
    if abs(total - 1) > _TOLERANCE * 1.001:
        raise ValueError(f"the probabilities sum to {total:.10g}, not 1{hint}")
    return total


def _drop_diagonal(row: _Floats, at: int) -> None:
    diagonal, row[at] = row[at], 0
    if diagonal and not math.isclose(-diagonal, row.sum(), rel_tol=10 * _TOLERANCE):
        raise ValueError(
            f"the rates sum to {diagonal + row.sum():.6g}, not 0; "
            f"the rate from a state to itself must be {0 - row.sum():.10g}, or left out"
        )
