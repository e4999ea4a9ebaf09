"""An error bar from the same numbers at three levels of accuracy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._model.program import Array

SHARES = (1.0, 0.78, 0.6)  # of the nodes along an axis and of the box's reach, from the finest level to the coarsest
UNEVEN = 0.4  # the `ratio` for one polynomial in several states, whose error from the box's corners falls unevenly
ROUNDING = 1e-12  # relative to the numbers' size, after a solve with second derivatives
_SAFETY = 3.0
_SLOWEST = 0.95  # the largest ratio of one difference to the one before that is allowed for
_NOISE = 1e-11  # differences below this need not shrink, since they may be rounding
_BY_CHANCE = 0.25  # the share of the predicted difference below which an agreement is put down to chance
_SPECTRAL = 0.3  # with 1.3 times the nodes, geometric convergence takes a relative error d to d × d ** 0.3


def error_of(
    levels: Sequence[Array], size: Array | float, ratio: float | None = None, slowest: float = _SLOWEST
) -> Array:
    """A bound on the error of the first level. `size` is what the numbers' errors are small against.

    `ratio` is how much a level shrinks the error at best, and `slowest` at worst. By default, convergence may be
    geometric.
    """
    fine, middle, coarse = levels
    size = np.maximum(size, np.finfo(float).tiny)
    gap, earlier = np.abs(fine - middle), np.abs(middle - coarse)
    rate = min(np.max(gap / size) / max(np.max(earlier / size), _NOISE), slowest)
    predicted = earlier * (ratio or _BY_CHANCE * np.minimum(earlier / size, 0.1) ** _SPECTRAL)
    predicted = np.maximum(predicted, np.minimum(earlier, _NOISE * size) / _SAFETY)
    return max(_SAFETY, 2 * rate / (1 - rate)) * np.maximum(gap, predicted) + ROUNDING * size
