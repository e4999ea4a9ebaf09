"""Moments of several states, by collocation or by finite volumes, whichever gives the narrower bar."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Breakdown
from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study.cells import cell_ratio, cells_per_axis
from chebeq._study.dynamics import Dynamics, Measured, has_steps
from chebeq._study.jumps import misplaced
from chebeq._study.kinks import may_jump
from chebeq._study.levels import UNEVEN, error_of
from chebeq._study.nodes import Trims, enough, leanest, state_moments
from chebeq._study.reach import Box
from chebeq._study.samples import Sample, Samples

# Nodes are added until they change a moment by less than a share of the solution's own error, within limits.
_SHARE_OF_ERROR, _TOLERANCES = 0.1, (1e-9, 1e-7)
_LEAN_ERROR = (1e-6, 1e-5)  # with two states and more, the relative bar above which the full grid may do better
_ROUGH_SAFETY = 4.0  # on the nodes' bar at a kink or an atom, where levels so close show little of the error
_UNSEEN_SAFETY = 4.0  # on what the nodes miss of a formula, which the cells measure only roughly
_CELL_ERROR = 10.0  # the relative error of a moment from n cells a side is seldom above this over n²
_SETTLED = 1e-3  # a bar below this share of the doubt about the cells cannot be beaten by finer ones
_FIRST_ORDER = 0.25  # how far the cells' observed order may be from 1 for their leading error to be taken out

Sampler = Callable[[Dynamics, Approximant, int], Sample]  # for a solution and a level


class Method(NamedTuple):
    sampler: Sampler
    value: Array
    error: Array
    trims: Trims | None = None  # if it is by nodes


class Moments:
    def __init__(self, dynamics: Dynamics, samples: Samples, box: Box) -> None:
        self._dynamics, self._best, self._states = dynamics, dynamics.estimate.best, len(box)
        self._samples, self._box = samples, box
        self._methods: dict[Any, Method] = {}

    @property
    def _tolerance(self) -> float:
        dynamics = self._dynamics
        return float(np.clip(_SHARE_OF_ERROR * dynamics.result.error if dynamics.needs_solution else 0, *_TOLERANCES))

    @cached_property
    def _trims(self) -> Trims:
        """Where the search for each moment's nodes starts, so that no answer depends on what was asked before."""
        start = leanest(self._states)
        return enough(start, lambda trims: state_moments(*self._samples.nodes(trims, self._best, 2)), self._tolerance)

    @cached_property
    def _resting_edges(self) -> list[Side]:
        """The edges that a state without shocks gets to."""
        calm = [k for k, stretch in enumerate(self._box) if not self._dynamics.has_shocks(stretch.ruler.span.name)]
        return [(k, side) for k in calm for side in (0, 1) if self._box[k].is_edge(side)]

    def _may_have_atom(self) -> bool:
        return bool(self._resting_edges)

    def _hidden_on_edges(self, asked: Dynamics) -> Measured:
        """What the cells miss of a formula with a step, since they spread an atom on an edge over their width."""
        if not (self._resting_edges and has_steps(asked.formulas)):
            return 0.0, 0.0
        best, found = asked.estimate.best, np.zeros((3, 2))
        for level, (k, side) in product(range(3), self._resting_edges):
            cells, ruler = self._samples.cells(best, level), self._box[k].ruler
            states = [s.copy() for s in cells.states]
            states[k].flat[-side] = ruler.state(ruler.end(side))
            inside, on_edge = (asked.outputs(best, own) for own in (cells.states, states))
            # The next cell inward shows how much of the outermost one's mass is no atom.
            for column, mass in enumerate((cells.mass, np.roll(cells.mass, 2 * side - 1, axis=k))):
                moments = [_moment(f.reshape(len(f), -1), mass.ravel())[0] for f in (on_edge, inside)]
                found[level, column] += moments[0] - moments[1]
        hidden, spread = found.T
        return hidden[0], error_of(list(hidden), abs(hidden[0]), cell_ratio(self._states)) + abs(spread[0])

    def _by_nodes(self, asked: Dynamics, size: Array) -> Method:
        best, states = asked.estimate.best, self._states
        is_rough = may_jump(asked) or self._may_have_atom()

        def coarsest(trims: Trims) -> Measured:
            return _moment(*self._samples.on_nodes(trims, asked, best, 2))[0], size

        def on_nodes(trims: Trims) -> Method:
            levels = [_moment(*self._samples.on_nodes(trims, asked, best, level))[0] for level in range(3)]
            # The nodes of every level may step over a narrow feature of a formula.
            true, seen = (_moment(*sample)[0] for sample in self._samples.between_nodes(trims, asked, best))
            error = np.maximum(error_of(levels, size, UNEVEN), _UNSEEN_SAFETY * abs(true - seen))
            return Method(partial(self._samples.on_nodes, trims), levels[0], error, trims)

        if not is_rough:  # few nodes could all lie to one side of a switch
            with suppress(Breakdown):
                lean = on_nodes(enough(self._trims, coarsest, self._tolerance))
                if lean.error <= _LEAN_ERROR[states > 2] * size:
                    return lean
        full = on_nodes((0,) * states)
        return full._replace(error=_ROUGH_SAFETY * full.error) if is_rough else full

    def _by_cells(self, asked: Dynamics, size: Array) -> Method:
        """Where drifts outweigh shocks, the cells are upwind, and their error is of the first order."""
        best, counts = asked.estimate.best, np.array([cells_per_axis(self._states, level) for level in range(3)])
        samples = [self._samples.on_cells(asked, best, level) for level in range(3)]
        levels = [_moment(*sample)[0] for sample in samples]
        found = Method(self._samples.on_cells, levels[0], error_of(levels, size, cell_ratio(self._states)))
        steps, widths = np.diff(levels), np.diff(1 / counts)
        if abs(np.log(steps[1] / steps[0]) / np.log(widths[1] / widths[0]) - 1) < _FIRST_ORDER:
            levels = [_moment(*self._samples.extrapolated(asked, best, level))[0] for level in range(3)]
            error = error_of(levels, size, cell_ratio(self._states), slowest=counts[1] / counts[0])
            found = Method(self._samples.extrapolated, levels[0], error) if error < found.error else found
        if not may_jump(asked):
            return found
        (f, weights), cells = samples[0], self._samples.cells(best, 0)
        share = misplaced(asked, best, cells.box, cells.faces, cells.states, cells.mass)
        spreads = np.sqrt((f - (f @ weights)[:, None]) ** 2 @ weights)
        return found._replace(error=found.error + share * len(f) * spreads.prod())

    def _chosen(self, asked: Dynamics) -> Method:
        """The weak form cannot tell a law that is never reached from the true one. The positive scheme can."""
        best, counts = asked.estimate.best, [cells_per_axis(self._states, level) for level in range(3)]
        rough, size = _moment(*self._samples.on_cells(asked, best, 2))
        hidden, hidden_error = self._hidden_on_edges(asked)
        size = size + abs(hidden)
        nodes = self._by_nodes(asked, size)
        # Coarser cells are asked first, but must agree as closely as the finer ones would have to.
        for level in (1,) if may_jump(asked) else (2, 1):
            other = _moment(*self._samples.on_cells(asked, best, level, coarser=level - 1))[0]
            step = abs(rough - other) * (counts[level] / counts[1]) ** 2
            doubt = 10 * step + size * _CELL_ERROR / counts[1] ** 2 + hidden_error
            is_plausible = abs(nodes.value - hidden - (rough if level == 2 else other)) <= nodes.error + doubt
            if is_plausible and nodes.error <= _SETTLED * doubt:
                return nodes
        cells = self._by_cells(asked, size)  # they may do better, as at an atom
        cells = cells._replace(value=cells.value + hidden, error=cells.error + hidden_error)
        return nodes if is_plausible and nodes.error < cells.error else cells

    def _method(self, asked: Dynamics) -> Method:
        key = asked.formulas, asked.estimate
        if key not in self._methods:
            self._methods[key] = self._chosen(asked)
        return self._methods[key]

    def bounded(self, asked: Dynamics) -> Measured:
        return self._method(asked)[1:3]

    def smooth_grid(self, asked: Dynamics, level: int) -> tuple[Box, tuple[int, ...]] | None:
        """The box and the counts of a level's nodes, if the moment came from nodes and has no atom to miss."""
        trims = self._method(asked).trims
        return None if trims is None or self._may_have_atom() else self._samples.grid(trims, level)

    def roughly(self, asked: Dynamics, solved: Approximant) -> Array:
        return _moment(*self._method(asked).sampler(asked, solved, 2))[0]


def _moment(f: Array, weights: Array) -> Measured:
    """The mean of one formula or the covariance of two, and the size that its error is small against."""
    sizes = np.abs(f) @ np.abs(weights)
    if len(f) == 1:
        return weights @ f[0], sizes[0]
    f = f - (f @ weights)[:, None]
    spreads = np.sqrt(f**2 @ np.abs(weights))
    return weights @ (f[0] * f[1]), spreads.prod() + 1e-2 * spreads @ sizes[::-1]
