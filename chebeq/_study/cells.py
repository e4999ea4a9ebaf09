"""The stationary density, by finite volumes that conserve probability and keep it positive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.special import exprel

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.box import Box
from chebeq._discrete.method import by_dimension
from chebeq._discrete.points import ChainRule, Orders, Points
from chebeq._discrete.problem import factorize
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics
from chebeq._study.generator import without_far_ends

_CELLS = (8000, 256, 32)  # along each axis, with one, two and more states
_NO_MASS = 1e-14


@dataclass(frozen=True)
class Cells:
    """Probabilities of equal cells in the axes' unit positions."""

    box: Box
    centres: Array
    mass: Array

    @property
    def points(self) -> Points:
        return _grid(self.box, [self.centres] * len(self.box))

    def marginal(self, kept: Sequence[int]) -> Array:
        return self.mass.sum(axis=tuple(k for k in range(len(self.box)) if k not in kept))

    def support(self) -> Box:
        """The box without the ends that hold no mass, so that finer cells are not wasted on them."""
        axes = []
        for k, axis in enumerate(self.box):
            mass, faces = self.marginal([k]), np.linspace(-1, 1, len(self.centres) + 1)
            empty = [int(np.sum(np.cumsum(ordered) < _NO_MASS)) for ordered in (mass, mass[::-1])]
            lower, upper = axis.state_at(axis.from_unit(faces[[empty[0], -1 - empty[1]]]))
            axes.append(replace(axis, bounds=(float(lower), float(upper))))
        return tuple(axes)

    def density(self, kept: Sequence[int], states: Sequence[Array]) -> Array:
        """The marginal density of some states, interpolated linearly between the cells' centres."""
        axes = [self.box[k] for k in kept]
        points = Points.scattered(axes, states)
        x = [np.clip(axis.unit(y), *self.centres[[0, -1]]) for axis, y in zip(axes, points.y, strict=True)]
        per_unit = RegularGridInterpolator([self.centres] * len(axes), self.marginal(kept))(np.stack(x, axis=-1))
        density = per_unit.reshape(states[0].shape) * (len(self.centres) / 2) ** len(axes)
        for axis, s in zip(axes, states, strict=True):
            inside = np.clip(s, *axis.bounds)
            slope = axis.chain(inside, Points.scattered([axis], [inside]).y[0], 1)[1]
            density = density * np.where(inside == s, slope, 0)
        return density


def _grid(box: Box, x: Sequence[Array]) -> Points:
    return Points.grid(box, [axis.from_unit(line) for axis, line in zip(box, x, strict=True)])


def _unit_coefficients(dynamics: Dynamics, solved: Approximant, box: Box, x: Sequence[Array]) -> dict[Orders, Array]:
    points = _grid(box, x)
    chain, found = ChainRule(box, points), dict[Orders, Array]()
    for by, values in dynamics.at(solved, points).items():
        for orders, factor in chain.expand(by):
            found[orders] = found.get(orders, 0) + values * factor
    return found


def whole_box(dynamics: Dynamics, solved: Approximant) -> Box:
    return tuple(replace(axis, cluster=(0.0, 0.0)) for axis in without_far_ends(dynamics.layout(solved).axes, 0))


def stationary_cells(dynamics: Dynamics, solved: Approximant, box: Box, coarseness: int) -> Cells:
    """Scharfetter-Gummel fluxes along each axis, with central differences for the cross terms."""
    dimensions = len(box)
    n = by_dimension(_CELLS, dimensions) // 2**coarseness
    h, faces = 2 / n, np.linspace(-1, 1, n + 1)
    centres = (faces[1:] + faces[:-1]) / 2
    at_centres = _unit_coefficients(dynamics, solved, box, [centres] * dimensions)

    def on_axis(matrix: Array | sparse.sparray, axis: int) -> sparse.csr_array:
        return sparse.csr_array(
            reduce(sparse.kron, [matrix if k == axis else sparse.eye_array(n) for k in range(dimensions)])
        )

    def orders(*axes: int) -> Orders:
        return tuple(axes.count(k) for k in range(dimensions))

    forward = sparse.csr_array((n**dimensions, n**dimensions))
    for axis in range(dimensions):
        lines = [faces[1:-1] if k == axis else centres for k in range(dimensions)]
        at_faces = _unit_coefficients(dynamics, solved, box, lines)
        below, above = (on_axis(sparse.eye_array(n - 1, n, k=k), axis) for k in (0, 1))
        drift, diffusion = (
            np.ravel(at_faces.get(o, np.zeros(below.shape[0]))) for o in (orders(axis), orders(axis, axis))
        )
        own_diffusion = np.ravel(at_centres.get(orders(axis, axis), np.zeros(n**dimensions)))
        up, down = (_rate(s * drift, diffusion, side @ own_diffusion, h) for s, side in ((1, below), (-1, above)))
        flux = sparse.diags_array(up) @ below - sparse.diags_array(down) @ above
        for other in range(dimensions):
            if other != axis and orders(axis, other) in at_centres:
                slope = on_axis(sparse.csr_array(np.gradient(np.eye(n), h, axis=0)), other)
                flux -= (below + above) @ slope @ sparse.diags_array(at_centres[orders(axis, other)].ravel() / 4)
        forward += (above - below).T @ flux / h
    # Implicit steps of a very long time, from an even spread, also reveal where mass collapses.
    step = factorize(sparse.csc_array(1e-9 * sparse.eye_array(n**dimensions) - forward))
    mass = np.ones(n**dimensions)
    for _ in range(4):
        mass = np.maximum(step(mass), 0)  # only cross terms can make it negative, by less than their own error
        mass /= mass.sum()
    return Cells(box, centres, mass.reshape((n,) * dimensions))


def _rate(drift: Array, diffusion: Array, own_diffusion: Array, h: float) -> Array:
    """The flux out of a cell through one face, for each unit of density, with `drift` pointing through that face."""
    diffuses = diffusion > 1e-12 * np.abs(drift) * h
    peclet = np.clip(drift * h / np.where(diffuses, diffusion, 1), -700, np.inf)
    return np.where(diffuses, own_diffusion / h / exprel(-peclet), np.maximum(drift, 0))
