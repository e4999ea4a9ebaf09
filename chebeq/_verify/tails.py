"""Values that are infinite through a tail so remote that no artificial end would show it.

Far out along an unbounded state, the log of a price is close to affine, and its slope solves a quadratic. If that has
no real root, as when b² < 4ac in a w″ + b w′ + c w, no finite price exists. The formulas show this without a solve.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chebeq._errors import NoSolutionError
from chebeq._model.calculus import partials
from chebeq._model.expression import ONE, ZERO, Expr, apply, elsewhere_in, jet, jets_in, substitute
from chebeq._model.program import Array, Program
from chebeq._model.structure import order_in
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._verify.present_value import along_ray, has_own_edges, is_in_line

_DISTANCES = (1e9, 1e7, 1e5)  # in half-widths of the typical range. A verdict must hold at them all
_LOG_DISTANCES = (60.0, 40.0, 20.0)  # the same, for a state that moves geometrically
_SLOPES = np.geomspace(1e-13, 1e40, 107)  # by half-width, each of which is tried with both signs
_BOTH_WAYS = np.concatenate([-_SLOPES[::-1], _SLOPES])
_GLANCED = (_SLOPES[-1], -_SLOPES[-1], _SLOPES[0])  # which mostly show both signs, and one at a time cost little
_NEARER = 0.7 ** np.arange(90)
_BACK, _SLACK = 0.999, 1e-9  # the step over which a power is measured, and the error that this leaves in it
_CAPS = (100.0, 150.0)
_NOUGHT = np.float64(0)
_ZOOMS = 6
_KEPT_ENDS = 16  # a sweep mostly leaves the motion as it is
_NEWTON_STEPS = 8


def check_tails(system: System, domain: Mapping[str, Interval]) -> None:
    """Raise if some unknown has no finite value because of what happens far out along one state."""
    if not system.is_local or (system.looks_elsewhere and elsewhere_in([*system.drift, *system.variances])):
        return  # one far point says nothing of the others that it draws on
    if not all(any(map(math.isinf, ends)) for ends in domain.values()) and len(domain) > 1:
        return  # a bounded state ties the tails of the others together
    for name, declared in system.states.items():
        for side, end in enumerate(domain[name]):
            is_far = math.isinf(end) or (end == 0 == (declared.lower, declared.upper)[side] and len(domain) == 1)
            if not is_far or (list(system.states).index(name), side) in {**system.free_edges, **system.conditions}:
                continue
            verdicts = (_Far(system, domain, name, side, k).first_infinite() for k in range(len(_DISTANCES)))
            if (unknown := next(verdicts)) and all(other == unknown for other in verdicts):
                advice = system.equations[unknown].runaway or "Check that discounting outweighs growth far out."
                raise NoSolutionError(
                    f"{system.name} has no finite solution at these parameters: {unknown} is infinite, because of the "
                    f"far tail of {name} toward {end:g}. {advice} Less risk in {name} may help too, and so does a "
                    "domain that bounds it, though that is another problem."
                )


@dataclass
class _Far:
    """One point far out, with each unknown that has been settled there taken as affine."""

    system: System
    domain: Mapping[str, Interval]
    state: str
    side: int
    which: int
    settled: dict[Expr, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.point = {name: sum(self._typical(name)) / 2 for name in self.domain}
        self.outward, centre, end = 2 * self.side - 1, self.point[self.state], self.domain[self.state][self.side]
        (low, high), is_endless = self._typical(self.state), math.isinf(end)
        half = (high - low) / 2
        motion = self.system.program([self.system.drift[self._index], self.system.variances[self._index]])
        places = tuple(centre + self.outward * half * d if is_endless else centre / d for d in _DISTANCES[:2])
        self.is_log = _is_geometric(motion, tuple(self.point.items()), self.state, places, is_endless)
        self.is_valid = self.is_log or is_endless
        self.distance = (_LOG_DISTANCES if self.is_log else _DISTANCES)[self.which]
        if self.is_log:
            s = self.outward * half * np.exp(self.distance) if is_endless else centre * np.exp(-self.distance)
            self.unit = s if is_endless else -s  # the change in the state for one unit of distance
        else:
            s, self.unit = centre + self.outward * half * self.distance, self.outward * half
        self.point[self.state] = s

    @property
    def _index(self) -> int:
        return list(self.domain).index(self.state)

    def _typical(self, name: str) -> Interval:
        return self.system.states[name].typical or self.domain[name]

    def first_infinite(self) -> str | None:
        system = self.system
        differential = [name for name, own in zip(system.equations, system.differential, strict=True) if own]
        for name in differential if self.is_valid else ():
            equation = system.equations[name]
            others = {other for other, _ in equation.residual.jets if other in differential and other != name}
            if equation.mass is ZERO or any(jet(other) not in self.settled for other in others):
                continue
            in_levels = not equation.positive and self._is_price(name)
            if not in_levels and has_own_edges(system, name) and not equation.positive:
                continue
            if self._as_price(name) if in_levels else self._as_logarithm(name):
                return name
        return None

    def _jets(self, name: str, level: Any, slope: Any) -> dict[Expr, Any]:
        """An affine function along the state, given its slope by the distance."""
        curvature = -slope / self.unit / self.point[self.state] if self.is_log else 0.0
        return {
            jet(name): level,
            jet(name, self.state): slope / self.unit,
            jet(name, self.state, self.state): curvature,
        }

    def _values(
        self, formulas: list[Expr], jets: Mapping[Expr, Any], moved: Mapping[str, Any] | None = None
    ) -> list[Any]:
        known, point = {**self.settled, **jets}, {**self.point, **moved} if moved else self.point
        program = self.system.program(formulas)
        return program(lambda leaf: point[leaf.args[0]] if leaf.op == "state" else known.get(leaf, _NOUGHT))

    def _rate(self, name: str, jets: Mapping[Expr, Any]) -> Any:
        formulas = self.system.remembered(("capped rates", name), lambda: _rates(self.system, name))
        return _uncapped(self._values(formulas, jets))

    def _may_have_root(self, name: str, formulas: list[Expr]) -> bool:
        """Whether a few of the slopes that `_root` tries are enough for it to find a root, or not to rule one out."""
        signs = set()
        for slope in _GLANCED:
            is_solved, *rates = self._values(formulas, self._jets(name, slope * self.distance, slope))
            signs.add(bool((rate := _uncapped(rates)) > 0))
            if len(signs) == 2 or not (math.isinf(rate) or (is_solved and math.isfinite(rate))):
                return True
        return False

    def _is_price(self, name: str) -> bool:
        """Whether this is a pricing equation for the unknown's level, in one state and with nothing else unknown."""
        if len(self.domain) > 1 or any(f.jets for f in (*self.system.drift, *self.system.variances)):
            return False
        leaves = jets_in([self.system.equations[name].residual])
        if any(leaf.args[0] != name for leaf in leaves):
            return False
        trial = {leaf: np.array([1.0, 0.7]) ** len(leaf.args[1]) * (1 + len(leaf.args[1])) for leaf in leaves}
        centre = {self.state: sum(self._typical(self.state)) / 2}
        return is_in_line(np.array(np.broadcast_arrays(*self._values(along_ray(self.system, name), trial, centre))), 0)

    def _as_price(self, name: str) -> bool:
        """The price must be some power of the distance, if only locally, at which its own equation discounts it.

        It grows at least as fast as its flow does, less any growth in the pace of the motion.
        """
        equation = self.system.equations[name]
        slopes = partials([equation.residual])[0]
        coefficients = [slopes.get(jet(name, *[self.state] * order), ZERO) / equation.mass for order in (2, 1, 0)]
        formulas, tiny = [along_ray(self.system, name)[0], *coefficients], {jet(name): 1e-200}  # leaves the flow
        s = self.point[self.state] * _NEARER
        # A flow that overflows is judged as far out as it does not.
        is_finite = np.isfinite(self._values(formulas[:1], tiny, {self.state: s})[0] + 0 * s)
        s = s[np.argmax(is_finite) + (0 if is_finite[0] else self.which + 1) :][:1] * np.array([1, _BACK])
        if not s.size:
            return False
        flow, a, b, c = (value + 0 * s for value in self._values(formulas, tiny, {self.state: s}))
        a, b = a / s**2, b / s
        flow_power, pace_power = (np.log(f[0] / f[1]) / -np.log(_BACK) for f in (flow, abs(a) + abs(b) + abs(c)))
        if not abs(flow[0]) > 1e-150 or not np.isfinite([flow_power, pace_power]).all():
            return False
        toward = 1 if np.isinf(self.domain[self.state][self.side]) else -1
        least = toward * flow_power - max(toward * pace_power, 0) - _SLACK

        def rate(more: Array) -> Array:
            power = toward * (least + np.abs(more))
            return a[0] * power * (power - 1) + b[0] * power + c[0]

        return bool(rate(_SLOPES)[-1] > 0) and _root(rate) is None

    def _as_logarithm(self, name: str) -> bool:
        system, others = self.system, [other for other in self.domain if other != self.state]
        across = system.remembered(("across", name, self.state), lambda: _across(system, name, self.state))
        if across is None or math.isfinite(self.domain[self.state][self.side]):
            return False
        has_followers = sum(system.differential) > 1  # whose equations may hold this unknown
        if across.solved_rates and not has_followers and self._may_have_root(name, across.solved_rates):
            return False
        conditions = across.conditions

        def solved(slope: Array, level: Array) -> tuple[dict[Expr, Any], Array]:
            along = self._jets(name, level, slope)

            def jets(x: Array) -> dict[Expr, Any]:
                return along | dict(zip(across.sought, x, strict=True))

            if across.slopes:
                x, is_solved = _linear_root(
                    self._values(conditions + across.slopes, along), len(conditions), len(slope)
                )
            else:
                x, is_solved = _newton(lambda x: self._values(conditions, jets(x)), len(conditions), len(slope))
            return jets(x), is_solved

        def rate(slope: Array, level: Array | None = None) -> Array:
            jets, is_solved = solved(slope, slope * self.distance if level is None else level)
            values = self._rate(name, jets)
            return np.where(is_solved | np.isinf(values), values, np.nan)

        if (root := _root(rate, precisely=has_followers)) is not None:
            if has_followers and np.isfinite(root):
                slope = np.array([root])
                self.settled |= solved(slope, slope * self.distance)[0]
            return False
        # Only an equation that is quadratic in the slope is a linear one in disguise, for which this reasoning holds.
        slopes = np.arange(1.0, 5.0) * (1 if self.is_log else 1e3)
        slopes *= 1 if np.isfinite(rate(slopes)).all() else -1  # an exponential overflows one way
        values = rate(slopes, np.zeros(4))
        bends = np.diff(values, 2)
        is_quadratic = abs(bends[1] - bends[0]) < 1e-4 * abs(bends[0]) and abs(bends[0]) > 1e-12 * np.abs(values).max()
        is_quadratic &= bends[0] * rate(slopes)[0] > 0  # or else it has roots beyond those that were tried
        jets = solved(slopes, slopes * self.distance)[0]
        elsewhere = {other: float(self._typical(other)[1]) for other in others}
        here, there = (self._values(conditions[: len(others)], jets, at) for at in ({}, elsewhere))
        return bool(is_quadratic) and all(np.allclose(a, b, atol=1e-6) for a, b in zip(here, there, strict=True))


