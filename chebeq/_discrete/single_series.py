"""One Chebyshev series for each stretch between constraints, for users who want the coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chebeq._discrete.approximant import Approximant, MeshPiece, Piece
from chebeq._discrete.axis import EDGE, JOIN, NATURAL, SOFT, Axis
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.mesh import LINEAR
from chebeq._discrete.points import Points
from chebeq._errors import ConvergenceError
from chebeq._model.expression import jet
from chebeq._model.program import Program
from chebeq._model.variables import Interval, State

_TERMS = [2**k for k in range(5, 14)]
_MOST_GROWTH = 300.0  # beyond the region. A series has one absolute error, which more growth would raise there


def single_series(
    solved: Approximant, cuts: Sequence[float], domain: Interval, region: Interval, tol: float
) -> Approximant:
    """A solution on a mesh, expanded again. The series stop where the unknowns grow too large for them."""
    program = Program(map(jet, solved.unknowns))
    samples = solved.sample_grid([domain])
    s, sizes = samples.s[0], np.abs(solved.evaluate(program, samples)).max(axis=0)
    inside = (s >= min(region[0], *cuts, np.inf)) & (s <= max(region[1], *cuts, -np.inf))
    too_large = sizes > _MOST_GROWTH * max(1, sizes[inside].max())
    lower, upper = s[too_large & (s < region[0])], s[too_large & (s > region[1])]
    breaks = [lower.max() if lower.size else domain[0], *cuts, upper.min() if upper.size else domain[1]]
    return Approximant(tuple(_expanded(solved, program, (float(a), float(b)), tol) for a, b in pairwise(breaks)))


def _expanded(solved: Approximant, program: Program, bounds: Interval, tol: float) -> Piece:
    for own in solved.pieces:
        assert isinstance(own, MeshPiece)
        if own.axes[0].bounds == bounds and own.mesh.powers.tolist() == [LINEAR] and isinstance(own.basis, Chebyshev):
            axis = Axis(own.axes[0].name, State(*bounds), bounds, (EDGE, EDGE))
            return Piece((axis,), own.basis, {name: series[0] for name, series in own.coefficients.items()})
    # An unknown may jump at a cut, so keep to this side of it.
    source = Approximant(
        tuple(p for p in solved.pieces if bounds[0] < p.axes[0].bounds[1] and p.axes[0].bounds[0] < bounds[1])
    )
    samples, basis = source.sample_grid([bounds]), Chebyshev()
    exact, found = source.evaluate(program, samples), []
    for n in _TERMS:
        for axis in _axes(source.axes[0], bounds):
            values = source.evaluate(program, Points.grid([axis], [axis.from_unit(basis.nodes(n))]))
            piece = Piece((axis,), basis, dict(zip(solved.unknowns, map(basis.coefficients, values), strict=True)))
            error = np.abs(Approximant((piece,)).evaluate(program, samples) - exact) / np.maximum(1, np.abs(exact))
            if error.max() < max(1e-5 * tol, 5e-14):
                return piece
            found.append((float(np.nan_to_num(error.max(), nan=np.inf)), piece))
    least = min(error for error, _ in found)
    if least > tol:
        raise ConvergenceError(
            f"No single series holds this solution to {tol:.0e} between {bounds[0]:g} and {bounds[1]:g}: the best is "
            f"off by {least:.0e}. Evaluate the solution itself, or export its values."
        )
    return next(piece for error, piece in found if error <= min(3 * least, tol))


def _axes(axis: Axis, bounds: Interval) -> Iterator[Axis]:
    """The state's own coordinate, and then one that resolves whatever happens at either end."""
    ends = [
        kind if bound == own or kind == SOFT else JOIN
        for kind, bound, own in zip(axis.ends, bounds, axis.bounds, strict=True)
    ]
    yield replace(axis, bounds=bounds, ends=(ends[0], ends[1]))
    yield Axis(axis.name, State(*bounds, coordinate="logit", edges=("natural", "natural")), bounds, (NATURAL, NATURAL))
