"""Derivatives of outputs and free boundaries by parameters, from the implicit function theorem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import coordinate
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.problem import Breakdown
from chebeq._errors import ConvergenceError, InputError, unknown_name
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import all_partials
from chebeq._model.expression import ZERO, Expr, jet, renamed
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._names import as_known
from chebeq._solution import Solution, result_of
from chebeq._solve.boundary import Boundary
from chebeq._solve.level import Level, solve_level
from chebeq._solve.output import Output
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task
from chebeq._study.report import Bounded

# Fourth-order differences, as multiples of the step and their weights.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_ONE_SIDED = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
_STEP = 5e-4  # relative. It balances the differences' own error against rounding, at about twelve digits
# A stand-in unknown that is 1 in one comparison and 0 in the rest. It switches that one to a doubled step, so that
# the error bar covers the differences too.
_DOUBLED = "@doubled"
_SUFFIX = "_boundary"
Stencil = list[tuple[float, System]]


def sensitivity(solution: Solution, output: str, parameter: str) -> Any:
    """The derivative of an output by a parameter, as a function of the states with its own error bar.

    For a free boundary, give its name with "_boundary" added. The result is then a pair, (value, error),
    or with two states a function like the boundary itself. A scalar gives such a pair too.

    It costs one linear solve for each solution behind the error bar. Only the parameter's direct effect on the
    pointwise formulas is taken by differences.
    """
    result = result_of(solution)
    boundaries = {name + _SUFFIX: name for name in result.free_boundaries} | {
        name: name for name in result.free_boundaries
    }
    output, parameter = as_known(output, [*result.outputs, *boundaries]), as_known(parameter, result.system.parameters)
    if output not in result.outputs and output in boundaries:
        return _of_boundary(result, boundaries[output], parameter)
    if output not in result.outputs:
        raise unknown_name(
            "output or boundary", output, [*result.outputs, *(n + _SUFFIX for n in result.free_boundaries)]
        )
    formula = result.system.outputs[output]
    tangents = _Tangents.of(result, [formula], parameter)
    single, doubled = (
        sum((w * (near.with_numbers(near.outputs[output]) - formula) for w, near in own), ZERO)
        for own in tangents.stencils
    )
    through_unknowns = sum((slope * renamed(leaf, "'") for leaf, slope in all_partials(formula).items()), ZERO)
    derivative = through_unknowns + single + jet(_DOUBLED) * (doubled - single)
    estimate = tangents.estimate(result.estimate_for([formula]), output, boundaries_too=False)
    if output in result.system.scalars and formula is result.system.scalar(output):
        return Bounded(*result.number(tangents.task.system, estimate, derivative))

    def wider(ranges: Any) -> Output:
        return sensitivity(Solution(result.widened(ranges)), output, parameter)

    return Output(f"d {output} / d {parameter}", derivative, tangents.task.system, estimate, result.domain, wider)


def _of_boundary(result: Result, name: str, parameter: str) -> Any:
    curves = result.estimate.best.pieces[0].curves
    followed = [k for k, switch in enumerate(curves.switches(result.system)) if switch.name == name] if curves else []
    if not (result.estimate.best.is_split or followed):
        raise InputError(
            f"method={result.method!r} reads the boundary of {name} off between nodes, so it has no derivative. "
            "Solve with the default method."
        )
    estimate = _Tangents.of(result, [], parameter).estimate(result.estimate, name, boundaries_too=True)
    if followed:
        found = tuple(Boundary(f"d {name} / d {parameter}", estimate, partial(_curve_move, k)) for k in followed)
        return found[0] if len(found) == 1 else found
    values, errors = estimate.best.boundaries[name], estimate.boundary_errors[name]
    return Bounded(values[0], errors[0]) if len(values) == 1 else Bounded(np.array(values), np.array(errors))


def _curve_move(k: int, solved: Approximant, given: int, s: Array) -> Array:
    """The places of these solutions' curves are their derivatives."""
    curves, y = solved.pieces[0].laid_out, coordinate(solved.axes[given].declared, s)
    assert curves and curves.guess
    return np.where(curves.follows(y)[k], curves.guess(y)[k], np.nan) if given == curves.base else s * np.nan


