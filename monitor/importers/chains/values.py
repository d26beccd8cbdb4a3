"""Parses the rates, probabilities and delays in a model's description. Raises ValueError."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from monitor.models.semi_markov import Delay, FixedDelay, LognormalDelay, WeibullDelay
from monitor.units import (
    check_positive,
    parse_duration,
    parse_fraction,
    parse_number,
    parse_rate_per_second,
)

# The ranges within which the solver is accurate.
_SPREADS = {"shape": (0.1, 100), "sigma": (0.01, 5)}


@contextmanager
def error_context(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def check_keys(given: Mapping[str, Any], known: Collection[str]) -> None:
    if unknown := [key for key in given if key not in known]:
        raise ValueError(f"unknown key {unknown[0]!r}; the keys are {', '.join(known)}")


def index_of(name: object, names: list[str], kind: str) -> int:
    """`kind` says what the names are of: state or place."""
    if name not in names:
        raise ValueError(f"{name!r} is not a {kind}; the {kind}s are {', '.join(names)}")
    return names.index(name)


def has_unit(cell: object) -> bool:
    return isinstance(cell, str) and re.fullmatch(r"-?[\d.].*[a-z]", cell) is not None


def unit_seconds(cell: object) -> float:
    with error_context("unit"):
        text = str(cell)
        return check_positive(
            parse_duration(f"1{text}" if re.fullmatch("ms|[smhdwy]", text) else text)
        )


def probability(cell: object) -> float:
    if not 0 <= (value := parse_fraction(cell)) <= 1:
        raise ValueError(f"the probability {value:.10g} is {'above 1' if value > 1 else 'below 0'}")
    return value


def rate(cell: object, unit: float, diagonal: bool = False) -> float:
    """A rate per `unit` seconds, from a rate or a mean time."""
    value = parse_rate_per_second(str(cell)) * unit if has_unit(cell) else parse_fraction(cell)
    if value < 0 and not diagonal:
        raise ValueError(f"the rate {value:g} is negative")
    return value and math.copysign(
        check_positive(abs(value), f"the size of the rate {value:g} "), value
    )


def delay(cell: object, unit: float) -> Delay | None:
    """A delay in units of `unit` seconds. A plain rate is exponential, or None if it is 0."""
    if not isinstance(cell, dict):
        return WeibullDelay(1 / value) if (value := rate(cell, unit)) else None

    def time(key: str) -> float:
        text = cell[key]
        return check_positive(parse_duration(text) / unit if has_unit(text) else parse_number(text))

    def spread(key: str) -> float:
        least, most = _SPREADS[key]
        if not least <= (value := parse_number(cell[key])) <= most:
            raise ValueError(f"{key} must be from {least} to {most}")
        return value

    if cell.keys() == {"fixed"}:
        return FixedDelay(time("fixed"))
    if cell.keys() == {"weibull", "shape"}:
        return WeibullDelay(time("weibull"), spread("shape"))
    if cell.keys() == {"lognormal", "sigma"}:
        return LognormalDelay(time("lognormal"), spread("sigma"))
    raise ValueError(
        "write {fixed: TIME}, {weibull: SCALE, shape: N} or {lognormal: MEAN, sigma: N}"
    )
