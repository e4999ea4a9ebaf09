"""Error bounds on a grid of sample points, and what they say of the points between."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from chebeq._discrete.points import Points
from chebeq._discrete.windows import largest_nearby
from chebeq._model.program import Array
from chebeq._model.silence import silently

_REGION_SHARE = 0.25  # of the largest difference in the region, which counts everywhere
_OUTLIER = 10.0  # unless that is more than this many times the usual one, and so belongs to one bad spot


def gap(values: Array, others: Array) -> Array:
    """Where the solution itself has no value, asking for it raises, so it needs no error."""
    with silently():
        distance = np.abs(values - others)
        return distance if _is_finite(distance) else np.where(np.isfinite(values), np.fmin(distance, np.inf), 0)


def size_of(values: Array) -> Array:
    """What an error counts against: the value, or 1 if that is smaller."""
    size = np.maximum(1, np.abs(values))
    return size if _is_finite(size) else np.where(np.isfinite(values), size, 1)


def _is_finite(sizes: Array) -> bool:
    return bool(sizes.max(initial=0) < np.inf)


def largest(values: Array) -> Array:
    return values.reshape(len(values), -1).max(axis=1)


@dataclass(frozen=True)
class Spread:
    """Absolute error bounds for several formulas."""

    points: Points
    size: Array
    resolution: Array
    walls: Array
    factor: Array  # each formula's safety factor
    window: tuple[int, ...]  # how many points along each state count as nearby

    def of(self, rows: list[int]) -> Spread:
        """The bounds for some of the formulas."""
        size, resolution, walls, factor = (
            own.take(rows, 0) for own in (self.size, self.resolution, self.walls, self.factor)
        )
        return Spread(self.points, size, resolution, walls, factor, self.window)

    def worst(self, part: Array | None = None) -> Array:
        """Each formula's largest relative error."""
        return largest((self.resolution + self.walls if part is None else part) / self.size)

    @cached_property
    def largest_parts(self) -> tuple[float, float]:
        """The largest relative errors of all, from resolution and from the walls."""
        return float((self.resolution / self.size).max()), float((self.walls / self.size).max())

    def worst_place(self, formulas: Sequence[str], states: Sequence[str]) -> str:
        """Which formula has the largest relative error, and where."""
        worst = int(np.argmax(self.worst()))
        place = np.argmax(((self.resolution + self.walls) / self.size)[worst])
        return f"{formulas[worst]} at {self.points.describe(states, place)}"

    def floor(self, is_local: bool) -> Array:
        """The least relative error to claim anywhere, since a difference may pass through zero over a wide stretch."""
        nearby = self._envelopes[0].reshape(len(self.size), -1).copy()
        nearby.partition((middle := nearby.shape[1] // 2, -1))
        return _REGION_SHARE * np.minimum(nearby[:, -1], _OUTLIER * nearby[:, middle] if is_local else np.inf)

    @cached_property
    def _envelopes(self) -> Array:
        """The largest relative errors nearby, and then the absolute ones."""
        total = self.resolution + self.walls
        both = np.array([total / self.size, total])
        for axis, width in enumerate(self.window, 2):
            both = largest_nearby(both, width, axis)
        return both

    def near(self, points: Points) -> tuple[Array, Array]:
        """The largest relative and absolute errors around scattered points."""
        cells: list[Any] = [
            line.ravel()[:-1].searchsorted(y)
            for line, y in zip(self.points.y, points.on(self.points.axes).y, strict=True)
        ]
        relative, absolute = self._envelopes[:, :, *cells]
        return relative, absolute
