"""Resolution and truncation of a patchwork: segments are split until their series have died out, and the result is
compared with a solution of lower degree between closer ends."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from chebeq._discrete import bare_ends
from chebeq._discrete.approximant import Approximant
from chebeq._discrete.bare_ends import DEPTH_SLACK
from chebeq._discrete.box import Box, artificial_walls, shown, with_end
from chebeq._discrete.curved import Curved
from chebeq._discrete.edges import face
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._discrete.patchwork import Patchwork
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import along
from chebeq._measure.curve_ends import extended
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.grids import affordable
from chebeq._measure.reading import fewer
from chebeq._measure.series import reduced, report_error
from chebeq._measure.source import Cause, Source
from chebeq._measure.spread import gap, size_of
from chebeq._model.calculus import partials
from chebeq._model.expression import state
from chebeq._model.program import Array
from chebeq._model.system import Side, System
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_ALLOWED_LOSS = 0.14  # of the tolerance, for what cutting one axis's series short does to the outputs
_REACHING = 0.3  # the share of a segment's last terms that is taken to reach the region, before any falloff
_ROUGHEST = 3e-2  # even the most remote patches must be right to this, or Newton's method may fail there
_WORST_FIRST = 1e-2  # only segments this near the worst are split, as its error may be all that the others show
_LOW_DEGREE_SLACK = 20.0
_GAIN_A_NODE, _SPARE_NODES = 4.0, 3  # a small excess is cheaper to cure by a higher degree than by splitting
_GRADING = 0.2
_MUCH_LONGER, _TWO_LAYERS = 4.0, 300.0
_SHORTEST = 1e-9
_DEARER_IN_SPACE = 2.0
_NOISE = 1e-13
_CAUTIOUS_MOVE = 1.15  # times an end's distance. Newton's method needs a close start out there
_MOST_MOVES = 6  # after which ends that are still too shallow are measured by another solve
_ATTEMPTS = 2  # at halving the error, before it counts as having stopped falling
_EDGE_SEGMENT, _SHORTEST_AT_EDGE = 20.0, 2e-5  # in half-widths of the typical range: times the tolerance, and at least


def patch_degree(task: Task) -> int:
    """Nodes along each side of a patch. More digits pay for longer series, and splitting does the rest."""
    return int(np.clip(4 + 1.25 * task.digits, 8, 16 if len(task.system.states) == 2 else 8))


class FixedDegree(Source):
    """The patches stay as they are."""

    cause = Cause.SLOW

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        closer = reduced(self.task, level)
        boxes = zip(closer.solved.pieces[0].bounds, level.solved.pieces[0].bounds, strict=True)
        found = replace(so_far.comparisons, domain=tuple((max(a[0], b[0]), min(a[1], b[1])) for a, b in boxes))
        if not self._has_loose_kink(level):
            return replace(found, coarser=(closer.solved, reduced(self.task, closer, 1.0).solved))
        # Errors then depend on where the kink falls between the nodes. They show no rate, and two may agree by chance.
        others = (self._one_node_less(own) for own in (level, closer))
        return replace(found, coarser=(closer.solved,), perturbed=tuple(others))

    def _has_loose_kink(self, level: Level) -> bool:
        problem = level.problem
        if not (isinstance(problem, Patchwork) and self.task.system.switches):
            return False
        falloff = Falloff(problem, level.u, problem.reference_region(level.u, self.task.region))
        return bool(np.any(problem.kinked(level.u) & (falloff.total < self.task.depth)))

    def _one_node_less(self, level: Level) -> Approximant:
        start = Start(level.solved, accuracy=replace(Accuracy.for_comparison(self.task.tol), share=1e-2))
        return solve_level(self.task, replace(level.layout, grid=tuple(n - 1 for n in level.grid)), start).solved

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[0]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        return None


class Patches(FixedDegree):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert task.tol is not None
        self._allowed, self._depth, self._moves = _ALLOWED_LOSS * task.tol, task.depth, 0
        self._errors, self._worst = list[float](), list[float]()

    def _accuracy(self, degree: int) -> Accuracy:
        is_final = degree >= patch_degree(self.task)
        return Accuracy(max(2e-3 * self._allowed, 1e-13) if is_final else 1e-6)

    def repair(self, level: Level) -> Step | None:
        task, problem, layout = self.task, level.problem, level.layout
        assert isinstance(problem, Patchwork)
        falloff = Falloff(problem, level.u, problem.reference_region(level.u, task.region))
        degree = patch_degree(task)
        # Terms fall geometrically, so a low degree shows cheaply which segments the full one will find too long.
        rough = _LOW_DEGREE_SLACK * self._allowed ** (fewer(level.grid[0]) / fewer(degree))
        is_low = level.grid[0] < degree
        if is_low and not layout.curves and (step := self._split(level, falloff, rough)):
            return step
        moved = self._with_ends_moved(layout, falloff)
        if isinstance(problem, Curved):
            moved = extended(task, moved, problem, level.u, falloff) or moved
        if (moved := _graded(moved, problem, task.tol or 1)) is not layout:
            self._worst = []
            step, staying = self._step(level, moved, falloff), _staying(layout, moved)
            if step is None or layout.curves or staying == layout.box:
                return step
            return replace(step, otherwise=Step(replace(layout, box=staying), step.start))
        if not is_low:
            return self._split(level, falloff, self._allowed)
        if layout.curves and (step := self._split(level, falloff, rough)):
            return step
        self._worst = []
        return self._step(level, replace(layout, grid=(degree,) * len(layout.box)), falloff)

    def _step(self, level: Level, layout: Layout, falloff: Falloff) -> Step | None:
        layout = replace(layout, box=bare_ends.trusting(layout.box, falloff, layout.grid[0]))
        # With three states, the work of a factorization grows as the square of the nodes.
        task = replace(self.task, max_work=self.task.max_work / (_DEARER_IN_SPACE if len(layout.box) > 2 else 1))
        if not affordable(task, layout):
            return None
        counts = " × ".join(str(len(axis.breaks) + 1) for axis in layout.box)
        self.task.report(f"  {counts} patches of {layout.grid[0]} nodes a side, {shown(layout.box)}")
        start = Start(level.solved, accuracy=self._accuracy(layout.grid[0]))
        is_cheap = layout.grid[0] < patch_degree(self.task)
        return Step(layout, start, otherwise=Step(layout, replace(start, may_be_crude=True)) if is_cheap else None)

    def _with_ends_moved(self, layout: Layout, falloff: Falloff) -> Layout:
        """Bare ends go as deep as they should be. One that cannot is left for `Walls` to measure."""
        axes = list(layout.box)
        for k, side in artificial_walls(layout.box):
            axis, approach = axes[k], falloff.approach(k, side)
            if not axis.bare[side] or approach.depths[-1] >= self._depth - DEPTH_SLACK:
                continue
            distance = bare_ends.distance_for(axis, side, approach, self._depth)
            if approach.power > -0.5 and not _is_linear(self.task.system):
                distance = min(distance, _CAUTIOUS_MOVE * bare_ends.distance_of(axis, side))
            moved = bare_ends.at_distance(axis, side, distance)
            is_stuck = bare_ends.distance_of(moved, side) < 1.01 * bare_ends.distance_of(axis, side)
            if is_stuck or self._moves >= _MOST_MOVES:
                axes[k] = replace(axis, bare=with_end(axis.bare, side, False))
                continue
            last = abs(axis.y_bounds[side] - (axis.breaks[-side] if axis.breaks else axis.y_bounds[1 - side]))
            is_long = abs(moved.y_bounds[side] - axis.y_bounds[side]) > last / 2
            axes[k] = replace(moved, breaks=tuple(sorted({*axis.breaks, axis.y_bounds[side]}))) if is_long else moved
        if tuple(axes) == layout.box:
            return layout
        self._moves += 1
        return replace(layout, box=tuple(axes))

    def _split(self, level: Level, falloff: Falloff, allowed: float, at_least_one: bool = False) -> Step | None:
        excess = [self._excess(level, falloff, k, allowed) for k in range(len(level.grid))]
        worst = max(float(own.max()) for own, _ in excess)
        has_stopped = len(self._worst) > 3 and worst * allowed > 0.5 * min(self._worst[:-3])
        self._worst.append(worst * allowed)
        if (worst <= 1 or has_stopped) and not at_least_one:
            return None
        n, spare = level.grid[0], patch_degree(self.task) + _SPARE_NODES - level.grid[0]
        if 0 < spare <= _SPARE_NODES and worst < _GAIN_A_NODE**spare:
            more = min(max(math.ceil(math.log(worst, _GAIN_A_NODE)), 1), spare)
            more += fewer(n + more) == fewer(n)
            return self._step(level, replace(level.layout, grid=(n + more,) * len(level.grid)), falloff)
        threshold = (
            min(max(1, _WORST_FIRST * worst), worst / 2)
            if at_least_one
            else max(_GAIN_A_NODE if 0 < spare <= _SPARE_NODES else 1, _WORST_FIRST * worst)
        )
        assert isinstance(level.problem, Patchwork)
        axes = []
        for axis, line, (own, leanings) in zip(level.layout.box, level.problem.lines, excess, strict=True):
            marked = np.flatnonzero(own > threshold).tolist()
            cuts = [x for j in marked for x in _cuts(line, j, int(leanings[j]), own[j])]
            axes.append(
                replace(axis, breaks=tuple(sorted({*axis.breaks, *map(float, axis.from_unit(np.array(cuts)))})))
            )
        return (
            None
            if tuple(axes) == level.layout.box
            else self._step(level, replace(level.layout, box=tuple(axes)), falloff)
        )

    def _excess(self, level: Level, falloff: Falloff, k: int, allowed: float) -> tuple[Array, Array]:
        """For each segment of an axis, what its last terms cost over what they may, and toward which end they lean."""
        problem, u, n = level.problem, level.u, level.grid[k]
        assert isinstance(problem, Patchwork)
        line, weights = problem.lines[k], np.exp(-falloff.total)
        series = line.split(line.series((problem.fields(u) / problem.fields(problem.scale(u))).swapaxes(k + 1, -1)))
        terms = np.maximum(np.abs(series[..., fewer(n) :]).max(axis=-1) - _NOISE, 0)
        reaching = _REACHING * line.split(weights.swapaxes(k, -1)).max(axis=-1) / allowed
        values = list(problem.flows) or slice(None)
        # Controls count too, where they cannot jump, since they show a steep front long before the values do.
        is_smooth = ~line.split(problem.kinked(u).swapaxes(k, -1)).any(axis=-1)
        roughness = np.maximum(terms[values], terms.max(axis=0) * is_smooth) / _ROUGHEST
        cost = np.maximum(_across_lines(problem, terms[values] * reaching, k), roughness).reshape(-1, len(line))
        loss = line.split(self._losses(problem, u, k).swapaxes(k, -1)).max(axis=-1).reshape(-1, len(line))
        worst = series[values].reshape(-1, len(line), n)[cost.argmax(axis=0), np.arange(len(line))]
        return np.maximum(cost.max(axis=0), loss.max(axis=0) / allowed), _leanings(worst)

    def _losses(self, problem: Patchwork, u: Array, k: int) -> Array:
        """At each node in or next to the region, how far the outputs move when the series lose their last terms."""
        line, n = problem.lines[k], problem.lines[k].n
        cut = u.copy()
        fields = problem.fields(cut).swapaxes(k + 1, -1)
        fields -= line.last_terms(fields, n - fewer(n))
        if isinstance(problem, Curved) and k == problem.curves.base:
            problem.places(cut)[...] -= line.last_terms(problem.places(cut), n - fewer(n))
        formulas = [*self.outputs.formulas, *(state(axis.name) for axis in problem.box)]
        values, others = (problem.evaluate_apart(formulas, own) for own in (u, cut))
        count = len(self.outputs.formulas)
        inside = [(low <= s) & (s <= high) for s, (low, high) in zip(values[count:], self.task.region, strict=True)]
        loss = np.nan_to_num(gap(values, others)[:count] / size_of(values[:count]), posinf=0).max(axis=0)
        return loss * np.all(inside, axis=0)

    def recover(self, level: Level) -> Step | None:
        """The comparisons had too few nodes to have a solution."""
        return self._tightened(level, np.inf) if len(self._errors) < _ATTEMPTS else None

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        error = self.size(estimate)
        report_error(self.task, estimate)
        if len(self._errors) >= _ATTEMPTS and error > 0.5 * min(self._errors[: 1 - _ATTEMPTS]):
            self.cause = Cause.ROUNDING if error < 1e-10 else Cause.SLOW
            return None
        return self._tightened(level, error)

    def _tightened(self, level: Level, error: float) -> Step | None:
        assert isinstance(level.problem, Patchwork)
        self._errors.append(error)
        share = min(max(0.6 * (self.task.tol or 0) / error, 1e-2), 0.5)
        self._allowed = share * min([self._allowed, *self._worst[-1:]])
        self._worst, box = [], level.layout.box
        falloff = Falloff(level.problem, level.u, level.problem.reference_region(level.u, self.task.region))
        # The comparison's closer ends may be to blame, so the shallowest of them must go deeper than it is.
        depths = [falloff.approach(k, side).depths[-1] for k, side in artificial_walls(box) if box[k].bare[side]]
        self._depth = max(self._depth, min(min(depths, default=0), self._depth) + DEPTH_SLACK + 0.1)
        return self._split(level, falloff, self._allowed, at_least_one=True)


def _staying(layout: Layout, moved: Layout) -> Box:
    """The old box, in which the ends that were to move are left for `Walls` to measure."""
    axes = list(layout.box)
    for k, side in artificial_walls(layout.box):
        if moved.box[k].bounds[side] != axes[k].bounds[side]:
            axes[k] = replace(axes[k], bare=with_end(axes[k].bare, side, False))
    return tuple(axes)


def _is_linear(system: System) -> bool:
    def find() -> bool:
        return not any(slope.jets for own in partials(system.residuals()) for slope in own.values())

    return system.remembered("is linear", find)


def _across_lines(problem: Patchwork, costs: Array, k: int) -> Array:
    """Diffusion evens out an error on a few lines that lie close together, so each counts by its patch's width."""
    for j, (axis, line) in enumerate(zip(problem.box, problem.lines, strict=True)):
        if j != k and all(flow.diffusion[j].any() for flow in problem.flows.values()):
            gaps = np.gradient(line.split(problem.points.y[j].ravel()), axis=1).ravel()
            shares = np.minimum(gaps * line.n / axis.typical[1], 1)
            costs = costs * along(j, shares, len(problem.box)).swapaxes(k, -1)
    return costs


