"""The part of a mesh's Jacobian that comes from values at other points. It ties distant segments together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.continuation import continued
from chebeq._discrete.mesh_series import MeshSeries
from chebeq._discrete.slots import Slots
from chebeq._model.calculus import partials_elsewhere
from chebeq._model.expression import Expr
from chebeq._model.program import Array, Inputs
from chebeq._model.system import System

_STEP = 1e-5  # of a segment, for differences that give how a curvature moves with the free boundaries


@dataclass(frozen=True, eq=False)
class Link:
    """Each of these rows holds its slope times a "function" leaf at its target. A scalar needs no targets."""

    rows: Array
    slopes: Array
    leaf: Expr
    targets: tuple[Array, ...]


def links_of(system: System, formula: Expr, inputs: Inputs, rows: Array, weights: Array) -> Iterator[Link]:
    """For a formula that is added to these rows with these weights, one for each of the inputs' sites."""
    for _, term, slope in partials_elsewhere((formula,)):
        slopes, *targets = (own + np.zeros(rows.shape) for own in system.program([slope, *term.args[1:]])(inputs))
        if (kept := (weights != 0) & (slopes != 0)).any():
            yield Link(rows[kept], (weights * slopes)[kept], term.args[0], tuple(s[kept] for s in targets))


def matrix_of(links: Sequence[Link], slots: Slots, solved: Approximant, u: Array) -> sparse.csr_array:
    (count, unknowns, n), mesh = slots.shape, slots.mesh_at(u)
    matrix = sparse.csr_array((u.size, u.size))
    for link in links:
        name = link.leaf.args[0]
        [nearest], parts = continued(solved.axes, solved.ends, link.leaf, link.targets)
        s, k = solved.axes[0].inside(np.atleast_1d(nearest)), slots.names.index(name)
        # A series for each coefficient, in which that one alone is 1 on every segment.
        labels = list(map(str, range(n)))
        units = MeshSeries(
            mesh, solved.basis, labels, np.tile(np.eye(n), (count, 1, 1)), labels * (name in slots.by_slope)
        )
        designs = units.jets(s, 1 + max(map(len, parts)))
        entries = np.zeros((n + len(slots.moving), len(s)))
        for by, weight in parts.items():
            own = np.vstack([designs[len(by)], *_by_places(slots, u, s, k, len(by))])
            entries += np.where(weight == 0, 0, weight * own)
        coefficients = (mesh.owners(s) * unknowns + k) * n + np.arange(n)[:, None]
        places = np.arange(u.size - len(slots.moving), u.size)[:, None] + np.zeros(len(s), int)
        values, rows, columns = np.broadcast_arrays(entries * link.slopes, link.rows, np.vstack([coefficients, places]))
        kept = values != 0
        matrix += sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=matrix.shape)
    return matrix


def _by_places(slots: Slots, u: Array, s: Array, unknown: int, order: int) -> Iterator[Array]:
    """How a derivative changes at fixed states as each place moves, and takes its segments along."""
    mesh = slots.mesh_at(u)
    for moves in np.eye(len(slots.places))[slots.moving]:
        if order < 2:
            yield slots.carried(u, moves, s)[order, unknown]
        else:
            lower, upper = (mesh.breaks[mesh.owners(s) + side] for side in (0, 1))
            step = _STEP * (upper - lower)
            before, after = np.maximum(s - step, lower + _STEP * step), np.minimum(s + step, upper)
            yield (slots.carried(u, moves, after) - slots.carried(u, moves, before))[1, unknown] / (after - before)
