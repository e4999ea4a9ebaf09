"""The stationary distribution of the states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Breakdown
from chebeq._errors import InputError, NoSolutionError
from chebeq._model.expression import ONE, Expr, state
from chebeq._model.program import Array
from chebeq._names import by_known_name
from chebeq._solution import Solution, result_of
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._study import verdicts
from chebeq._study.dynamics import MOST_WIDENINGS, Dynamics, Finish, Measured, on_grid, unchanged
from chebeq._study.figures import marginals_figure
from chebeq._study.joint_law import JointLaw
from chebeq._study.line_law import LineLaw
from chebeq._study.mixed_law import Means, MixedLaw
from chebeq._study.moments import Moments
from chebeq._study.report import Bounded, bounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STILL = 1e-13  # a drift or a variance below this, in typical ranges for each unit of time, is rounding


def stationary(solution: Solution) -> Distribution:
    """The long-run distribution of the states.

    Raises `NoSolutionError` if there is no proper one, and `ConvergenceError` if that cannot be told.
    """
    law = Distribution(result_of(solution))
    with quiet_numerics():
        law._check()
    return law


def rival_of(law: Distribution, result: Result) -> Distribution:
    """The law under another solution of the same model, with the work shared where their motions are the same.

    The bars of its moments leave out that solution's own error.
    """
    rival = Distribution(result)
    rival._laws, rival._counts_solution = law._laws, False
    with quiet_numerics():
        if Dynamics.of(result).motion_is_solved:
            rival._check()
    return rival


def approximate_law(result: Result) -> Distribution:
    """The law under a log-linear solution, with bars that leave out its distance from the global one."""
    law = Distribution(result)
    law._counts_solution = False
    with quiet_numerics():
        law._check()
    return law


def collocated(law: Distribution, names: Sequence[str]) -> tuple[Dynamics, Means | Moments]:
    """The motion behind a mean or a covariance, and the collocation of its law."""
    dynamics = law._fitted([law._result.system.names()[name] for name in names], order=len(names))
    if dynamics.is_mixed or len(dynamics.states) == 1:
        return dynamics, law._mixed(dynamics, len(names)).means(dynamics.formulas, central=len(names) > 1)
    return dynamics, law._joint(dynamics).moments


class Distribution:
    """Its methods take the names of states or outputs, and return (value, error). Get one from `stationary`.

    The law of a state that moves by itself comes from quadrature. For several states, moments come from collocation,
    and densities and quantiles from finite volumes, with fewer digits. With chains or jumps, all come from
    collocation, and densities and quantiles need a continuous state that moves by itself.
    """

    def __init__(self, result: Result) -> None:
        self._result, self._widenings, self._counts_solution = result, 0, True
        self._laws: dict[Any, Any] = {}

    def mean(self, name: str) -> Bounded:
        return bounded(self._moment([name], f"mean of {name}"))

    def std(self, name: str) -> Bounded:
        return bounded(self._moment([name, name], f"variance of {name}", square_root))

    def covariance(self, first: str, second: str) -> Bounded:
        return bounded(self._moment([first, second], f"covariance of {first} and {second}"))

    @quiet_numerics()
    def density(self, /, **states: ArrayLike) -> Bounded:
        """The joint density of the states that are given, with the others integrated out.

        For chains alone it is a probability, and it leaves out any mass that sits on a single point.
        """
        names = [*self._result.system.states, *self._result.system.chains]
        own = [name for name in names if name in by_known_name("state", states, names)]
        given = Dynamics.of(self._result).checked(states, own)
        formulas = self._result.system.space.formulas()
        dynamics, arrays = self._fitted([formulas[name] for name in given]), list(given.values())
        if dynamics.is_mixed or given.keys() & self._result.system.chains:
            return bounded(self._mixed_density(dynamics, given))
        if len(dynamics.states) == 1:
            return bounded(dynamics.measure(lambda asked, solved: self._line(asked, solved).density(arrays[0])))
        kept = [dynamics.states.index(name) for name in given]
        return self._by_cells(dynamics, lambda asked, *level: self._joint(asked).density(kept, arrays, *level))

    @quiet_numerics()
    def quantile(self, name: str, probability: ArrayLike) -> Bounded:
        levels = np.asarray(probability, dtype=float)
        if not np.all((levels > 0) & (levels < 1)):
            raise InputError(f"A quantile's probability must be between 0 and 1, not {probability!r}.")
        dynamics = self._fitted([self._result.system.names()[name]])
        if dynamics.is_mixed:
            found = [self._mixed(dynamics).quantile(dynamics.formulas[0], level) for level in levels.flat]
            value, error = np.transpose(found).reshape(2, *levels.shape)
            return bounded((value, error))
        if len(dynamics.states) == 1:
            return bounded(dynamics.measure(lambda asked, solved: self._line(asked, solved).quantile(levels)))
        return self._by_cells(dynamics, lambda asked, *level: self._joint(asked).quantile(asked, levels, *level))

    def plot(self) -> Figure:
        """Each state's marginal density."""
        densities = {}
        for name in self._result.system.states:
            if (dynamics := self._fitted([state(name)])).is_mixed:
                densities[name] = self._mixed(dynamics).sketch(name)
                continue
            low, high = self.quantile(name, [1e-4, 1 - 1e-4]).value
            x = np.linspace(low, high, 801)[1::2]  # clear of the ends, where the density may be infinite
            densities[name] = x, self.density(**{name: x}).value
        return marginals_figure(densities, self._result.system)

    def __repr__(self) -> str:
        return f"<stationary distribution of {', '.join(self._result.domain)} in {self._result.system.name}>"

    def _line(self, dynamics: Dynamics, solved: Approximant) -> LineLaw:
        formulas = tuple(dict.fromkeys(dynamics.formulas))  # so that a mean and a variance share their pieces
        key = formulas, dynamics.estimate, solved
        if key not in self._laws:
            self._laws[key] = LineLaw(replace(dynamics, formulas=formulas), solved)
        return self._laws[key]

    def _mixed(self, dynamics: Dynamics, order: int = 0) -> MixedLaw:
        key = dynamics.formulas, dynamics.estimate, order
        if key not in self._laws:
            self._laws[key] = MixedLaw(dynamics, order)
        return self._laws[key]

    def _mixed_density(self, dynamics: Dynamics, given: dict[str, Array]) -> Measured:
        space, law, shape = dynamics.system.space, self._mixed(dynamics), next(iter(given.values())).shape
        events = [ONE] * int(np.prod(shape))
        for name in given.keys() & space.chains:
            units = np.eye(len(space.chains[name]))[space.positions(name, given[name].ravel())]
            events = [event * space.by_value(name, list(unit)) for event, unit in zip(events, units, strict=True)]
        names = [name for name in given if name in space.states]
        value, error = law.density(names[0], given[names[0]].ravel(), events) if names else law.measure(events)
        return value.reshape(shape), error.reshape(shape)

    def _joint(self, dynamics: Dynamics) -> JointLaw:
        """One law serves all the formulas that have the same motion on the same box."""
        key = dynamics.spans(dynamics.estimate.best), dynamics.estimate if dynamics.motion_is_solved else None
        if key not in self._laws:
            whole = tuple(replace(span, solved=None) for span in key[0]), None
            self._laws[key] = JointLaw(dynamics, self._laws.get(whole))
        return self._laws[key]

    def _fitted(self, formulas: Sequence[Expr], order: int = 0) -> Dynamics:
        """The dynamics behind these formulas, at a solution that is wide enough for moments of this order."""
        while True:
            dynamics = Dynamics.of(self._result, formulas)
            try:
                if dynamics.is_mixed:
                    short = self._mixed(dynamics, order).short_ends()
                elif len(dynamics.states) == 1:
                    short = self._line(dynamics, dynamics.estimate.best).short_ends(order)
                else:
                    short = self._joint(dynamics).short_ends()
            except Breakdown as failure:
                raise verdicts.undecided(dynamics.system.name, f"{failure}. Try a narrower domain.") from None
            if not short or self._widenings >= MOST_WIDENINGS:
                return dynamics
            wider = dynamics.widened(short)
            self._result, self._widenings = wider or self._result, self._widenings + 1 if wider else MOST_WIDENINGS

    def _check(self) -> None:
        """Raise unless there is a proper law. States that move by themselves come first, as their verdict is exact."""
        states = list(self._result.system.space.formulas().values())
        if not (whole := Dynamics.of(self._result, states)).is_mixed:
            _check_moving(whole)
        for formulas in [
            *([s] for s in states if s.op == "state" and len(Dynamics.of(self._result, [s]).states) == 1),
            states,
        ]:
            dynamics = self._fitted(formulas)
            fault = self._fault(dynamics, dynamics.estimate.best)
            if isinstance(fault, NoSolutionError) and not dynamics.is_mixed and not self._is_shared(dynamics):
                raise verdicts.undecided(
                    dynamics.system.name, "the answer changes within the solution's error. Solve with a smaller tol."
                )
            if fault:
                raise fault

    def _fault(self, dynamics: Dynamics, solved: Approximant) -> Exception | None:
        if dynamics.is_mixed:
            return self._mixed(dynamics).fault()
        return (
            self._line(dynamics, solved).fault() if len(dynamics.states) == 1 else self._joint(dynamics).fault(solved)
        )

    def _is_shared(self, dynamics: Dynamics) -> bool:
        """Whether the solutions behind the error bar have no law either."""
        if not dynamics.motion_is_solved or dynamics.estimate.reference:
            return True

        def has_none(solved: Approximant, _: int) -> Array:
            return np.array(float(solved is dynamics.estimate.best or self._fault(dynamics, solved) is not None))

        return bool(dynamics.estimate.measure(has_none)[1] < 1)

    @quiet_numerics()
    def _moment(self, names: list[str], what: str, finish: Finish = unchanged) -> Measured:
        dynamics = self._fitted([self._result.system.names()[name] for name in names], order=len(names))
        if dynamics.is_mixed:
            mixed = self._mixed(dynamics, len(names))
            if fault := mixed.fault(what):
                raise fault
            return finish(*(part[0] for part in mixed.measure(dynamics.formulas, central=len(names) > 1)))
        is_line = len(dynamics.states) == 1
        if is_line:
            law = self._line(dynamics, dynamics.estimate.best)
            if fault := law.fault():
                raise fault
            law.check_moment(len(names), what)
        else:
            self._joint(dynamics).check_moment(dynamics, what)

        def compute(asked: Dynamics, solved: Approximant) -> Measured:
            found = (
                self._line(asked, solved).moment(len(names)) if is_line else self._joint(asked).moments.bounded(asked)
            )
            return finish(*found)

        def roughly(asked: Dynamics, solved: Approximant) -> Array:
            return finish(self._joint(asked).moments.roughly(asked, solved), np.zeros(()))[0]

        if not self._counts_solution:
            return dynamics.at_best(compute)
        return dynamics.measure(compute, None if is_line else roughly)

    def _by_cells(self, dynamics: Dynamics, quantity: Callable[[Dynamics, Approximant, int], Measured]) -> Bounded:
        def compute(asked: Dynamics, solved: Approximant) -> Measured:
            return self._joint(asked).by_cells(lambda *level: quantity(asked, *level), solved)

        return bounded(dynamics.measure(compute, lambda asked, solved: quantity(asked, solved, 2)[0]))


def square_root(variance: Array, error: Array) -> Measured:
    low, value, high = np.sqrt(np.maximum([variance - error, variance, variance + error], 0))
    return value, max(value - low, high - value) + np.spacing(value)


def _check_moving(dynamics: Dynamics) -> None:
    solved = dynamics.estimate.best
    spans = dynamics.spans(solved)
    states = on_grid([np.linspace(*span.typical, 2 + round(400 ** (1 / len(spans))))[1:-1] for span in spans])
    for span in spans:
        width = span.typical[1] - span.typical[0]
        terms = [c / width ** len(by) for by, c in dynamics.coefficients.items() if set(by) == {span.name}]
        if not terms or np.abs(dynamics.values(terms, solved, states)).max() < _STILL:
            raise verdicts.never_moves(dynamics.system.name, span)
