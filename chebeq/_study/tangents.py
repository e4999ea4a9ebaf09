"""How a solution moves with a parameter, by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Breakdown
from chebeq._errors import ConvergenceError, InputError, unknown_name
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._model.expression import Expr
from chebeq._model.model import Model, parameter_fields
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._solve.level import Level, solve_level
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

# A stand-in unknown that is 1 in one comparison and 0 in the rest. It switches that one to a doubled step, so that
# the error bar covers the differences too.
DOUBLED = "@doubled"
_LEAST_SIZE = 0.01  # of a parameter that passes through zero, unless its default is smaller


class Differences(NamedTuple):
    """Weights on the changes from the point itself, by multiples of the step."""

    central: dict[int, float]
    one_sided: dict[int, float]
    step: float  # relative. It balances the differences' own error against rounding

    def ways(self, size: float) -> list[tuple[dict[int, float], float]]:
        """The weights and the step to try in turn. The one-sided ones serve at a parameter's limit."""
        step = self.step * size
        return [(self.central, step), (self.one_sided, step / 2), (self.one_sided, -step / 2)]


# These give about twelve digits and about nine.
FOURTH_ORDER = Differences({-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}, {1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}, 5e-4)
SECOND_ORDER = Differences({-1: -0.5, 1: 0.5}, {1: 2, 2: -0.5}, 2e-5)


class Near(NamedTuple):
    """One point of a stencil."""

    offset: float
    weight: float
    system: System


class Move(NamedTuple):
    """A solution's vector, and its derivative by the parameter."""

    level: Level
    u: Array
    change: Array
    doubled: bool = False

    def by(self, offset: float) -> Approximant:
        """The solution at a nearby parameter, to the first order. Its free boundaries have moved too."""
        return self.level.problem.approximant(self.u + offset * self.change)


@dataclass(frozen=True)
class Tangent:
    """Each solution in `estimate` also has the unknowns' derivatives, under their names with a prime."""

    system: System
    estimate: Estimate
    moves: dict[Approximant, Move]


def size_of_parameter(model: Model, name: str) -> float:
    """What a change in the parameter is small against."""
    default = parameter_fields(model)[name].default
    usual = abs(default) if isinstance(default, int | float) else 0
    return max(abs(float(getattr(model, name))), min(usual or _LEAST_SIZE, _LEAST_SIZE))


