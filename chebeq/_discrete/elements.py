"""Galerkin's method with quadratic elements, on scikit-fem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, HARD, WALL
from chebeq._discrete.basis import Basis
from chebeq._discrete.collocation import Collocation
from chebeq._discrete.edges import all_sides, prescribed
from chebeq._discrete.layout import Layout
from chebeq._discrete.points import ChainRule, Orders, Points
from chebeq._discrete.problem import Problem
from chebeq._discrete.weak_form import WeakForm
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet, state, substitute
from chebeq._model.program import Array, Inputs, Pointwise
from chebeq._model.system import Side, System


def _part(function: Any, which: int) -> Any:
    """A finite-element function's value (0), or its slope along an axis (from 1)."""
    return function.grad[which - 1] if which else np.asarray(function)


def _bilinear(u: Any, v: Any, coefficients: dict[tuple[int, int], Array]) -> Any:
    return sum(c * _part(v, test) * _part(u, trial) for (test, trial), c in coefficients.items())


@dataclass(frozen=True)
class _Integral:
    """Σ ∫ formula × (a test function or its slope), over the cells or over one edge."""

    basis: Any
    chain: ChainRule
    formulas: Pointwise
    targets: list[tuple[int, int]]  # for each formula, its equation and the test function's part
    rows: Array  # 1 in the rows that it adds to


