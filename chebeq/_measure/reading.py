"""What a solution on a tensor grid shows of its own resolution, without another solve."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import coordinate
from chebeq._discrete.basis import transform
from chebeq._discrete.chebyshev import to_series
from chebeq._discrete.crowding import envelope
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.method import by_dimension
from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.points import Points, along
from chebeq._measure.spread import gap, size_of
from chebeq._model.program import Array
from chebeq._solve.level import Level
from chebeq._solve.task import Task

FEWER = 0.8  # the share of the nodes that a comparison has
_LEAST_RELEVANCE = 1e-4  # even the most remote lines must be roughly right, or Newton's method may fail there
_PROBES = (0, 9, 5)  # along each state, at which the outputs are looked at
ROUNDING_TERM = 1e-14  # a smaller term says nothing of the function
_SOLVER_TERM = 1e-12  # what Newton's method and a bare end's layer may leave in the last terms
_MATTERS = 0.01  # an axis whose terms are this far below another's hardly adds to the error, however they fall


def fewer(n: int) -> int:
    return max(min(round(FEWER * n), n - 2), 3)


class Reading:
    def __init__(self, task: Task, level: Level) -> None:
        assert isinstance(level.problem, NodalProblem)
        self._task, self._problem, self.level = task, level.problem, level

    @cached_property
    def falloff(self) -> Falloff:
        return Falloff(self._problem, self.level.u, self._task.region)

    @cached_property
    def series(self) -> list[Array]:
        """For each axis, the unknowns' series along it on each line of nodes, scaled by how much that line matters."""
        values, grid = self.level.u.reshape(self._problem.shape), self._problem.grid
        weights = [self.falloff.relevance(k) for k in range(len(grid))]
        centre = values[(slice(None), *(slice(i, i + 1) for i in self.falloff.centre))]
        in_levels = [not equation.positive for equation in self._task.system.equations.values()]
        scaled, found = (values - centre) / np.maximum(1, np.abs(centre).T * in_levels).T, []
        for k, n in enumerate(grid):
            weight = np.maximum(math.prod(own for j, own in enumerate(weights) if j != k), _LEAST_RELEVANCE)
            lines = (scaled * weight).swapaxes(0, k + 1).reshape(n, -1)
            found.append(transform(to_series(n), lines, 0))
        return found

    @cached_property
    def envelopes(self) -> list[Array]:
        return list(map(envelope, self.series))

    @property
    def last_term(self) -> float:
        return max(float(terms[-2]) for terms in self.envelopes)

    @cached_property
    def left_out(self) -> list[float]:
        """For each axis, the largest term that a comparison would lack."""
        return [max(float(terms[fewer(len(terms))]), ROUNDING_TERM / 10) for terms in self.envelopes]

    @property
    def falls(self) -> list[float]:
        """For each axis, the last terms as a share of the largest that a comparison would lack."""
        parts = zip(self.envelopes, self.left_out, strict=True)
        least = _MATTERS * max(self.left_out)
        return [(float(terms[-2]) - _SOLVER_TERM) / max(left_out, least) for terms, left_out in parts]

    @property
    def own_losses(self) -> list[float]:
        """For each axis, about how far the outputs are off for want of the terms beyond the last."""
        parts = zip(self.losses, self.envelopes, self.left_out, strict=True)
        return [loss * float(terms[-2]) / left_out for loss, terms, left_out in parts]

    @cached_property
    def losses(self) -> list[float]:
        """For each axis, how far the outputs move in the region when the series loses those terms."""
        solved, program = self.level.solved, self._task.system.ready_program
        [piece], count = solved.pieces, by_dimension(_PROBES, len(solved.axes))
        ends = [coordinate(axis.declared, own) for axis, own in zip(piece.axes, self._task.region, strict=True)]
        lines = [axis.from_unit(axis.evenly(y, count)) for axis, y in zip(piece.axes, ends, strict=True)]
        points = Points.grid(piece.axes, lines)
        values, losses = solved.evaluate(program, points), []
        for k, n in enumerate(piece.shape):
            kept = along(k, np.arange(n) < fewer(n), len(lines))
            cut = replace(piece, coefficients={name: c * kept for name, c in piece.coefficients.items()})
            loss = gap(values, Approximant((cut,)).evaluate(program, points)) / size_of(values)
            losses.append(max(float(np.max(loss, where=np.isfinite(loss), initial=0)), self.left_out[k]))
        return losses
