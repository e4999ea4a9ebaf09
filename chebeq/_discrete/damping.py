"""Damping along a state that a control steers and that does not diffuse.

The equation there has two roots for the slope, one for each way of moving, and a series can flip between them near a
steady state. Two terms pick the right root and keep the accuracy: a viscosity on each segment's last terms (Tadmor,
1989), and a penalty on the jumps between segments, as in the Lax-Friedrichs scheme.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial, reduce

import numpy as np
from scipy import sparse

from chebeq._discrete.chebyshev import Chebyshev, to_series
from chebeq._discrete.piecewise import Piecewise
from chebeq._model.program import Array

_POWER = 12  # of a term's degree, which its damping goes by. The lower half of the terms have none


@cache
def _short_waves(n: int) -> Array:
    degrees = np.linspace(0, 1, n)
    return Chebyshev().design(Chebyshev().nodes(n), n, 0) * (degrees**_POWER * (degrees > 0.5)) @ to_series(n)


def damping(lines: Sequence[Piecewise], axis: int, speeds: Array) -> sparse.csr_array:
    """What to add to an equation whose drift by the position is at most `speeds`, and whose joins look both ways."""
    line = lines[axis]
    factors = [sparse.eye_array(len(own.nodes), format="csr") for own in lines]
    waves = sparse.kron(sparse.eye_array(len(line)), _short_waves(line.n))
    gaps, jumps = np.gradient(line.split(line.nodes), axis=1).ravel(), factors[axis][line.twins] - factors[axis]
    factors[axis] = sparse.diags_array(np.abs(line.delta) / 2) @ jumps - sparse.diags_array(1 / gaps) @ waves
    return sparse.diags_array(speeds.ravel()) @ reduce(partial(sparse.kron, format="csr"), factors)
