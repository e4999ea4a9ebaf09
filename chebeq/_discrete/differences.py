"""Upwind finite differences on evenly spaced nodes: the reference method, with difference formulas of its own."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from chebeq._discrete.axis import HARD
from chebeq._discrete.bands import Bands, assemble, block_sweep
from chebeq._discrete.edges import face
from chebeq._discrete.nodal import Condition, NodalProblem
from chebeq._discrete.points import Orders, along
from chebeq._discrete.problem import Linear
from chebeq._model.expression import ZERO, jet
from chebeq._model.program import Array
from chebeq._model.system import Side

Stencil = dict[tuple[int, ...], Array]  # the neighbour's offset along each axis → its weight at each node


class UpwindDifferences(NodalProblem):
    """The equation holds at every node. At a reflecting wall, a ghost node mirrors the one inside."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._forward: dict[tuple[int, int], Array] = {}  # by unknown and axis: the weight on the forward difference
        self._mirrored: dict[tuple[int, int], Array] = {}  # by unknown and axis: the nodes on reflecting walls
        self._stencils: dict[tuple[int, Orders], Stencil] = {}
        for key in product(range(len(self.names)), range(len(self.grid))):
            self._forward[key], self._mirrored[key] = np.ones(self.grid), np.zeros(self.grid, bool)

    def reflecting_rows(self, k: int) -> list[Condition]:
        return []

    def mirrors(self, k: int, side: Side) -> Array:
        return self.flows[k].reflects(side)

    def steps_over(self, k: int, side: Side) -> Array:
        """Where on a wall the boundary layer is thinner than a few cells."""
        axis = self.box[side[0]]
        diffusion, outward = self.flows[k].in_coordinate(side)
        cell = np.abs(np.diff(self.points.y[side[0]].ravel()))[-side[1]]
        return self.flows[k].reflects(side) & (-outward * cell > 0.1 * diffusion) & (axis.ends[side[1]] != HARD)

    def settle(self, u: Array) -> bool:
        changed = super().settle(u)
        drifts = self._drifts(u)
        for k, axis in self._forward:
            mirrored = np.zeros(self.grid, bool)
            for side in [(axis, 0), (axis, 1)] if k in self.flows else []:
                mirrored[face(side)] = self.mirrors(k, side)
            forward = (drifts[k][axis] >= 0) * 1.0
            if k in self.flows and not self.flows[k].diffusion[axis].any():
                # With a control and no diffusion, neither side may be upwind at a steady state, so go central near it.
                forward[
                    maximum_filter1d(np.gradient(forward, axis=axis) < 0, 2 * (self.grid[axis] // 40) + 3, axis)
                ] = 0.5
            if (forward != self._forward[k, axis]).any() or (mirrored != self._mirrored[k, axis]).any():
                self._forward[k, axis], self._mirrored[k, axis], changed = forward, mirrored, True
        if changed:
            self._stencils, self._latest = {}, None
        return changed

    def _drifts(self, u: Array) -> list[list[Array]]:
        """For each unknown and axis, the drift along the grid that decides the upwind side."""
        system, names = self.system, [axis.name for axis in self.box]
        moments = self.evaluate([*system.drift, *system.variances], u)
        motion = [self._along_grid(axis, moments[axis], moments[len(names) + axis] / 2) for axis in range(len(names))]
        slopes = self.unconstrained_slopes(u)
        drifts = []
        for k, (name, equation) in enumerate(system.equations.items()):
            diffuses = any(leaf.args[0] == name and len(leaf.args[1]) == 2 for _, leaf in slopes)
            slack = system.pointwise([ZERO if equation.slack is None else equation.slack])
            limits = {leaf: slope for _, leaf, slope in self.partials(slack, u)}
            if any(jet(name, by) in limits for by in names):  # a limit on the slope, with no diffusion to help it
                drifts.append([-limits.get(jet(name, by), -b) + 0 * b for by, b in zip(names, motion, strict=True)])
            elif k in self.flows:
                drifts.append([self._own_drift(k, axis, b, equation.mass is ZERO) for axis, b in enumerate(motion)])
            elif diffuses:
                drifts.append(motion)
            else:
                drifts.append([self.implied_drift(k, by, slopes) for by in names])
        return drifts

    def _own_drift(self, k: int, axis: int, motion: Array, ignores_motion: bool) -> Array:
        """The equation's drift includes any risk adjustment. It overrules the state's where it beats the diffusion."""
        flow, name = self.flows[k], self.box[axis].name
        drift = self._along_grid(axis, flow.drift[axis], flow.diffusion[axis])
        diffusion = flow.diffusion[axis] * self.chain.expand((name,))[0][1] ** 2
        return np.where(ignores_motion | (np.abs(drift) * 2 / (self.grid[axis] - 1) > diffusion), drift, motion)

    def _along_grid(self, axis: int, drift: Array, diffusion: Array) -> Array:
        name, first = self.box[axis].name, tuple(int(k == axis) for k in range(len(self.box)))
        slope, bend = (dict(self.chain.expand((name,) * order)).get(first, 0.0) for order in (1, 2))
        return drift * slope + diffusion * bend + np.zeros(self.grid)

    def _line(self, k: int, axis: int, order: int, central: bool) -> dict[int, Array]:
        """The weights of one derivative along one axis."""
        n, mirrored = self.grid[axis], self._mirrored[k, axis]
        index, h = along(axis, np.arange(n), len(self.grid)), 2 / (n - 1)
        low, high, inside = index == 0, index == n - 1, (index > 0) & (index < n - 1)
        if order == 2:
            weights = {
                -1: inside + 2.0 * high * mirrored,
                0: -2.0 * (inside | mirrored),
                1: inside + 2.0 * low * mirrored,
            }
            for sign, end in ((1, low), (-1, high)):  # an end with no ghost borrows its neighbour's curvature
                if (open_end := end & ~mirrored).any():
                    for step, weight in enumerate((1, -2, 1)):
                        weights[sign * step] = weights.get(sign * step, 0) + weight * open_end
            return {offset: weight / h**2 for offset, weight in weights.items()}
        ahead = 0.5 if central else self._forward[k, axis]
        # At a wall the state does not move outward, and cross derivatives vanish with the slope.
        stopped = mirrored & (central | (low & (ahead == 0)) | (high & (ahead == 1)))
        ahead = np.where(low, 1.0, np.where(high, 0.0, ahead))
        right, left = ahead * ~stopped / h, (ahead - 1) * ~stopped / h
        return {-1: left, 0: -left - right, 1: right}

    def _stencil(self, k: int, orders: Orders) -> Stencil:
        if (k, orders) not in self._stencils:
            central = sum(map(bool, orders)) > 1
            stencil: Stencil = {(): np.ones(self.grid)}
            for axis, order in enumerate(orders):
                line = self._line(k, axis, order, central) if order else {0: np.ones(1)}
                stencil = {(*old, new): a * b for old, a in stencil.items() for new, b in line.items()}
            self._stencils[k, orders] = stencil
        return self._stencils[k, orders]

    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        if not any(orders):
            return values
        padded = np.zeros([n + 4 for n in self.grid])
        padded[(slice(2, -2),) * values.ndim] = values
        result = np.zeros(self.grid)
        for offsets, weights in self._stencil(unknown, orders).items():
            if any(offsets):  # the weights sum to zero, and differences round less than values
                window = tuple(slice(2 + offset, 2 + offset + n) for offset, n in zip(offsets, self.grid, strict=True))
                result += weights * (padded[window] - values)
        return result

    def jacobian(self, u: Array) -> Any:
        bands: Bands = {}
        for (row, column, orders), coefficient in self.terms(u).items():
            for offsets, weights in self._stencil(column, orders).items():
                bands[row, column, offsets] = bands.get((row, column, offsets), 0) + coefficient * weights
        return assemble(bands, self.grid, len(self.names))

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        """One LU of several coupled unknowns fills in heavily, so those are solved by GMRES."""
        if 1 in (len(self.names), len(self.grid)) or self.system.constraints or shift is not None or u.size < 5000:
            return super().linearize(u, shift)
        matrix = self.jacobian(u)
        return Linear(
            reuse.inverse if reuse else block_sweep(matrix, u.size // len(self.names), self.flows), matrix.dot
        )


class FlatAtWalls(UpwindDifferences):
    """The same scheme, with zero-slope rows in place of ghosts where the grid steps over a boundary layer."""

    def mirrors(self, k: int, side: Side) -> Array:
        return super().mirrors(k, side) & ~self.steps_over(k, side)

    def reflecting_rows(self, k: int) -> list[Condition]:
        rows = NodalProblem.reflecting_rows(self, k)
        return [(k, side, self.steps_over(k, side), slope) for _, side, _, slope in rows]
