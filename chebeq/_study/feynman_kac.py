"""Expected values of formulas after given times, on a box that the states are unlikely to leave by then."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import cast

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._errors import ConvergenceError
from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study.cells import visited_cells
from chebeq._study.dynamics import MOST_WIDENINGS, PHASES, Dynamics, Finish, Measured, unchanged
from chebeq._study.exponential import exponential, grouped, step_for
from chebeq._study.generator import LineGenerator, TensorGenerator, budget_for, nodes_per_axis
from chebeq._study.kinks import before_jumps, may_jump, with_kinks
from chebeq._study.levels import SHARES, UNEVEN, error_of
from chebeq._study.mixed_generator import MixedGenerator
from chebeq._study.mixed_reach import walk_of
from chebeq._study.reach import Reach, reach_by
from chebeq._study.ruler import Ruler
from chebeq._study.survey import surveyed

_LINE_BUDGET = 40.0  # the cost at which one state's box ends: even the middle level's leaves out only 3e-14
_LINE_NODES = 24  # on a piece
_FIRST_PIECES, _MOST_PIECES, _MOST_ROUNDS = 4, 60, 10
_TOLERANCE = 1e-12  # for a piece's roughness, weighted by the chance of getting there
_WORST_FIRST = 1e-3  # only pieces this near the roughest are split
_NARROWEST = 1e-6  # of the box, since a narrower piece magnifies rounding
_UNRESOLVED = 1.0  # where the pieces stay rough, a level is not counted on to shrink the error at all
_TIME_SAFETY = 3.0
_LEAK_SAFETY = 10.0  # the bound on the chance of leaving the box is only right in its exponent
_STEEPEST = 10.0  # an error from one end of the box has at most this slope, in its size over the distance to that end

Generator = LineGenerator | TensorGenerator | MixedGenerator


def expected(
    dynamics: Dynamics, horizons: Array, states: Mapping[str, Array], finish: Finish = unchanged, by: Sequence[str] = ()
) -> Measured:
    """The formulas' expected values, indexed by formula, horizon and starting point, and then passed to `finish`.

    After the formulas come their derivatives by the starting value of each state in `by`.
    """
    starts = [states[name].ravel() for name in dynamics.states]
    phases = states[PHASES].ravel() if dynamics.phases > 1 else np.zeros(len(starts[0]), int)
    times, places = np.unique(horizons.ravel(), return_inverse=True)

    @cache
    def problems(dynamics: Dynamics) -> list[_Problem]:
        return [_Problem(dynamics, starts, phases, group, by) for group in grouped(times[times > 0])]

    def finished(dynamics: Dynamics, solved: Approximant, parts: list[Measured]) -> Measured:
        if times[0] == 0:
            slopes = [formula.d(name) for name in by for formula in dynamics.formulas]
            now = dynamics.values([*dynamics.formulas, *slopes], solved, [*starts, phases])[:, None]
            parts = [(now, 4 * np.spacing(np.abs(now))), *parts]
        value, error = (np.concatenate(part, axis=1)[:, places] for part in zip(*parts, strict=True))
        return finish(value, error)

    def compute(dynamics: Dynamics, solved: Approximant) -> Measured:
        return finished(dynamics, solved, [problem.bounded() for problem in problems(dynamics)])

    def roughly(dynamics: Dynamics, solved: Approximant) -> Array:
        values = [problem.roughly(solved) for problem in problems(dynamics)]
        return finished(dynamics, solved, [(value, np.zeros(value.shape)) for value in values])[0]

    return _wide_enough(dynamics, starts, times[times > 0]).measure(compute, roughly)


def _reach(
    dynamics: Dynamics, solved: Approximant, starts: Sequence[Array], horizon: float
) -> tuple[Reach, list[Array]]:
    """The reach, and the starts as positions. An edge that a path starts on must be on the ruler."""
    rulers = []
    for ruler, s in zip(dynamics.rulers(solved), starts, strict=True):
        span = ruler.span
        clear = s.min() >= span.limit(0) or span.is_cut(0), s.max() <= span.limit(1) or span.is_cut(1)
        rulers.append(Ruler.of(span, (ruler.graded[0] and clear[0], ruler.graded[1] and clear[1])))
    z = [
        np.clip(r.position(np.clip(s, *r.span.extent)), r.end(0), r.end(1)) for r, s in zip(rulers, starts, strict=True)
    ]
    if dynamics.is_mixed:
        return walk_of(dynamics, solved, rulers, z, horizon).reach, z
    if len(z) == 1:
        return reach_by(dynamics, solved, rulers, z, horizon, dynamics.formulas), z
    # With several states, the growth of the formulas is left for the boxes of the three levels to show.
    bound = reach_by(dynamics, solved, rulers, z, horizon, [])
    return surveyed(bound, lambda box: visited_cells(dynamics, solved, box, z, horizon))[1], z


def leaks_of(reach: Reach) -> dict[Side, float]:
    """The share of the answer that may come from beyond each end that could not be placed farther out.

    Nothing lies beyond an edge, or next to one that is as close as rounding allows.
    """
    return {
        (k, side): float(np.exp(-max(way.cost[-1], 0)))
        for k, (ruler, ways) in enumerate(zip(reach.rulers, reach.ways, strict=True))
        for side, way in enumerate(ways)
        if np.isinf(ruler.span.extent[side]) or not ruler.span.is_telling(side, ruler.span.limit(side))
    }


def _wide_enough(dynamics: Dynamics, starts: Sequence[Array], times: Array) -> Dynamics:
    """The dynamics at a solution whose box holds the starts, and if it can be had, most of the paths."""

    def outside(dynamics: Dynamics) -> list[str]:
        return [
            span.name
            for span, s in zip(dynamics.spans(dynamics.estimate.best), starts, strict=True)
            if (span.is_cut(0) and s.min() < span.limit(0)) or (span.is_cut(1) and s.max() > span.limit(1))
        ]

    for _ in range(MOST_WIDENINGS if dynamics.needs_solution else 0):
        short: dict[Side, float | None] = {}
        if len(times):
            reach, allowed = _reach(dynamics, dynamics.estimate.best, starts, times[-1])[0], dynamics.allowed_leak
            for (k, side), leak in leaks_of(reach).items():
                if reach.rulers[k].span.is_cut(side) and leak > allowed:
                    short[k, side] = reach.place_for(k, side, allowed)
        if not (short or outside(dynamics)) or not (wider := dynamics.widened(short, starts)):
            break
        estimate = wider.estimate_for([*dynamics.formulas, *dynamics.motion_terms])
        dynamics = replace(dynamics, result=wider, estimate=estimate)
    if names := outside(dynamics):
        raise ConvergenceError(
            f"The solution could not be extended to that value of {names[0]}. Start nearer to its typical range."
        )
    return dynamics


class _Problem:
    """The Feynman-Kac equation for times of one order. Arrays are indexed by formula, time, and start or node."""

    def __init__(
        self, dynamics: Dynamics, starts: Sequence[Array], phases: Array, times: Array, by: Sequence[str]
    ) -> None:
        self._phases = [phases] * dynamics.is_mixed
        self._dynamics, self._best, self._times = dynamics, dynamics.estimate.best, times
        self._reach, self._z = _reach(dynamics, self._best, starts, times[-1])
        # For each derivative, its axis and the slope of that axis's position by the state.
        self._slopes = {k: self._reach.rulers[k].slopes(starts[k])[0] for k in map(dynamics.states.index, by)}
        self._splits = np.array([])  # with one state, the cuts that are not the box's ends or kinks
        self._rough = 1 if len(starts) == 1 else 2  # the level on which solutions are compared
        self._known: dict[tuple[int, Approximant], Array] = {}

    def bounded(self) -> Measured:
        leak = self._leak()
        evolved, ratio = self._finest()
        value, other = (self._at_starts(evolved.generator, h) for h in (evolved.later, evolved.other))
        size = np.concatenate(
            np.broadcast_arrays(evolved.size, *(evolved.size * self._steepness(k) for k in self._slopes))
        )
        levels = [value, self._level(1, self._best), self._level(2, self._best)]
        error = error_of(levels, size, ratio) + _TIME_SAFETY * np.abs(value - other)
        error += size * (leak + _TIME_SAFETY * evolved.rounding[:, None])
        if not np.isfinite(value + error).all():
            raise ConvergenceError(f"The expectation overflows by the horizon {self._times[-1]:g}. Try a shorter one.")
        return value, error

    def roughly(self, solved: Approximant) -> Array:
        """The values for any solution, on nodes that do not depend on it."""
        return self._level(self._rough, solved)

    def _steepness(self, k: int) -> Array:
        """How much larger an error may be in the derivative by one state than in the value, at each start."""
        stretch = self._reach.box(_LINE_BUDGET if len(self._z) == 1 else budget_for(len(self._z)))[k]
        room = np.full(len(self._z[k]), np.ptp(stretch.ends))
        for side in (side for side in (0, 1) if not stretch.is_edge(side)):
            room = np.minimum(room, np.abs(self._z[k] - stretch.ends[side]))
        return _STEEPEST * self._slopes[k] / room

    def _leak(self) -> float:
        leaks = leaks_of(self._reach)
        if (total := _LEAK_SAFETY * sum(leaks.values())) > 1:
            k, side = max(leaks, key=lambda end: leaks[end])
            span = self._reach.rulers[k].span
            raise ConvergenceError(
                f"By the horizon {self._times[-1]:g}, the expectation depends on values of {span.name} beyond "
                f"{span.limit(side):.4g}, where it could not be followed. It may be infinite. Try a shorter horizon."
            )
        return total

    def _generator(self, level: int, solved: Approximant) -> Generator:
        dynamics, states, share = self._dynamics, len(self._z), SHARES[level]
        if states > 1 and dynamics.is_mixed:
            return MixedGenerator.on_grid(dynamics, solved, self._reach, share)
        if states > 1:
            box = self._reach.box(budget_for(states), share)
            return TensorGenerator(dynamics, solved, box, (nodes_per_axis(states, share),) * states)
        [stretch] = self._reach.box(_LINE_BUDGET, share)
        if dynamics.system.free_edges:  # they are at another place in each solution
            stretch = stretch.moved_to(dynamics.spans(solved)[0])
        lower, upper = stretch.ends
        cuts = np.array([lower, *self._splits[(self._splits > lower) & (self._splits < upper)], upper])
        cuts = with_kinks(cuts, before_jumps(dynamics), solved, stretch.ruler, _NARROWEST * (upper - lower))
        if dynamics.is_mixed:
            return MixedGenerator.on_line(dynamics, solved, (stretch,), cuts, round(_LINE_NODES * share))
        return LineGenerator(dynamics, solved, stretch, cuts, round(_LINE_NODES * share))

    def _evolved(self, level: int, solved: Approximant) -> _Evolved:
        generator, step = self._generator(level, solved), step_for(self._times)
        now = generator.at_nodes(self._dynamics.outputs(solved, generator.states))
        inverse, steps = generator.implicit_step(step), self._times / step
        # A formula's far values may be huge, so each node's error is measured against its own value.
        usual = self._sizes(generator, now)
        scales = np.sqrt(generator.weights) / (np.abs(now) + np.where(usual > 0, usual, 1))
        pairs = np.array([exponential(inverse, h, steps, scale) for h, scale in zip(now, scales, strict=True)])
        # A step of this vector gives exactly one, but for rounding, which every step adds again.
        rounding = self._sizes(generator, inverse(1 + step * generator.discount) - 1) * np.maximum(steps, 1)
        # A discount shrinks errors along with the values, but cancellation does not.
        size = np.maximum(self._sizes(generator, pairs[:, 0]), 0 if generator.discount.any() else usual[:, None])
        return _Evolved(generator, pairs[:, 0], pairs[:, 1], size, rounding)

    def _at_starts(self, generator: Generator, h: Array) -> Array:
        vectors, z = h.reshape(-1, h.shape[-1]), [*self._z, *self._phases]
        slopes = [generator.interpolate(vectors, z, along=k) * slope for k, slope in self._slopes.items()]
        return np.reshape([generator.interpolate(vectors, z), *slopes], (-1, h.shape[1], len(z[0])))

    def _level(self, level: int, solved: Approximant) -> Array:
        if (level, solved) not in self._known:
            evolved = self._evolved(level, solved)
            self._known[level, solved] = self._at_starts(evolved.generator, evolved.later)
        return self._known[level, solved]

    def _sizes(self, generator: Generator, h: Array) -> Array:
        """How large each vector is where the states are likely to be."""
        axes = enumerate(zip(self._reach.rulers, generator.states, strict=False))
        cost = np.maximum(sum(self._reach.cost(k, ruler.position(s)) for k, (ruler, s) in axes), 0)
        chance = generator.at_nodes(np.exp(cost.min() - cost)[None])[0]
        return (np.abs(h) * chance).max(axis=-1, keepdims=True)

    def _finest(self) -> tuple[_Evolved, float | None]:
        """The first level, and the `ratio` for its bar. With one state, pieces are split until they are resolved."""
        if len(self._z) > 1:
            return self._evolved(0, self._best), _UNRESOLVED if self._dynamics.is_mixed else UNEVEN
        self._splits = np.linspace(*self._reach.box(_LINE_BUDGET)[0].ends, _FIRST_PIECES + 1)[1:-1]
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            evolved = self._evolved(0, self._best)
            generator = cast(LineGenerator, evolved.generator)
            blame, cuts = self._blame(generator, evolved), generator.cuts
            split = blame > max(_TOLERANCE, _WORST_FIRST * blame.max())
            if not split.any() or not rounds_left or len(cuts) > _MOST_PIECES:
                break
            self._splits = np.append(self._splits, (cuts[1:] + cuts[:-1])[split] / 2)
        # Kinks that two jumps lead to have no cuts.
        is_rough = split.any() or (before_jumps(self._dynamics) is not self._dynamics and may_jump(self._dynamics))
        return evolved, _UNRESOLVED if is_rough else UNEVEN if self._dynamics.is_mixed else None

    def _blame(self, generator: LineGenerator, evolved: _Evolved) -> Array:
        """Each piece's roughness, beyond that from the steps in time, weighted by the chance of getting there."""
        cuts, cost = generator.cuts, self._reach.cost(0, generator.cuts)
        chance = np.exp(-np.maximum(np.minimum(cost[1:], cost[:-1]), 0))
        chance[(cuts[:-1] <= self._z[0].max()) & (cuts[1:] >= self._z[0].min())] = 1
        size = np.maximum(evolved.size, np.finfo(float).tiny)
        roughness = generator.roughness(evolved.later) - generator.roughness(evolved.later - evolved.other)
        return np.fmin((roughness / size * chance).max(axis=(0, 1)), 1)


@dataclass(frozen=True)
class _Evolved:
    generator: Generator
    later: Array  # the expected values at the nodes
    other: Array  # the same with a larger error in time
    size: Array  # what their errors are small against
    rounding: Array  # relative, for each time
