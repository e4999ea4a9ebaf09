"""Whether a factorization that was made for other equations may serve these.

In a row that has shrunk since, it would take a large error for a small one, and Newton's method would stop at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from chebeq._model.expression import Expr
from chebeq._model.program import Array

Partials = list[tuple[int, Expr, Any]]
_ALIKE = 1.5  # the factor within which the sizes must agree


class Slopes:
    """The sizes of some formulas' derivatives at each node."""

    def __init__(self, groups: Sequence[Partials], grid: tuple[int, ...]) -> None:
        self._terms = [(k, row, leaf.args) for k, group in enumerate(groups) for row, leaf, _ in group]
        sizes = np.empty((len(self._terms), *grid))
        for k, (_, _, slope) in enumerate(chain(*groups)):
            sizes[k] = slope
        self._sizes = np.abs(sizes, out=sizes).reshape(len(sizes), -1)

    @cached_property
    def _standard(self) -> tuple[Array, Array]:
        """The weights that sum each formula's slopes, and what any like these must come near. It serves many."""
        formulas, largest = [term[:2] for term in self._terms], self._sizes.max(axis=1)
        members = np.array([[own == formula for own in formulas] for formula in dict.fromkeys(formulas)])
        weights = members / np.where(largest > 0, largest, np.inf)
        return weights, self._measures(weights)

    def _measures(self, weights: Array) -> Array:
        """Each slope at its largest, and each formula at every node, where one slope alone may pass through zero."""
        return np.concatenate([self._sizes.max(axis=1), (weights @ self._sizes).ravel()])

    def are_like(self, old: Slopes) -> bool:
        if (self._terms, self._sizes.shape) != (old._terms, old._sizes.shape):
            return False
        weights, measures = old._standard
        return _agree(self._measures(weights), measures)


def _agree(new: Any, old: Any) -> bool:
    return bool(((old <= _ALIKE * new) & (new <= _ALIKE * old)).all())
