"""The states' generator as a dense collocation matrix, for expectations and for the stationary law."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
from scipy import linalg

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, FAR, HARD, NATURAL, SOFT, from_coordinate
from chebeq._discrete.box import Box, artificial_walls, set_walls
from chebeq._discrete.collocation import Collocation
from chebeq._discrete.edges import all_sides
from chebeq._discrete.layout import Grid
from chebeq._discrete.method import METHODS, by_dimension
from chebeq._discrete.problem import Operator, factorize
from chebeq._model.expression import ONE, ZERO, Expr, jet, state
from chebeq._model.program import Array
from chebeq._model.system import Equation, System
from chebeq._study.dynamics import Dynamics

_NODES = (110, 2100, 2800)  # on a piece, with one, two and more states
_COARSENING = 1.3
_METHOD = METHODS["chebyshev"]


def without_far_ends(box: Box, coarseness: int) -> Box:
    """An edge that is never reached still holds a point mass in equilibrium, so stop just short of it."""
    axes = []
    for axis in box:
        far = [abs(y) == FAR for y in axis.y_bounds]
        near = from_coordinate(axis.declared, np.array([-1, 1]) * (30 - 5 * coarseness) if any(far) else axis.y_bounds)
        lower, upper = (float(near[side]) if far[side] else axis.bounds[side] for side in (0, 1))
        axes.append(
            replace(
                axis, bounds=(lower, upper), ends=(SOFT if far[0] else axis.ends[0], SOFT if far[1] else axis.ends[1])
            )
        )
    return tuple(axes)


def _release_edges(piece: Collocation) -> None:
    """An edge where all motion across it stops holds a point mass too. A zero slope there takes that law away."""
    flow = piece.flows[0]
    for side in all_sides(piece.box):
        diffusion, outward, _ = flow.at(side)
        pace = np.median(np.abs(flow.drift[side[0]])) / piece.box[side[0]].length_at(side[1])
        if (
            piece.box[side[0]].ends[side[1]] in (EDGE, NATURAL)
            and (still := diffusion + np.abs(outward) < 1e-12 * pace).any()
        ):
            piece.conditions.append((0, side, still, piece.system.pointwise([jet("h", piece.box[side[0]].name)])))


class Generator:
    """mass × dh/dt = matrix @ h. The rows with no mass hold the boundary conditions."""

    def __init__(
        self, dynamics: Dynamics, solved: Approximant, coarseness: int, truncated: bool = False, ergodic: bool = False
    ) -> None:
        self._dynamics, layout = dynamics, dynamics.layout(solved)
        self._sources = (
            [Approximant((p,)) for p in solved.pieces] if layout is solved else [solved] * len(layout.pieces)
        )
        shape = np.array((dynamics.estimate.reference or dynamics.estimate).best.grid, float)
        shape = np.minimum(shape, 3 * shape.min())
        shape *= (by_dimension(_NODES, len(shape)) / shape.prod()) ** (1 / len(shape)) / _COARSENING**coarseness
        grid = tuple(max(int(n), 4) for n in shape)
        boxes = [without_far_ends(p.axes, coarseness) if truncated else p.axes for p in layout.pieces]
        self._pieces = [self._piece(box, grid, source) for box, source in zip(boxes, self._sources, strict=True)]
        for piece in self._pieces if ergodic else ():
            _release_edges(piece)
        zero = np.zeros(prod(grid))
        self.matrix = linalg.block_diag(*(piece.jacobian(zero) for piece in self._pieces))
        self.mass = np.concatenate([piece.mass(zero) for piece in self._pieces])
        for right in range(1, len(self._pieces)):
            self._join(right)

    def _piece(self, box: Box, grid: Grid, source: Approximant) -> Collocation:
        dynamics = self._dynamics
        residual = sum((state(str(by)) * jet("h", *by) for by in dynamics.coefficients), ZERO)
        system = System(
            "generator", {}, dynamics.system.states, {"h": Equation(residual, ONE, ZERO)}, (ZERO,) * len(box), (), {}
        )

        def build(box: Box) -> Collocation:
            piece = Collocation(system, box, grid, _METHOD.basis)
            piece.chain.states |= {str(by): values for by, values in dynamics.at(source, piece.points).items()}
            piece.choose_rows(np.zeros(prod(grid)))
            return piece

        trial = build(set_walls(box, artificial_walls(box), SOFT))
        return build(_METHOD.adapt(set_walls(trial.box, trial.leaking_walls(), HARD), trial.layers(), grid))

    def _join(self, right: int) -> None:
        """The value, and with diffusion the slope too, is continuous where two pieces meet."""
        pieces, n = self._pieces[right - 1 : right + 1], self._pieces[0].grid[0]
        rows = [
            right * n - end for piece, end in zip(pieces, (1, 0), strict=True) if piece.flows[0].reaches((0, end)).all()
        ]
        for order, row in enumerate(rows):
            self.matrix[row], self.mass[row] = 0, 0
            derivative = pieces[0].system.pointwise([jet("h", *[pieces[0].box[0].name] * order)])
            before, after = (piece.dense(piece.terms_of(derivative, np.zeros(n)), 1) for piece in pieces)
            self.matrix[row, (right - 1) * n : (right + 1) * n] = np.concatenate([before[-1], -after[0]])

    def values(self, formula: Expr) -> Array:
        pairs = zip(self._pieces, self._sources, strict=True)
        return np.concatenate([self._dynamics.values([formula], source, p.points).ravel() for p, source in pairs])

    def function(self, h: Array) -> Approximant:
        """Values at the nodes as a series, under the name "h"."""
        return Approximant(
            tuple(p.piece(part) for p, part in zip(self._pieces, np.split(h, len(self._pieces)), strict=True))
        )

    def stationary_weights(self) -> Array:
        """The forward equation in weak form: quadrature weights under which no function has a drift."""
        size = np.abs(self.matrix).sum(axis=1)
        system = (self.matrix / size[:, None]).T
        system[np.argmax(self.mass / size)] = self.mass / size  # the columns sum to zero, so one gives way
        target = np.zeros(len(size))
        target[np.argmax(self.mass / size)] = 1
        weights = self.mass * factorize(system)(target) / size
        weights[np.abs(weights) < 1e-16] = 0  # rounding, which an output that blows up at an edge would magnify
        return weights

    def evolve(self, starts: Sequence[Array], horizons: Array, coarseness: int) -> list[Array]:
        """From each starting function, the solution at each horizon."""
        step = float(np.clip(np.sqrt(horizons.min() * horizons.max()) / 8, horizons.max() / 500, 4))
        inverse, fixed = factorize(np.diag(self.mass) - step * self.matrix), self.mass == 0
        values = np.array(starts)
        if fixed.any():  # the boundary conditions hold from the first instant
            rows = self.matrix[fixed] / np.abs(self.matrix[fixed]).sum(axis=1, keepdims=True)
            values[:, fixed] = -np.linalg.solve(rows[:, fixed], rows[:, ~fixed] @ values[:, ~fixed].T).T
        most = min(90 - 15 * coarseness, int(self.mass.sum()) - 2)
        return [_exponential(lambda v: inverse(self.mass * v), h, horizons / step, most) for h in values]


def _exponential(implicit_step: Operator, h: Array, times: Array, most: int) -> Array:
    """exp(t A) h by Arnoldi's method on (1 − A)⁻¹, which converges however stiff A is."""
    norm = np.linalg.norm(h)
    if norm == 0:
        return np.zeros((len(times), len(h)))
    basis, hessenberg = np.zeros((most + 1, len(h))), np.zeros((most + 1, most))
    basis[0] = h / norm
    for size in range(1, most + 1):
        vector = implicit_step(basis[size - 1])
        for _ in range(2):  # twice is enough to keep the basis orthogonal
            overlap = basis[:size] @ vector
            hessenberg[:size, size - 1] += overlap
            vector -= overlap @ basis[:size]
        hessenberg[size, size - 1] = np.linalg.norm(vector)
        if hessenberg[size, size - 1] < 1e-13:
            break
        basis[size] = vector / hessenberg[size, size - 1]
    reduced = np.eye(size) - np.linalg.inv(hessenberg[:size, :size])
    return np.array([norm * linalg.expm(t * reduced)[:, 0] @ basis[:size] for t in times])
