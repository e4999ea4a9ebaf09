"""The rows that place the curves of a patchwork, one for each curve and node of the base.

Where two segments of the base meet, a curve is continuous, and its two margins sum to zero. Where it is not followed,
its break is tied to the nearest place where it is.

A curve's series is shorter than the fields', and its margins may miss by as many terms. Each field holds the curve
times its own slope, and a ripple in that product would show in second derivatives all across the grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from chebeq._discrete.chebyshev import Chebyshev, to_series
from chebeq._discrete.piecewise import Piecewise
from chebeq._model.program import Array

_FEWEST_TERMS, _RIPPLES = 4, 4  # of every two terms beyond so many, a curve does without one, up to so many


def curve_rows(base: Piecewise, followed: Array, may_miss: Sequence[bool]) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The rows are the first matrix times the margins, plus the second times the places."""
    nodes, unit, margins, ties = np.arange(len(base.nodes)), np.eye(len(base.nodes)), [], []
    for own, is_shorter in zip(followed, may_miss, strict=True):
        facing = base.facing * (own & own[base.twins])
        tied_to = np.where(facing < 0, base.twins, np.clip(nodes, *nodes[own][[0, -1]]))
        ripples = np.kron(np.diag(own[:: base.n] & is_shorter), _ripples(base.n))
        # The margins on the segments' ends have rows of their own, and must not set the ripples of the curve.
        missed = ripples * (base.outward == 0)
        margins.append((unit + unit[base.twins] * (facing > 0)[:, None]) * (tied_to == nodes)[:, None] - missed)
        ties.append(unit - unit[tied_to] + ripples)
    return sparse.csr_array(block_diag(*margins)), sparse.csr_array(block_diag(*ties))


@cache
def _ripples(n: int) -> Array:
    """The matrix that takes a segment's values to the part that has their last terms, and is zero on both ends."""
    kept = n - min(max(n - _FEWEST_TERMS, 0) // 2, _RIPPLES)
    polynomials, last = Chebyshev().design(Chebyshev().nodes(n), n, 0), np.arange(kept, n)
    matrix = (polynomials[:, last] - polynomials[:, kept - 2 + (last - kept) % 2]) @ to_series(n)[last]
    matrix[[0, -1]] = 0
    return matrix
