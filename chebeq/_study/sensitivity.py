"""Derivatives of outputs by parameters, from the implicit function theorem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Breakdown
from chebeq._errors import ConvergenceError, InputError, unknown_name
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, jet
from chebeq._model.system import System
from chebeq._solution import Solution, result_of
from chebeq._solve.level import solve_level
from chebeq._solve.output import Output
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

# Fourth-order differences, as multiples of the step and their weights.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_ONE_SIDED = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
# A stand-in unknown that is 1 in the coarser solutions and 0 in the rest. It switches them to a doubled step, so
# that the error bar covers the differences too.
_DOUBLED = "@doubled"
Stencil = list[tuple[float, System]]


def sensitivity(solution: Solution, output: str, parameter: str) -> Output:
    """The derivative of an output by a parameter, as a function of the states with its own error bar.

    It costs one linear solve on each grid that made the solution's error bar. Only the parameter's direct effect on
    the pointwise formulas is taken by differences.
    """
    result = result_of(solution)
    estimate, task = result.estimate_for([result.system.outputs[result.output(output).name]]), result.task
    if task.model is None:
        raise InputError(
            "A saved or pickled solution has lost its model. Solve again, with start=solution, and use that."
        )
    if task.expansion is not None or task.method.extrapolates:
        raise InputError(f"method={result.method!r} has no Jacobian of its own. Solve with the default method.")
    numeric = [name for name, value in task.system.parameters.items() if isinstance(value, int | float)]
    if parameter not in numeric:
        raise unknown_name("numeric parameter", parameter, numeric)
    formula = task.system.outputs[output]
    task = replace(task, system=task.system.with_claims(task.system.claims_in([formula])), solver="auto")
    stencils = _stencils(task, parameter)
    single, doubled = (sum((w * (near.outputs[output] - formula) for w, near in stencil), ZERO) for stencil in stencils)
    through_unknowns = sum(
        (slope * jet(f"{leaf.args[0]}'", *leaf.args[1]) for leaf, slope in partials([formula])[0].items()), ZERO
    )

    def extended(solved: Approximant | None, coarse: bool = False) -> Any:
        return solved and _with_tangents(task, solved, stencils[coarse], coarse)

    with quiet_numerics():
        try:
            estimate = replace(
                estimate,
                best=extended(estimate.best),
                coarser=tuple(extended(solved, True) for solved in estimate.coarser),
                inner=extended(estimate.inner),
                finer=extended(estimate.finer),
                perturbed=None,
            )
        except Breakdown as error:
            raise ConvergenceError(f"{output} cannot be differentiated by {parameter} here: {error}.") from None
    derivative = through_unknowns + single + jet(_DOUBLED) * (doubled - single)
    return Output(f"d {output} / d {parameter}", derivative, task.system, estimate, result.domain)


def _stencils(task: Task, parameter: str) -> list[Stencil]:
    """The systems at nearby parameters, for one step and its double. They are one-sided at a parameter's limit."""
    value = float(task.system.parameters[parameter])
    size = 5e-4 * max(abs(value), 0.01)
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
        return [[(w / (m * step), near[m * k]) for k, w in weights.items()] for m in (1, 2)]
    raise InputError(f"The model is not valid on either side of {parameter} = {value:g}, so there is no derivative.")


def _with_tangents(task: Task, solved: Approximant, stencil: Stencil, doubled: bool) -> Approximant:
    level = solve_level(task, solved.axes, solved.grid, Start(solved))
    rows, effect = level.problem.residual(level.u), np.zeros_like(level.u)
    for weight, system in stencil:
        nearby = level.build(system)
        nearby.settle(level.u)
        effect += weight * (nearby.residual(level.u) - rows)
    linear = level.problem.linearize(level.u, reuse=level.problem.latest_linear)
    tangents, pieces = level.problem.tangent(level.u, -linear.solve(effect)), []
    for piece, tangent in zip(level.solved.pieces, tangents.pieces, strict=True):
        series = {f"{name}'": c for name, c in tangent.coefficients.items()}
        series[_DOUBLED] = piece.basis.coefficients(np.full(piece.shape, float(doubled)))
        pieces.append(replace(piece, coefficients=piece.coefficients | series))
    return replace(level.solved, pieces=tuple(pieces))