class Galerkin(Problem):
    """The grid's nodes are the mesh's vertices, where the solution is most accurate, and a spline joins them."""

    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        box, grid = layout.box, layout.grid
        self.system, self.box, self.form = system, box, WeakForm.of(system)
        self.names = [*system.equations, *self.form.slopes]
        # The same model on the vertices judges the edges and builds the spline.
        self._vertices = Collocation(system, box, grid, basis, layout.ends)
        x = self._vertices.x
        mesh = skfem.MeshLine(x[0]) if len(box) == 1 else skfem.MeshQuad.init_tensor(*x)
        self._cells = skfem.Basis(mesh, skfem.ElementLineP2() if len(box) == 1 else skfem.ElementQuad2(), intorder=5)
        order = np.ravel_multi_index([np.searchsorted(line, p) for line, p in zip(x, mesh.p, strict=True)], grid)
        self._vertex_dofs = self._cells.nodal_dofs[0][np.argsort(order)]
        self._integrals = self._build(mesh)

    def _points(self, x: Array) -> Points:
        y = tuple(axis.from_unit(line) for axis, line in zip(self.box, x, strict=True))
        return Points(tuple(axis.state_at(line) for axis, line in zip(self.box, y, strict=True)), y, self.box)

    def _integral(self, basis: Any, terms: dict[tuple[int, int], Expr], rows: Array) -> _Integral:
        points = self._points(np.asarray(basis.global_coordinates()).round(14))
        chain = ChainRule(self.box, points)
        for axis, y in zip(self.box, points.y, strict=True):  # the map from the mesh to the state, as more inputs
            slope, bend = (axis.chain(chain.states[axis.name], y, order).get(1, 0.0) for order in (1, 2))
            chain.states |= {f"x'{axis.name}": slope, f"x''{axis.name}": bend / slope}
        terms = {target: formula for target, formula in terms.items() if formula is not ZERO}
        return _Integral(basis, chain, self.system.pointwise(terms.values()), list(terms), rows)

    def _build(self, mesh: Any) -> list[_Integral]:
        states, size = list(self.system.states), self._cells.N
        self._free = np.ones((len(self.names), size))  # zero in the rows that hold prescribed conditions
        inside: dict[tuple[int, int], Expr] = {}
        for k, (source, fluxes) in enumerate(zip(self.form.sources, self.form.fluxes, strict=True)):
            inside[k, 0] = source - sum(flux * state(f"x''{s}") for s, flux in zip(states, fluxes, strict=True))
            inside |= {(k, a + 1): -flux * state(f"x'{states[a]}") for a, flux in enumerate(fluxes)}
        integrals = [self._integral(self._cells, inside, self._free)]
        for side in all_sides(self.box):
            axis, outward = side[0], 2 * side[1] - 1
            if abs(self.box[axis].y_bounds[side[1]]) > 1e20:
                continue  # nothing flows through an edge that is infinitely far away
            facets = mesh.facets_satisfying(lambda x, axis=axis, outward=outward: x[axis] == outward)
            edge = skfem.FacetBasis(mesh, self._cells.elem, facets=facets, intorder=5)
            # Conditions on the slope enter only here, by replacing the slope across the edge in the flux.
            reflects = self.box[axis].ends[side[1]] in (EDGE, WALL, HARD)
            walled = [name for name, own in zip(self.names, self.system.differential, strict=False) if own and reflects]
            slopes = {jet(name, states[axis]): ZERO for name in walled}
            for name, condition in prescribed(self.system, self.box, side).items():
                slope = jet(name, states[axis])
                if (weight := partials([condition])[0].get(slope)) is not None:
                    slopes[slope] = slope - condition / weight
                    continue
                rows, k = np.zeros_like(self._free), self.names.index(name)
                rows[k, self._cells.get_dofs(facets).all()] = 1
                self._free[rows > 0] = 0
                integrals.append(self._integral(edge, {(k, 0): condition}, rows))
            fluxes = substitute([f[axis] for f in self.form.fluxes], slopes)
            terms = {(k, 0): outward * flux * state(f"x'{states[axis]}") for k, flux in enumerate(fluxes)}
            integrals.append(self._integral(edge, terms, self._free))
        return [integral for integral in integrals if integral.targets]

    def _inputs(self, integral: _Integral, u: Array) -> Inputs:
        fields = dict(zip(self.names, map(integral.basis.interpolate, u.reshape(len(self.names), -1)), strict=True))
        return integral.chain.inputs(lambda name, orders: _part(fields[name], _index(orders)))

    def residual(self, u: Array) -> Array:
        rows = np.zeros_like(self._free)
        for integral in self._integrals:
            values = integral.formulas.values(self._inputs(integral, u))
            for (k, test), value in zip(integral.targets, values, strict=True):
                form = skfem.LinearForm(lambda v, _, value=value, test=test: value * _part(v, test))
                rows[k] += integral.rows[k] * form.assemble(integral.basis)
        return rows.ravel()

    def jacobian(self, u: Array) -> Any:
        size = self._cells.N
        blocks = [[sparse.csr_array((size, size)) for _ in self.names] for _ in self.names]
        for integral in self._integrals:
            coefficients: dict[tuple[int, int], dict[tuple[int, int], Array]] = {}
            for index, leaf, slope in integral.formulas.partials(self._inputs(integral, u)):
                (k, test), [(orders, factor)] = integral.targets[index], integral.chain.expand(leaf.args[1])
                coefficients.setdefault((k, self.names.index(leaf.args[0])), {})[test, _index(orders)] = slope * factor
            for (k, j), own in coefficients.items():
                matrix = skfem.BilinearForm(lambda u, v, _, own=own: _bilinear(u, v, own)).assemble(integral.basis)
                blocks[k][j] = blocks[k][j] + sparse.diags_array(integral.rows[k]) @ sparse.csr_array(matrix)
        return sparse.block_array(blocks, format="csc")

    def start(self, previous: Approximant | None) -> Array:
        source = self._vertices.approximant(self._vertices.start(previous))
        formulas = [*map(jet, self.system.equations), *self.form.slopes.values()]
        return source.evaluate(self.system.program(formulas), self._points(self._cells.doflocs.round(14))).ravel()

    def _at_vertices(self, u: Array) -> Array:
        return u.reshape(len(self.names), -1)[: len(self.system.equations), self._vertex_dofs].ravel()

    def choose_rows(self, u: Array) -> bool:
        self._vertices.choose_rows(self._at_vertices(u))
        return False

    def mass(self, u: Array) -> Array:
        volumes = skfem.LinearForm(lambda v, _: v).assemble(self._cells)
        signs = [flow.sign if (flow := self._vertices.flows.get(k)) else 0 for k in range(len(self.names))]
        return (np.outer(signs, volumes) * self._free).ravel()

    def by_unknown(self, u: Array) -> dict[str, Array]:
        return self._vertices.by_unknown(self._at_vertices(u))

    def scale(self, u: Array) -> Array:
        return np.repeat(np.maximum(1, np.abs(u).reshape(len(self.names), -1).max(axis=1)), self._cells.N)

    def approximant(self, u: Array) -> Approximant:
        return self._vertices.approximant(self._at_vertices(u))

    def check_start(self, u: Array) -> None:
        self._vertices.check_start(self._vertices.start(None))

    def check_edges(self, u: Array) -> None:
        self._vertices.check_edges(self._at_vertices(u))

    def leaking_walls(self) -> list[Side]:
        return self._vertices.leaking_walls()

    def layers(self) -> dict[Side, float]:
        return self._vertices.layers()


def _index(orders: Orders) -> int:
    return orders.index(1) + 1 if any(orders) else 0
