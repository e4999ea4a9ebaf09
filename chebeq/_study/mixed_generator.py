"""The generator of states that also jump or switch: that of a diffusion in each phase, and the jumps between them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Operator, factorize
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics
from chebeq._study.generator import LineGenerator, TensorGenerator, budget_for, nodes_per_axis
from chebeq._study.reach import Box, Reach

_LEAST_PIVOT = 0.1  # jumps leave the matrix far from diagonal, so pivots need more care than for a diffusion


class MixedGenerator:
    """Vectors hold one phase after another. A jump that would leave the box stops at its end."""

    def __init__(
        self, dynamics: Dynamics, solved: Approximant, box: Box, parts: Sequence[LineGenerator | TensorGenerator]
    ) -> None:
        self._parts, count, rulers = parts, len(parts), [stretch.ruler for stretch in box]
        states = [s.ravel() for s in np.broadcast_arrays(*parts[0].states)]
        self.states = [*(np.tile(s, count) for s in states), np.arange(count).repeat(len(states[0]))]
        self.weights, self.discount = (
            np.concatenate([getattr(p, key) for p in parts]) for key in ("weights", "discount")
        )
        self._size = len(parts[0].weights)
        blocks: list[list[Any]] = [[part.matrix() if part is other else None for other in parts] for part in parts]
        for phase, part in enumerate(parts):
            for rate, then, z in dynamics.landings(phase, solved, rulers, states):
                leaving = part.at_nodes(rate[None])[0]
                stays = all(np.array_equal(own, r.position(s)) for own, r, s in zip(z, rulers, states, strict=True))
                arriving = sparse.diags_array(leaving) if stays else part.jumps(rate, z)
                blocks[phase][phase] = blocks[phase][phase] - sparse.diags_array(leaving)
                blocks[phase][then] = arriving if blocks[phase][then] is None else blocks[phase][then] + arriving
        self._matrix = sparse.block_array(
            [[b if b is None else sparse.csr_array(b) for b in row] for row in blocks], format="csc"
        )
        self._is_dense = len(box) > 1

    @classmethod
    def on_line(
        cls, dynamics: Dynamics, solved: Approximant, box: Box, cuts: Array, count: int, clearance: Any = 0.0
    ) -> MixedGenerator:
        parts = [LineGenerator(own, solved, box[0], cuts, count, clearance) for own in dynamics.by_phase]
        return cls(dynamics, solved, box, parts)

    @classmethod
    def on_grid(cls, dynamics: Dynamics, solved: Approximant, reach: Reach, share: float) -> MixedGenerator:
        """The phases share the nodes that one dense matrix can afford."""
        states = len(reach.rulers)
        fewer = len(dynamics.by_phase) ** (-1 / states)
        box, counts = reach.box(fewer * budget_for(states), share), (nodes_per_axis(states, fewer * share),) * states
        return cls(dynamics, solved, box, [TensorGenerator(own, solved, box, counts) for own in dynamics.by_phase])

    @property
    def _line(self) -> LineGenerator:
        assert isinstance(self._parts[0], LineGenerator)
        return self._parts[0]

    @property
    def cuts(self) -> Array:
        return self._line.cuts

    def at_nodes(self, values: Array) -> Array:
        by_phase = np.split(values, len(self._parts), axis=1)
        return np.hstack([part.at_nodes(own) for part, own in zip(self._parts, by_phase, strict=True)])

    def drift_of(self, h: Array) -> Array:
        return self._matrix @ h

    def _inverse(self, matrix: Any) -> Operator:
        return factorize(matrix.toarray() if self._is_dense else matrix, _LEAST_PIVOT, is_linked=True)

    def implicit_step(self, step: float) -> Operator:
        return self._inverse(sparse.eye_array(len(self.weights), format="csc") - step * self._matrix)

    def pinned_inverse(self, pin: int) -> Operator:
        """The inverse of the matrix with ones in this column, whose place in a solution then holds a mean."""
        size = len(self.weights)
        ones = sparse.csc_array((np.ones(size), (np.arange(size), np.full(size, pin))), shape=(size, size))
        return self._inverse(self._matrix @ sparse.diags_array(1.0 * (np.arange(size) != pin)) + ones)

    def long_run(self, f: Array, pin: int) -> tuple[Array, Array]:
        """For each vector, its stationary mean m, and the h with a drift of f − m that is zero at the node `pin`."""
        inverse = self.pinned_inverse(pin)
        h = np.array([inverse(own) for own in f])
        means, h[:, pin] = h[:, pin].copy(), 0
        return means, h

    def interpolate(self, h: Array, z: Sequence[Array], along: int | None = None) -> Array:
        """The phases come after the positions."""
        values = self._parts[0].interpolate(h.reshape(-1, self._size), z[:-1], along)
        by_phase = values.reshape(len(h), len(self._parts), -1)
        return by_phase[:, z[-1], np.arange(len(z[-1]))]

    def roughness(self, h: Array) -> Array:
        return self._line.roughness(h.reshape(*h.shape[:-1], len(self._parts), -1)).max(axis=-2)
