"""Stationary moments, and their derivatives by parameters.

With the generator A, the mean m of f is the one number for which A h = f − m has a solution h. Differentiating that
gives A h′ = (f′ − A′ h) − m′. So m′ is the mean of f′ − A′ h, which takes one more solve with the same matrix.
Here f′ and A′ count the change in the solution, and nodes move with the kinks and free edges that they lie between.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Operator, factorize
from chebeq._errors import ConvergenceError, InputError
from chebeq._measure.estimate import check_finite, motion_failures
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.generator import TensorGenerator
from chebeq._study.kinks import may_jump, with_kinks
from chebeq._study.levels import SHARES, UNEVEN, error_of
from chebeq._study.mixed_generator import MixedGenerator
from chebeq._study.mixed_law import NARROWEST, Means
from chebeq._study.moments import Moments
from chebeq._study.quantities import Moment
from chebeq._study.stationary import Distribution, collocated, square_root
from chebeq._study.tangents import SECOND_ORDER, Move, Tangents

_COARSEST = len(SHARES) - 1
_DIFFERENCES = 1e-8  # relative: what rounding in the differences may leave, though all the comparisons agree
ROUGH = 1e-7  # the relative error that is assumed of a derivative whose bar has not been measured
# A tail that the nodes leave out weighs more in a derivative than in the moment, by the log of how far out it lies
# times the change in its power. The first is on how far the nodes miss the moment, the second on the moment's own bar.
_TAIL_FACTOR, _BAR_FACTOR = 300.0, 30.0
_CLEARANCE = 2 * NARROWEST  # of the box. A switch may lie half as far from the cut that stands for it
_ROOM = 10.0  # clearances, within which no other cut may lie beside a kink's


class MovingLaw:
    """A law's moments with their slopes. Without `has_bars`, the slopes' errors are only guessed."""

    def __init__(self, law: Distribution, has_bars: bool = True) -> None:
        self._law, self._has_bars = law, has_bars
        self._tangents: dict[Result, Tangents] = {}
        self._moments: dict[tuple[str, ...], Measured] = {}
        self._equations: dict[tuple[str, ...], _Equation] = {}

    def measuring_bars(self) -> MovingLaw:
        """The same law with `has_bars`, and with the work so far."""
        other = MovingLaw(self._law)
        other._moments, other._equations = self._moments, self._equations
        return other

    def tangents(self, result: Result) -> Tangents:
        if result not in self._tangents:
            self._tangents[result] = Tangents(result, SECOND_ORDER, self._has_bars)
        return self._tangents[result]

    def value(self, moment: Moment) -> Measured:
        if moment.kind == "mean":
            return self._moment(moment.names)
        if moment.kind == "std":
            return self._std(moment.names[0])
        spreads = _product(*(self._varying(name, "correlation") for name in moment.names))
        return _ratio(self._moment(moment.names), spreads)

    @quiet_numerics()
    def slope(self, moment: Moment, parameter: str) -> Measured:
        if moment.kind == "mean":
            return self._slope(moment.names, parameter)

        def of_std(name: str) -> Measured:
            std = self._varying(name, "derivative of its standard deviation")
            return _ratio(self._slope((name, name), parameter), _product((2, 0), std))

        if moment.kind == "std":
            return of_std(moment.names[0])
        correlation, stds = self.value(moment), list(map(self._std, moment.names))
        value, error = _ratio(self._slope(moment.names, parameter), _product(*stds))
        for name, std in zip(moment.names, stds, strict=True):
            less, doubt = _product(correlation, _ratio(of_std(name), std))
            value, error = value - less, error + doubt
        return value, error

    def _moment(self, names: tuple[str, ...]) -> Measured:
        """The mean of one, or the covariance of two."""
        if names not in self._moments:
            self._moments[names] = self._law.covariance(*names) if names[1:] else self._law.mean(*names)
        return self._moments[names]

    def _std(self, name: str) -> Measured:
        return square_root(*self._moment((name, name)))

    def _varying(self, name: str, what: str) -> Measured:
        std, error = self._std(name)
        if not std > 4 * error:
            raise InputError(f"{name} does not vary in the long run, as far as can be told, so there is no {what}.")
        return std, error

    def _slope(self, names: tuple[str, ...], parameter: str) -> Measured:
        moment = self._moment(names)
        if names not in self._equations:
            self._equations[names] = _Equation(names, *collocated(self._law, names))
        equation = self._equations[names]
        with motion_failures():
            slope = equation.slope(self.tangents(equation.dynamics.result), parameter, moment)
        check_finite(slope[0])
        return slope


def _product(first: Measured, second: Measured) -> Measured:
    (a, a_error), (b, b_error) = first, second
    return a * b, abs(a) * b_error + abs(b) * a_error + a_error * b_error


def _ratio(above: Measured, below: Measured) -> Measured:
    """The one below is larger than its error."""
    (a, a_error), (b, b_error) = above, below
    return a / b, (a_error + abs(a / b) * b_error) / (b - b_error)


class _Solved(NamedTuple):
    """The equation at one level, for one solution."""

    generator: MixedGenerator | TensorGenerator
    inverse: Operator
    pin: int
    kinks: Array  # with one state: the ends, and the kinks between them
    centres: Array  # what is taken off each formula, for a covariance
    h: Array
    rest: Array  # f − A h, which is the moment at every node
    moment: float
    size: float  # what the moment's errors are small against


class _Equation:
    """A h = f − m, for the mean of one formula or the covariance of two."""

    def __init__(self, names: Sequence[str], dynamics: Dynamics, nodes: Means | Moments) -> None:
        self._names, self.dynamics, self._nodes = names, dynamics, nodes
        self._what = f"The moments of {' and '.join(dict.fromkeys(names))}"
        self._is_line, self._known = len(dynamics.states) == 1, dict[Any, _Solved]()
        is_smooth = not may_jump(dynamics) and (isinstance(nodes, Means) or nodes.smooth_grid(dynamics, 0))
        if not (self._is_line or is_smooth):
            raise InputError(
                f"{self._what} depend on several states and on a kink, an atom or a thin ridge. Fixed nodes cannot "
                "follow that as it moves, so they give no derivative. Compare the moments at two nearby values instead."
            )
        self._ratio = nodes.finest[1] if isinstance(nodes, Means) else UNEVEN

    def slope(self, tangents: Tangents, parameter: str, moment: Measured) -> Measured:
        """All sizes here are for a relative change in the parameter."""
        dynamics, unit = self.dynamics, tangents.size(parameter)
        stencils = [
            [(near, self._under(near.system, parameter)) for near in own]
            for own in tangents.stencils(parameter, dynamics.formulas)
        ]
        is_moved = dynamics.needs_solution or dynamics.system.free_edges
        tangent = tangents.by(parameter, dynamics.formulas, self._what) if is_moved else None
        best = tangent.moves[tangent.estimate.best] if tangent else None

        def at(level: int, move: Move | None, doubled: bool = False) -> Array:
            own = self._solved(level, move)
            change = np.zeros(len(own.h))
            for near, moved in stencils[doubled]:
                solved = move.by(near.offset) if move else dynamics.estimate.best
                generator = self._generator(level, moved, solved, own.kinks)
                rest = _forcing(generator, moved, solved, own.centres) - generator.drift_of(own.h)
                change += near.weight * (rest - own.rest)
            return own.inverse(change)[own.pin] * unit

        levels = [at(level, best) for level in (range(len(SHARES)) if tangents.has_bars else [_COARSEST])]
        own = self._solved(0 if tangents.has_bars else _COARSEST, best)
        size = max(own.size, abs(float(levels[0])))
        missed = (_TAIL_FACTOR * abs(own.moment - moment[0]), _BAR_FACTOR * moment[1])
        error = sum(missed) * size / (own.size or 1) + _CLEARANCE * size * (len(own.kinks) > 2)
        if not tangents.has_bars:
            return levels[0] / unit, (error / _TAIL_FACTOR + ROUGH * size) / unit
        error += error_of(levels, size, self._ratio) + _DIFFERENCES * size
        if tangent:

            def compared(solved: Approximant, _: int) -> Array:
                move = tangent.moves[solved]
                return (levels[-1] if move is best else at(_COARSEST, move, move.doubled)) / (size or 1)

            error += tangent.estimate.measure(compared)[1] * size
        else:
            error += abs(at(_COARSEST, None, doubled=True) - levels[-1])
        return levels[0] / unit, error / unit

    def _under(self, system: System, parameter: str) -> Dynamics:
        """The motion and the formulas at a nearby parameter."""
        own, formulas = self.dynamics, [system.names()[name] for name in self._names]
        if not system.claims_in(formulas):
            result = Result(replace(own.result.task, system=system), own.estimate, 0.0, own.result.publish)
            near = Dynamics.of(result, formulas)
            parts = ("states", "phases", "is_mixed", "needs_solution")
            if all(getattr(near, part) == getattr(own, part) for part in parts) and (
                self._is_line or not may_jump(near)
            ):
                return near
        raise InputError(
            f"{self._what} depend on more of the model once {parameter} leaves its present value, so their derivative "
            f"cannot be taken here. Move {parameter} a little."
        )

    def _solved(self, level: int, move: Move | None) -> _Solved:
        key = level, move and (move.level, move.u.tobytes())
        if key not in self._known:
            dynamics, solved = self.dynamics, move.by(0) if move else self.dynamics.estimate.best
            kinks = self._kinks(level, dynamics, solved)
            generator = self._generator(level, dynamics, solved, kinks)
            inverse, pin = self._pinned_inverse(generator)
            f = generator.at_nodes(dynamics.outputs(solved, generator.states))
            centres = np.array([inverse(row)[pin] if len(f) > 1 else 0 for row in f])
            forcing = _forcing(generator, dynamics, solved, centres)
            h = inverse(forcing)
            moment, h[pin] = float(h[pin]), 0
            size, rest = abs(inverse(np.abs(forcing))[pin]), forcing - generator.drift_of(h)
            self._known[key] = _Solved(generator, inverse, pin, kinks, centres, h, rest, moment, size)
        return self._known[key]

    def _pinned_inverse(self, generator: MixedGenerator | TensorGenerator) -> tuple[Operator, int]:
        if isinstance(generator, MixedGenerator):
            assert isinstance(self._nodes, Means)
            return generator.pinned_inverse(pin := self._nodes.pin(generator)), pin
        matrix, shape = generator.matrix(), [s.size for s in generator.states]
        pin = int(np.ravel_multi_index([n // 2 for n in shape], shape))
        matrix[:, pin] = 1
        return factorize(matrix), pin

    def _kinks(self, level: int, dynamics: Dynamics, solved: Approximant) -> Array:
        if not (isinstance(self._nodes, Means) and self._is_line):
            return np.array([])
        stretch = self._nodes.line(level, solved)[0]
        return with_kinks(np.array(stretch.ends), dynamics, solved, stretch.ruler, NARROWEST * np.ptp(stretch.ends))

    def _generator(
        self, level: int, dynamics: Dynamics, solved: Approximant, before: Array
    ) -> MixedGenerator | TensorGenerator:
        """`before` holds the kinks at the parameter itself. The cuts between them keep their proportions."""
        nodes = self._nodes
        if isinstance(nodes, Moments):
            grid = nodes.smooth_grid(self.dynamics, level)
            assert grid
            return TensorGenerator(dynamics, solved, *grid, steady=True)
        if not self._is_line:
            return MixedGenerator.on_grid(dynamics, solved, nodes.walk.reach, SHARES[level])
        kinks = before if dynamics is self.dynamics else self._kinks(level, dynamics, solved)
        if len(kinks) != len(before):
            raise ConvergenceError(
                f"{self._what} have a kink that comes or goes at these parameters, so there may be no derivative. "
                "Move them a little."
            )
        stretch, count = nodes.line(level, solved)
        gap, inner = _CLEARANCE * np.ptp(before), before[1:-1]
        splits = nodes.splits[(nodes.splits > before[0] + gap / 2) & (nodes.splits < before[-1] - gap / 2)]
        cuts = np.sort([*before, *(z for z in splits if np.all(np.abs(inner - z) > _ROOM * gap))])
        clearance = np.minimum(gap, np.diff(before).min() / 4) * np.isin(cuts, inner)
        return MixedGenerator.on_line(dynamics, solved, (stretch,), np.interp(cuts, before, kinks), count, clearance)


def _forcing(
    generator: MixedGenerator | TensorGenerator, dynamics: Dynamics, solved: Approximant, centres: Array
) -> Array:
    """The centres may stay as they are, since a covariance has no slope by them."""
    f = dynamics.outputs(solved, generator.states).reshape(len(centres), -1)
    return generator.at_nodes((f - centres[:, None]).prod(axis=0, keepdims=True))[0]