@lru_cache(_KEPT_ENDS)
def _is_geometric(
    motion: Program, point: tuple[tuple[str, float], ...], state: str, places: tuple[float, ...], is_endless: bool
) -> bool:
    """A state moves geometrically if its variance grows as its square. Its log is then what the price is affine in."""

    def law(s: float) -> tuple[float, float]:
        states = {**dict(point), state: s}
        drift, variance = motion(lambda leaf: 1.0 if leaf.op == "jet" else states[leaf.args[0]])
        return abs(drift / s), abs(variance / (s * s))

    laws = list(map(law, places))
    rates = [own[1] or own[0] for own in laws]
    return bool(0.5 < rates[0] / rates[1] < 2) and bool(laws[0][1] or not is_endless)


class _Across(NamedTuple):
    """The slopes across must leave the equation the same wherever the other states are, and controls obey their own."""

    sought: list[Expr]
    conditions: list[Expr]
    slopes: list[Expr]  # each condition's derivatives by what is sought, if all are linear in that
    solved_rates: list[Expr]  # if one division solves them: whether it does, and `_rates` at that solution


def _across(system: System, name: str, state: str) -> _Across | None:
    """None if the equation is not of a form that an affine function can tell about."""
    residual, others = system.equations[name].residual, [other for other in system.states if other != state]
    algebraic = [k for k, own in zip(system.equations, system.differential, strict=True) if not own]
    controls = [k for k in algebraic if any(own == k for own, _ in residual.jets)]
    choices = [system.equations[k].residual for k in controls]
    if any(system.equations[k].slack is not None for k in controls) or any(
        by for f in (residual, *choices) for k, by in f.jets if k in controls
    ):
        return None
    if (controls and others) or order_in(residual, name) < 2:
        return None
    conditions = [residual.d(other) for other in others] + choices
    sought = [jet(name, other) for other in others] + [jet(k) for k in controls]
    slopes = [own.get(leaf, ZERO) for own in partials(conditions, sought) for leaf in sought]
    is_linear = not any(leaf.args in f.jets for f in slopes for leaf in sought) and not any(
        f.may_jump for f in conditions
    )
    if sought and not (is_linear and len(sought) == 1):
        return _Across(sought, conditions, slopes if is_linear else [], [])
    formulas = [ONE, *_rates(system, name)]
    if sought:
        root = -substitute(conditions, {sought[0]: ZERO})[0] / slopes[0]
        is_solved = (abs(root) < np.inf) & (abs(slopes[0]) < np.inf)
        formulas = [is_solved, *substitute(formulas[1:], {sought[0]: apply("where", is_solved, root, ZERO)})]
    along = [(name, (state,) * order) for order in range(3)]
    flat = [leaf for leaf in jets_in(formulas) if leaf.args not in along]
    return _Across(sought, conditions, slopes, substitute(formulas, dict.fromkeys(flat, ZERO)))


