"""The stationary law of several states as weights on cells or on nodes, and formulas' values there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._model.program import Array
from chebeq._study.cells import Cells, cells_for, cells_per_axis, stationary_cells
from chebeq._study.dynamics import Dynamics
from chebeq._study.jumps import has_jump, within
from chebeq._study.kinks import may_jump
from chebeq._study.levels import SHARES
from chebeq._study.nodes import Trims, grid_for, stationary_nodes
from chebeq._study.reach import Box, Reach
from chebeq._study.rules import lobatto, locate

_CELL_BUDGET = 20.0  # cells have few digits, so their box ends where about 2e-9 of the mass lies beyond

Sample = tuple[Array, Array]  # the formulas' values at some states, and the probabilities of those


class Samples:
    """Each law is worked out once. Those of `shared` serve too, wherever the boxes are the same."""

    def __init__(self, dynamics: Dynamics, reach: Reach, shared: Samples | None = None) -> None:
        self._dynamics, self._reach = dynamics, reach
        self._laws: dict[Any, Any] = shared._laws if shared else {}
        self._grids: dict[tuple[Trims, int], tuple[Box, tuple[int, ...]]] = {}
        self._values: dict[Any, Array] = {}

    def _remembered(self, make: Callable[..., Any], solved: Approximant, box: Box, counts: tuple[int, ...]) -> Any:
        places = tuple((stretch.ends, stretch.ruler.width) for stretch in box)
        key = make, solved if self._dynamics.motion_is_solved else None, places, counts
        if key not in self._laws:
            self._laws[key] = make(self._dynamics, solved, box, counts)
        return self._laws[key]

    def cells(self, solved: Approximant, level: int, coarser: int = 0) -> Cells:
        box = self._reach.box(_CELL_BUDGET, SHARES[level] ** 0.5)
        counts = cells_for(self._dynamics, level, level + coarser)
        return self._remembered(stationary_cells, solved, box, counts)

    def grid(self, trims: Trims, level: int) -> tuple[Box, tuple[int, ...]]:
        if (trims, level) not in self._grids:
            self._grids[trims, level] = grid_for(self._reach, trims, level)
        return self._grids[trims, level]

    def nodes(self, trims: Trims, solved: Approximant, level: int) -> tuple[Sequence[Array], Array]:
        return self._remembered(stationary_nodes, solved, *self.grid(trims, level))

    def at(self, asked: Dynamics, solved: Approximant, states: Sequence[Array]) -> Array:
        """The formulas on a grid. A mean and a variance share them."""
        rows = {formula: row for row, formula in enumerate(dict.fromkeys(asked.formulas))}
        key = tuple(rows), solved, *(s.tobytes() for s in states)
        if key not in self._values:
            self._values[key] = asked.outputs(solved, states, list(rows))
        return self._values[key][[rows[formula] for formula in asked.formulas]]

    def on_nodes(self, trims: Trims, asked: Dynamics, solved: Approximant, level: int) -> Sample:
        states, weights = self.nodes(trims, solved, level)
        return self.at(asked, solved, states).reshape(-1, len(weights)), weights

    def between_nodes(self, trims: Trims, asked: Dynamics, solved: Approximant) -> tuple[Sample, Sample]:
        """The formulas on halves of the coarse cells, and then their polynomials through the finest nodes."""
        cells, through = self.cells(solved, 2).halved(), self.at(asked, solved, self.nodes(trims, solved, 0)[0])
        states, mass = cells.states, cells.mass.ravel()
        for stretch, count, s in zip(*self._grids[trims, 0], states, strict=True):
            x = locate(np.array(stretch.ends), stretch.ruler.position(s.ravel()))[1]
            through = np.tensordot(through, lobatto(count).interpolation(x), (1, 1))
        return (self.at(asked, solved, states).reshape(-1, len(mass)), mass), (through.reshape(-1, len(mass)), mass)

    def on_cells(self, asked: Dynamics, solved: Approximant, level: int, coarser: int = 0) -> Sample:
        cells = self.cells(solved, level, coarser)
        f = self.at(asked, solved, cells.states)
        if not (may_jump(asked) and (split := has_jump(f)).any()):
            return f.reshape(len(f), -1), cells.mass.ravel()
        states, shares, _ = within(asked, solved, cells.box, cells.faces, split)
        f = np.hstack([f[:, ~split], asked.values(asked.formulas, solved, states)])
        return f, np.append(cells.mass[~split], cells.mass[split][:, None] * shares)

    def extrapolated(self, asked: Dynamics, solved: Approximant, level: int) -> Sample:
        """Two sizes of cells on one box, weighted so that errors of the first order cancel."""
        n, m = (cells_per_axis(len(self._dynamics.states), level + coarser) for coarser in (0, 1))
        (f, fine), (g, coarse) = (self.on_cells(asked, solved, level, coarser) for coarser in (0, 1))
        return np.hstack([f, g]), np.append(n * fine, -m * coarse) / (n - m)
