"""Evaluating formulas on arrays."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from chebeq._model.calculus import quick_partials
from chebeq._model.expression import CACHE_SIZE, Expr, jets_in
from chebeq._model.routine import routine_for
from chebeq._model.silence import is_silent, silently

Array = np.ndarray[Any, Any]
Inputs = Callable[[Expr], Any]  # gives the values of a state or jet leaf


class Function:
    """What inputs give for a "function" leaf: it takes the states, and returns that jet's values there."""

    ndim = 1  # as an array has, since it mostly serves arrays

    def __init__(self, values: Callable[..., Any]) -> None:
        self._values = values

    def __call__(self, *states: Any) -> Any:
        return self._values(*states)


def with_functions(inputs: Inputs, function: Callable[..., Any]) -> Inputs:
    """These inputs, with function(leaf, *states) for the values elsewhere."""
    return lambda leaf: Function(partial(function, leaf)) if leaf.op == "function" else inputs(leaf)


_NUMPY = (np.ndarray, np.generic, Function)


class Program:
    """Formulas ready to evaluate. A system's formulas need its `constants`, so get those from `System.program`.

    Two are equal if they have the same formulas and agree on the constants that those use.
    """

    def __init__(self, formulas: Iterable[Expr], constants: Sequence[float] = ()) -> None:
        self.formulas, self.constants = list(formulas), constants
        self._routine = routine_for(tuple(self.formulas))
        self._fixed: dict[bool, list[Any]] = {}

    @property
    def leaves(self) -> list[Expr]:
        """The states and jets that it asks its inputs for."""
        return self._routine.leaves

    @property
    def looks_elsewhere(self) -> bool:
        return self._routine.looks_elsewhere

    def __call__(self, inputs: Inputs, noise: Callable[[Any], Any] | None = None) -> list[Any]:
        """The value of each formula. It may be a scalar or need broadcasting, and may be NaN.

        `noise` disturbs the result of every operation, to show what rounding does.
        """
        if not is_silent():
            with silently():
                return self(inputs, noise)
        routine = self._routine
        # Python's own numbers would raise an error where numpy's give infinity.
        leaves = [own if isinstance(own, _NUMPY) else np.float64(own) for own in map(inputs, routine.leaves)]
        on_arrays = bool(leaves) and leaves[0].ndim > 0
        if on_arrays not in self._fixed:
            self._fixed[on_arrays] = routine.fixed_values(self.constants, on_arrays)
        return routine.run(self._fixed[on_arrays], leaves, noise)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self._routine, *map(self.constants.__getitem__, self._routine.parameters)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return id(self._routine)

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.formulas, self.constants)


class Pointwise:
    """Residuals, with their derivatives by each unknown and its derivatives, and by any further leaves."""

    def __init__(self, formulas: Sequence[Expr], also_by: Sequence[Expr] = (), constants: Sequence[float] = ()) -> None:
        self.values, self._also_by = Program(formulas, constants), tuple(also_by)

    @cached_property
    def _slopes(self) -> tuple[list[tuple[int, Expr]], Program]:
        keys, slopes = _nonzero_slopes(tuple(self.values.formulas), self._also_by)
        return keys, Program(slopes, self.values.constants)

    def partials(self, inputs: Inputs) -> list[tuple[int, Expr, Any]]:
        """(residual's index, jet leaf, derivative) for each derivative that is not identically zero."""
        keys, program = self._slopes
        return [(row, leaf, value) for (row, leaf), value in zip(keys, program(inputs), strict=True)]


@lru_cache(CACHE_SIZE)
def _nonzero_slopes(formulas: tuple[Expr, ...], also_by: tuple[Expr, ...]) -> tuple[list[tuple[int, Expr]], list[Expr]]:
    found = quick_partials(formulas, [*jets_in(formulas), *also_by])
    keys = [(row, leaf) for row, gradient in enumerate(found) for leaf in gradient]
    return keys, [found[row][leaf] for row, leaf in keys]
