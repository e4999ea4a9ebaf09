"""Evaluating formulas on arrays."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from chebeq._model.calculus import partials
from chebeq._model.expression import LEAVES, Expr, jets_in, walk
from chebeq._model.operations import OPERATIONS

Array = np.ndarray[Any, Any]
Inputs = Callable[[Expr], Any]  # gives the values of a state or jet leaf


class Program:
    """Formulas flattened into a list of numpy calls."""

    def __init__(self, formulas: Iterable[Expr]) -> None:
        self.formulas = list(formulas)
        terms = walk(self.formulas)
        slot = {term: i for i, term in enumerate(terms)}
        self._constants = [np.float64(term.args[0] if term.op == "constant" else 0) for term in terms]
        self._leaves = [(slot[term], term) for term in terms if term.op in ("state", "jet")]
        self._results = [slot[formula] for formula in self.formulas]
        self._steps = []
        needed_later = set(self._results)
        for term in reversed(terms):
            if term.op not in LEAVES:
                args = [slot[arg] for arg in term.args]
                self._steps.append((slot[term], OPERATIONS[term.op], args, set(args) - needed_later))
                needed_later.update(args)
        self._steps.reverse()

    def __call__(self, inputs: Inputs, noise: Callable[[Any], Any] | None = None) -> list[Any]:
        """The value of each formula. It may be a scalar or need broadcasting, and may be NaN.

        `noise` disturbs the result of every operation, to show what rounding does.
        """
        values: list[Any] = self._constants.copy()
        with np.errstate(all="ignore"):
            for i, leaf in self._leaves:
                values[i] = inputs(leaf)
            for i, function, args, finished in self._steps:
                values[i] = function(*[values[j] for j in args])
                if noise:
                    values[i] = noise(values[i])
                for j in finished:
                    values[j] = None
        return [values[i] for i in self._results]


class Pointwise:
    """Residuals, with their derivatives by each unknown and its derivatives, and by any further leaves."""

    def __init__(self, formulas: Sequence[Expr], also_by: Sequence[Expr] = ()) -> None:
        self.values, self._also_by = Program(formulas), also_by

    @cached_property
    def _slopes(self) -> tuple[list[tuple[int, Expr]], Program]:
        found = partials(self.values.formulas, [*jets_in(self.values.formulas), *self._also_by])
        keys = [(row, leaf) for row, gradient in enumerate(found) for leaf in gradient]
        return keys, Program(found[row][leaf] for row, leaf in keys)

    def partials(self, inputs: Inputs) -> list[tuple[int, Expr, Any]]:
        """(residual's index, jet leaf, derivative) for each derivative that is not identically zero."""
        keys, program = self._slopes
        return [(row, leaf, value) for (row, leaf), value in zip(keys, program(inputs), strict=True)]
