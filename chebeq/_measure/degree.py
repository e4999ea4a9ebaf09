"""Resolution on a mesh that stays as it is, for splines and for a fixed grid: only the nodes on each segment grow."""

from __future__ import annotations

from dataclasses import replace

from chebeq._discrete.problem import Breakdown
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.grids import next_after
from chebeq._measure.segments import finer_level
from chebeq._measure.source import Cause, Source
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.solvers import Start

_LEAST_CHECK = 96  # nodes in all, for the finer solve that looks for what the coarser ones miss


class Degree(Source):
    cause = Cause.SLOW

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        task, [n] = replace(self.task, solver="auto"), level.grid
        check = min(max(2 * n, _LEAST_CHECK // len(level.layout.segments)), n + 256)
        finer, coarser = finer_level(task, level, check), [level]
        try:
            while len(coarser) < 3 and (grid := task.method.coarser(coarser[-1].grid)) != coarser[-1].grid:
                coarser.append(solve_level(task, replace(level.layout, grid=grid), Start(coarser[-1].solved)))
        except Breakdown:
            # Too few nodes may have no solution. A finer grid still then shows whether the first check has converged.
            coarser, finer = [level, finer], finer_level(task, finer, check + min(check, 256))
        others = tuple(other.solved for other in coarser[1:])
        return replace(so_far.comparisons, coarser=others, finer=finer.solved, carry=task.method.carry)

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[0]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        layout = None if self.task.grid else next_after(self.task, level.layout)
        self.task.report(f"  {level.grid[0]} nodes on each segment: resolution error {self.size(estimate):.1e}")
        return Step(layout, Start(level.solved)) if layout else None
