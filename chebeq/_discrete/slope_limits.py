"""Upwind differences in several states for a constraint on a slope, as when investment is irreversible.

The slope is taken on the side to which the constraint would move the state. The state may drift the other way
meanwhile, and the scheme is then monotone only with enough diffusion, so what is lacking is added. That comes to the
same as a second slope, on the drift's side.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._discrete.box import artificial_walls
from chebeq._discrete.edges import face
from chebeq._discrete.nodal import Condition, NodalProblem
from chebeq._model.calculus import partials
from chebeq._model.expression import Expr, jet, state, substitute
from chebeq._model.program import Array
from chebeq._model.system import System


class SlopeLimits:
    def __init__(self, system: System) -> None:
        self._system = system
        # By input: the unknown, the axis, and the slack's derivative by that slope.
        self.inputs = system.remembered("slope limits", lambda: _limits(system))

    def hold(self, k: int) -> bool:
        """Whether this unknown has any."""
        return any(own == k for own, _, _ in self.inputs.values())

    def with_viscosity(self, residuals: Sequence[Expr]) -> Sequence[Expr]:
        def added() -> list[Expr]:
            equations, states, new = list(self._system.equations.items()), list(self._system.states), dict[Expr, Expr]()
            for key, (k, axis, _) in self.inputs.items():
                name, multiplier = equations[k][0], equations[k][1].residual
                new[multiplier] = new.get(multiplier, multiplier) - state(key) * jet(name, states[axis], states[axis])
            return substitute(residuals, new)

        return self._system.remembered(("viscous", *residuals), added) if self.inputs else residuals

    def viscosities(self, problem: NodalProblem, u: Array) -> dict[str, Array]:
        slopes, found = problem.unconstrained_slopes(u) if self.inputs else {}, {}
        for key, (k, axis, response) in self.inputs.items():
            by = problem.box[axis].name
            drift, diffusion = (slopes.get((k, jet(problem.names[k], *[by] * order)), 0.0) for order in (1, 2))
            against = np.sign(problem.evaluate([response], u)[0]) * drift
            found[key] = np.maximum(against * np.gradient(problem.points.s[axis], axis=axis) - diffusion, 0)
        return found

    def lifted(self, problem: NodalProblem, k: int) -> list[Condition]:
        """The constraint cannot move the state out through an artificial end, so there it does not bind."""
        rows = list[Condition]()
        for own, axis, response in self.inputs.values():
            if own == k and not response.jets:
                [responses] = problem.evaluate([response], np.zeros(np.prod(problem.shape)))
                free = self.with_viscosity([-self._system.equations[problem.names[k]].residual])
                for side in (side for along, side in artificial_walls(problem.box) if along == axis):
                    leads_out = (2 * side - 1) * responses[face((axis, side))] < 0
                    if leads_out.any():
                        rows.append((k, (axis, side), leads_out, self._system.pointwise(free)))
        return rows


def _limits(system: System) -> dict[str, tuple[int, int, Expr]]:
    found = {}
    for k, (name, equation) in enumerate(system.equations.items() if len(system.states) > 1 else ()):
        slopes = {} if equation.slack is None else partials([equation.slack])[0]
        for axis, by in enumerate(system.states):
            if jet(name, by) in slopes:
                found[f"@viscosity {name} {by}"] = k, axis, slopes[jet(name, by)]
    return found
