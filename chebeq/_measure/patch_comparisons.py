"""The error of a patchwork, by solutions of lower degree between closer ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.box import artificial_walls, inner_box
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Grid
from chebeq._discrete.patchwork import Patchwork
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.reading import fewer
from chebeq._measure.source import Cause, Source
from chebeq._model.expression import jet
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.newton import FULL, Accuracy
from chebeq._solve.solvers import Start

_CLOSER = 0.9  # the share of its distance that a bare end has in the comparison
_COMPARED_TO = 1e-3  # of the tolerance. Outputs magnify what is left in a comparison
_SEEN_TO = 1e-2  # of its distance from the solution, where that distance is even smaller


class FixedDegree(Source):
    """The patches stay as they are."""

    cause = Cause.SLOW
    _is_noisy = False  # whether the differences have shown no rate, though the series have died out

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        floor = _COMPARED_TO * (self.task.tol or 0)
        closer = self._again(level, tuple(map(fewer, level.grid)), floor, _CLOSER)
        # It starts from the level, and would share what Newton's method left there if it stopped as early.
        unknowns = self.task.system.program(map(jet, self.task.system.equations))
        spread = so_far.with_comparisons(Comparisons(coarser=(closer.solved,))).spread(unknowns)
        if (least := float(spread.worst().min())) < floor:
            floor = _SEEN_TO * least
            closer = self._again(closer, closer.grid, floor)
        boxes = zip(closer.solved.pieces[0].bounds, level.solved.pieces[0].bounds, strict=True)
        found = replace(so_far.comparisons, domain=tuple((max(a[0], b[0]), min(a[1], b[1])) for a, b in boxes))
        if not (self._is_noisy or self._has_loose_kink(level)):
            coarsest = self._again(closer, tuple(map(fewer, closer.grid)), floor)
            return replace(found, coarser=(closer.solved, coarsest.solved))
        # Errors from rounding, or from where a kink falls between the nodes, show no rate. Two may agree by chance.
        others = (self._again(own, tuple(n - 1 for n in own.grid), floor).solved for own in (level, closer))
        return replace(found, coarser=(closer.solved,), perturbed=tuple(others))

    def _has_loose_kink(self, level: Level) -> bool:
        problem = level.problem
        if not (isinstance(problem, Patchwork) and self.task.system.switches):
            return False
        return bool(np.any(problem.kinked(level.u) & (self._falloff(level).total < self.task.depth)))

    def _falloff(self, level: Level) -> Falloff:
        assert isinstance(level.problem, Patchwork)
        return Falloff(level.problem, level.u, self.task.region)

    def _again(self, level: Level, grid: Grid, floor: float, share: float = 1.0) -> Level:
        """On other nodes, solved down to `floor`, and with the bare ends at this share of their distance."""
        box = level.layout.box
        bare = [(k, side) for k, side in artificial_walls(box) if box[k].bare[side]]
        layout = replace(level.layout, box=inner_box(box, bare, share), grid=grid)
        accuracy = Accuracy(max(floor, FULL.floor))
        return solve_level(replace(self.task, solver="auto"), layout, Start(level.solved, accuracy=accuracy))

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[0]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        return None