def _graded(layout: Layout, problem: Patchwork, tol: float) -> Layout:
    """With one more short segment at each state constraint that binds, where controls go like a root of the distance.

    The region may stay clear of it, but the stationary law has an atom there.
    """
    axes, shares = list(layout.box), dict[Side, float]()
    share = max(_EDGE_SEGMENT * tol, _SHORTEST_AT_EDGE)
    for (_, held), where in problem.held.items():
        if where.any():
            shares[held] = share
            # The control cannot both keep the state there and be flat across a reflecting edge: the corner is rough.
            corners = (own for _, own, *_ in problem.conditions if own[0] != held[0] and where[face(own)].any())
            shares |= {own: share**0.25 for own in corners if own not in shares}
    for (k, side), share in shares.items():
        axis, edge = axes[k], axes[k].y_bounds[side]
        length = axis.breaks[-side] - edge if axis.breaks else 0
        if abs(length) > share * axis.typical[1]:
            axes[k] = replace(axis, breaks=tuple(sorted({*axis.breaks, edge + _GRADING * length})))
    return layout if tuple(axes) == layout.box else replace(layout, box=tuple(axes))


def _leanings(series: Array) -> Array:
    """Slowly falling terms of one sign come from trouble at the upper end (1), and alternating ones from the lower."""
    n = series.shape[1]
    last = series[:, n // 2 - 1 : -1]
    pattern = np.sign(last[:, 1:] * last[:, :-1]).mean(axis=1)
    is_slow = np.abs(last[:, -1]) > 0.4 ** (last.shape[1] - 1) * np.abs(last[:, 0])
    return np.where((np.abs(pattern) == 1) & is_slow, pattern, 0)


def _cuts(line: Piecewise, j: int, leaning: int, excess: float) -> list[float]:
    """Where to split for a segment's sake. Trouble at a join may come from a much longer segment beyond it."""
    lower, upper = line.breaks[j : j + 2]
    if upper - lower < _SHORTEST:
        return []
    if not leaning:
        parts = np.clip(np.ceil(excess ** (1 / fewer(line.n))), 2, 3)
        return list(np.linspace(lower, upper, 1 + int(parts))[1:-1])
    edge, other = (upper, lower) if leaning > 0 else (lower, upper)
    if 0 <= j + leaning < len(line) and line.halves[j + leaning] > _MUCH_LONGER * line.halves[j]:
        return [edge + 2 * leaning * _GRADING * float(line.halves[j + leaning, 0])]
    return list(edge + (other - edge) * _GRADING ** np.arange(1, 2 + (excess > _TWO_LAYERS)))
