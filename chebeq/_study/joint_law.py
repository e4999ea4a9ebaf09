"""The stationary law of several states: moments by collocation, and densities and quantiles by finite volumes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Breakdown
from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study import verdicts
from chebeq._study.cells import Cells, cells_per_axis, stationary_cells
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.generator import TensorGenerator
from chebeq._study.kinks import conditions_in
from chebeq._study.levels import SHARES, UNEVEN, error_of
from chebeq._study.nodes import Sample, Trims, enough, grid_for, leanest, state_moments
from chebeq._study.reach import Box, Reach, reach_by
from chebeq._study.survey import POINT, surveyed

_FOREVER = 1e200
_NO_MASS = 1e-16
_LOOSE = 1e-4  # with this mass in the outermost cells, and more toward the end, the box does not hold the law
_CELL_BUDGET = 20.0  # cells have few digits, so their box ends where about 2e-9 of the mass lies beyond
_CELL_ORDER = 1.5  # the most that is assumed. It is 2 at best, but errors of both signs can cancel
_CELL_ERROR = 10.0  # the relative error of a moment from n cells a side is seldom above this over n²
_RIPPLE_SAFETY = 3.0
_SHARE_OF_CELL = 0.05  # no quantile is claimed more finely than this, however well the levels agree
_SLOWEST_DECAY = 0.98  # from one band of cells to the next, of a moment's terms that are taken to have a finite sum
_CLEAR_DECAY = 0.5  # one as fast as this needs no finer cells to confirm it
_TOLERANCES = (1e-9, 1e-7)  # nodes are added until they change a moment by less than the solution's error, within these
_LEAN_ERROR = (1e-6, 1e-5)  # with two states and more, the relative bar above which the full grid may do better

Sampler = Callable[[Approximant, int], Sample]  # for a solution and a level
Method = tuple[Sampler, list[Array], Array]  # with a moment on each level, and the error of the first


class JointLaw:
    """The box comes from the best solution. Other solutions use it too, so that only their motion differs.

    `whole` is the law of the same motion where no solution's box confines it. Its work is shared if it fits this box.
    """

    def __init__(self, dynamics: Dynamics, whole: JointLaw | None = None) -> None:
        self._dynamics, self._best = dynamics, dynamics.estimate.best
        self._rulers = dynamics.rulers(self._best)
        self._samples: dict[Any, Any] = {}
        self._grids: dict[tuple[Trims, int], tuple[Box, tuple[int, ...]]] = {}
        self._methods: dict[Any, Method] = {}
        self._survey: Cells
        self._reach: Reach
        if whole and (reach := whole._reach.within(self._rulers, dynamics.allowed_leak)):
            self._survey, self._reach, self._samples = whole._survey, reach, whole._samples
        else:
            self._survey, self._reach = self._surveyed()

    def _surveyed(self) -> tuple[Cells, Reach]:
        dynamics, centre = self._dynamics, self._dynamics.result.centre()
        starts = [np.clip(r.position(np.array([centre[r.span.name]])), r.end(0), r.end(1)) for r in self._rulers]
        bound = reach_by(dynamics, self._best, self._rulers, starts, _FOREVER, [])
        count = cells_per_axis(len(starts), 2)
        return surveyed(bound, lambda box: stationary_cells(dynamics, self._best, box, count, monotone=True))

    def _at_end(self, cells: Cells, k: int, side: int) -> float:
        """The mass in the outermost cell, if the box could not be made wider there."""
        stretch = cells.box[k]
        is_stopped = stretch.ends[side] == stretch.ruler.end(side) and not stretch.is_edge(side)
        return float(cells.marginal([k])[-side]) if is_stopped else 0.0

    def short_ends(self) -> dict[Side, float | None]:
        """The ends of the solution's box at which too much of the mass lies, and how far out they should be."""
        return {
            (k, side): self._reach.place_for(k, side, self._dynamics.allowed_leak)
            for k, span in enumerate(ruler.span for ruler in self._rulers)
            for side in (0, 1)
            if span.is_cut(side) and not span.is_telling(side, span.limit(side))
            if self._at_end(self._survey, k, side) > self._dynamics.allowed_leak
        }

    def fault(self, solved: Approximant) -> Exception | None:
        """Why there is no proper law, or why none was found. Finer cells must confirm what coarse ones show."""
        if solved is self._best and not self._fault(self._survey, solved):
            return None
        count = cells_per_axis(len(self._rulers), 1 if solved is self._best else 2)
        return self._fault(stationary_cells(self._dynamics, solved, self._survey.box, count), solved)

    def _fault(self, cells: Cells, solved: Approximant) -> Exception | None:
        model = self._dynamics.system.name
        for k, (ruler, faces) in enumerate(zip(self._rulers, cells.faces, strict=True)):
            span, mass, s = ruler.span, cells.marginal([k]), cells.states[k].ravel()
            if faces[-1] - faces[0] < POINT:
                return verdicts.collapses(model, span, float(s @ mass))
            for side in (0, 1):
                # Compression makes a cell's mass grow outward even where the density does not.
                compressed = np.diff(np.sinh(faces) if any(ruler.graded) else faces)
                outermost, inner = (mass / compressed)[[-side, -2 if side else 1]]
                if self._at_end(cells, k, side) > _LOOSE and outermost > inner * (1 - 1e-3):
                    return verdicts.escapes(model, span, side, span.is_telling(side, span.limit(side)))
                if span.walls[side] and cells.box[k].is_edge(side):
                    drift, density = (
                        self._dynamics.motion(solved, self._rulers, cells.states)[k,],
                        cells.density([k], [s]),
                    )
                    outward = (2 * side - 1) * (drift * cells.mass).take(-side, axis=k).sum() > 0
                    if outward and density[-side] > verdicts.PILE * density.max():
                        return verdicts.piles_up(model, span, side)
        return None

    def _remembered(self, solved: Approximant, box: Box, size: Any, make: Callable[[], Any]) -> Any:
        places = tuple((stretch.ends, stretch.ruler.width) for stretch in box)
        key = solved if self._dynamics.motion_is_solved else None, places, size
        if key not in self._samples:
            self._samples[key] = make()
        return self._samples[key]

    def _cells(self, solved: Approximant, level: int) -> Cells:
        box = self._reach.box(_CELL_BUDGET, SHARES[min(level, 2)] ** 0.5)
        count = cells_per_axis(len(box), level)
        return self._remembered(solved, box, count, lambda: stationary_cells(self._dynamics, solved, box, count))

    def _on_cells(self, solved: Approximant, level: int) -> Sample:
        cells = self._cells(solved, level)
        return cells.states, cells.mass.ravel()

    def _on_nodes(self, trims: Trims, solved: Approximant, level: int) -> Sample:
        if (trims, level) not in self._grids:
            self._grids[trims, level] = grid_for(self._reach, trims, level)
        box, counts = self._grids[trims, level]

        def make() -> Sample:
            generator = TensorGenerator(self._dynamics, solved, box, counts, steady=True)
            return generator.states, generator.stationary_weights()

        return self._remembered(solved, box, counts, make)

    def _moment(self, asked: Dynamics, solved: Approximant, sample: Sample) -> Measured:
        """The mean of one formula or the covariance of two, and the size that its error is small against."""
        (states, weights), formulas = sample, asked.formulas
        f = asked.values(formulas, solved, states).reshape(len(formulas), -1)
        sizes = np.abs(f) @ np.abs(weights)
        if len(f) == 1:
            return weights @ f[0], sizes[0]
        f = f - (f @ weights)[:, None]
        spreads = np.sqrt(f**2 @ np.abs(weights))
        return weights @ (f[0] * f[1]), spreads.prod() + 1e-2 * spreads @ sizes[::-1]

    @property
    def _tolerance(self) -> float:
        dynamics = self._dynamics
        return float(np.clip(dynamics.result.error if dynamics.needs_solution else 0, *_TOLERANCES))

    @cached_property
    def _trims(self) -> Trims:
        """Where the search for each moment's nodes starts, so that no answer depends on what was asked before."""
        start = leanest(len(self._rulers))
        return enough(start, lambda trims: state_moments(self._on_nodes(trims, self._best, 2)), self._tolerance)

    def _by_nodes(self, asked: Dynamics, size: Array) -> Method:
        best, full = asked.estimate.best, (0,) * len(self._rulers)

        @cache
        def moment(trims: Trims, level: int) -> Measured:
            return self._moment(asked, best, self._on_nodes(trims, best, level))

        def method(trims: Trims) -> Method:
            levels = [moment(trims, level)[0] for level in range(3)]
            return partial(self._on_nodes, trims), levels, error_of(levels, size, UNEVEN)

        if not conditions_in(asked):  # few nodes could all lie to one side of a switch
            with suppress(Breakdown):
                lean = method(enough(self._trims, lambda trims: (moment(trims, 2)[0], size), self._tolerance))
                if lean[2] <= _LEAN_ERROR[len(full) > 2] * size:
                    return lean
        return method(full)

    def _method(self, asked: Dynamics) -> Method:
        key = asked.formulas, asked.estimate
        if key not in self._methods:
            self._methods[key] = self._chosen(asked)
        return self._methods[key]

    def _chosen(self, asked: Dynamics) -> Method:
        """The weak form cannot tell a law that is never reached from the true one. The positive scheme can."""
        best, counts = asked.estimate.best, [cells_per_axis(len(self._rulers), level) for level in range(3)]

        @cache
        def by_cells(level: int) -> Measured:
            return self._moment(asked, best, self._on_cells(best, level))

        size = by_cells(2)[1]
        found = _, (value, *_), error = self._by_nodes(asked, size)
        # Coarser cells are asked first, but must agree as closely as the finer ones would have to.
        for level in (2, 1):
            step = abs(by_cells(level)[0] - by_cells(level + 1)[0]) * (counts[level] / counts[1]) ** 2
            doubt = 10 * step + size * _CELL_ERROR / counts[1] ** 2
            is_plausible = abs(value - by_cells(level)[0]) <= error + doubt
            if is_plausible and error <= max(step if level == 1 else 0, 1e-3 * doubt):
                return found
        levels = [by_cells(level)[0] for level in range(3)]  # finer cells may do better, as at an atom
        cell_error = error_of(levels, size, self._cell_ratio)
        return found if is_plausible and error < cell_error else (self._on_cells, levels, cell_error)

    def moment(self, asked: Dynamics) -> Measured:
        _, levels, error = self._method(asked)
        return levels[0], error

    def rough_moment(self, asked: Dynamics, solved: Approximant) -> Array:
        return self._moment(asked, solved, self._method(asked)[0](solved, 2))[0]

    def check_moment(self, asked: Dynamics, what: str) -> None:
        """Raise if the outer cells add more to a moment than those before them, since it may then be infinite."""
        if self._heavy_tail(asked, 2, _CLEAR_DECAY) and (end := self._heavy_tail(asked, 1, _SLOWEST_DECAY)):
            raise verdicts.infinite_moment(what, self._rulers[end[0]].span, end[1], False)

    def _heavy_tail(self, asked: Dynamics, level: int, decay: float) -> Side | None:
        cells = self._cells(asked.estimate.best, level)
        f = np.abs(asked.values(asked.formulas, asked.estimate.best, cells.states))
        terms = cells.mass * np.prod([row + (cells.mass * row).sum() for row in f], axis=0)
        for k, stretch in enumerate(cells.box):
            line = np.moveaxis(terms, k, 0).reshape(len(terms), -1).sum(axis=1)
            count = max(len(line) // 16, 1)
            for side, inward in enumerate((line, line[::-1])):
                outer, inner = inward[count : 2 * count].sum(), inward[2 * count : 3 * count].sum()
                if not stretch.is_edge(side) and outer > decay * inner and outer > _NO_MASS * line.sum():
                    return k, side
        return None

    def density(self, kept: Sequence[int], states: Sequence[Array], solved: Approximant, level: int) -> Measured:
        cells = self._cells(solved, level)
        return cells.density(kept, states), _RIPPLE_SAFETY * np.nan_to_num(cells.ripple(kept, states), posinf=0)

    def quantile(self, asked: Dynamics, probabilities: Array, solved: Approximant, level: int) -> Measured:
        cells = self._cells(solved, level)
        found, widths = cells.quantile(asked.values(asked.formulas, solved, cells.states)[0], probabilities)
        return found, _SHARE_OF_CELL * widths

    def by_cells(self, quantity: Callable[[Approximant, int], Measured], solved: Approximant) -> Measured:
        """`quantity` gives a level's numbers, and any error of theirs that the other levels would not show."""
        levels, unseen = zip(*(quantity(solved, level) for level in range(3)), strict=True)
        return levels[0], error_of(levels, np.abs(levels).max(), self._cell_ratio) + unseen[0]

    @property
    def _cell_ratio(self) -> float:
        return (cells_per_axis(len(self._rulers), 1) / cells_per_axis(len(self._rulers), 0)) ** _CELL_ORDER
