"""Derivatives of outputs, free boundaries and stationary moments by parameters."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.points import Points
from chebeq._errors import InputError, unknown_name
from chebeq._model.calculus import all_partials
from chebeq._model.expression import ZERO, jet, renamed
from chebeq._model.program import Array
from chebeq._model.silence import silently
from chebeq._names import as_known
from chebeq._solution import Solution, result_of
from chebeq._solve.output import Output
from chebeq._study.moving_law import MovingLaw
from chebeq._study.quantities import BOUNDARY, moment_named
from chebeq._study.report import Bounded, bounded
from chebeq._study.stationary import stationary
from chebeq._study.tangents import DOUBLED, Tangent, Tangents


def sensitivity(solution: Solution, output: str, parameter: str) -> Any:
    """The derivative of an output by a parameter, as a function of the states with its own error bar.

    For a free boundary, give its name with "_boundary" added. The result is then a pair, (value, error),
    or with two states a function like the boundary itself. A scalar gives such a pair too, and so does a stationary
    moment, which is written "mean(x)", "std(x)" or "corr(x, y)" for any states or outputs x and y.

    It costs one linear solve for each solution behind the error bar, and for a moment another for its distribution.
    Only the parameter's direct effect on the pointwise formulas is taken by differences.
    """
    result = result_of(solution)
    boundaries = {name + BOUNDARY: name for name in result.free_boundaries} | {
        name: name for name in result.free_boundaries
    }
    output, parameter = as_known(output, [*result.outputs, *boundaries]), as_known(parameter, result.system.parameters)
    if output in result.outputs:
        return of_output(Tangents(result), output, parameter)
    if output in boundaries:
        return of_boundary(Tangents(result), boundaries[output], parameter)
    if moment := moment_named(output, result.system):
        return bounded(MovingLaw(stationary(solution)).slope(moment, parameter))
    raise unknown_name("output or boundary", output, [*result.outputs, *(n + BOUNDARY for n in result.free_boundaries)])


def of_output(tangents: Tangents, output: str, parameter: str) -> Any:
    result = tangents.result
    formula = result.system.outputs[output]
    single, doubled = (
        sum((near.weight * (near.system.with_numbers(near.system.outputs[output]) - formula) for near in own), ZERO)
        for own in tangents.stencils(parameter, [formula])
    )
    through_unknowns = sum((slope * renamed(leaf, "'") for leaf, slope in all_partials(formula).items()), ZERO)
    derivative = through_unknowns + single + jet(DOUBLED) * (doubled - single)
    tangent = tangents.by(parameter, [formula], output)
    if output in result.system.scalars and formula is result.system.scalar(output):
        return Bounded(*result.number(tangent.system, tangent.estimate, derivative))

    def wider(ranges: Any) -> Output:
        return of_output(Tangents(result.widened(ranges), tangents.differences, tangents.has_bars), output, parameter)

    return Output(f"d {output} / d {parameter}", derivative, tangent.system, tangent.estimate, result.domain, wider)


def of_boundary(tangents: Tangents, name: str, parameter: str) -> Any:
    result = tangents.result
    curves = result.estimate.best.pieces[0].curves
    followed = [k for k, switch in enumerate(curves.switches(result.system)) if switch.name == name] if curves else []
    if not (result.estimate.best.is_split or followed):
        raise InputError(
            f"method={result.method!r} reads the boundary of {name} off between nodes, so it has no derivative. "
            "Solve with the default method."
        )
    tangent = tangents.by(parameter, [], name, boundaries_too=True)
    if followed:
        found = tuple(
            curve.derived(f"d {name} / d {parameter}", tangent.estimate, partial(_curve_move, tangent, k))
            for k, curve in zip(followed, result.curves[name], strict=True)
        )
        return found[0] if len(found) == 1 else found
    values, errors = tangent.estimate.best.boundaries[name], tangent.estimate.boundary_errors[name]
    return Bounded(values[0], errors[0]) if len(values) == 1 else Bounded(np.array(values), np.array(errors))


def _curve_move(tangent: Tangent, k: int, solved: Approximant, given: int, points: Points) -> Array:
    """A curve moves along its lines, which need not keep the given state as it is."""
    move = tangent.moves[solved]
    piece, moving = solved.pieces[0], move.level.problem.approximant(move.change).pieces[0]
    assert isinstance(piece, PatchedPiece) and isinstance(moving, PatchedPiece) and piece.curves
    lines = piece.curves.lines_through(points)
    with silently():
        moves = moving.places_at(lines)[k] / piece.normal(k, lines)[1 - given]
    return np.where(piece.curves.follows(lines)[k] & np.isfinite(moves), moves, np.nan)
