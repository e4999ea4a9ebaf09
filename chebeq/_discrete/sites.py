"""The sites of a whole mesh. They go by position, so all meshes with as many segments, and like ends, share them."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from chebeq._discrete.basis import Basis
from chebeq._discrete.designs import ORDERS, sites
from chebeq._model.program import Array

_KEPT_MESHES = 8  # a solve has about four, and the next point of a sweep the same ones
_KEPT_ENTRIES = 50_000  # sites × coefficients. Larger meshes would hold much memory, and their solves outweigh this
_Shape = tuple[int, int, int]  # segments, unknowns, and coefficients
_Roots = tuple[tuple[int, int], ...]  # each root segment, with the position of its anchor


class Sites:
    """`insets` tells which of the mesh's end nodes stand off the edge. On roots, `sloped` unknowns expand slopes."""

    def __init__(
        self, basis: Basis, shape: _Shape, insets: tuple[bool, bool], roots: _Roots, sloped: tuple[int, ...]
    ) -> None:
        (count, unknowns, n), (low, high), anchors = shape, insets, dict(roots)
        x, rows = np.empty((count, n + 2)), np.empty((count, unknowns if sloped else 1, n + 2, ORDERS, n))
        x[:], rows[:] = sites(basis, n, (False, False), 0)
        for k in {*[0] * low, *[count - 1] * high, *anchors}:
            own = (low and k == 0, high and k == count - 1)
            x[k], rows[k] = sites(basis, n, own, 0)
            if sloped and k in anchors:
                rows[k, list(sloped)] = sites(basis, n, own, anchors[k])[1]
        self.x = x  # the positions, by segment
        # By site, unknown (if they differ), order and coefficient.
        self.rows = np.ascontiguousarray(rows.swapaxes(1, 2)).reshape(x.size, -1, ORDERS, n)
        self.segments = np.arange(count).repeat(n + 2).reshape(count, -1)  # in full, since broadcasting is slower
        [self.on_ends] = (abs(x.ravel()) == 1).nonzero()
        self.end_breaks = self.on_ends // (n + 2) + (x.take(self.on_ends) > 0)

    @cached_property
    def row_sizes(self) -> Array:
        return abs(self.rows)


_kept_sites = lru_cache(_KEPT_MESHES)(Sites)


def sites_of(basis: Basis, shape: _Shape, insets: tuple[bool, bool], roots: _Roots, sloped: tuple[int, ...]) -> Sites:
    count, _, n = shape
    return (_kept_sites if count * n * n <= _KEPT_ENTRIES else Sites)(basis, shape, insets, roots, sloped)
