"""Whether a factorization that was made for other equations may serve these.

In a row that has shrunk since, it would take a large error for a small one, and Newton's method would stop at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from chebeq._model.expression import Expr

Partials = list[tuple[int, Expr, Any]]
_ALIKE = 1.5  # the factor within which the sizes must agree


class Slopes:
    """The sizes of some formulas' derivatives at each node."""

    def __init__(self, groups: Sequence[Partials], grid: tuple[int, ...]) -> None:
        self._terms = [(k, row, leaf.args) for k, group in enumerate(groups) for row, leaf, _ in group]
        sizes = np.empty((len(self._terms), *grid))
        for size, (*_, slope) in zip(sizes, (own for group in groups for own in group), strict=True):
            size[...] = slope
        self._sizes = np.abs(sizes).reshape(len(sizes), -1)
        self._largest = self._sizes.max(axis=1)

    def are_like(self, old: Slopes) -> bool:
        """Each slope at its largest, and each formula at every node, where one slope alone may pass through zero."""
        if (self._terms, self._sizes.shape) != (old._terms, old._sizes.shape):
            return False
        formulas = [term[:2] for term in self._terms]
        members = np.array([[own == formula for own in formulas] for formula in dict.fromkeys(formulas)])
        weights = members / np.where(old._largest > 0, old._largest, np.inf)
        return _agree(self._largest, old._largest) and _agree(weights @ self._sizes, weights @ old._sizes)


def _agree(new: Any, old: Any) -> bool:
    return bool(((old <= _ALIKE * new) & (new <= _ALIKE * old)).all())
