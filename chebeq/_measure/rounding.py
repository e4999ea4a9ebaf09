"""Rounding, which can move the whole of a one-state solution at once, so that two grids may agree by chance."""

from __future__ import annotations

from dataclasses import replace

from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.source import Cause, Source
from chebeq._solve.level import Level, Step


class Rounding(Source):
    cause = Cause.ROUNDING

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        moved = (level.problem.approximant(level.u + move) for move in level.noise[:2])
        return replace(so_far.comparisons, perturbed=(*so_far.comparisons.perturbed, *moved))

    def size(self, estimate: Estimate) -> float:
        """It is counted with the resolution, whose source tells when nothing else is left."""
        return 0.0

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        return None
