"""The delta functions in the derivatives of kinked formulas, for finite differences."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from chebeq._discrete.points import Points
from chebeq._model.expression import Expr, state
from chebeq._model.program import Array
from chebeq._model.switches import inequalities_in, taking
from chebeq._model.system import System


class Deltas:
    """A formula's jump is what changes when it takes the branches of the next node in place of the one before.

    Spread over those two cells, it is the formula's delta function. The neighbours' branches are inputs.
    """

    def __init__(self, system: System) -> None:
        self._states, self._tests = list(system.states), list[Expr]()
        self.residuals = system.residuals()
        for k, equation in enumerate(system.equations.values()):
            for impulse in (impulse for impulse in equation.impulses if len(impulse.by) == 1):
                [by], own = impulse.by, inequalities_in([impulse.formula])
                self._tests = list(dict.fromkeys(self._tests + own))
                behind, ahead = (
                    taking([impulse.formula], {test: state(self._branch(test, by, step)) for test in own})[0]
                    for step in (-1, 1)
                )
                self.residuals[k] += impulse.weight * (ahead - behind) * state(f"@per {by}")
        branches = [self._branch(test, by, step) for test in self._tests for by in self._states for step in (-1, 1)]
        self.inputs = branches + [f"@per {by}" for by in self._states] * bool(branches)

    def _branch(self, test: Expr, by: str, step: int) -> str:
        return f"@branch {[known is test for known in self._tests].index(True)} {by} {step}"

    def at(self, points: Points, evaluate: Callable[[list[Expr]], Array]) -> dict[str, Array]:
        """The inputs' values."""
        values = {}
        for test, holds in zip(self._tests, evaluate(self._tests) if self._tests else (), strict=True):
            for axis, (by, s) in enumerate(zip(self._states, points.s, strict=True)):
                behind, ahead = (np.clip(np.arange(s.size) + step, 0, s.size - 1) for step in (-1, 1))
                gap = s.take(ahead, axis) - s.take(behind, axis)
                values[f"@per {by}"] = np.divide(1, gap, out=np.zeros_like(gap), where=gap > 0)
                values[self._branch(test, by, -1)] = holds.take(behind, axis)
                values[self._branch(test, by, 1)] = holds.take(ahead, axis)
        return values