def _rates(system: System, name: str) -> list[Expr]:
    """An unknown's rate of change, once for each cap on its logarithm if it has one."""
    equation, level = system.equations[name], jet(name)
    rate = equation.residual / equation.mass
    if not equation.positive:
        return [rate]
    capped = (apply("minimum", apply("maximum", level, -cap), cap) for cap in _CAPS)
    return [substitute([rate], {apply("exp", level): apply("exp", own)})[0] for own in capped]


def _uncapped(rates: list[Any]) -> Any:
    """An unknown's exponential would overflow, so its rate of change is taken with that capped at two levels.

    If the two disagree, a term goes on growing with it, and decides the sign.
    """
    if len(rates) == 1:
        return rates[0]
    lower, higher = rates
    return np.where(np.abs(higher - lower) > 1e-6 * np.abs(lower), (higher - lower) * np.inf, higher)


def _linear_root(values: list[Any], size: int, count: int) -> tuple[Array, Array]:
    """What `_newton` returns, for linear conditions whose values at zero are given, and then their slopes."""
    if size == 1:
        root = np.divide(-values[0], values[1], out=np.empty(count))
        is_solved = np.isfinite(root) & np.isfinite(values[1])
        return np.where(is_solved, root, 0)[None], is_solved
    rows = np.empty((len(values), count))
    for row, own in zip(rows, values, strict=True):
        row[...] = own
    change, is_regular = _solved(rows[size:].reshape(size, size, count), rows[:size])
    is_solved = is_regular & np.isfinite(change).all(axis=0)
    return np.where(is_solved, -change, 0), is_solved


