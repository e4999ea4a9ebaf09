"""The error bar: how far the solution is from the others that it is compared with.

Their differences cross zero where the error does not, so each is replaced by its largest value nearby.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from chebeq._discrete.approximant import Approximant, evaluate_all
from chebeq._discrete.axis import coordinate
from chebeq._discrete.points import Points
from chebeq._discrete.problem import Breakdown
from chebeq._errors import ConvergenceError
from chebeq._measure.blur import Blur
from chebeq._measure.spread import Spread, gap, largest, size_of
from chebeq._model.expression import CACHE_SIZE, Expr
from chebeq._model.program import Array, Program
from chebeq._model.silence import silently
from chebeq._model.variables import Interval

ROUNDING = 2e-14  # no relative error is claimed below this
_NOISE = 1e-11  # differences below this need not shrink, since they may be rounding
_ORDERS = np.geomspace(0.1, 20, 40)  # of convergence, from the slowest that is allowed for
_CAUTIOUS_FACTOR = 40.0
_SLOPE_FACTOR = 4.0  # the least for any method, since slopes converge less regularly than values
_PERTURBED_FACTOR = 2.0
_OUTSIDE_FACTOR = 2.0  # convergence is least regular next to the walls
_SUMMED_ROUNDING = 50.0  # how many times the rounding of one value a number made from many of them may have


@lru_cache(CACHE_SIZE)
def _has_slope(formula: Expr) -> bool:
    return any(by for _, by in formula.jets)


@contextmanager
def motion_failures() -> Iterator[None]:
    """Puts a failed linear solve for numbers that follow from a solution in the user's terms."""
    try:
        yield
    except (Breakdown, np.linalg.LinAlgError) as failure:
        raise ConvergenceError(
            f"The states' motion could not be solved for: {failure}. Try a narrower domain."
        ) from None


def check_finite(*results: Array) -> None:
    if not all(np.isfinite(result).all() for result in results):
        raise ConvergenceError("The result overflows or is undefined on this domain. Try a narrower one.")


@dataclass(frozen=True, eq=False)
class Comparisons:
    """The solutions that show the error, by its source."""

    coarser: tuple[Approximant, ...] = ()  # the next coarser solution, then the one before it
    carry: float = 0.0  # the share of the earlier difference that theory predicts for the latest, as a floor on it
    finer: Approximant | None = None
    truncated: tuple[Approximant, ...] = ()  # with the artificial ends made worse
    perturbed: tuple[Approximant, ...] = ()  # by typical rounding errors, or by another treatment of the walls
    domain: tuple[Interval, ...] = ()  # where they all hold, if that is less than the solution's box
    blurs: tuple[Blur, ...] = ()  # layers along curves, which all of them miss alike


