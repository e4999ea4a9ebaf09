"""The stationary distribution of the states."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, SOFT, WALL
from chebeq._errors import InputError, NoSolutionError
from chebeq._model.expression import ZERO, Expr
from chebeq._model.program import Array
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_states
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._study.cells import Cells, stationary_cells, whole_box
from chebeq._study.dynamics import Dynamics
from chebeq._study.figures import marginals_figure
from chebeq._study.generator import Generator
from chebeq._study.report import Bounded, bounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def stationary(solution: Solution) -> Distribution:
    """The long-run distribution of the states. Raises `NoSolutionError` if there is no proper one."""
    result = result_of(solution)
    with quiet_numerics():
        if reason := _why_improper(Dynamics.of(result)):
            raise NoSolutionError(f"{result.system.name} has no proper stationary distribution: {reason}")
    return Distribution(result)


class Distribution:
    """Its methods take the names of states or outputs, and return (value, error). Get one from `stationary`.

    Moments come from Chebyshev collocation. Densities and quantiles come from finite volumes, with fewer digits.
    """

    def __init__(self, result: Result) -> None:
        self._result = result
        self._known: dict[Any, Any] = {}

    def mean(self, name: str) -> Bounded:
        return self._moment([name], lambda weights, f: weights @ f[0])

    def std(self, name: str) -> Bounded:
        return self._moment([name], lambda weights, f: np.sqrt(abs(_covariance(weights, f[0], f[0]))))

    def covariance(self, first: str, second: str) -> Bounded:
        return self._moment([first, second], lambda weights, f: _covariance(weights, *f))

    def density(self, /, **states: ArrayLike) -> Bounded:
        """The joint density of the states that are given, with the others integrated out."""
        domain = self._result.domain
        own = {name: ends for name, ends in domain.items() if name in states or not set(states) <= set(domain)}
        arrays, kept = checked_states(own or domain, states), [list(domain).index(name) for name in own]
        dynamics = Dynamics.of(self._result)
        return self._measure(dynamics, lambda solved, k: self._cells(dynamics, solved, k).density(kept, arrays))

    def quantile(self, name: str, probability: ArrayLike) -> Bounded:
        probabilities = np.asarray(probability, dtype=float)
        if not np.all((probabilities > 0) & (probabilities < 1)):
            raise InputError(f"A quantile's probability must be between 0 and 1, not {probability!r}.")
        formula = self._result.system.names()[name]
        dynamics = Dynamics.of(self._result, [formula])

        def quantile(solved: Approximant, coarseness: int) -> Array:
            cells = self._cells(dynamics, solved, coarseness)
            levels, which = np.unique(dynamics.values([formula], solved, cells.points).ravel(), return_inverse=True)
            mass = np.bincount(which, cells.mass.ravel())
            return np.interp(probabilities, np.cumsum(mass) - mass / 2, levels)

        return self._measure(dynamics, quantile)

    def plot(self) -> Figure:
        """Each state's marginal density."""
        densities = {}
        for state, ends in self._result.domain.items():
            low, high = np.clip(self.quantile(state, [1e-4, 1 - 1e-4]).value, *ends)
            x = np.linspace(low, high, 400)
            densities[state] = x, self.density(**{state: x}).value
        return marginals_figure(densities, self._result.system)

    def __repr__(self) -> str:
        return f"<stationary distribution of {', '.join(self._result.domain)} in {self._result.system.name}>"

    def _measure(self, dynamics: Dynamics, quantity: Callable[[Approximant, int], Any]) -> Bounded:
        with quiet_numerics():
            return bounded(dynamics.estimate.measure(quantity))

    def _cells(self, dynamics: Dynamics, solved: Approximant, coarseness: int) -> Cells:
        if ("support", solved) not in self._known:
            self._known["support", solved] = stationary_cells(
                dynamics, solved, whole_box(dynamics, solved), 2
            ).support()
        if ("cells", solved, coarseness) not in self._known:
            support = self._known["support", solved]
            self._known["cells", solved, coarseness] = stationary_cells(dynamics, solved, support, coarseness)
        return self._known["cells", solved, coarseness]

    def _moment(self, names: list[str], statistic: Callable[[Array, list[Array]], Any]) -> Bounded:
        formulas: list[Expr] = [self._result.system.names()[name] for name in names]
        dynamics = Dynamics.of(self._result, formulas)

        def moment(solved: Approximant, coarseness: int) -> Any:
            if ("weights", solved, coarseness) not in self._known:
                generator = Generator(dynamics, solved, coarseness, truncated=True, ergodic=True)
                self._known["weights", solved, coarseness] = generator, generator.stationary_weights()
                del generator.matrix  # it is large, and only the nodes are needed from here
            generator, weights = self._known["weights", solved, coarseness]
            return statistic(weights, [generator.values(formula) for formula in formulas])

        def by_cells(solved: Approximant, coarseness: int) -> Any:
            cells = self._cells(dynamics, solved, coarseness)
            return statistic(cells.mass.ravel(), [f.ravel() for f in dynamics.values(formulas, solved, cells.points)])

        # The weak form cannot tell a law that is never reached from the true one. The positive scheme can.
        found = self._measure(dynamics, moment)
        with quiet_numerics():
            rough, rougher = (by_cells(dynamics.estimate.best, coarseness) for coarseness in (1, 2))
        plausible = abs(found.value - rough) <= found.error + 10 * abs(rough - rougher) + 1e-5 * abs(rough) + 1e-9
        return found if plausible else self._measure(dynamics, by_cells)


def _covariance(weights: Array, f: Array, g: Array) -> Any:
    return weights @ ((f - weights @ f) * (g - weights @ g))


def _why_improper(dynamics: Dynamics) -> str:
    system, solved = dynamics.system, dynamics.estimate.best
    coarse, fine = (stationary_cells(dynamics, solved, whole_box(dynamics, solved), k) for k in (2, 1))
    motion = dynamics.at(solved, coarse.points)
    for k, axis in enumerate(fine.box):
        name, mass = axis.name, fine.marginal([k])
        drift, diffusion = (motion.get(by, np.zeros(coarse.mass.shape)) for by in ((name,), (name, name)))
        if max(np.abs(drift).max(), diffusion.max()) < 1e-13 * np.ptp(axis.bounds):
            return f"{name} never moves, so it stays wherever it starts."
        density = fine.density([k], [fine.points.s[k].ravel()])
        for side, end in enumerate((0, -1)):
            bound, near = axis.bounds[side], np.flip(mass) if side else mass
            if axis.ends[side] in (SOFT, HARD) and near[: len(mass) // 30 + 1].sum() > 1e-4:
                edge = (axis.declared.lower, axis.declared.upper)[side]
                return f"{name} drifts toward {edge:g}, and in the long run its mass collapses there."
            outward = (2 * side - 1) * (drift * coarse.mass).take(end, axis=k).sum() > 0
            if axis.ends[side] == WALL and outward and density[end] > 0.5 * density.max():
                return (
                    f"{name} drifts into the wall at {bound:g}, and its mass piles up there. That shape belongs to the "
                    "box and not to the model. Use expectation or simulate for finite horizons."
                )
        if (system.variances[k] is ZERO and len(fine.box) == 1) or mass.max() > max(
            0.9 * coarse.marginal([k]).max(), 0.2
        ):
            return f"in the long run all of {name}'s mass collapses onto {fine.points.s[k].ravel()[mass.argmax()]:.3g}."
    return ""