def _newton(conditions: Callable[[Array], list[Any]], size: int, count: int) -> tuple[Array, Array]:
    """Many small systems at once, from zero. It returns zero for any that it cannot solve, and says which."""
    x, is_solved = np.zeros((size, count)), np.full(count, size == 0)
    moves = np.eye(size, size + 1, 1)[:, :, None]  # the point itself, and then one step in each unknown
    for _ in range(_NEWTON_STEPS if size else 0):
        steps, rows = 1e-4 * (1 + abs(x)), np.empty((size, size + 1, count))
        for row, values in zip(rows, conditions(x[:, None] + steps[:, None] * moves), strict=True):
            row[...] = values
        change, is_regular = _solved((rows[:, 1:] - rows[:, :1]) / steps, rows[:, 0])
        x, is_solved = x - change, is_regular & (abs(change) <= 1e-7 * (1 + abs(x))).all(axis=0)
        if (is_solved == is_regular).all():
            break
    return np.where(is_solved, x, 0), is_solved


def _solved(matrices: Array, rows: Array) -> tuple[Array, Array]:
    """Linear systems, stacked along the last axis, and which of them are regular. The others get zero."""
    is_scalar, stack = len(rows) == 1, matrices.transpose(2, 0, 1)
    determinant = matrices[0, 0] if is_scalar else np.linalg.det(stack)
    is_regular = np.isfinite(determinant) & (determinant != 0)
    if is_scalar:
        return np.where(is_regular, rows / determinant, 0), is_regular
    stack[~is_regular] = np.eye(len(rows))
    return np.where(is_regular, np.linalg.solve(stack, np.nan_to_num(rows).T[..., None])[..., 0].T, 0), is_regular


def _root(rate: Callable[[Array], Array], precisely: bool = False) -> float | None:
    """The smallest slope at which the rate changes sign, if it is wanted `precisely`, or else NaN for any.

    It is None if the rate surely keeps its sign, and NaN if that cannot be told.
    """
    slopes, found = _BOTH_WAYS, None
    for _ in range(_ZOOMS):
        values = rate(slopes)
        if not precisely and np.fmin.reduce(values) <= 0 < np.fmax.reduce(values):
            return np.nan
        [told] = (~np.isnan(values)).nonzero()
        is_above = values[told] > 0
        [crossings] = (is_above[1:] != is_above[:-1]).nonzero()
        if crossings.size:
            nearest = crossings[abs(slopes[told[crossings]]).argmin()]
            around = slopes[told[nearest : nearest + 2]]
            found = float(around[0] + around[1]) / 2
        elif told.size < len(slopes):
            return np.nan
        else:  # two roots may hide between the slopes that come closest
            closest = np.argmin(np.abs(values))
            around = slopes.take([closest - 1, closest + 1], mode="clip")
        slopes = np.linspace(around[0], around[1], 65)
    return found
