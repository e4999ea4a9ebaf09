"""The states' motion at a solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE
from chebeq._discrete.points import Points
from chebeq._errors import InputError
from chebeq._measure.estimate import Estimate
from chebeq._model.diffusion import dot
from chebeq._model.expression import ZERO, Expr, jets_in
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import SIDES
from chebeq._solve.result import Result


@dataclass(frozen=True)
class Dynamics:
    """The generator as Σ coefficient × derivative: the drifts, the covariances, and minus any discount rate."""

    system: System
    estimate: Estimate
    coefficients: dict[tuple[str, ...], Expr]

    @classmethod
    def of(cls, result: Result, needed: Sequence[Expr] = (), risk_neutral: bool = False) -> Dynamics:
        """`needed` are formulas whose claims must be priced too."""
        system, estimate = result.system, result.estimate_for(needed)
        _refuse_stopping(system, estimate)
        rate, prices = (system.discount()._rate, system.prices_of_risk) if risk_neutral else (ZERO, ())
        loadings = dict(zip(system.states, system.loadings, strict=True))
        coefficients: dict[tuple[str, ...], Expr] = {(): -rate}
        for name, drift in zip(system.states, system.drift, strict=True):
            coefficients[name,] = drift - dot(loadings[name], prices)
        for a, b in combinations_with_replacement(system.states, 2):
            coefficients[a, b] = dot(loadings[a], loadings[b]) * (0.5 if a == b else 1.0)
        return cls(system, estimate, {by: c for by, c in coefficients.items() if c is not ZERO})

    def layout(self, solved: Approximant) -> Approximant:
        """Whose pieces to work on. A log-linear solution borrows those of the global one."""
        reference = self.estimate.reference
        return reference.best if reference and solved is self.estimate.best else solved

    def values(self, formulas: Sequence[Expr], solved: Approximant, points: Points) -> Array:
        values = solved.evaluate(self.system.program(formulas), points)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            raise InputError(
                f"The motion or the output is not finite within {points.extent(list(self.system.states), bad)}, so no "
                "expectation can be taken. Solve on a domain that leaves that part out."
            )
        return values

    def at(self, solved: Approximant, points: Points) -> dict[tuple[str, ...], Array]:
        return dict(zip(self.coefficients, self.values(list(self.coefficients.values()), solved, points), strict=True))


def _refuse_stopping(system: System, estimate: Estimate) -> None:
    for (k, side), conditions in system.conditions.items():
        axis = (estimate.reference or estimate).best.axes[k]
        if axis.ends[side] == EDGE and any(not any(j.args[1] for j in jets_in([c])) for c in conditions.values()):
            raise InputError(
                f"{system.name} prescribes a value at the {SIDES[side]} edge of {axis.name}, so the state stops there, "
                "and the model does not say what follows. Distributions, expectations and paths need reflecting or "
                "natural edges."
            )
