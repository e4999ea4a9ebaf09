"""Evaluating the unknowns' series on a mesh."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from chebeq._discrete.axis import bell_factors
from chebeq._discrete.basis import Basis
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.designs import ORDERS, designs
from chebeq._discrete.mesh import ROOT, Mesh
from chebeq._model.expression import Expr
from chebeq._model.program import Array, Inputs
from chebeq._model.silence import silently

_KEPT_SETS, _KEPT_POINTS = 3, 2000  # an error bar comes back to the same few sets of sample points
_KEPT_TABLES = 8  # of polynomials at fixed positions. A solve needs one or two


def orders_in(leaves: Sequence[Expr]) -> int:
    """How many derivatives these leaves need, from the value up."""
    return 1 + max([len(leaf.args[1]) for leaf in leaves if leaf.op == "jet"], default=-1)


class MeshSeries:
    """`series` is by segment, unknown and coefficient. `by_slope` names those whose slopes are expanded on roots."""

    def __init__(
        self, mesh: Mesh, basis: Basis, names: Sequence[str], series: Array, by_slope: Collection[str]
    ) -> None:
        self.mesh, self.basis, self.series, self._by_slope = mesh, basis, series, by_slope
        self._index = {name: k for k, name in enumerate(names)}
        self._sloped = [k for k, name in enumerate(names) if name in by_slope] if mesh.has_roots else []
        self._recent: tuple[tuple[bytes, Array], ...] = ()
        self._tables: dict[int, Array] = {}

    @classmethod
    def of(cls, mesh: Mesh, basis: Basis, coefficients: Mapping[str, Array], by_slope: Collection[str]) -> MeshSeries:
        return cls(mesh, basis, list(coefficients), np.array(list(coefficients.values())).swapaxes(0, 1), by_slope)

    @classmethod
    def joined(cls, parts: Sequence[MeshSeries]) -> MeshSeries:
        first, mesh = parts[0], Mesh.joined([part.mesh for part in parts])
        series = np.concatenate([part.series for part in parts])
        return cls(mesh, first.basis, list(first._index), series, first._by_slope)

    def inputs(self, s: Array, leaves: Sequence[Expr]) -> Inputs:
        """The values of these leaves at states on the mesh."""
        orders = orders_in(leaves)
        return self.inputs_from(s, self.jets(s, orders) if orders else s)

    def inputs_from(self, s: Array, jets: Array) -> Inputs:
        return lambda leaf: s if leaf.op == "state" else jets[len(leaf.args[1]), self._index[leaf.args[0]]]

    def jets(self, s: Array, orders: int) -> Array:
        """At least so many derivatives by the state, from the value up: by order, unknown and point."""
        if len(s) == 1 == orders and isinstance(self.basis, Chebyshev) and not self.mesh.has_roots:
            return self._values_at(s[0])[None, :, None]
        if len(s) > _KEPT_POINTS:
            return self._jets(s, orders)
        key, recent = s.tobytes(), self._recent
        for own, jets in recent:
            if own == key and len(jets) >= orders:
                return jets
        jets = self._jets(s, orders)
        jets.flags.writeable = False
        self._recent = ((key, jets), *recent[: _KEPT_SETS - 1])
        return jets

    def jets_on_each(self, x: Array, s: Array, orders: int) -> Array:
        """`jets` at the states s, which are `mesh.on_each(x)`. One table of polynomials serves all the segments."""
        if orders > ORDERS or self.mesh.has_roots or not isinstance(self.basis, Chebyshev):
            return self.jets(s, orders)
        count, unknowns, n = self.series.shape
        rows = self._table(0)[:, : orders * unknowns].swapaxes(0, 1).reshape(-1, n)
        slopes = self.mesh.slopes(np.arange(count)[:, None], s.reshape(count, -1), orders - 1)
        with silently():
            jets = rows.dot(_kept_polynomials(x.tobytes(), n)).reshape(orders, unknowns, count, -1)
            return _chained(jets, slopes).reshape(orders, unknowns, -1)

    @staticmethod
    def inputs_of_all(several: Sequence[MeshSeries], states: Sequence[Array], leaves: Sequence[Expr]) -> Inputs:
        """Each one's `inputs` at its own states, end to end. They are Chebyshev series of one `kind`."""
        first, mesh = several[0], Mesh.in_a_row([own.mesh for own in several])
        series = np.zeros((len(mesh), len(first._index), max(own.series.shape[2] for own in several)))
        owners, start = [], 0
        for own, s in zip(several, states, strict=True):
            count, _, n = own.series.shape
            series[start : start + count, :, :n] = own.series
            owners.append(own.mesh.owners(s) + start)
            start += count + 1
        whole, s = MeshSeries(mesh, first.basis, list(first._index), series, first._by_slope), np.concatenate(states)
        return whole.inputs_from(s, whole._jets_on(np.concatenate(owners), s, max(orders_in(leaves), 1)))

    @property
    def kind(self) -> tuple[Any, ...]:
        """What series must share to be summed together."""
        return self.basis, self._index, self._by_slope

    def _values_at(self, s: np.float64) -> Array:
        k = int(self.mesh.breaks[1:-1].searchsorted(s))
        with silently():
            return self.series[k].dot(_polynomials_at(self.mesh.position(k, s), self.series.shape[2]))

    def _jets(self, s: Array, orders: int) -> Array:
        return self._jets_on(self.mesh.owners(s), s, orders)

    def _jets_on(self, k: Array, s: Array, orders: int) -> Array:
        """At states on these segments."""
        mesh = self.mesh
        if len(k) > 1 and np.count_nonzero(k[1:] < k[:-1]):
            order, jets = k.argsort(kind="stable"), np.empty((orders, len(self._index), len(s)))
            jets[:, :, order] = self._jets_on(k[order], s[order], orders)
            return jets
        x = mesh.positions(k, s)
        starts = k.searchsorted(np.arange(len(mesh) + 1)).tolist()
        runs = [(segment, slice(*ends)) for segment, ends in enumerate(pairwise(starts)) if ends[0] < ends[1]]
        slopes = mesh.slopes(k, s, orders - 1)
        with silently():
            jets = _chained(self._by_position(x, runs, orders), slopes)
            for segment, run in runs if self._sloped else ():
                if mesh.powers[segment] == ROOT:
                    rows = designs(self.basis, self.series.shape[2], x[run], orders, mesh.anchor_side(segment))
                    own = (rows @ self.series[segment, self._sloped].T).transpose(1, 2, 0)
                    own[1:] /= mesh.breaks[segment + 1] - mesh.breaks[segment]
                    _chained(own[1:], [slope[run] for slope in slopes])
                    jets[:, self._sloped, run] = own
        return jets

    def _by_position(self, x: Array, runs: list[tuple[int, slice]], orders: int) -> Array:
        _, unknowns, n = self.series.shape
        if not isinstance(self.basis, Chebyshev):
            values = np.empty((orders, unknowns, len(x)))
            for segment, run in runs:
                values[:, :, run] = [self.basis.along(self.series[segment], x[run], 1, j) for j in range(orders)]
            return values
        # The orders always come in the same groups, so that the bits of one do not depend on which others are wanted.
        values, polynomials = np.empty((ceil(orders / ORDERS), ORDERS * unknowns, len(x))), _polynomials(x, n)
        for group, own in enumerate(values):
            table = self._table(group)
            for segment, run in runs:
                np.matmul(table[segment], polynomials[:, run], own[:, run])
        return values.reshape(len(values) * ORDERS, unknowns, len(x))[:orders]

    def _table(self, group: int) -> Array:
        """The coefficients of a group of derivatives by the position: by segment, and then by order and unknown."""
        if group not in self._tables:
            count, _, n = self.series.shape
            matrices = _differentiation(n, (group + 1) * ORDERS)[-ORDERS:]
            self._tables[group] = (self.series[:, None] @ matrices).reshape(count, -1, n)
        return self._tables[group]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": (), "_tables": {}}