@dataclass(eq=False)
class Tangents:
    """A result's derivatives by any of its parameters. Work that they have in common is done once.

    Without `has_bars`, only the best solution is differentiated, and the errors that come out mean nothing.
    """

    result: Result
    differences: Differences = FOURTH_ORDER
    has_bars: bool = True
    _known: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        task = self.result.task
        if task.model is None:
            raise InputError(
                "A saved or pickled solution has lost its model. Solve again, with start=solution, and use that."
            )
        if task.expansion is not None or task.method.extrapolates:
            raise InputError(
                f"method={self.result.method!r} has no Jacobian of its own. Solve with the default method."
            )
        if self.has_bars and not task.system.has_same_formulas(task.at()):
            raise InputError(
                f"{task.system.name} no longer gives the equations that were solved: something outside the object has "
                "changed, such as a global or a class attribute. Solve it again, and use that solution."
            )

    def _once(self, key: Any, work: Any) -> Any:
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]

    def size(self, parameter: str) -> float:
        assert self.result.task.model is not None
        return size_of_parameter(self.result.task.model, parameter)

    def stencils(self, parameter: str, formulas: Sequence[Expr]) -> list[list[Near]]:
        """The systems at nearby parameters, with these formulas' claims priced, for one step and for its double."""
        plain = self._once(parameter, partial(self._stencils, parameter))
        claims = self.result.system.claims_in(formulas)
        return self._once(
            (parameter, claims),
            lambda: [[near._replace(system=near.system.with_claims(claims)) for near in own] for own in plain],
        )

    def _stencils(self, parameter: str) -> list[list[Near]]:
        task, multiples = self.result.task, (1, 1 + self.has_bars)
        numeric = [name for name, value in task.system.parameters.items() if isinstance(value, int | float)]
        if parameter not in numeric:
            raise unknown_name("numeric parameter", parameter, numeric)
        value = float(task.system.parameters[parameter])
        for weights, step in self.differences.ways(self.size(parameter)):
            try:
                near = {
                    k: task.at(**{parameter: value + k * step}) for k in {m * k for m in multiples for k in weights}
                }
            except Exception:  # a model's own code may refuse parameters in any way
                continue
            for system in near.values():
                _check_same_shape(task.system, system, parameter)
            return [[Near(m * k * step, w / (m * step), near[m * k]) for k, w in weights.items()] for m in multiples]
        raise InputError(
            f"The model is not valid on either side of {parameter} = {value:g}, so there is no derivative."
        )

    def by(self, parameter: str, formulas: Sequence[Expr], what: str, boundaries_too: bool = False) -> Tangent:
        """With `boundaries_too`, the free boundaries' derivatives stand in their place."""
        result, stencils = self.result, self.stencils(parameter, formulas)
        claims, estimate = result.system.claims_in(formulas), result.estimate_for(formulas)
        task = self._once(claims, lambda: replace(result.task, system=result.system.with_claims(claims), solver="auto"))
        try:
            with quiet_numerics():
                best, others = self._once((parameter, estimate), lambda: self._moves(task, stencils, estimate))
                join = partial(_joined_estimate, task.system, estimate, best, others, boundaries_too)
                return self._once((parameter, estimate, boundaries_too), join)
        except Breakdown as error:
            raise ConvergenceError(f"{what} cannot be differentiated by {parameter} here: {error}.") from None

    def _moves(self, task: Task, stencils: list[list[Near]], estimate: Estimate) -> tuple[Move, dict[str, list[Move]]]:
        """The best solution's move, and those of its comparisons by their kind."""

        def moved(level: Level, u: Array, doubled: bool = False) -> Move:
            problem = level.problem
            rows, effect = problem.residual(u), np.zeros_like(u)
            for near in stencils[doubled]:
                nearby = task.method.discretize(near.system, level.asked)
                nearby.choose_rows_like(problem, level.u)
                effect += near.weight * (nearby.residual(u) - rows)
            return Move(level, u, -problem.linearize(u, reuse=problem.latest_linear).solve(effect), doubled)

        def solved_again(solved: Approximant) -> Move:
            level = self._once((task, solved), lambda: solve_level(task, solved.layout, Start(solved)))
            return moved(level, level.u)

        best, others = solved_again(estimate.best), estimate.comparisons
        if not self.has_bars:
            return best, {}
        level, problem = best.level, best.level.problem
        largest = max(1, np.abs(best.change / problem.scale(best.u)).max())

        def with_end_error(other: Approximant) -> list[Move]:
            """An end's error moves with the parameter, and the derivative has one of its own. A sum could cancel."""
            u = problem.vector_of(other)
            return [moved(level, u), Move(level, best.u, best.change + (u - best.u) * largest)]

        def flattened(other: Approximant) -> Move:
            """A wall's layer that the grid steps over holds as large a share of the derivative as of the solution."""
            u = problem.start(other)
            return Move(level, u, best.change + (u - best.u) * largest)

        # Rounding reaches the change through the differences, over their step.
        weights = [near.weight for near in stencils[0]]
        gain = np.abs(weights).sum() + abs(sum(weights))
        perturbed = [Move(level, best.u + noise, best.change + noise * gain) for noise in level.noise[:2]]
        perturbed.append(moved(level, best.u, doubled=True))
        if level.layout.zones:
            truncated = [move for other in others.truncated for move in with_end_error(other)]
        else:
            truncated = list(map(solved_again, others.truncated))
            perturbed += map(solved_again if level.layout.is_patched else flattened, others.perturbed)
        return best, {
            "coarser": list(map(solved_again, others.coarser)),
            "finer": [solved_again(others.finer)] if others.finer else [],
            "truncated": truncated,
            "perturbed": perturbed,
        }


def _joined_estimate(
    system: System, estimate: Estimate, best: Move, others: dict[str, list[Move]], boundaries_too: bool
) -> Tangent:
    moves: dict[Approximant, Move] = {}

    def joined(move: Move) -> Approximant:
        moves[solved := _joined(move, boundaries_too)] = move
        return solved

    by_kind: dict[str, Any] = {kind: tuple(map(joined, own)) for kind, own in others.items()}
    by_kind["finer"] = next(iter(by_kind.get("finer", ())), None)
    comparisons = replace(estimate.comparisons, **by_kind) if others else Comparisons(domain=estimate.domain)
    return Tangent(system, replace(estimate, best=joined(best), comparisons=comparisons), moves)


def _joined(move: Move, boundaries_too: bool) -> Approximant:
    level, pieces = move.level, []
    solved, tangents = level.problem.approximant(move.u), level.problem.tangent(move.u, move.change)
    for piece, tangent in zip(solved.pieces, tangents.pieces, strict=True):
        series = {f"{name}'": c for name, c in tangent.coefficients.items()} | {DOUBLED: piece.constant(move.doubled)}
        pieces.append(piece.with_series(series, {f"{name}'": name for name in tangent.coefficients}))
    boundaries = tangents.boundaries if boundaries_too else solved.boundaries or level.solved.boundaries
    return replace(solved, pieces=tuple(pieces), boundaries=boundaries)


def _check_same_shape(system: System, near: System, parameter: str) -> None:
    for name, declared in near.states.items():
        if (declared.lower, declared.upper) != (system.states[name].lower, system.states[name].upper):
            raise InputError(f"{parameter} moves an edge of {name}. Rescale that state to a fixed range, or use sweep.")
    if [switch.key for switch in near.switches] != [switch.key for switch in system.switches]:
        raise InputError(
            f"A kink comes or goes at {parameter} = {system.parameters[parameter]:g}, so there may be no derivative "
            f"there. Move {parameter} a little, or use sweep."
        )
