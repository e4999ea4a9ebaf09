"""The result of a solve."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from chebeq._errors import ChebeqWarning, ConvergenceError, InputError, NoSolutionError, unknown_name
from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._model.system import with_cash_flow
from chebeq._model.variables import Interval
from chebeq._solve.estimate import Estimate
from chebeq._solve.level import Trail
from chebeq._solve.output import Output, checked_states
from chebeq._solve.printout import as_html, as_text
from chebeq._solve.steady_state import steady_state
from chebeq._solve.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Places = float | tuple[float, ...]


class Solution:
    """A model's outputs as functions of its states: `solution["G"](mu=0.018, sigma=1)`. Get one from `solve`."""

    def __init__(
        self, task: Task, estimate: Estimate, seconds: float, notes: Sequence[str] = (), trail: Trail | None = None
    ) -> None:
        self._task, self._estimate, self._notes = task, estimate, tuple(notes)
        self._trail = trail
        self._priced: dict[tuple[str, ...], Estimate | NoSolutionError | ConvergenceError] = {}
        self.seconds = seconds

    def __getitem__(self, name: str) -> Output:
        if name not in self:
            raise unknown_name("output", name, self.outputs)
        formula = self._task.system.outputs[name]
        return Output(name, formula, self._task.system, self._estimate_for([formula]), self.domain)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._task.system.outputs

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._task.system.outputs)

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self._task.system.parameters)

    @property
    def method(self) -> str:
        return self._task.method.name if self._task.expansion is None else "loglinear"

    @property
    def tol(self) -> float | None:
        """The tolerance that was asked for, if any."""
        return self._task.tol if self._task.expansion is None else None

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of nodes along each state, on each piece if the domain is split."""
        return self._estimate.best.pieces[0].shape

    @property
    def domain(self) -> dict[str, Interval]:
        """Where the outputs and their errors can be evaluated."""
        return dict(zip(self._task.system.states, self._estimate.domain, strict=True))

    @property
    def region(self) -> dict[str, Interval]:
        """Where `tol` is met."""
        return dict(zip(self._task.system.states, self._estimate.reached_region, strict=True))

    @property
    def error(self) -> float:
        """The largest error bound in the region, relative above 1, over the outputs that need no claim priced."""
        return sum(self._errors)

    @cached_property
    def _errors(self) -> tuple[float, float]:
        system = self._task.system
        return self._estimate.errors(system.ready_program)

    @property
    def free_boundaries(self) -> dict[str, Places]:
        """For each constraint or free edge, the state at which it switches. None or several come as a tuple."""
        return _unwrapped(self._estimate.best.boundaries)

    @property
    def free_boundary_errors(self) -> dict[str, Places]:
        return _unwrapped(self._estimate.boundary_errors)

    @cached_property
    def _steady_state(self) -> list[dict[str, float]]:
        system = self._task.system
        measured = self._estimate.measure(lambda solved, _: steady_state(system, solved, self._estimate.region))
        return [dict(zip(system.states, map(float, part), strict=True)) for part in measured]

    @property
    def steady_state(self) -> dict[str, float]:
        """Where the drift leads from the centre of the region, which may be an edge."""
        return dict(self._steady_state[0])

    @property
    def steady_state_errors(self) -> dict[str, float]:
        return dict(self._steady_state[1])

    def coefficients(self, unknown: str, piece: int = 0) -> Array:
        """The series of an unknown, or of its logarithm if it is positive, in the variables of `to_unit`."""
        pieces = self._estimate.best.pieces
        if unknown not in pieces[0].coefficients:
            raise unknown_name("unknown", unknown, pieces[0].coefficients)
        if piece not in range(len(pieces)):
            raise InputError(f"There is no piece {piece!r}. They count from 0 to {len(pieces) - 1}.")
        return pieces[piece].coefficients[unknown].copy()

    def to_unit(self, /, **states: ArrayLike) -> tuple[Any, ...]:
        """Each state's position in [−1, 1], on its own piece: the arguments of the series in `coefficients`."""
        return tuple(x[()] for x in self._estimate.best.unit(checked_states(self.domain, states)))

    def price(self, cash_flow: Callable[[Any], tuple[Any, Any]]) -> Solution:
        """Price a claim with the model's discount factor. The result's outputs are ratio, premium and volatility.

        `cash_flow(x)` returns (growth, loadings) in dD/D = growth dt + loadings · dZ, where `x` holds the states and
        the outputs as attributes.
        """
        system = with_cash_flow(self._task.system, cash_flow)
        return self._extended(replace(self._task, system=system, model=None))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one .npz file, which `chebeq.load` opens without the model's code. Claims are priced first."""
        from chebeq._files.archive import save

        save(self, path)

    def export(
        self,
        path: str | PathLike[str],
        *,
        outputs: Sequence[str] | None = None,
        at: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Write values and errors on a grid to a .csv or .mat file. `at` gives any state's grid points."""
        from chebeq._files.export import export

        export(self, path, outputs, at)

    def plot(self, outputs: Sequence[str] | None = None, *, along: str | None = None) -> Figure:
        """A panel for each output against one state, by default the first, at several values of the next."""
        from chebeq._study.figures import solution_figure

        return solution_figure(self, outputs, along)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trail": None, "_task": replace(self._task, model=None)}

    def _extended(self, task: Task) -> Solution:
        from chebeq._solve.run import run  # which itself returns solutions

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChebeqWarning)  # they were given with this solution
            return run(task, self)

    def _estimate_for(self, formulas: Iterable[Expr]) -> Estimate:
        """The solution with whichever claims these formulas need."""
        claims = self._task.system.claims_in(formulas)
        if not claims:
            return self._estimate
        if claims not in self._priced:
            try:
                task = replace(self._task, system=self._task.system.with_claims(claims))
                self._priced[claims] = self._extended(task)._estimate
            except (NoSolutionError, ConvergenceError) as error:
                self._priced[claims] = error
        found = self._priced[claims]
        if isinstance(found, Exception):
            raise found.with_traceback(None)
        return found

    def _failures(self, names: Iterable[str]) -> dict[str, str]:
        """Those of these outputs whose claims cannot be priced, with the reasons."""
        failures = {}
        for name in names:
            try:
                self[name]
            except (NoSolutionError, ConvergenceError) as error:
                failures[name] = str(error)
        return failures

    def _chosen(self, asked: Sequence[str] | None, default: Sequence[str], with_states: bool = False) -> list[str]:
        """The outputs that were asked for, which must exist, or else those of the default ones that do."""
        if asked is None:
            failures = self._failures(default)
            return [name for name in default if name not in failures]
        names = [asked] if isinstance(asked, str) else asked
        return [name if with_states and name in self.domain else self[name].name for name in names]

    def _missing(self, asked: Sequence[str] | None) -> list[str]:
        """Why any outputs were left out of a default choice."""
        return list(dict.fromkeys(self._failures(self.outputs).values())) if asked is None else []

    def _region_grid(self, count: int) -> dict[str, Array]:
        lines = (np.linspace(low, high, count) for low, high in self.region.values())
        return dict(zip(self.region, np.meshgrid(*lines, indexing="ij"), strict=True))

    def _centre(self) -> dict[str, float]:
        """The default point to report: the steady state, for each state whose own lies inside the region."""
        rest = steady_state(self._task.system, self._estimate.best, self._estimate.region)
        return {
            name: float(
                np.format_float_positional(value if low < value < high else (low + high) / 2, 12, fractional=False)
            )
            for (name, (low, high)), value in zip(self.region.items(), rest, strict=True)
        }


def _unwrapped(places: Mapping[str, Sequence[float]]) -> dict[str, Places]:
    return {name: values[0] if len(values) == 1 else tuple(values) for name, values in places.items()}
