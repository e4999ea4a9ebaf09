"""Truncation on a tensor grid: the artificial walls are measured by solving again with them closer."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.box import INNER_SHARE, Box, artificial_walls, inner_box, is_truncated, move_walls, set_walls
from chebeq._discrete.differences import UpwindDifferences
from chebeq._discrete.layout import End
from chebeq._discrete.problem import Breakdown
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.source import Cause, Source
from chebeq._model.system import Side
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.newton import REFINING, Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_SHORT_STEP, _STEP, _LONG_STEP = 1.25, 1.6, 3.0  # the factors by which walls move out
_NEAR_MISS = 30.0  # an effect less than this many times too large takes a short step
_NEGLIGIBLE = 2e-12  # as small as rounding lets the effect be measured
_SIZEABLE = 1e-6  # a larger effect may come from a heavy tail, so a second step in shows how it decays
_OTHER_POWER = 0.25  # by which a closer wall's power differs: enough to show, and little enough to solve
_SLOW_DECAY = 2.4  # an effect that grows by less than this over a second step in has more to come than the bar allows
_LEAKS = 2  # how often a soft wall with an outward drift moves before it is made to reflect
_MOST_MOVES = 30  # even short steps take the walls hundreds of times as far out by then


def _walls(box: Box) -> list[Side]:
    return [(k, side) for k, side in artificial_walls(box) if not box[k].bare[side]]


def _with_other_powers(end: End) -> End:
    """Powers that grow less toward the end, unless that would turn a concave unknown convex."""
    shifts = {name: _OTHER_POWER * (1 if end.singular and power < 0.5 else -1) for name, power in end.powers.items()}
    return replace(end, powers={name: power + shifts[name] for name, power in end.powers.items()})


class Walls(Source):
    cause = Cause.ENDS

    def __init__(self, task: Task, hint: tuple[Box, Start] | None = None) -> None:
        """`hint` has the closer walls that served a nearby problem, and a start for them.

        Bare ends are left to `Series`, and so are natural edges where that is the source of resolution.
        """
        super().__init__(replace(task, solver="auto"))
        self.inner: Level | None = None
        self._hint, self._moves, self._leaks = hint, 0, Counter[Side]()
        self._softened: set[tuple[Side, float]] = set()
        self._decays_slowly = False

    def repair(self, level: Level) -> Step | None:
        box = level.layout.box
        if len(level.coarser) == 1 and not self._hint and (softer := self._softening(level.coarser[0])):
            return softer
        if not level.coarser:
            return None
        if not (leaking := level.problem.leaking_walls()):
            return None
        self._leaks += Counter(leaking)
        if hopeless := [side for side in leaking if self._leaks[side] > _LEAKS]:
            self._softened |= {(side, box[side[0]].bounds[side[1]]) for side in hopeless}
            self._leaks -= Counter(dict.fromkeys(hopeless, _LEAKS + 1))
            return self._restart(level, set_walls(box, hopeless, HARD))
        return self._moved_out(level, leaking, _STEP)

    def _softening(self, level: Level) -> Step | None:
        """Reflecting walls have boundary layers, so keep only those that cannot be soft."""
        box = level.layout.box
        for k, side in _walls(box) if self.task.method.wall == SOFT else ():
            if box[k].ends[side] == HARD and (wall := ((k, side), box[k].bounds[side])) not in self._softened:
                self._softened.add(wall)
                layout = replace(level.layout, box=set_walls(box, [(k, side)], SOFT))
                try:
                    softer = solve_level(self.task, layout, Start(level.solved, accuracy=REFINING))
                except Breakdown:
                    continue  # the wall goes on reflecting, and is measured as such
                if (k, side) not in softer.problem.leaking_walls():
                    return Step(layout, Start(softer.solved))
        return None

    def _closer(self, level: Level, so_far: Estimate, box: Box, start: Start | None = None) -> tuple[Level, Estimate]:
        start = start or Start(level.solved, accuracy=Accuracy.for_comparison(self.task.tol))
        # A wall that continues a power would agree with itself wherever it stood, so the closer one continues another.
        # That may be the right one by chance, so it is solved with the same power too.
        ends = level.layout.ends
        variants = [tuple(map(_with_other_powers, ends))] + [ends] * any(end.powers for end in ends)
        inner, *more = (solve_level(self.task, replace(level.layout, box=box, ends=own), start) for own in variants)
        domain = [list(ends) for ends in so_far.comparisons.domain or (axis.bounds for axis in level.solved.axes)]
        for k, side in _walls(box):
            domain[k][side] = box[k].bounds[side]
        ranges = tuple((lower, upper) for lower, upper in domain)
        truncated = tuple(other.solved for other in (inner, *more))
        return inner, so_far.with_comparisons(replace(so_far.comparisons, truncated=truncated, domain=ranges))

    def _allowed(self, estimate: Estimate) -> float:
        resolution, tol = estimate.errors(self.outputs)[0], self.task.tol
        return max((tol or 0) - resolution, resolution, _NEGLIGIBLE * (1 if tol else 10))

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        box, self._decays_slowly = level.layout.box, False
        walls, allowed, hint, self._hint = _walls(box), self._allowed(so_far), self._hint, None
        if hint and hint[1].near and hint[1].near.grid != level.grid:
            hint = None
        if not (walls or (is_truncated(box) and not self.task.is_adaptive)):
            return so_far.comparisons
        share = INNER_SHARE
        self.inner, found = self._closer(level, so_far, *hint or (inner_box(box, walls, share), None))
        effect = self.size(found)
        self.task.report(f"  walls' error {effect:.1e}")
        if walls and max(_SIZEABLE, so_far.errors(self.outputs)[0]) < effect <= allowed:
            further = self._closer(level, so_far, inner_box(box, walls, share**2))[1]
            self._decays_slowly = self.size(further) < _SLOW_DECAY * effect
        # If half the shift has a far smaller effect, the effect dies out fast, and half is comparison enough.
        for decay in (8, 3) if walls and not hint and allowed < effect < 300 * allowed else ():
            inner, half = self._closer(level, so_far, inner_box(box, walls, share := (1 + share) / 2))
            if self.size(half) > self.size(found) / decay:
                break
            self.inner, found = inner, half
            if self.size(found) <= allowed:
                break
        return found.comparisons

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[1]

    def insists(self, estimate: Estimate) -> bool:
        has_walls = bool(_walls(estimate.best.axes))
        return has_walls and (self._decays_slowly or self.size(estimate) > self._allowed(estimate))

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        """Move the walls that make the larger part of the effect."""
        box, allowed, effect = level.layout.box, self._allowed(estimate), self.size(estimate)
        if not (walls := _walls(box)):
            return None
        if len(walls) > 1 and not self._decays_slowly:
            effects = {side: self._effect_of(side, level, estimate) for side in walls}
            threshold = min(max(effects.values()), 0.2 * allowed)
            walls = [side for side in walls if effects[side] >= threshold]
        step = _SHORT_STEP if effect < _NEAR_MISS * (self.task.tol or allowed) and not self._decays_slowly else _STEP
        if self._moves > 3 and all(box[k].declared.coordinate == "linear" for k, _ in walls):
            step = _STEP if step == _SHORT_STEP else _LONG_STEP  # a heavy tail
        self._leaks.clear()
        return self._moved_out(level, walls, step)

    def _effect_of(self, side: Side, level: Level, estimate: Estimate) -> float:
        try:
            return self.size(self._closer(level, estimate, inner_box(level.layout.box, [side], INNER_SHARE))[1])
        except Breakdown:
            return self.size(estimate)  # so it moves

    def recover(self, level: Level) -> Step | None:
        """Closer walls that cannot be solved with are too close to matter little."""
        walls = _walls(level.layout.box)
        return self._moved_out(level, walls, _STEP) if walls else None

    def _moved_out(self, level: Level, sides: list[Side], step: float) -> Step | None:
        box, self._moves = level.layout.box, self._moves + 1
        farther = move_walls(box, sides, step)
        if self._moves > _MOST_MOVES or farther == box:
            return None
        reflecting = self._restart(level, set_walls(farther, artificial_walls(box), HARD), None, crude=True)
        return self._restart(level, farther, self._restart(level, move_walls(box, sides, step**0.4), reflecting))

    def _restart(self, level: Level, box: Box, otherwise: Step | None = None, crude: bool = False) -> Step:
        """A new box takes up the series of grids again from the coarsest that is kept."""
        coarsest = (level, *level.coarser)[-1]
        layout, start = replace(coarsest.layout, box=box), Start(coarsest.solved, may_be_crude=crude)
        if layout.ends and isinstance(problem := level.problem, UpwindDifferences):
            layout = replace(layout, ends=tuple(problem.measured_end(side, level.u) for side in (0, 1)))
        finer = replace(layout, grid=(level, *level.coarser)[max(len(level.coarser) - 1, 0)].grid)
        return Step(layout, start, otherwise=Step(finer, replace(start, near=level.solved), otherwise=otherwise))