@dataclass(frozen=True)
class _Tangents:
    """Adds each unknown's derivative by the parameter to a solution, under the unknown's name with a prime."""

    task: Task
    parameter: str
    stencils: list[Stencil]  # for one step, and for its double

    @classmethod
    def of(cls, result: Result, formulas: list[Expr], parameter: str) -> _Tangents:
        task = result.task
        if task.model is None:
            raise InputError(
                "A saved or pickled solution has lost its model. Solve again, with start=solution, and use that."
            )
        if task.expansion is not None or task.method.extrapolates:
            raise InputError(f"method={result.method!r} has no Jacobian of its own. Solve with the default method.")
        numeric = [name for name, value in task.system.parameters.items() if isinstance(value, int | float)]
        if parameter not in numeric:
            raise unknown_name("numeric parameter", parameter, numeric)
        task = replace(task, system=task.system.with_claims(task.system.claims_in(formulas)), solver="auto")
        if not task.system.has_same_formulas(task.at()):
            raise InputError(
                f"{task.system.name} no longer gives the equations that were solved: something outside the object has "
                "changed, such as a global or a class attribute. Solve it again, and use that solution."
            )
        return cls(task, parameter, _stencils(task, parameter))

    def estimate(self, estimate: Estimate, what: str, boundaries_too: bool) -> Estimate:
        """With `boundaries_too`, the free boundaries' derivatives stand in their place."""
        others = estimate.comparisons

        def solved_again(solved: Approximant) -> Approximant:
            level = solve_level(self.task, solved.layout, Start(solved))
            return _joined(level, level.u, self._change(level, level.u), boundaries_too)

        try:
            with quiet_numerics():
                best = solve_level(self.task, estimate.best.layout, Start(estimate.best))
                change, perturbed = self._change(best, best.u), list[Approximant]()
                for move in best.noise[:2]:  # rounding reaches the change through the differences, over their step
                    perturbed.append(_joined(best, best.u + move, change + move * self._weight, boundaries_too))
                perturbed.append(_joined(best, best.u, self._change(best, best.u, 1), boundaries_too, doubled=True))
                if best.layout.zones:
                    truncated = [
                        self._with_end_error(best, change, other, boundaries_too) for other in others.truncated
                    ]
                else:
                    truncated = [solved_again(other) for other in others.truncated]
                    again = solved_again if best.layout.is_patched else partial(self._flattened, best, change)
                    perturbed += map(again, others.perturbed)
                comparisons = replace(
                    others,
                    coarser=tuple(map(solved_again, others.coarser)),
                    finer=others.finer and solved_again(others.finer),
                    truncated=tuple(truncated),
                    perturbed=tuple(perturbed),
                )
                return replace(estimate, best=_joined(best, best.u, change, boundaries_too), comparisons=comparisons)
        except Breakdown as error:
            raise ConvergenceError(f"{what} cannot be differentiated by {self.parameter} here: {error}.") from None

    @property
    def _weight(self) -> float:
        return sum(abs(weight) for weight, _ in self.stencils[0])

    def _change(self, level: Level, u: Array, stencil: int = 0) -> Array:
        """How the vector moves with the parameter."""
        problem = level.problem
        rows, effect = problem.residual(u), np.zeros_like(u)
        for weight, system in self.stencils[stencil]:
            nearby = self.task.method.discretize(system, level.asked)
            nearby.choose_rows_like(problem, level.u)
            effect += weight * (nearby.residual(u) - rows)
        return -problem.linearize(u, reuse=problem.latest_linear).solve(effect)

    def _with_end_error(self, best: Level, change: Array, other: Approximant, boundaries_too: bool) -> Approximant:
        """What lies beyond an artificial end is as unknown for the derivative as it is for the solution."""
        u, problem = best.problem.vector_of(other), best.problem
        sizes = np.abs(change / problem.scale(best.u)).max()
        return _joined(best, u, self._change(best, u) + (u - best.u) * max(1, sizes), boundaries_too)

    def _flattened(self, best: Level, change: Array, other: Approximant) -> Approximant:
        """A wall's layer that the grid steps over holds as large a share of the derivative as of the solution."""
        u = best.problem.start(other)
        return _joined(
            best, u, change + (u - best.u) * max(1, np.abs(change / best.problem.scale(best.u)).max()), False
        )


def _joined(level: Level, u: Array, change: Array, boundaries_too: bool, doubled: bool = False) -> Approximant:
    solved, tangents, pieces = level.problem.approximant(u), level.problem.tangent(u, change), []
    for piece, tangent in zip(solved.pieces, tangents.pieces, strict=True):
        series = {f"{name}'": c for name, c in tangent.coefficients.items()} | {_DOUBLED: piece.constant(doubled)}
        if boundaries_too and isinstance(piece, PatchedPiece) and isinstance(tangent, PatchedPiece):
            piece = replace(piece, places=tangent.places)
        pieces.append(piece.with_series(series, {f"{name}'": name for name in tangent.coefficients}))
    boundaries = tangents.boundaries if boundaries_too else solved.boundaries or level.solved.boundaries
    return replace(solved, pieces=tuple(pieces), boundaries=boundaries)


def _stencils(task: Task, parameter: str) -> list[Stencil]:
    """The systems at nearby parameters, for one step and its double. They are one-sided at a parameter's limit."""
    value = float(task.system.parameters[parameter])
    size = _STEP * max(abs(value), 0.01)
    for weights, step in ((_CENTRAL, size), (_ONE_SIDED, size / 2), (_ONE_SIDED, -size / 2)):
        try:
            near = {k: task.at(**{parameter: value + k * step}) for k in {*weights, *(2 * k for k in weights)}}
        except InputError:
            continue
        for system in near.values():
            for name, declared in system.states.items():
                if (declared.lower, declared.upper) != (task.system.states[name].lower, task.system.states[name].upper):
                    raise InputError(
                        f"{parameter} moves an edge of {name}. Rescale that state to a fixed range, or use sweep."
                    )
            if [switch.key for switch in system.switches] != [switch.key for switch in task.system.switches]:
                raise InputError(
                    f"A kink comes or goes at {parameter} = {value:g}, so there may be no derivative there. Move "
                    f"{parameter} a little, or use sweep."
                )
        return [[(w / (m * step), near[m * k]) for k, w in weights.items()] for m in (1, 2)]
    raise InputError(f"The model is not valid on either side of {parameter} = {value:g}, so there is no derivative.")
