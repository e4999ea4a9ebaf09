"""The error bar: how far the solution is from worse ones.

A solution is compared with those on coarser grids, and with one whose artificial walls stand closer. Their
differences cross zero where the error does not, so each is replaced by its largest value nearby.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.box import artificial_walls
from chebeq._discrete.points import Points
from chebeq._discrete.problem import Breakdown
from chebeq._errors import ConvergenceError
from chebeq._model.program import Array, Program
from chebeq._model.variables import Interval

ROUNDING = 2e-14  # no relative error is claimed below this
_NOISE = 1e-11  # differences below this need not shrink, since they may be rounding
_ORDERS = np.geomspace(0.1, 20, 40)  # of convergence, from the slowest that is allowed for
_CAUTIOUS_FACTOR = 40.0
_WINDOW = 9  # the fewest sample points that count as nearby: more than one wave of the coarser grid's error
_OUTSIDE_FACTOR = 2.0  # convergence is least regular next to the walls
_REGION_SHARE = 0.25  # of the largest difference in the region, which counts everywhere


def _gap(values: Array, others: Array) -> Array:
    """Where the solution itself has no value, asking for it raises, so it needs no error."""
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(values), np.fmin(np.abs(values - others), np.inf), 0)


def _size(values: Array) -> Array:
    return np.where(np.isfinite(values), np.maximum(1, np.abs(values)), 1)


def _largest(values: Array) -> Array:
    return values.reshape(len(values), -1).max(axis=1)


@dataclass(frozen=True)
class Spread:
    """Absolute error bounds for several formulas on a grid of sample points."""

    points: Points
    size: Array
    resolution: Array
    walls: Array
    factor: Array  # each formula's safety factor

    def worst(self, part: Array | None = None) -> Array:
        """Each formula's largest relative error."""
        return _largest((self.resolution + self.walls if part is None else part) / self.size)

    @cached_property
    def _envelopes(self) -> tuple[Array, Array]:
        total, window = self.resolution + self.walls, (1, *(max(_WINDOW, n // 8) for n in self.points.shape))
        return maximum_filter(total / self.size, window, mode="nearest"), maximum_filter(total, window, mode="nearest")

    def near(self, points: Points) -> tuple[Array, Array]:
        """The largest relative and absolute errors around scattered points."""
        cells: list[Any] = [
            np.minimum(np.searchsorted(line.ravel(), y), line.size - 1)
            for line, y in zip(self.points.y, points.y, strict=True)
        ]
        relative, absolute = (envelope[:, *cells] for envelope in self._envelopes)
        return relative, absolute


@dataclass(frozen=True, eq=False)
class Estimate:
    best: Approximant
    coarser: tuple[Approximant, ...]  # the next coarser solution, then the one before it
    region: tuple[Interval, ...]
    safety: float
    inner: Approximant | None = None  # with closer walls
    finer: Approximant | None = None  # a check for what all the coarser grids miss
    perturbed: Approximant | None = None  # by typical rounding errors, or by another treatment of the walls
    carry: float = 0.0  # the share of the earlier difference that theory predicts for the latest, as a floor on it
    reference: Estimate | None = None  # for a local approximation, the global solution, which tells its error
    _spreads: dict[Any, Spread] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def domain(self) -> tuple[Interval, ...]:
        """Where every solution that is compared has values, but for the small disagreement on free edges."""
        if self.reference:
            return self.reference.domain
        bounds = [list(axis.bounds) for axis in self.best.axes]
        for k, side in artificial_walls(self.best.axes):
            bounds[k][side] = (self.inner or self.best).axes[k].bounds[side]
        return tuple((lower, upper) for lower, upper in bounds)

    def _safety_factor(self, latest: Array, earlier: Array) -> Array:
        """Fit an order of convergence to the last two differences, and allow twice the error that it leaves."""
        if len(self.coarser) < 2:
            return np.full(np.shape(latest), self.safety)
        fine, middle, coarse = (np.array(a.grid) - 1 for a in (self.best, *self.coarser))
        last, before = np.max(fine / middle) ** _ORDERS, np.max(middle / coarse) ** _ORDERS
        with np.errstate(all="ignore"):
            observed = np.nan_to_num(latest / earlier, nan=1.0)
        factor = np.interp(-observed, -(1 - 1 / last) / (before - 1), 2 / (last - 1))
        return np.where(latest > _NOISE, np.maximum(self.safety, factor), self.safety)

    @cached_property
    def reached_region(self) -> tuple[Interval, ...]:
        """The region, less any part that a free edge cuts off."""
        ends = zip(self.region, self.domain, strict=True)
        return tuple((float(np.clip(low, *domain)), float(np.clip(high, *domain))) for (low, high), domain in ends)

    def errors(self, program: Program) -> tuple[float, float]:
        """The largest error in the region of the formulas and free boundaries, split into resolution and walls."""
        spread = self.spread(program)
        boundaries = [
            error / max(1, abs(place))
            for name, places in self.best.boundaries.items()
            for place, error in zip(places, self.boundary_errors[name], strict=True)
        ]
        if self.finer and any(len(self.finer.boundaries[name]) != len(s) for name, s in self.best.boundaries.items()):
            boundaries.append(np.inf)  # this grid has lost a free boundary, or made one up
        resolution, walls = spread.worst(spread.resolution).max(), spread.worst(spread.walls).max()
        return float(max([resolution, *(error - walls for error in boundaries)])), float(walls)

    def converges_fast(self, program: Program) -> bool:
        """Whether the least safety factor was enough, so that a nearby problem can do without a third grid."""
        return len(self.coarser) < 2 or bool(np.all(self.spread(program).factor == self.safety))

    def measure(self, quantity: Callable[[Approximant, int], Array]) -> tuple[Array, Array]:
        """Any numbers computed from the solution, with bounds on their errors.

        `quantity` also gets 0, 1 or 2 for how much coarser that solution is, and must coarsen its own work alike.
        """
        try:
            value, error = self._measured(quantity)
        except (Breakdown, np.linalg.LinAlgError) as failure:
            raise ConvergenceError(
                f"The states' motion could not be solved for: {failure}. Try a narrower domain."
            ) from None
        if not np.isfinite(value).all():
            raise ConvergenceError("The result overflows or is undefined on this domain. Try a narrower one.")
        return value, error

    def _measured(self, quantity: Callable[[Approximant, int], Array]) -> tuple[Array, Array]:
        value = quantity(self.best, 0)
        if self.reference:
            true, error = self.reference.measure(quantity)
            return value, np.abs(value - true) + error
        coarser = quantity(self.coarser[0], 1)
        gap, earlier = _gap(value, coarser), _gap(coarser, quantity(self.coarser[-1], 2))
        size = _size(value)
        rate = min(np.max(gap / size) / max(np.max(earlier / size), _NOISE), 0.95)
        factor = max(self.safety, 2 * rate / (1 - rate))
        # One number has no neighbours to reveal an agreement by chance, so the earlier difference sets a floor.
        error = factor * np.maximum(gap, earlier * np.minimum(earlier / size, 0.1) ** 0.6 / 4) + 50 * ROUNDING * size
        return value, error + self.safety * sum(_gap(value, quantity(o, 0)) for o in (self.inner, self.finer) if o)

    def spread(self, program: Program, whole_domain: bool = False) -> Spread:
        key = (*program.formulas, whole_domain)
        if key not in self._spreads:
            points = (self.reference or self).best.sample_grid(self.domain if whole_domain else self.reached_region)
            # With no third grid to show the rate, assume the slowest outside the region, where layers may hide.
            unknown_rate = whole_domain and len(self.coarser) < 2
            self._spreads[key] = self._compare(program, points, _CAUTIOUS_FACTOR if unknown_rate else None)
        return self._spreads[key]

    def _compare(self, program: Program, points: Points, fixed_factor: float | None = None) -> Spread:
        values = self.best.evaluate(program, points)
        if self.reference:
            true = self.reference._compare(program, points, fixed_factor)
            gap = _gap(values, self.reference.best.evaluate(program, points))
            return Spread(points, _size(values), gap + true.resolution, true.walls, true.factor)
        size, coarser = _size(values), self.coarser[0].evaluate(program, points)
        gap, factor = _gap(values, coarser), np.full(len(values), fixed_factor or self.safety)
        if fixed_factor is None and len(self.coarser) > 1:
            earlier = _gap(coarser, self.coarser[1].evaluate(program, points))
            factor = self._safety_factor(_largest(gap / size), _largest(earlier / size))
            gap = np.maximum(gap, self.carry * earlier)
        resolution = factor.reshape(-1, *[1] * (gap.ndim - 1)) * gap + ROUNDING * size
        if self.finer:  # its difference is the error itself, unless convergence is slow
            resolution = np.maximum(resolution, self.safety * _gap(values, self.finer.evaluate(program, points)))
        if self.perturbed:
            resolution += 2 * _gap(values, self.perturbed.evaluate(program, points))
        walls = self.safety * _gap(values, self.inner.evaluate(program, points)) if self.inner else np.zeros_like(gap)
        return Spread(points, size, resolution, walls, factor)

    def bound(self, program: Program, points: Points) -> Array:
        """A bound on the absolute error of each formula at scattered points."""
        if self.reference:
            points = points.on(self.reference.best.axes)
            values, true = self.best.evaluate(program, points), self.reference.best.evaluate(program, points)
            return _gap(values, true) + self.reference.bound(program, points)
        here, in_region = self._compare(program, points, self.safety), self.spread(program)
        relative, absolute = in_region.near(points)
        outside = np.any([(s < low) | (s > high) for s, (low, high) in zip(points.s, self.region, strict=True)], axis=0)
        if outside.any():
            nearby = self.spread(program, True).near(points.select(outside))
            relative[:, outside], absolute[:, outside] = np.multiply(_OUTSIDE_FACTOR, nearby)
        bound = np.maximum(relative, _REGION_SHARE * in_region.worst()[:, None]) * here.size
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
                    jumps[:, close] += _gap(2 * f[1] - f[0], 2 * f[2] - f[3])[:, None]  # each side's own limit
        return jumps

    @cached_property
    def boundary_errors(self) -> dict[str, Sequence[float]]:
        """Bounds for the free boundaries. They are infinite if the solutions disagree on how many there are."""

        def gap(name: str, first: Approximant, second: Approximant) -> Array:
            own, other = first.boundaries.get(name, ()), second.boundaries.get(name, ())
            count = len(self.best.boundaries[name])
            return np.abs(np.subtract(own, other)) if len(own) == len(other) == count else np.full(count, np.inf)

        errors: dict[str, Sequence[float]] = {}
        for name, places in self.best.boundaries.items():
            latest = gap(name, self.best, self.coarser[0])
            earlier = gap(name, *self.coarser) if len(self.coarser) > 1 else np.inf * np.ones_like(latest)
            # A boundary read off between nodes moves in jumps, which show no rate.
            factor = self.safety if self.best.pieces[0].regime is None else self._safety_factor(latest, earlier)
            error = factor * latest + ROUNDING * _size(np.array(places))
            error += self.safety * sum(gap(name, self.best, other) for other in (self.inner, self.finer) if other)
            error += gap(name, self.best, self.perturbed) if self.perturbed else 0
            errors[name] = [float(e) for e in error + self.best.boundary_slack(name)]
        return errors

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spreads": {}}
