"""What is to be solved, and how."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from math import log, log10, prod

from chebeq._discrete.layout import Grid
from chebeq._discrete.method import Method, by_dimension
from chebeq._discrete.problem import Effort
from chebeq._errors import InputError
from chebeq._model.model import Model, with_parameters
from chebeq._model.system import System
from chebeq._model.trace import trace
from chebeq._model.variables import Interval
from chebeq._spelling import printable

MAX_MEMORY = 4e9
_EXTRA_DEPTH = 6.0  # outputs hold derivatives, and the comparison's ends are closer

# Of the limit on work, with grids that the user did not ask for, by the number of states. That is a minute or a few.
_MOST_GROWTH = (0.0, 2.5, 12.0)


@dataclass(frozen=True, eq=False)
class Task:
    system: System
    method: Method
    region: tuple[Interval, ...]
    tol: float | None = None  # None only with a grid
    grid: Grid | None = None
    domain: dict[str, Interval] = field(default_factory=dict)
    cover: dict[str, Interval] = field(default_factory=dict)  # what the solution's domain must take in
    solver: str = "auto"
    max_memory: float = MAX_MEMORY
    max_work: float = 1.0
    verbose: bool = False
    time_step: float | None = None
    expansion: dict[str, float] | None = None  # the point of a log-linear solution, or {} for its steady state
    is_finite: bool = False  # whether another method has shown that a solution exists
    effort: Effort | None = None  # what the running solve has wasted
    model: Model | None = None  # absent once a solution is saved or pickled

    def afresh(self) -> Task:
        """The task with all of its work still to spend."""
        growth = by_dimension(_MOST_GROWTH, len(self.system.states)) if self.is_adaptive else math.inf
        return replace(self, effort=Effort(allowance=self.max_work, most_growth=growth))

    def at(self, **parameters: float) -> System:
        """The system at other parameters, with the same claims priced."""
        assert self.model is not None
        system = trace(with_parameters(self.model, **parameters))
        return system.with_claims([name for name in system.claims if name in self.system.equations])

    @property
    def is_adaptive(self) -> bool:
        """Whether the solver is free to choose the maps, the ends and the nodes of a tensor series."""
        return len(self.system.states) > 1 and self.grid is None and self.method.order is None

    @property
    def digits(self) -> float:
        return -log10(max(self.tol or self.method.default_tol, 1e-12))

    @property
    def depth(self) -> float:
        """Minus the log of the share of an error at an artificial end that may reach the region."""
        return _EXTRA_DEPTH + self.digits * log(10)

    @property
    def curve_depth(self) -> float:
        """The same, at first, for the ends of a curve. Following it far out costs more than a later move does."""
        return self.depth - _EXTRA_DEPTH

    def report(self, message: str) -> None:
        if self.verbose:
            print(printable(message), flush=True)

    def memory(self, grid: Grid) -> float:
        """The bytes that this grid needs, roughly. MINPACK and time steps on a series work on dense Jacobians."""
        dense = self.solver in ("hybr", "lm") or (self.solver in ("lines", "explicit") and self.method.splits)
        return self.method.memory(self.system, grid) + dense * 40 * float(len(self.system.equations) * prod(grid)) ** 2

    def check_memory(self, grid: Grid) -> None:
        if self.memory(grid) > self.max_memory:
            raise InputError(
                f"A grid of {show_grid(grid)} nodes needs about {self.memory(grid) / 1e9:.3g} GB, over the limit of "
                f"{self.max_memory / 1e9:.3g} GB. Use fewer nodes, or raise max_memory (--max-memory, in GB)."
            )


def show_grid(grid: Grid) -> str:
    return " × ".join(map(str, grid))
