"""The stationary law of several states: moments by collocation, and densities and quantiles by finite volumes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._errors import NoSolutionError
from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study import verdicts
from chebeq._study.cells import Cells, cell_ratio, cells_per_axis, stationary_cells
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.kinks import motion_may_jump
from chebeq._study.levels import error_of
from chebeq._study.moments import Moments
from chebeq._study.reach import Box, Reach, reach_by
from chebeq._study.samples import Samples
from chebeq._study.survey import POINT, remote_ends, surveyed

_FOREVER = 1e200
_NO_MASS = 1e-16
_LOOSE = 1e-4  # with this mass in the outermost cells, and more toward the end, the box does not hold the law
_FINER = 8  # times the cells and the steps, where mass seems to be remote. Each thins a tail only so much
_RIPPLE_SAFETY = 3.0
_SHARE_OF_CELL = 0.05  # no quantile is claimed more finely than this, however well the levels agree
_SLOWEST_DECAY = 0.98  # from one band of cells to the next, of a moment's terms that are taken to have a finite sum
_CLEAR_DECAY = 0.5  # one as fast as this needs no finer cells to confirm it


def _rises_toward(cells: Cells, k: int, side: int) -> bool:
    """Compression makes a cell's mass grow outward even where the density does not."""
    faces = cells.faces[k]
    compressed = np.diff(np.sinh(faces) if any(cells.box[k].ruler.graded) else faces)
    outermost, inner = (cells.marginal([k]) / compressed)[[-side, -2 if side else 1]]
    return bool(outermost > inner * (1 - 1e-3))


class JointLaw:
    """The box comes from the best solution. Other solutions use it too, so that only their motion differs.

    `whole` is the law of the same motion where no solution's box confines it. Its work is shared if it fits this box.
    """

    def __init__(self, dynamics: Dynamics, whole: JointLaw | None = None) -> None:
        self._dynamics, self._best = dynamics, dynamics.estimate.best
        self._rulers = dynamics.rulers(self._best)
        self._survey: Cells
        self._reach: Reach
        self._samples: Samples
        self._leaves: dict[Side, bool] = {}  # whether mass goes toward a remote end, where a shorter box could tell
        if whole and (reach := whole._reach.within(self._rulers, dynamics.allowed_leak)):
            self._survey, self._reach, self._samples = whole._survey, reach, Samples(dynamics, reach, whole._samples)
        else:
            self._survey, self._reach = self._surveyed()
            self._samples = Samples(dynamics, self._reach)
        self.moments = Moments(dynamics, self._samples, self._survey.box)

    def _surveyed(self) -> tuple[Cells, Reach]:
        dynamics = self._dynamics
        try:
            centre = dynamics.result.centre()
        except NoSolutionError:  # a drift that jumps or circles need not come to rest for there to be a law
            centre = {name: (low + high) / 2 for name, (low, high) in dynamics.result.region.items()}
        starts = [np.clip(r.position(np.array([centre[r.span.name]])), r.end(0), r.end(1)) for r in self._rulers]
        bound = reach_by(dynamics, self._best, self._rulers, starts, _FOREVER, [])
        whole = surveyed(bound, partial(self._coarse_cells, set()))
        return self._nearer(bound, whole[0]) or whole

    def _coarse_cells(self, finer: set[int], box: Box) -> Cells:
        more = _FINER ** (1 / max(len(finer), 1))
        counts = tuple(round(cells_per_axis(len(box), 2) * more ** (k in finer)) for k in range(len(box)))
        return stationary_cells(self._dynamics, self._best, box, counts, monotone=True, patience=_FINER if finer else 1)

    def _nearer(self, bound: Reach, cells: Cells) -> tuple[Cells, Reach] | None:
        """Mass that starts very far out has no time to come back, so a shorter box must show that it goes there."""
        if not (cuts := remote_ends(cells, _LOOSE)):
            return None
        box = tuple(
            replace(own, ends=(cuts.get((k, 0), own.ends[0]), cuts.get((k, 1), own.ends[1])))
            for k, own in enumerate(cells.box)
        )
        cells_on = partial(self._coarse_cells, {k for k, _ in cuts})
        nearer = cells_on(box)
        at_cuts = {(k, side): nearer.marginal([k])[-side] for k, side in cuts}
        self._leaves = {
            end: bool(mass > _LOOSE) for end, mass in at_cuts.items() if mass <= _LOOSE or _rises_toward(nearer, *end)
        }
        return surveyed(bound, cells_on, box) if max(at_cuts.values()) < _NO_MASS else None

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
        return self._fault(
            stationary_cells(self._dynamics, solved, self._survey.box, (count,) * len(self._rulers)), solved
        )

    def _fault(self, cells: Cells, solved: Approximant) -> Exception | None:
        model, doubt = self._dynamics.system.name, None
        for k, (ruler, faces) in enumerate(zip(self._rulers, cells.faces, strict=True)):
            span, mass, s = ruler.span, cells.marginal([k]), cells.states[k].ravel()
            if faces[-1] - faces[0] < POINT:
                return verdicts.collapses(model, span, float(s @ mass))
            for side in (0, 1):
                leaves = self._leaves.get((k, side))
                if self._at_end(cells, k, side) > _LOOSE and (leaves or _rises_toward(cells, k, side)):
                    if leaves is not False:
                        return verdicts.escapes(model, span, side, span.is_telling(side, span.limit(side)))
                    doubt = verdicts.escapes(model, span, side, False)
                if span.walls[side] and cells.box[k].is_edge(side):
                    drift, density = (
                        self._dynamics.motion(solved, self._rulers, cells.states)[k,],
                        cells.density([k], [s]),
                    )
                    outward = (2 * side - 1) * (drift * cells.mass).take(-side, axis=k).sum() > 0
                    if outward and density[-side] > verdicts.PILE * density.max():
                        return verdicts.piles_up(model, span, side)
        return doubt

    def check_moment(self, asked: Dynamics, what: str) -> None:
        """Raise if the outer cells add more to a moment than those before them, since it may then be infinite."""
        if self._heavy_tail(asked, 2, _CLEAR_DECAY) and (end := self._heavy_tail(asked, 1, _SLOWEST_DECAY)):
            raise verdicts.infinite_moment(what, self._rulers[end[0]].span, end[1], False)

    def _heavy_tail(self, asked: Dynamics, level: int, decay: float) -> Side | None:
        cells = self._samples.cells(asked.estimate.best, level)
        f = np.abs(self._samples.at(asked, asked.estimate.best, cells.states))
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
        cells = self._samples.cells(solved, level)
        unseen = _RIPPLE_SAFETY * np.nan_to_num(cells.ripple(kept, states), posinf=0)
        if motion_may_jump(self._dynamics):
            unseen = unseen + cells.step(kept, states)
        return cells.density(kept, states), unseen

    def quantile(self, asked: Dynamics, probabilities: Array, solved: Approximant, level: int) -> Measured:
        cells = self._samples.cells(solved, level)
        found, widths = cells.quantile(asked.values(asked.formulas, solved, cells.states)[0], probabilities)
        return found, _SHARE_OF_CELL * widths

    def by_cells(self, quantity: Callable[[Approximant, int], Measured], solved: Approximant) -> Measured:
        """`quantity` gives a level's numbers, and any error of theirs that the other levels would not show."""
        levels, unseen = zip(*(quantity(solved, level) for level in range(3)), strict=True)
        return levels[0], error_of(levels, np.abs(levels).max(), cell_ratio(len(self._rulers))) + unseen[0]
