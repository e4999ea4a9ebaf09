"""One axis of a patchwork: [−1, 1] cut into segments, each with Chebyshev nodes of its own.

Where two segments meet, each has a node. A jump between the two counts in the derivatives there as a delta function,
as in a discontinuous Galerkin method. So the equations themselves tie the segments together, and need no other rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from chebeq._discrete.axis import Axis
from chebeq._discrete.chebyshev import Chebyshev, end_curvature, to_series
from chebeq._model.program import Array

_PENALTY = 2.0  # on a jump in the value, in the second derivative. Stability needs more than a quarter
_SHEARED_PENALTY = 30.0  # between curves, where a jump also leaks into the derivatives along the join
# On a moving curve, a jump that is left would act on the curve's own curvature, and Newton's method would fail.
_STIFFER = 1e3


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Its methods work along the last axis of an array."""

    breaks: Array
    n: int
    trusted: tuple[int, int] = (0, 0)  # as for an axis
    bends: Mapping[int, float] = field(default_factory=dict)  # by end, the curvature over the slope, if that is given
    stiff: tuple[int, ...] = ()  # the inner breaks, by number, at which value and slope must match far more closely
    is_sheared: bool = False

    @classmethod
    def of(cls, axis: Axis, n: int) -> Piecewise:
        return cls(np.concatenate([[-1.0], axis.unit(np.array(axis.breaks, dtype=float)), [1.0]]), n)

    def __len__(self) -> int:
        return len(self.breaks) - 1

    @cached_property
    def halves(self) -> Array:
        return np.diff(self.breaks)[:, None] / 2

    def at(self, positions: Array) -> Array:
        """The same positions in [−1, 1] on every segment."""
        x = self.breaks[:-1, None] + self.halves * (1 + positions)
        return np.where(positions == 1, self.breaks[1:, None], x).ravel()

    @cached_property
    def nodes(self) -> Array:
        return self.at(Chebyshev().nodes(self.n))

    @cached_property
    def facing(self) -> Array:
        """1 on a node whose twin is ahead, −1 on one whose twin is behind, and 0 on those that have none."""
        facing = np.zeros(len(self) * self.n, int)
        facing[self.n - 1 : -1 : self.n], facing[self.n :: self.n] = 1, -1
        return facing

    @cached_property
    def twins(self) -> Array:
        return np.arange(len(self.facing)) + self.facing

    @cached_property
    def widths(self) -> Array:
        """The quadrature weight of each segment's end nodes, over which a delta function is spread."""
        return np.repeat(2 * self.halves / (self.n * (self.n - 1)), self.n)

    @cached_property
    def delta(self) -> Array:
        """What a node's slope gains for each unit by which its twin's value exceeds its own."""
        return self.facing / self.widths

    @cached_property
    def delta_of_kink(self) -> Array:
        """The same for the curvature and the twin's slope. The shorter segment takes more of it."""
        stiffened = self.delta * np.where(self.is_stiff, _STIFFER, 1)
        return stiffened * self.widths[self.twins] / (self.widths + self.widths[self.twins])

    @cached_property
    def is_stiff(self) -> Array:
        return np.isin(np.minimum(self.twins, self.twins - self.facing) // self.n, self.stiff) & (self.facing != 0)

    @cached_property
    def _penalty(self) -> Array:
        """What a node's curvature gains for each unit by which its twin's value exceeds its own."""
        factors = np.where(self.is_stiff, _PENALTY * _STIFFER, _SHEARED_PENALTY if self.is_sheared else _PENALTY)
        return factors * np.abs(self.delta) / (self.widths + self.widths[self.twins])

    def jumps(self, values: Array) -> Array:
        return values[..., self.twins] - values

    @cached_property
    def outward(self) -> Array:
        """Like `facing`, with the axis's own two ends."""
        return np.concatenate([[-1], self.facing[1:-1], [1]])

    @cached_property
    def ends(self) -> Array:
        """The two end nodes of each segment."""
        return np.flatnonzero(self.outward)

    @cached_property
    def _beyond(self) -> list[Array]:
        """For each end of the axis, the weights that give what its segment's last terms add there, negated."""
        terms = (np.arange(min(own or self.n, self.n - 2), self.n) for own in self.trusted)
        return [-((2.0 * side - 1) ** own) @ to_series(self.n)[own] for side, own in enumerate(terms)]

    def lifts_on_ends(self, values: Array) -> Array:
        """What a slope gains by looking outward. Beyond the axis's ends, it sees the first terms of its own series."""
        jumps = values[..., self.twins[self.ends]] - values[..., self.ends]
        for side, last in enumerate((values[..., : self.n], values[..., -self.n :])):
            jumps[..., -side] = (last - last[..., :1]) @ self._beyond[side]
        return (self.outward / self.widths)[self.ends] * jumps

    def lifts(self, values: Array) -> Array:
        lifts = np.zeros(values.shape)
        lifts[..., self.ends] = self.lifts_on_ends(values)
        return lifts

    def split(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], len(self), self.n)

    @cached_property
    def _differentiation(self) -> Callable[[int], Array]:
        n, halves = self.n, self.halves[..., None]
        return cache(lambda order: Chebyshev().differentiation(n, order) / halves**order)

    def own_derivative(self, values: Array, order: int) -> Array:
        """Each segment's own. A constant is taken out of each, so that its rounding is relative to its own size."""
        return self._applied(self._differentiation(order), values)

    def _applied(self, matrices: Array, values: Array) -> Array:
        """One matrix for each segment. The result has this axis first in memory, where a grid's first axis has it."""
        lines = np.moveaxis(values, -1, 0) if values.ndim > 2 else values.T
        own = lines.reshape(len(self), self.n, -1)
        result = (matrices @ (own - own[:, :1])).reshape(-1, *lines.shape[1:])
        return np.moveaxis(result, 0, -1) if values.ndim > 2 else result.T

    def curvature(self, values: Array, derivative: Callable[[Array, int], Array] | None = None) -> Array:
        """The second derivative with its delta functions. `derivative` may stand in for the segments' own."""
        curvature = (derivative or self.own_derivative)(values, 2)
        if derivative:
            slopes = derivative(values, 1)[..., self.ends]
        else:
            slopes = self._applied(self._differentiation(1)[:, :: self.n - 1], values)
        jumps, kinks = (
            values[..., self.n :: self.n] - values[..., self.n - 1 : -1 : self.n],
            slopes[..., 2::2] - slopes[..., 1:-1:2],
        )
        for sign, nodes in ((1, slice(self.n - 1, -1, self.n)), (-1, slice(self.n, None, self.n))):
            curvature[..., nodes] += sign * (self.delta_of_kink[nodes] * kinks + self._penalty[nodes] * jumps)
        for side in (side for side in (0, 1) if not derivative and 0 < self.trusted[side] < self.n):
            last, weights = self.split(values)[..., -side, :], end_curvature(self.n, self.trusted[side], side)
            curvature[..., -side] = (last - last[..., :1]) @ weights / self.halves[-side] ** 2
        for side, bend in self.bends.items():
            curvature[..., -side] = bend * slopes[..., -side]
        return curvature

    def series(self, values: Array) -> Array:
        own = self.split(values)
        series = (own - own[..., :1]) @ to_series(self.n).T
        series[..., 0] += own[..., 0]
        return series.reshape(values.shape)

    def last_terms(self, values: Array, count: int) -> Array:
        """The part of each segment's values that its last terms make."""
        polynomials = Chebyshev().design(Chebyshev().nodes(self.n), self.n, 0)
        own = self.split(values)
        return ((own - own[..., :1]) @ to_series(self.n)[-count:].T @ polynomials[:, -count:].T).reshape(values.shape)

    def rows(self, x: Array, order: int) -> tuple[Array, Any]:
        """For each position, the places of its segment's coefficients, and their weights in a derivative."""
        segments = np.searchsorted(self.breaks[1:-1], x)
        halves = self.halves[segments]
        own = np.clip((x - self.breaks[segments]) / halves[..., 0] - 1, -1, 1)
        weights = Chebyshev().design(own.ravel(), self.n, order).reshape(*x.shape, self.n) / halves**order
        return segments[..., None] * self.n + np.arange(self.n), weights

    def design(self, x: Array, order: int) -> Array:
        """The matrix that takes all coefficients to a derivative at these positions."""
        matrix = np.zeros((len(x), len(self) * self.n))
        np.put_along_axis(matrix, *self.rows(x, order), axis=1)
        return matrix