@dataclass(frozen=True, eq=False)
class Estimate:
    best: Approximant
    region: tuple[Interval, ...]
    safety: float
    comparisons: Comparisons = field(default_factory=Comparisons)
    reference: Estimate | None = None  # for a local approximation, the global solution, which tells its error
    is_local: bool = True  # false in files of version 1, where the worst spot widens the bar everywhere
    missed: str = ""  # what the grids got wrong alike, as a clause about the equations. No bar is then known
    _spreads: dict[Any, Spread] = field(default_factory=dict, init=False, repr=False)
    _samples: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def with_comparisons(self, comparisons: Comparisons) -> Estimate:
        """It shares this one's values at the sample points, since a solve tries several sets of comparisons."""
        if comparisons is self.comparisons:
            return self
        other = replace(self, comparisons=comparisons)
        vars(other)["_samples"] = self._samples
        return other

    def forget_samples(self) -> None:
        self._samples.clear()

    @cached_property
    def domain(self) -> tuple[Interval, ...]:
        """Where every solution that is compared has values, but for the small disagreement on free edges."""
        if self.reference:
            return self.reference.domain
        return self.comparisons.domain or tuple(axis.bounds for axis in self.best.axes)

    @cached_property
    def reached_region(self) -> tuple[Interval, ...]:
        """The region, less any part that a free edge cuts off."""
        ends = zip(self.region, self.domain, strict=True)
        return tuple((min(max(low, a), b), min(max(high, a), b)) for (low, high), (a, b) in ends)

    def _safety_factor(self, latest: Array, earlier: Array) -> Array:
        """Fit an order of convergence to the last two differences, and allow twice the error that it leaves."""
        if len(self.comparisons.coarser) < 2:
            return np.full(np.shape(latest), self.safety)
        fine, middle, coarse = (np.array(a.grid) - 1 for a in (self.best, *self.comparisons.coarser))
        last, before = np.max(fine / middle) ** _ORDERS, np.max(middle / coarse) ** _ORDERS
        with silently():
            observed = np.nan_to_num(latest / earlier, nan=1.0)
        factor = np.interp(-observed, -(1 - 1 / last) / (before - 1), 2 / (last - 1))
        return np.where(latest > _NOISE, np.maximum(self.safety, factor), self.safety)

    def errors(self, program: Program) -> tuple[float, float]:
        """The largest error in the region of the formulas and free boundaries, split into resolution and walls."""
        (resolution, walls), boundaries = self.spread(program).largest_parts, self._boundary_parts
        for name, places in self.best.boundaries.items():
            parts = boundaries[name] / size_of(np.array(places))
            if self.is_local:
                resolution, walls = parts[0].max(initial=resolution), parts[1].max(initial=walls)
            else:
                resolution = np.max([resolution, *(parts.sum(axis=0) - walls)])
        finer = self.comparisons.finer
        if finer and any(len(finer.boundaries.get(name, ())) != len(s) for name, s in self.best.boundaries.items()):
            resolution = np.inf  # this grid has lost a free boundary, or made one up
        return np.inf if self.missed else float(resolution), float(walls)

    def converges_fast(self, program: Program) -> bool:
        """Whether the least safety factor was enough, so that a nearby problem can do without a third grid."""
        if len(self.comparisons.coarser) < 2:
            return True
        return bool(np.all(self.spread(program).factor == [self._least_factor(f) for f in program.formulas]))

    def measure(self, quantity: Callable[[Approximant, int], Array]) -> tuple[Array, Array]:
        """Any numbers computed from the solution, with bounds on their errors.

        `quantity` also gets 0, 1 or 2 for how much coarser it must make its own work.
        """
        with motion_failures():
            value, error = self._measured(quantity)
        check_finite(value)
        return value, error + (np.inf if self.missed else 0)

    def _measured(self, quantity: Callable[[Approximant, int], Array]) -> tuple[Array, Array]:
        value, others = quantity(self.best, 0), self.comparisons
        if self.reference:
            true, error = self.reference.measure(quantity)
            return value, np.abs(value - true) + error
        series = others.coarser or (self.best,)
        coarser, size = quantity(series[0], 1), size_of(value)
        latest, earlier = gap(value, coarser), gap(coarser, quantity(series[-1], 2))
        rate = min(np.max(latest / size) / max(np.max(earlier / size), _NOISE), 0.95)
        # One number has no neighbours to reveal an agreement by chance, so the earlier difference sets a floor. It is
        # what a geometric rate a little slower than the one seen so far would leave.
        step = np.max(np.divide(series[0].grid, series[-1].grid))
        floor = earlier * np.minimum(earlier / size, 0.1) ** (0.6 * max(step - 1, 1)) / 4
        error = max(self.safety, 2 * rate / (1 - rate)) * np.maximum(latest, floor) + _SUMMED_ROUNDING * ROUNDING * size
        return value, error + sum(factor * gap(value, quantity(other, 0)) for factor, other in self._further())

    def _further(self) -> list[tuple[float, Approximant]]:
        """The comparisons beside the coarser grids, each with the factor on its difference."""
        others = self.comparisons
        solved = [(self.safety, other) for other in (*others.truncated, others.finer) if other]
        return solved + [(_PERTURBED_FACTOR, other) for other in others.perturbed]

    def spread(self, program: Program, whole_domain: bool = False) -> Spread:
        key = (*program.formulas, whole_domain)
        if key not in self._spreads and (among := self._spread_among_others(program, whole_domain)):
            self._spreads[key] = among
        if key not in self._spreads:
            box = self.domain if whole_domain else self.reached_region
            if box not in self._samples:
                self._samples[box] = (self.reference or self).best.sample_grid(box)
            known = None if whole_domain else self._samples.setdefault((box, program), WeakKeyDictionary())
            # With no third grid to show the rate, assume the slowest outside the region, where layers may hide.
            unknown_rate = whole_domain and not self.best.layout.zones and not self._has_third_grid()
            factor = _CAUTIOUS_FACTOR if unknown_rate else None
            spread = self._compare(program, self._samples[box], factor, known)
            for blur in self.comparisons.blurs:  # where its own bar is the wider, a grid's error tells nothing more
                own = blur.bound(self.best, program, spread.points.flat())
                is_covered = own.reshape(spread.resolution.shape) > spread.resolution
                spread = replace(spread, resolution=np.where(is_covered, ROUNDING * spread.size, spread.resolution))
            self._spreads[key] = spread
        return self._spreads[key]

    def _spread_among_others(self, program: Program, whole_domain: bool) -> Spread | None:
        """The solve has mostly measured an output already, along with all the others."""
        for (*formulas, is_whole), spread in list(self._spreads.items()):
            rows = {formula: row for row, formula in enumerate(formulas)}
            if is_whole == whole_domain and all(formula in rows for formula in program.formulas):
                return spread.of([rows[formula] for formula in program.formulas])
        return None

    def _has_third_grid(self) -> bool:
        """Whether two coarser solutions cover the domain, or the bar needs none."""
        if len(coarser := self.comparisons.coarser) < 2:
            return not coarser
        boxes = zip(coarser[1].axes, self.domain, strict=True)
        return all(axis.bounds[0] <= lower and upper <= axis.bounds[1] for axis, (lower, upper) in boxes)

    def _least_factor(self, formula: Expr) -> float:
        return max(self.safety, _SLOPE_FACTOR) if self.is_local and _has_slope(formula) else self.safety

    def _compare(self, program: Program, points: Points, fixed_factor: float | None, known: Any = None) -> Spread:
        others, known = self.comparisons, {} if known is None else known
        counted_coarser = others.coarser[: 2 if fixed_factor is None else 1]
        compared = [self.reference.best] if self.reference else [*counted_coarser, *(own for _, own in self._further())]
        if missing := [own for own in (self.best, *compared) if own not in known]:
            known.update(zip(missing, evaluate_all(missing, program, points), strict=True))
        values = known[self.best]
        size, zero = size_of(values), np.zeros(values.shape)
        if self.reference:
            true = self.reference._compare(program, points, fixed_factor)
            distance = gap(values, known[self.reference.best])
            return replace(true, size=size, resolution=distance + true.resolution)
        coarser = [known[solved] for solved in counted_coarser]
        latest, factor = gap(values, coarser[0]) if coarser else zero, np.full(len(values), fixed_factor or self.safety)
        if len(coarser) > 1:
            earlier = gap(*coarser)
            factor = self._safety_factor(largest(latest / size), largest(earlier / size))
            latest = np.maximum(latest, others.carry * earlier)
        least = np.array([self._least_factor(formula) for formula in program.formulas])
        factor = np.maximum(factor, least)
        resolution = factor.reshape(-1, *[1] * (values.ndim - 1)) * latest + ROUNDING * size
        moves = [gap(values, known[other]) for other in others.perturbed]
        moved = _PERTURBED_FACTOR * reduce(np.maximum, moves) if moves else 0
        if others.finer:  # its difference is the error itself, unless convergence is slow
            # On one grid, it sees the same layer as the other treatment of the walls does, which then counts once.
            counted = moved if self.is_local and not self.best.layout.zones else 0
            resolution = np.maximum(resolution, (least * gap(values, known[others.finer]).T).T - counted)
        if moves:
            resolution += moved
        cuts = [gap(values, known[other]) for other in others.truncated]
        walls = self.safety * sum(cuts, zero) if cuts else zero
        return Spread(points, size, resolution, walls, factor, self.best.sample_window(points, self.is_local))

    def bound(self, program: Program, points: Points, values: Array | None = None) -> Array:
        """A bound on the absolute error of each formula at scattered points. `values` are theirs, if at hand."""
        if self.reference:
            points = points.on(self.reference.best.axes)
            values, true = self.best.evaluate(program, points), self.reference.best.evaluate(program, points)
            return gap(values, true) + self.reference.bound(program, points)
        if self.missed:
            return np.full((len(program.formulas), *points.shape), np.inf)
        here = self._compare(program, points, self.safety, None if values is None else {self.best: values})
        in_region = self.spread(program)
        relative, absolute = in_region.near(points)
        outside = reduce(np.logical_or, ((s < a) | (s > b) for s, (a, b) in zip(points.s, self.region, strict=True)))
        if outside.any():
            nearby = self.spread(program, True).near(points.select(outside))
            relative[:, outside], absolute[:, outside] = np.multiply(_OUTSIDE_FACTOR, nearby)
        bound = np.maximum(relative, in_region.floor(self.is_local)[:, None]) * here.size
        bound = np.where(relative > 0.5, np.maximum(bound, absolute), bound)  # with no digits, the size says nothing
        return np.maximum(bound, (here.resolution + here.walls) / 2) + self._jumps(program, points)

    def _jumps(self, program: Program, points: Points) -> Array:
        """A point within a free boundary's error may lie on its other side, where an output may jump."""
        jumps = np.zeros((len(program.formulas), *points.shape))
        for name, errors in self.boundary_errors.items():
            for place, error in zip(self.best.boundaries[name], errors, strict=True):
                close = np.abs(points.s[0] - place) <= error
                if close.any():
                    sides = np.clip(place + error * np.array([-2, -1, 1, 2]), *self.domain[0])
                    f = self.best.evaluate(program, Points.scattered(self.best.axes, [sides])).T
                    jumps[:, close] += gap(2 * f[1] - f[0], 2 * f[2] - f[3])[:, None]  # each side's own limit
        return jumps + self._jumps_at_curves(program, points) if self.best.pieces[0].curves else jumps

    def _jumps_at_curves(self, program: Program, points: Points) -> Array:
        curves, *others = (solved.pieces[0].laid_out for solved in (self.best, *self.comparisons.coarser[:1]))
        assert curves and curves.guess
        s, axis = points.s[curves.across], self.best.axes[curves.base]
        y = np.append(
            lines := curves.lines_through(points),
            axis.from_unit(axis.evenly(coordinate(axis.declared, self.reached_region[curves.base]), 50)),
        )
        places = curves.guess(y)
        moved = sum(np.abs(places - other.guess(y)) for other in others if other and other.guess) + ROUNDING * size_of(
            places
        )
        errors = (
            _OUTSIDE_FACTOR
            * self.safety
            * np.maximum(moved[:, : len(s)], moved[:, len(s) :].max(axis=1, keepdims=True))
        )
        jumps = np.zeros((len(program.formulas), *points.shape))
        for place, error in zip(places[:, : len(s)], errors, strict=True):
            if (close := np.abs(s - place) <= error).any():
                sides = (np.clip(place + k * error, *self.domain[curves.across])[close] for k in (-1, 1))
                beside = (curves.points_on(self.best.axes, lines[close], own) for own in sides)
                jumps[:, close] += gap(*(self.best.evaluate(program, own) for own in beside))
        return sum((blur.bound(self.best, program, points) for blur in self.comparisons.blurs), jumps)

    @cached_property
    def boundary_errors(self) -> dict[str, Sequence[float]]:
        """Bounds for the free boundaries. They are infinite if the solutions disagree on how many there are."""
        return {name: [float(e) for e in parts.sum(axis=0)] for name, parts in self._boundary_parts.items()}

    @cached_property
    def _boundary_parts(self) -> dict[str, Array]:
        """For each name, the errors from resolution and from the walls."""
        best, others, parts = self.best, self.comparisons, {}
        for name, places in best.boundaries.items():
            zero = np.zeros(len(places))

            def moved(first: Approximant, second: Approximant, name: str = name, zero: Array = zero) -> Array:
                own, other = first.boundaries.get(name, ()), second.boundaries.get(name, ())
                return np.abs(np.subtract(own, other)) if len(own) == len(other) == len(zero) else zero + np.inf

            latest = moved(best, others.coarser[0]) if others.coarser else zero
            earlier = moved(others.coarser[0], others.coarser[1]) if len(others.coarser) > 1 else zero + np.inf
            # A boundary read off between nodes moves in jumps, which show no rate.
            factor = self._safety_factor(latest, earlier) if best.is_split else self.safety
            resolution = factor * latest + ROUNDING * size_of(np.array(places)) + best.boundary_slack(name)
            resolution += self.safety * moved(best, others.finer) if others.finer else 0
            resolution += sum(moved(best, other) for other in others.perturbed)
            parts[name] = np.array([resolution, self.safety * sum((moved(best, o) for o in others.truncated), zero)])
        return parts

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spreads": {}, "_samples": {}}
