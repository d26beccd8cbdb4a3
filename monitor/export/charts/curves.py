"""Turns arrays into the points of a chart's curve."""

import numpy as np
from numpy.typing import NDArray

from monitor.export.charts.plots import Point

_Floats = NDArray[np.float64]


def finite_points(xs: _Floats, ys: _Floats) -> list[Point]:
    finite = np.isfinite(ys)
    return list(zip(xs[finite].tolist(), ys[finite].tolist(), strict=True))


def step_points(start: Point, xs: _Floats, ys: _Floats, end: float, max_steps: int) -> list[Point]:
    """A staircase from `start` to the x of `end`, which moves to each y at its x."""
    points = [start]
    for at in np.unique(np.linspace(0, len(xs) - 1, max_steps).round().astype(int)):
        points += [(float(xs[at]), points[-1][1]), (float(xs[at]), float(ys[at]))]
    return [*points, (end, points[-1][1])]
