"""A mesh: one state's range cut into segments, each with a short series and a map of its own.

A segment is polynomial in the state, in the logarithm of its distance from an anchor, or in the square root of that
distance. Each has its own scale, so a function may grow or vanish by many orders of magnitude along the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebeq._discrete.axis import bell_factors
from chebeq._discrete.basis import Basis
from chebeq._model.program import Array

# The power of the distance from the anchor in which a segment is polynomial. Zero stands for its logarithm.
LINEAR, ROOT, LOG = 1.0, 0.5, 0.0


@dataclass(frozen=True)
class Segment:
    lower: float
    upper: float
    power: float = LINEAR
    anchor: float = 0.0


@dataclass(frozen=True, eq=False)
class Mesh:
    """The arrays may be complex, which gives exact derivatives by the breaks."""

    breaks: Array
    powers: Array
    anchors: Array

    @classmethod
    def of(cls, segments: Sequence[Segment]) -> Mesh:
        breaks = [segments[0].lower, *(segment.upper for segment in segments)]
        return cls(np.array(breaks), np.array([s.power for s in segments]), np.array([s.anchor for s in segments]))

    def __len__(self) -> int:
        return len(self.powers)

    @property
    def segments(self) -> list[Segment]:
        rows = zip(self.breaks[:-1], self.breaks[1:], self.powers, self.anchors, strict=True)
        return [Segment(*map(float, row)) for row in rows]

    def owners(self, s: Array) -> Array:
        return np.searchsorted(self.breaks[1:-1], s)

    def _ends(self, k: Array) -> tuple[Array, Array, Array]:
        """For these segments: which side of the anchor they are on, and both ends' distances from it."""
        anchor = np.where(self.powers[k] == LINEAR, self.breaks[k], self.anchors[k])
        sign = np.where((self.breaks[k + 1] - anchor).real > 0, 1, -1)
        return sign, sign * (self.breaks[k] - anchor), sign * (self.breaks[k + 1] - anchor)

    def _by_map(self, k: Array, linear: Any, root: Any, log: Any) -> Array:
        return np.where(self.powers[k] == LINEAR, linear, np.where(self.powers[k] == LOG, log, root))

    def states(self, k: Array, x: Array) -> Array:
        """The states at positions in [−1, 1] on segments k."""
        (sign, first, last), share = self._ends(k), (x + 1) / 2
        with np.errstate(all="ignore"):
            root = (np.sqrt(first) * (1 - share) + np.sqrt(last) * share) ** 2
            mapped = self.anchors[k] + sign * self._by_map(k, 0, root, first * np.exp(share * np.log(last / first)))
        s = np.where(self.powers[k] == LINEAR, self.breaks[k] + last * share, mapped)
        return np.where(x == -1, self.breaks[k], np.where(x == 1, self.breaks[k + 1], s))

    def positions(self, k: Array, s: Array) -> Array:
        (_, first, last), distance = self._ends(k), np.abs(s - self.anchors[k])
        with np.errstate(all="ignore"):
            root = (np.sqrt(distance) - np.sqrt(first)) / (np.sqrt(last) - np.sqrt(first))
            share = self._by_map(k, (s - self.breaks[k]) / last, root, np.log(distance / first) / np.log(last / first))
        return np.clip(2 * share - 1, -1, 1)

    def slopes(self, k: Array, s: Array, order: int) -> list[Array]:
        """The first `order` derivatives of the position by the state."""
        sign, first, last = self._ends(k)
        offset = np.where(self.powers[k] == LINEAR, 1, s - self.anchors[k])
        offset = np.where(offset == 0, sign * 1e-100, offset)  # at the anchor of a root, where the slopes are infinite
        with np.errstate(all="ignore"):
            root = np.sqrt(sign * offset) / offset / (np.sqrt(last) - np.sqrt(first))
            slopes = [self._by_map(k, 2 / last, root, 2 / offset / np.log(last / first))]
            for j in range(1, order):
                slopes.append(slopes[-1] * (self.powers[k] - j) / offset)
        return slopes[:order]


class Sites:
    """Positions on a mesh's segments, with the rows that take a segment's coefficients to a derivative there."""

    def __init__(self, basis: Basis, n: int, segments: Array, x: Array) -> None:
        self.basis, self.n, self.segments, self.x = basis, n, segments, x
        self._designs: dict[int, Array] = {}

    def _design(self, order: int) -> Array:
        if order not in self._designs:
            self._designs[order] = self.basis.design(self.x, self.n, order)
        return self._designs[order]

    def _combined(self, factors: dict[int, Any]) -> Array:
        first, *rest = (np.reshape(factor, (-1, 1)) * self._design(j) for j, factor in factors.items())
        return sum(rest, first)

    def rows(self, mesh: Mesh, s: Array, order: int, by_slope: bool) -> Array:
        """One row for each site. With `by_slope`, the series on a root segment is that of the slope.

        At a state constraint, it is a value function's slope that is polynomial in the root of the distance.
        """
        factors = bell_factors(mesh.slopes(self.segments, s, order))
        rows = self._combined(factors[order])
        if not by_slope or not (on_root := mesh.powers[self.segments] == ROOT).any():
            return rows
        k, x, m = self.segments[on_root], self.x[on_root], self.n - 1
        rows[on_root, 0] = order == 0
        if order == 0:
            from_lower = (mesh.anchors[k] == mesh.breaks[k])[:, None]
            rows[on_root, 1:] = np.where(from_lower, *(self.basis.root_integrals(x, m, edge) for edge in (-1, 1)))
        else:
            terms = ((np.broadcast_to(f, s.shape)[on_root, None], j) for j, f in factors[order - 1].items())
            rows[on_root, 1:] = sum(f * self.basis.design(x, m, j) for f, j in terms) / np.diff(mesh.breaks)[k, None]
        return rows
