"""Resolution and truncation of one tensor series: it grows until its terms have died out, and is then compared with
a solution on fewer nodes between closer ends."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from chebeq._discrete import bare_ends
from chebeq._discrete.axis import EDGE, SOFT, WALL, Axis
from chebeq._discrete.bare_ends import DEPTH_SLACK
from chebeq._discrete.box import artificial_walls, inner_box, is_truncated, shown
from chebeq._discrete.crowding import best_map, envelope, nodes_for, remapped
from chebeq._discrete.falloff import Approach
from chebeq._discrete.layout import Layout
from chebeq._discrete.problem import Breakdown
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.grids import affordable, next_after, stall
from chebeq._measure.pace import GENEROUS, THRIFTY
from chebeq._measure.reading import FEWER, ROUNDING_TERM, Reading, fewer
from chebeq._measure.source import Cause, Source
from chebeq._model.system import Side
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.newton import FULL, Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task, show_grid

_LEAST_TERM = 1e-15  # that a grid aims at, since rounding leaves terms of about this size
_CLOSER = 0.9  # the share of the distance from the typical range to a bare end that the comparison has
_LEAST_GROWTH = 1.15  # of the nodes along an axis. A smaller step gains too little to pay for a solve
_FULL_STEP = 1.4  # once the error has stopped falling, since the terms then forecast nothing
_FEW_NODES = 14  # up to which another map cannot gain much
_LAYERS_ACROSS = 5.0  # nodes crowd toward a wall once its layer is thinner than this share of the axis
_FOCUS_SHARE = 0.125  # of the axis, for the compression around a wall that faces an artificial end
_CLEARLY_WORSE = 30.0  # how many times the comparison's last terms an earlier level's must be, to show a rate
_FARTHEST_BACK = 3.5  # and it must not have had fewer nodes by more than this factor
_BRISK_FALL = 0.05  # terms that keep more than this share over their last fifth widen the bar in proportion
_MOST_CAUTION = 10.0  # but by no more than this factor, which terms that do not fall at all would pass
_SAFETY_NEAR_ROUNDING = 6.5  # with nodes to spare, the finer grid has the larger rounding errors in its slopes
_STILL_FALLING = 0.3  # terms or errors that keep more than this share over a step have stopped falling
_MOST_NODES = 12_000  # with two states. A patchwork then does better
_EXPLAINED = 2.5  # a bar within this factor of what the losses and the safety factor give is not the ends' doing
_NEARLY_THERE = 100.0  # times the allowed loss, from where one step should do
_KEPT = 3  # earlier levels, one of which may show the rate without another solve
_BLIND_MOVE = 1.5  # times the distance of an end with no depth to forecast from. In a logarithm, more is a long way
_LEAST_MOVE = 1.3  # times an end's distance. If a shorter move fails, its length is hardly to blame
_MOST_MOVES = 10  # after which ends that are still not right get a fade


class Series(Source):
    cause = Cause.SLOW

    def __init__(self, task: Task, hint: tuple[Layout, Start] | None = None) -> None:
        """`hint` has the comparison that served a nearby problem, which showed the rate too, and a start for it."""
        super().__init__(task)
        assert task.tol is not None
        self._pace = pace = GENEROUS if len(task.system.states) == 2 else THRIFTY
        self._allowed_loss, self._depth = task.tol / pace.bar_per_loss, task.depth - pace.shallower
        self._hint, self._readings, self._errors, self._moves = hint, list[Reading](), list[float](), 0
        self._has_rival = len(task.system.states) == 2  # a patchwork, which is better at what is hard for one series
        self._longest_move, self._last_move = pace.longest_move, 1.0  # times an end's distance
        self._fades: set[Side] = set()  # the bare ends that were given up for the layers that they leave
        self._is_wary = False  # whether a level has had to start far from its solution
        self._unfinished: Accuracy | None = None  # what the latest level still needs, if it is a draft
        self._is_rough = False  # whether the latest level only served to place the ends
        self._good_enough: Reading | None = None  # the level before, if the next was laid out to be compared with it
        self._compared: Level | None = None  # the level that `comparison` was made for
        self.comparison: Level | None = None

    def _read(self, level: Level) -> Reading:
        if not self._readings or self._readings[-1].level.solved is not level.solved:
            self._readings = [*self._readings[-_KEPT:], Reading(self.task, level)]
        return self._readings[-1]

    def repair(self, level: Level) -> Step | None:
        return self._next_level(level) or self._finished(level)

    def _finished(self, level: Level) -> Step | None:
        """A draft that turns out to be worth measuring is solved to the end."""
        accuracy, self._unfinished = self._unfinished, None
        if accuracy is None:
            return None
        self._readings.pop()
        start = Start(level.solved, like=level.problem, accuracy=accuracy, vector=level.u)
        follows = replace(level.coarser[0], coarser=level.coarser[1:]) if level.coarser else None
        return Step(level.asked, start, follows=follows)

    def _next_level(self, level: Level) -> Step | None:
        box, reading = level.layout.box, self._read(level)
        if level.coarser and any(not box[k].bare[side] for k, side in level.problem.leaking_walls()):
            return None  # the walls must change first
        was_rough, self._is_rough = self._is_rough, False
        if not self._ends_are_right(reading):
            self._is_rough = self._pace.loss_while_moving > self._allowed_loss
            return self._step(reading, max(self._allowed_loss, self._pace.loss_while_moving))
        if self._hint or self._comparison_at_hand(level) or sum(reading.losses) <= self._allowed_loss:
            return None
        # Terms that have stopped falling may be rounding, or a remote singularity that does no harm.
        has_stopped = len(self._readings) > 1 and reading.last_term > _STILL_FALLING * self._readings[-2].last_term
        return None if has_stopped and self._moves > 2 and not was_rough else self._step(reading, self._allowed_loss)

    def holds_back(self) -> bool:
        """A solution is a poor start far beyond its box, so the ends go there in shorter moves."""
        if (move := min(self._last_move, self._longest_move)) <= (_LEAST_MOVE if self._is_wary else 1):
            return False
        self._is_wary, self._longest_move = True, max(math.sqrt(move), _LEAST_MOVE)
        return True

    def _comparison_at_hand(self, level: Level) -> Reading | None:
        earlier = self._good_enough
        return earlier if earlier and level.coarser and level.coarser[0].solved is earlier.level.solved else None

    def _ends_are_right(self, reading: Reading) -> bool:
        box, grid = reading.level.layout.box, reading.level.grid
        for k, side in (wall for wall in artificial_walls(box) if box[wall[0]].bare[wall[1]]):
            approach = reading.falloff.approach(k, side)
            is_deep = approach.depths[-1] >= self._depth - DEPTH_SLACK
            if not (is_deep and bare_ends.is_sound(box[k], side, approach, grid[k])):
                return False
        return True

    def _step(self, reading: Reading, allowed: float, growth: float = _LEAST_GROWTH) -> Step | None:
        task, level = self.task, reading.level
        # A level that is good enough itself only lacks a finer one to show it, and then spares solving a comparison.
        is_good_enough = not is_truncated(level.layout.box) and sum(reading.own_losses) <= allowed
        is_good_enough &= reading.last_term > ROUNDING_TERM  # or else more nodes would only add rounding
        self._good_enough = reading if is_good_enough else None
        choices = (
            _finer_axis(reading, k, growth) if is_good_enough else self._next_axis(reading, k, allowed, growth)
            for k in range(len(level.grid))
        )
        axes, grid, last_terms = zip(*choices, strict=True)
        layout = replace(level.layout, box=axes, grid=grid)
        self._moves, self._hint = self._moves + 1, None
        self._last_move = bare_ends.longest_move(level.layout.box, axes)
        if (axes, grid) == (level.layout.box, level.grid) or not affordable(task, layout):
            return None
        has_fade = any(not axes[k].bare[side] for k, side in artificial_walls(axes))
        if self._has_rival and ((has_fade and not self._fades) or math.prod(grid) > _MOST_NODES):
            raise Breakdown("one series would need a fade or too many nodes")
        task.report(f"  {show_grid(grid)} nodes, {shown(axes)}")
        # A grid may be too coarse to have a solution, or the last solution may have been an artefact.
        cautious = replace(layout, box=bare_ends.faded(level.layout.box))
        finer = next_after(task, cautious) or cautious
        afresh = Step(finer, Start(level.origin or level.solved), otherwise=Step(finer, Start(may_be_crude=True)))
        accuracy = Accuracy(min(max(0.03 * max(last_terms), FULL.floor), self._pace.roughest))
        if self._pace.draft > 1:
            self._unfinished, accuracy = accuracy, Accuracy(self._pace.draft * accuracy.floor)
        return Step(
            layout, Start(level.solved, accuracy=accuracy), follows=level, otherwise=None if self._has_rival else afresh
        )

    def _next_axis(self, reading: Reading, k: int, allowed: float, growth: float) -> tuple[Axis, int, float]:
        """The next grid's axis, its nodes, and about how large its last terms will be."""
        level, states = reading.level, len(reading.level.grid)
        old, n = level.layout.box[k], level.grid[k]
        approaches = {side: reading.falloff.approach(k, side) for side in (0, 1) if old.ends[side] == SOFT}
        wanted = {side: self._distance(old, side, approach) for side, approach in approaches.items()}
        pace, worst = self._pace, max(reading.losses)
        is_masked = reading.losses[k] < pace.masked * worst and worst > _NEARLY_THERE * allowed
        axis, is_short = old, reading.losses[k] > allowed / states and not is_masked
        for side in (side for side in wanted if wanted[side] < bare_ends.distance_of(old, side)):
            axis = bare_ends.at_distance(axis, side, wanted[side])
        if is_short and not any(axis.cluster) and reading.left_out[k] > ROUNDING_TERM:
            layers = level.problem.layers()
            axis = _crowded_at_layers(axis, [layers.get((k, side), 0.0) for side in (0, 1)])
        if is_short and n > _FEW_NODES and reading.left_out[k] > ROUNDING_TERM:
            axis, terms = best_map(reading.series[k], old, axis, may_loosen=not pace.is_thrifty)
        else:
            terms = reading.envelopes[k] if axis == old else envelope(remapped(reading.series[k], old, axis))
        inside = np.array(axis.y_bounds)
        for side in (side for side in wanted if wanted[side] > bare_ends.distance_of(old, side)):
            axis = bare_ends.at_distance(axis, side, wanted[side])
        goal = max(reading.left_out[k] * pace.aim * allowed / states / reading.losses[k], _LEAST_TERM)
        needed = math.ceil(nodes_for(terms, goal) * (2 / float(np.ptp(axis.unit(inside)))) ** 0.5)
        needed = max(needed + 2, math.ceil(needed / FEWER))
        count = min(max(needed, math.ceil(growth * n)), pace.most_nodes(n, self.task.digits)) if is_short else n
        last_term = goal * (terms[-2] / goal) ** (max(needed - count, 0) / max(needed - n, 1))
        bare = {side: own for side, own in approaches.items() if (k, side) not in self._fades}
        bare = bare if self._moves < _MOST_MOVES else {}
        axis = bare_ends.fitted(axis, bare, count, may_widen=not pace.is_thrifty, is_wary=self._is_wary)
        return axis, count, last_term

    def _distance(self, axis: Axis, side: int, approach: Approach) -> float:
        """Ends come closer only after the first level. Later, they may have been moved for other reasons."""
        pace, now = self._pace, bare_ends.distance_of(axis, side)
        wanted = bare_ends.distance_for(axis, side, approach, self._depth - pace.short_by)
        is_blind = approach.depths[-1] < 1 and axis.declared.coordinate != "linear"
        self._is_wary |= is_blind
        wanted = min(wanted, self._longest_move * now, _BLIND_MOVE * now if is_blind else math.inf)
        if self._moves == 0 and not self._hint and not self.task.cover:
            return wanted
        is_shallow = approach.depths[-1] < self._depth - DEPTH_SLACK * (1 if pace.is_thrifty else 0.5)
        return max(wanted, now) if is_shallow else now

    def first_estimate(self, level: Level) -> Estimate:
        return Estimate(level.solved, self.task.region, self._safety(self._read(level)))

    def _safety(self, reading: Reading) -> float:
        """The comparisons cannot tell a slow tail behind a fast fall, nor rounding, but the series' own terms can."""
        safety = self.task.method.safety * min(max(max(reading.falls) / _BRISK_FALL, 1), _MOST_CAUTION)
        return max(safety, _SAFETY_NEAR_ROUNDING) if self._comparison_at_hand(reading.level) else safety

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        hint, self._hint = self._hint, None
        if hint:
            levels = [solve_level(self.task, *hint)]
        elif earlier := self._comparison_at_hand(level):
            levels = [earlier.level, *self._third(earlier.level, earlier.last_term)]
        else:
            reading, closer = self._read(level), reduced(self.task, level)
            left_out = max(reading.left_out)
            shows_fall = reading.last_term < left_out / 2 or _CLEARLY_WORSE * left_out < 1e-11
            levels = [closer, *self._third(closer, left_out if shows_fall else math.inf)]
        self.comparison, self._compared = levels[0], level
        domain = tuple(axis.bounds for axis in levels[0].layout.box)
        return replace(so_far.comparisons, coarser=tuple(own.solved for own in levels), domain=domain)

    def _third(self, closer: Level, last_term: float) -> list[Level]:
        """A level that is clearly worse than the comparison, which has such last terms, to show how the error falls."""
        least = _CLEARLY_WORSE * last_term
        for earlier in self._readings[-2::-1]:
            ratio = max((n - 1) / (m - 1) for n, m in zip(closer.grid, earlier.level.grid, strict=True))
            if earlier.last_term > least and 1.2 < ratio < _FARTHEST_BACK:
                return [earlier.level]
        if last_term < ROUNDING_TERM:  # another level might differ by rounding alone, which would pass for a slow fall
            return []
        return [self.comparison if self.comparison and self._compared is closer else reduced(self.task, closer)]

    def recover(self, level: Level) -> Step | None:
        """The comparisons had too few nodes to have a solution."""
        return self._tightened(self._read(level), np.inf, _FULL_STEP) if len(self._errors) < 3 else None

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[0]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        error = self.size(estimate)
        report_error(self.task, estimate)
        if cause := stall([*self._errors, error]):
            self.cause = cause
            return None
        if self._has_rival and not self._fades and self._errors and error > max(self._errors[-1], 1e-9):
            return None
        has_stopped = bool(self._errors) and error > max(_STILL_FALLING * self._errors[-1], 1e-11)
        # An end that trusts only some terms leaves a layer, and more nodes do not help once that shows in the rest.
        box, falls = level.layout.box, self._read(level).falls
        if has_stopped or not self._pace.is_thrifty:  # ends that were kept close first move out
            self._fades |= {
                (k, side) for k, side in artificial_walls(box) if box[k].trusted[side] and falls[k] > _STILL_FALLING
            }
        return self._tightened(self._read(level), error, _FULL_STEP if has_stopped else _LEAST_GROWTH)

    def _tightened(self, reading: Reading, error: float, growth: float) -> Step | None:
        """The bar was wider than the series' terms let on, so ask that much more of them."""
        self._errors.append(error)
        share = min(max((self.task.tol or 0) / error, 1e-3), 0.5)
        if not self._pace.is_thrifty or error > _EXPLAINED * self._safety(reading) * sum(reading.losses):
            self._depth += DEPTH_SLACK / 2
        return self._step(reading, share * sum(reading.losses), growth)


