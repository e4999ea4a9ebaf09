"""Resolution and truncation of a patchwork: its series grow or are split until they have died out."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from chebeq._discrete import bare_ends
from chebeq._discrete.bare_ends import DEPTH_SLACK
from chebeq._discrete.box import artificial_walls, shown
from chebeq._discrete.curved import Curved
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._discrete.patchwork import Patchwork
from chebeq._measure.curve_ends import extensions
from chebeq._measure.estimate import Estimate
from chebeq._measure.grids import affordable
from chebeq._measure.patch_comparisons import FixedDegree
from chebeq._measure.patch_ends import deepened, graded, staying
from chebeq._measure.reading import fewer
from chebeq._measure.series import report_error
from chebeq._measure.source import Cause
from chebeq._measure.splitting import excess, split
from chebeq._model.variables import Interval
from chebeq._solve.level import Level, Step
from chebeq._solve.newton import Accuracy
from chebeq._solve.patch_out import FIRST_DEGREE
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_ALLOWED_LOSS = 0.14  # of the tolerance, for what cutting one axis's series short does to the outputs
_WORST_FIRST = 1e-2  # only segments this near the worst are split, as its error may be all that the others show
_LOW_DEGREE_SLACK = 20.0  # a low degree's forecast is rough, so it splits only what is clearly too long
_GAIN_A_NODE, _SPARE_NODES = 4.0, 3  # a small excess is cheaper to cure by a higher degree than by splitting
_GAIN_WITH_CURVES, _SPARE_WITH_CURVES = 2.2, 6  # there a node gains less, and short segments magnify errors
_LEAST_WITH_CURVES = 2  # nodes to add, since one alone would not pay for the solve
_DEARER_IN_SPACE = 2.0  # with three states, where the work of a factorization grows as the square of the nodes
_NO_RATE = 20.0  # a safety factor above this means that the differences did not fall
_ROUNDING_LOSS, _ROUNDING_ERROR = 1e-10, 1e-9  # terms that stop falling below both are rounding
_MOST_MOVES = 6  # after which ends that are still too shallow are measured by another solve
_EXPLAINED = 100.0  # times the series' losses. A first miss within that is not put down to the ends
_DEEPER = 1.0  # than the shallowest end, the depth within which ends move when the bar misses the tolerance
_PATIENCE = 3  # rounds of splitting in which the worst excess may fail to halve
_ATTEMPTS = 2  # at halving the error, before it counts as having stopped falling


def patch_degree(task: Task) -> int:
    """Nodes along each side of a patch. More digits pay for longer series, and splitting does the rest."""
    return int(np.clip(4 + 1.25 * task.digits, 8, 16 if len(task.system.states) == 2 else 8))


class Patches(FixedDegree):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert task.tol is not None
        self._allowed, self._wedge_tol, self._moves = _ALLOWED_LOSS * task.tol, task.tol, 0
        self._errors, self._worst = list[float](), list[float]()
        self._moved_from: tuple[Interval, ...] = ()  # where the curves were followed before their last move

    def _accuracy(self, degree: int) -> Accuracy:
        is_final = degree >= patch_degree(self.task)
        return Accuracy(max(2e-3 * self._allowed, 1e-13) if is_final else 1e-6)

    def repair(self, level: Level) -> Step | None:
        task, problem, layout = self.task, level.problem, level.layout
        assert isinstance(problem, Patchwork)
        falloff = self._falloff(level)
        degree = patch_degree(task)
        # Terms fall geometrically, so a low degree shows cheaply which segments the full one will find too long.
        rough = _LOW_DEGREE_SLACK * self._allowed ** (fewer(level.grid[0]) / fewer(degree))
        is_low = level.grid[0] < degree
        if is_low and not layout.curves and (step := self._split(level, falloff, rough)):
            return step
        base = layout.curves.base if layout.curves else None
        depths = [task.curve_depth if k == base else task.depth for k in range(len(layout.box))]
        moved = deepened(task.system, layout, falloff, depths, self._moves < _MOST_MOVES)
        self._moves += moved is not layout
        if step := self._extension(level, moved, falloff):
            return step
        if (moved := graded(moved, problem, task.tol or 1)) is not layout:
            self._worst = []
            step, unmoved = self._step(level, moved, falloff), staying(layout, moved)
            if step is None or layout.curves or unmoved == layout.box:
                return step
            return replace(step, otherwise=Step(replace(layout, box=unmoved), step.start))
        if not is_low:
            return self._split(level, falloff, self._allowed)
        if layout.curves and (step := self._split(level, falloff, rough)):
            return step
        self._worst = []
        return self._step(level, replace(layout, grid=(degree,) * len(layout.box)), falloff)

    def _extension(self, level: Level, layout: Layout, falloff: Falloff) -> Step | None:
        """Follow the curves further. A move that fails is tried again shorter, and then no more."""
        problem = level.problem
        if not isinstance(problem, Curved) or problem.curves.followed == self._moved_from:
            return None
        if not (layouts := extensions(replace(self.task, tol=self._wedge_tol), layout, problem, level.u, falloff)):
            return None
        full, short = layouts
        if (step := self._step(level, full, falloff)) is None:
            return None
        self._worst, self._moved_from = [], problem.curves.followed
        short = replace(short, box=bare_ends.trusting(short.box, falloff, short.grid[0]))
        return replace(step, otherwise=Step(short, step.start, otherwise=Step(layout, step.start)))

    def _step(self, level: Level, layout: Layout, falloff: Falloff) -> Step | None:
        """A curve is only guessed beyond its box, and a high degree magnifies that error, so a move starts low."""
        if layout.curves and [axis.bounds for axis in layout.box] != [axis.bounds for axis in level.layout.box]:
            layout = replace(layout, grid=(FIRST_DEGREE,) * len(layout.box))
        layout = replace(layout, box=bare_ends.trusting(layout.box, falloff, layout.grid[0]))
        task = replace(self.task, max_work=self.task.max_work / (_DEARER_IN_SPACE if len(layout.box) > 2 else 1))
        if not affordable(task, layout):
            return None
        counts = " × ".join(str(len(axis.breaks) + 1) for axis in layout.box)
        self.task.report(f"  {counts} patches of {layout.grid[0]} nodes a side, {shown(layout.box)}")
        start = Start(level.solved, accuracy=self._accuracy(layout.grid[0]))
        is_cheap = layout.grid[0] < patch_degree(self.task)
        return Step(layout, start, otherwise=Step(layout, replace(start, may_be_crude=True)) if is_cheap else None)

    def _split(self, level: Level, falloff: Falloff, allowed: float) -> Step | None:
        finer = self._finer(level, falloff, allowed)
        return self._step(level, finer, falloff) if finer else None

    def _finer(self, level: Level, falloff: Falloff, allowed: float, at_least_one: bool = False) -> Layout | None:
        excesses = [excess(self.task, level, falloff, k, allowed) for k in range(len(level.grid))]
        worst = max(float(own.max()) for own, _ in excesses)
        n, layout = level.grid[0], level.layout
        gain, most = (_GAIN_WITH_CURVES, _SPARE_WITH_CURVES) if layout.curves else (_GAIN_A_NODE, _SPARE_NODES)
        added = n - patch_degree(self.task)
        spare = most - added if added >= 0 else 0
        # Beside a curve, a split that gained nothing has met the ringing from a wedge, and more would gain no more.
        earlier = self._worst if layout.curves and added >= most else self._worst[:-_PATIENCE]
        has_stopped = worst * allowed > 0.5 * min(earlier, default=np.inf)
        self._worst.append(worst * allowed)
        # With no nodes to spare, a small excess is cheaper to measure than to split for.
        if (worst <= (1 if added < most else gain) or has_stopped) and not at_least_one:
            return None
        if spare > 0 and worst < gain**spare:
            more = min(max(math.ceil(math.log(worst, gain)), _LEAST_WITH_CURVES if layout.curves else 1), spare)
            more += fewer(n + more) == fewer(n)
            return replace(layout, grid=(n + more,) * len(level.grid))
        least = min(1, worst / 2) if at_least_one else gain if spare > 0 else 1
        if layout.curves and spare > _LEAST_WITH_CURVES:  # what more nodes will cure is not split
            least = min(gain ** (spare - _LEAST_WITH_CURVES), worst / 2)
        assert isinstance(level.problem, Patchwork)
        parts = zip(layout.box, level.problem.lines, excesses, strict=True)
        box = tuple(split(axis, line, *own, max(least, _WORST_FIRST * worst)) for axis, line, own in parts)
        return None if box == layout.box else replace(layout, box=box)

    def recover(self, level: Level) -> Step | None:
        """The comparisons had too few nodes to have a solution."""
        return self._tightened(level, np.inf) if len(self._errors) < _ATTEMPTS else None

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        error = self.size(estimate)
        report_error(self.task, estimate)
        spread = estimate.spread(self.outputs)
        has_died_out = bool(self._worst) and self._worst[-1] <= self._allowed
        if has_died_out and not self._is_noisy and spread.factor[np.argmax(spread.worst())] > _NO_RATE:
            self._is_noisy = True
            return Step(level.layout, Start(level.solved, accuracy=self._accuracy(level.grid[0])))
        if not has_died_out and error < _ROUNDING_ERROR and min(self._worst, default=np.inf) < _ROUNDING_LOSS:
            self.cause = Cause.ROUNDING
            return None
        if len(self._errors) >= _ATTEMPTS and error > 0.5 * min(self._errors[: 1 - _ATTEMPTS]):
            self.cause = Cause.ROUNDING if error < 1e-10 else Cause.SLOW
            return None
        return self._tightened(level, error)

    def _tightened(self, level: Level, error: float) -> Step | None:
        """Ask more of the series. If they may not be to blame, move the ends out and narrow the wedges too."""
        is_first = not self._errors
        is_explained = is_first and error < _EXPLAINED * max(self._worst[-1:], default=0)
        self._errors.append(error)
        share = min(max(0.6 * (self.task.tol or 0) / error, 1e-2), 0.5)
        # Short segments magnify a curve's errors, so its series get the blame only once the ends have moved.
        own_share = 0.5 if is_first and not is_explained and level.layout.curves else share
        self._allowed, self._worst = own_share * min([self._allowed, *self._worst[-1:]]), []
        falloff = self._falloff(level)
        if not is_explained:
            self._wedge_tol, self._moved_from = share * self._wedge_tol, ()
            if step := self._extension(level, self._deeper(level.layout, falloff), falloff):
                return step
        if (finer := self._finer(level, falloff, self._allowed, at_least_one=True)) is None:
            return None
        return self._step(level, finer if is_explained else self._deeper(finer, falloff), falloff)

    def _deeper(self, layout: Layout, falloff: Falloff) -> Layout:
        """With the shallowest of the bare ends moved out."""
        box = layout.box
        depths = [falloff.approach(k, side).depths[-1] for k, side in artificial_walls(box) if box[k].bare[side]]
        depth = min(min(depths, default=0), self.task.depth) + DEPTH_SLACK + _DEEPER
        return deepened(self.task.system, layout, falloff, [depth] * len(box), may_move=True)
