"""A solution as users see it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from chebeq._errors import InputError
from chebeq._files.archive import read, save
from chebeq._files.export import export
from chebeq._model.program import Array
from chebeq._model.system import with_cash_flow
from chebeq._model.variables import Interval
from chebeq._names import ByName, as_known, known_name
from chebeq._show.figures import contour_figure, solution_figure
from chebeq._show.printout import as_html, as_text
from chebeq._solve.output import Output, checked_states
from chebeq._solve.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chebeq._study.report import Bounded


class Solution:
    """A model's outputs as functions of its states: `solution["G"](mu=0.018, sigma=1)`. Get one from `solve`."""

    def __init__(self, result: Result) -> None:
        self._result, self.seconds = result, result.seconds

    def __getitem__(self, name: str) -> Output:
        return self._result.output(name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and as_known(name, self.outputs) in self.outputs

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._result.outputs

    @property
    def parameters(self) -> dict[str, Any]:
        return ByName(self._result.system.parameters)

    @property
    def method(self) -> str:
        return self._result.method

    @property
    def tol(self) -> float | None:
        """The tolerance that was asked for, if any."""
        return self._result.task.tol if self._result.task.expansion is None else None

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of nodes along each state, on each segment if one state is cut into several."""
        return self._result.grid

    @property
    def domain(self) -> dict[str, Interval]:
        """Where the outputs and their errors can be evaluated."""
        return ByName(self._result.domain)

    @property
    def region(self) -> dict[str, Interval]:
        """Where `tol` is met."""
        return ByName(self._result.region)

    @property
    def error(self) -> float:
        """The largest error bound in the region, relative above 1, over the outputs that need no claim priced."""
        return self._result.error

    @property
    def free_boundaries(self) -> dict[str, Any]:
        """For each constraint or free edge, the state at which it switches. None or several come as a tuple.

        With two states, each is a function that takes one of them and gives the other, and has an `error` method.
        """
        return ByName(self._result.free_boundaries)

    @property
    def free_boundary_errors(self) -> dict[str, Any]:
        return ByName(self._result.free_boundary_errors)

    @property
    def scalars(self) -> dict[str, Bounded]:
        """Each unknown number, as (value, error)."""
        from chebeq._study.report import Bounded

        return ByName({name: Bounded(*pair) for name, pair in self._result.scalars.items()})

    @property
    def steady_state(self) -> dict[str, float]:
        """Where the drift leads from the centre of the region, which may be an edge.

        No jump arrives, and each chain stays at its first value.
        """
        return ByName(self._result.steady_state[0])

    @property
    def steady_state_errors(self) -> dict[str, float]:
        return ByName(self._result.steady_state[1])

    def coefficients(self, unknown: str, piece: int = 0) -> Array:
        """The series of an unknown, or of its logarithm if it is positive, in the variables of `to_unit`."""
        pieces = self._result.series.pieces
        unknown = known_name("unknown", unknown, self._result.series.unknowns)
        if piece not in range(len(pieces)):
            raise InputError(f"There is no piece {piece!r}. They count from 0 to {len(pieces) - 1}.")
        return pieces[piece].coefficients[unknown].copy()

    def to_unit(self, /, **states: ArrayLike) -> tuple[Any, ...]:
        """Each state's position in [−1, 1], on its own piece: the arguments of the series in `coefficients`."""
        series = self._result.series
        ranges = zip(self.domain.items(), series.axes, strict=True)
        held = {name: (max(low, axis.bounds[0]), min(high, axis.bounds[1])) for (name, (low, high)), axis in ranges}
        return tuple(x[()] for x in series.unit(checked_states(held, states)))

    def price(self, cash_flow: Callable[[Any], tuple[Any, ...]]) -> Solution:
        """Price a claim with the model's discount factor. The result's outputs are ratio, premium and volatility.

        `cash_flow(x)` returns (growth, loadings) in dD/D = growth dt + loadings · dZ, where `x` holds the states and
        the outputs as attributes. A third item may map each jump's position, or a chain's name, to D's factor there.
        """
        system = with_cash_flow(self._result.system, cash_flow)
        return Solution(self._result.extended(replace(self._result.task, system=system, model=None)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one .npz file, which `chebeq.load` opens without the model's code. Claims are priced first."""
        save(self._result, path)

    def export(
        self,
        path: str | PathLike[str],
        *,
        outputs: Sequence[str] | None = None,
        at: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Write values and errors on a grid to a .csv or .mat file. `at` gives any state's grid points."""
        export(self._result, path, outputs, at)

    def plot(self, outputs: Sequence[str] | None = None, *, along: str | None = None, contour: bool = False) -> Figure:
        """A panel for each output against one state, by default the first, at several values of the next.

        With `contour`, each panel is a map over those two states instead.
        """
        return (contour_figure if contour else solution_figure)(self._result, outputs, along)

    def __repr__(self) -> str:
        return as_text(self._result)

    def _repr_html_(self) -> str:
        return as_html(self._result)


def load(path: str | PathLike[str]) -> Solution:
    """Open a solution that `Solution.save` wrote. The model's code is not needed, and the file cannot run any."""
    return Solution(read(path, Solution))


def result_of(solution: Solution) -> Result:
    """The interface through which the rest of the library uses a solution."""
    if not isinstance(solution, Solution):
        raise InputError(f"Expected a solution, not {type(solution).__name__}. Pass chebeq.solve(model).")
    return solution._result