def _chained(jets: Array, slopes: list[Array]) -> Array:
    """Turn derivatives by the position into derivatives by the state, in place and from the highest down."""
    if len(jets) > ORDERS:
        for order, factors in reversed(list(enumerate(bell_factors(slopes[: len(jets) - 1])))):
            jets[order] = sum(factor * jets[j] for j, factor in factors.items())
        return jets
    if len(jets) > 2:
        jets[2] = slopes[0] * slopes[0] * jets[2] + slopes[1] * jets[1]
    if len(jets) > 1:
        jets[1] *= slopes[0]
    return jets


@lru_cache(maxsize=32)
def _differentiation(n: int, orders: int) -> Array:
    """By order, the matrix that takes a row of coefficients to those of the derivative."""
    matrices = np.zeros((orders, n, n))
    for order in range(min(orders, n)):
        matrices[order, :, : n - order] = chebyshev.chebder(np.eye(n), order).T
    return matrices


def _polynomials(x: Array, n: int) -> Array:
    """The first n Chebyshev polynomials, by rows. Each pass doubles their number: T(m + j) = 2 T(m) T(j) − T(m − j)."""
    if len(x) == 1:
        return _polynomials_at(float(x[0]), n)[:, None]
    rows, m = np.empty((max(n, 2), len(x))), 1
    rows[0], rows[1] = 1, x
    while m < n - 1:
        count = min(m, n - 1 - m)
        new = np.multiply(rows[m] + rows[m], rows[1 : count + 1], rows[m + 1 : m + count + 1])
        new -= rows[m - count : m][::-1]
        m += count
    return rows[:n]


@lru_cache(_KEPT_TABLES)
def _kept_polynomials(x: bytes, n: int) -> Array:
    return _polynomials(np.frombuffer(x), n)


def _polynomials_at(x: float, n: int) -> Array:
    """Python's own arithmetic is quicker for one point."""
    terms, twice = [1.0, x], 2 * x
    for _ in range(n - 2):
        terms.append(twice * terms[-1] - terms[-2])
    return np.array(terms[:n])