def _finer_axis(reading: Reading, k: int, growth: float) -> tuple[Axis, int, float]:
    """The same axis with so many more nodes that the level is its comparison, and about its last terms."""
    level, last_term = reading.level, float(reading.envelopes[k][-2])
    count = max(math.ceil(level.grid[k] * max(growth, 1 / FEWER)), level.grid[k] + 2)
    return level.layout.box[k], count, last_term**2 / reading.left_out[k]


def report_error(task: Task, estimate: Estimate) -> None:
    system = task.system
    place = estimate.spread(system.ready_program).worst_place(list(system.ready_outputs), list(system.states))
    task.report(f"  resolution error {estimate.errors(system.ready_program)[0]:.1e}, for {place}")


def reduced(task: Task, level: Level, share: float = _CLOSER) -> Level:
    """The level solved again with fewer nodes, and with its bare ends at this share of their distance."""
    box = level.layout.box
    bare = [(k, side) for k, side in artificial_walls(box) if box[k].bare[side]]
    layout = replace(level.layout, box=inner_box(box, bare, share), grid=tuple(map(fewer, level.grid)))
    accuracy = replace(Accuracy.for_comparison(task.tol), share=1e-3)
    return solve_level(replace(task, solver="auto"), layout, Start(level.solved, accuracy=accuracy))


def _crowded_at_layers(axis: Axis, sharpness: list[float]) -> Axis:
    """A first guess at a map for the boundary layers at reflecting walls, given their inverse widths."""
    length = min(axis.y_bounds[1] - axis.y_bounds[0], 100)
    thinness = [
        own * length / _LAYERS_ACROSS * (end in (EDGE, WALL)) for own, end in zip(sharpness, axis.ends, strict=True)
    ]
    if max(thinness) <= 1:
        return axis
    side = int(thinness[1] > thinness[0])
    if axis.ends[1 - side] == SOFT and axis.focus and axis.compression[0] != "rational":
        if axis.focus[0] != axis.typical[0]:
            return axis
        return replace(axis, focus=(axis.y_bounds[side], min(_FOCUS_SHARE * length, axis.focus[1])))
    lower, upper = (min(0.5 * math.log(max(own, 1)), 2.5) for own in thinness)
    return replace(axis, cluster=(lower, upper))
