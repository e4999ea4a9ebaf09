"""Finding where a curve's kink is really a layer, and what ignoring that does to the solution elsewhere.

A curve is put where its switch's margin is zero on one side. A layer shows as a strip on the other side in which the
margin has the wrong sign, and it is as wide as that strip.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.curved import Curved
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.windows import largest_nearby
from chebeq._measure.blur import Blur
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.source import Cause, Source
from chebeq._measure.spread import size_of
from chebeq._model.expression import Expr, state
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._solve.level import Level, Step

_DEPTHS = np.geomspace(1e-9, 0.5, 150)  # the shares of the room beside a curve at which its margin is read
_DOUBT = 4.0  # times what the comparison moves a margin by, within which its sign is not known
_NEARBY = 3  # samples of the base, over which the largest value counts
_THIN = 0.02  # the share of the region up to which a layer counts as part of its curve, with a warning
_DEFECT = 2.0  # over a layer, a quadratic term sums to this many widths of what it misses halfway across the kink


class Blurs(Source):
    """No layout can shrink this error, since the layer's curvature is unbounded where it ends."""

    cause = Cause.BLUR

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        problem, found = level.problem, so_far.comparisons
        if not isinstance(problem, Curved):
            return found
        each = (_blur(self.task.system, level.solved, found.coarser[0], k) for k in range(len(problem.switches)))
        if not (blurs := tuple(filter(None, each))):
            return found
        defect = np.sum([_defect(problem, level.u, blur) for blur in blurs], axis=0)
        moved = problem.approximant(level.u + level.linear.solve(defect, rtol=1e-3))
        return replace(found, blurs=blurs, perturbed=(*found.perturbed, moved))

    def size(self, estimate: Estimate) -> float:
        """What a layer does elsewhere is among the perturbations, and beside the curve it has wide bars of its own."""
        return 0.0

    def insists(self, estimate: Estimate) -> bool:
        tol, region = self.task.tol or np.inf, estimate.reached_region
        shares = (blur.above(tol, estimate.best, self.outputs, region)[1] for blur in estimate.comparisons.blurs)
        return sum(shares) > _THIN

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        return None


def _beside(system: System, solved: Approximant, k: int, y: Array, formula: Expr, depths: Array) -> Array:
    """The formula and the state across, each by side of the curve, depth and coordinate of the base."""
    curves = solved.pieces[0].laid_out
    assert curves and curves.guess
    across, places = solved.axes[curves.across], curves.guess(y)
    room = np.minimum(curves.room(across, places)[k : k + 2], size_of(places[k]) * np.ptp(across.bounds))
    s = places[k] + (room * [[-1], [1]])[:, None] * depths[:, None]
    inputs = solved.pieces[0].inputs(curves.points_on(solved.axes, y[None], s.reshape(-1, len(y))))
    values = system.program([formula, state(across.name)])(inputs)
    return np.array(np.broadcast_arrays(*values)).reshape(-1, *s.shape)


def _blur(system: System, solved: Approximant, other: Approximant, k: int) -> Blur | None:
    piece, curves = solved.pieces[0], solved.pieces[0].laid_out
    assert isinstance(piece, PatchedPiece) and curves and curves.guess
    switch = curves.switches(system)[k]
    y, (low, high) = solved.pieces[0].samples(curves.base), other.axes[curves.base].y_bounds
    is_read = curves.follows(y)[k] & (low <= y) & (y <= high)
    signs = np.array([1 if switch.key in regime else -1 for regime in curves.regimes[k : k + 2]])[:, None, None]

    def margins(own: Approximant, depths: Array) -> tuple[Array, Array]:
        margin, s = _beside(system, own, k, y, switch.margin, depths)
        return signs * margin, s

    own, compared = (margins(a, _DEPTHS[:1])[0][:, 0] for a in (solved, other))
    is_wrong = is_read & (own < -_DOUBT * largest_nearby(np.abs(own - compared) * is_read, _NEARBY, 1))
    is_wrong &= -own > _DOUBT * np.abs(own[::-1])  # a margin that runs through the curve is zero on both sides
    if not is_wrong.any():
        return None
    deeper, s = margins(solved, _DEPTHS)
    first_right = np.where((deeper > 0).any(axis=1), (deeper > 0).argmax(axis=1), -1)
    strips = np.abs(np.take_along_axis(s, first_right[:, None], 1)[:, 0] - curves.guess(y)[k])
    # The sure part of a stretch vouches for its ends, where the margin comes up to zero.
    widths = np.where((own < 0) & is_read & is_wrong.any(axis=1, keepdims=True), strips, 0).max(axis=0)
    table = largest_nearby(np.nan_to_num([widths, *np.abs(piece.normal(k, y))], posinf=0), _NEARBY, 1)
    return Blur(k, y, table[0], table[1:], side=int(is_wrong[0].any()) - int(is_wrong[1].any()))


def _defect(problem: Curved, u: Array, blur: Blur) -> Array:
    """What the differential equations miss over a layer, as rows on the nodes next to the curve."""
    across, node = problem.curves.across, problem.before[blur.curve]
    with problem.apart():
        inputs = problem.inputs(u)

        def on(leaf: Expr, nodes: list[int]) -> Array:
            return np.broadcast_to(inputs(leaf), problem.grid).take(nodes, across)

        halfway = problem.equations.values(lambda leaf: on(leaf, [node, node + 1]).mean(axis=across))
        spacing = np.ptp(on(state(problem.box[across].name), [node - 2, node]), axis=across) / 2
    shares = _DEFECT * blur.widths[blur.cells(problem.points.y[problem.curves.base].ravel())] / spacing
    rows = np.zeros(u.size)
    for k in problem.flows:
        problem.fields(rows)[k].swapaxes(0, across)[node - 1] = np.nan_to_num(shares * halfway[k], posinf=0, neginf=0)
    return rows
