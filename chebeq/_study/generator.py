"""The states' generator as a matrix on Gauss-Lobatto nodes, for expectations and for the stationary law.

Reflection is imposed weakly, as in a Galerkin method: an end node keeps its equation, less a multiple of the outward
slope. That multiple vanishes where no shock or drift crosses the edge. So natural edges, reflecting ones and state
constraints need not be told apart, and every node has an equation of motion.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import product
from string import ascii_lowercase
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Operator, factorize
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics, Motion, on_grid
from chebeq._study.reach import Box, Stretch
from chebeq._study.rules import lobatto, locate

_HAIR = 1e-13  # off a cut, along a ruler
_TRACE = 1e-7  # of the inward drift
_STRONG = 0.75  # drift × half-width / diffusion, for each node. A normal law on its box has 1.5
_FEW_NODES, _STRONG_FOR_FEW = 21, 0.4  # so few resolve no fade, and magnify little of what lies beyond the box
_FADE = 0.8  # for each node, the exponent by which a fade falls from an end to the start. More needs more nodes
_MOST_NODES = (2100, 2800)  # of a dense matrix, with two states and with more


def nodes_per_axis(states: int, share: float) -> int:
    return max(round(int(_MOST_NODES[states > 2] ** (1 / states)) * share), 3)


def budget_for(states: int) -> float:
    """The cost at which a box ends. A wider box needs more nodes, so that their errors balance."""
    return float(np.clip(nodes_per_axis(states, 1) * 0.75, 14, 36))


def _reflect(motion: Motion, k: int, side: int, face: tuple[Any, ...], weight: float) -> None:
    """Change the drift on one face of the box, so that the state stays inside."""
    outward, shocks = (2 * side - 1) * motion[k,][face], motion[k, k][face] / weight
    # A variance that vanishes on the edge has a trace left a hair inside it, which a pole in the density would magnify.
    shocks = np.where(shocks > -_TRACE * outward, shocks, 0)
    motion[k,][face] -= (2 * side - 1) * (shocks + np.maximum(outward, 0))


class TensorGenerator:
    """One polynomial in several states, with a dense matrix. A `steady` one serves only for the stationary law.

    Reflection at an artificial end would make a layer that spoils the whole polynomial, so the motion fades there.
    """

    def __init__(
        self, dynamics: Dynamics, solved: Approximant, box: Box, counts: tuple[int, ...], steady: bool = False
    ) -> None:
        self._box, self._rules, self._shape = box, [lobatto(count) for count in counts], counts
        self._halves = [(stretch.ends[1] - stretch.ends[0]) / 2 for stretch in box]
        self._z = on_grid([box[k].ends[0] + self._halves[k] * (1 + rule.nodes) for k, rule in enumerate(self._rules)])
        self.states = [stretch.ruler.state(z) for stretch, z in zip(box, self._z, strict=True)]
        self.weights = reduce(np.multiply.outer, [rule.weights for rule in self._rules]).ravel()
        self._motion = dynamics.motion(solved, [stretch.ruler for stretch in box], self.states)
        self.discount = -self._motion[()].ravel()
        for k, side in product(range(len(box)), (0, 1)):
            face = (*[slice(None)] * k, -side)
            if box[k].is_edge(side):
                _reflect(self._motion, k, side, face, self._halves[k] * self._rules[k].weights[0])
            elif not (steady and self._returns_strongly(k, side, face)):
                self._fade(k, side, face)

    def _returns_strongly(self, k: int, side: int, face: tuple[Any, ...]) -> bool:
        """If so, no polynomial can follow the steady equation's other solution, and the end needs no condition.

        In time, that would let spurious modes grow.
        """
        inward, diffusion = (1 - 2 * side) * self._motion[k,][face], self._motion[k, k][face]
        needed = self._shape[k] * (_STRONG if self._shape[k] > _FEW_NODES else _STRONG_FOR_FEW)
        return bool(np.all(inward * self._halves[k] > needed * diffusion))

    def _fade(self, k: int, side: int, face: tuple[Any, ...]) -> None:
        """Let the shocks and any outward drift die out. Each level does so differently, which shows the effect."""
        stretch, outward = self._box[k], 2 * side - 1
        room = max(abs(stretch.ends[side] - stretch.starts[side]), _HAIR)
        lost = np.exp(-_FADE * self._shape[k] * np.abs(stretch.ends[side] - self._z[k]) / room)
        lost[face] = 1
        for key, coefficient in self._motion.items():
            if len(key) == 2 and k in key:
                coefficient *= 1 - lost
        self._motion[k,] -= outward * lost * max((outward * self._motion[k,][face]).max(), 0)

    def matrix(self) -> Array:
        dimensions = len(self._box)
        matrix, rows = np.zeros(self._shape * 2), ascii_lowercase[:dimensions]
        for key, coefficient in self._motion.items():
            if coefficient.any():
                axes = sorted(set(key))
                columns = "".join(letter.upper() if k in axes else letter for k, letter in enumerate(rows))
                # A view of the entries that link nodes which differ only along these axes.
                entries = np.einsum(f"{rows}{columns}->{rows}{''.join(rows[k].upper() for k in axes)}", matrix)
                term = coefficient.reshape(self._shape + (1,) * len(axes))
                for place, k in enumerate(axes):
                    order, shape = key.count(k), [1] * term.ndim
                    shape[k] = shape[dimensions + place] = self._shape[k]
                    term = term * (self._rules[k].derivatives[order - 1] / self._halves[k] ** order).reshape(shape)
                entries += term
        return matrix.reshape(len(self.weights), -1)

    def drift_of(self, h: Array) -> Array:
        """The matrix times a vector, without building it."""
        drift = np.zeros(self._shape)
        for key, coefficient in self._motion.items():
            term = h.reshape(self._shape)
            for k in set(key):
                derivative = self._rules[k].derivatives[key.count(k) - 1] / self._halves[k] ** key.count(k)
                term = np.moveaxis(np.tensordot(derivative, term, (1, k)), 0, k)
            drift += coefficient * term
        return drift.ravel()

    def at_nodes(self, values: Array) -> Array:
        """Formulas' values at `states`, as one vector each."""
        return values.reshape(len(values), -1)

    def implicit_step(self, step: float) -> Operator:
        matrix = self.matrix()
        matrix *= -step
        matrix[np.diag_indices_from(matrix)] += 1
        return factorize(matrix)

    def interpolate(self, h: Array, z: Sequence[Array], along: int | None = None) -> Array:
        """Vectors of values at the nodes, at scattered positions, or their slopes there along one axis."""
        rows = [
            rule.interpolation(locate(np.array(s.ends), line)[1], slope=k == along)
            for k, (rule, s, line) in enumerate(zip(self._rules, self._box, z, strict=True))
        ]
        values = h.reshape(len(h), *self._shape) @ rows[-1].T
        for row in rows[-2::-1]:
            values = np.einsum("...kp,pk->...p", values, row)
        return values if along is None else values / self._halves[along]

    def jumps(self, rates: Array, z: Sequence[Array]) -> Array:
        """The matrix that gives, at each node, its rate times the value at its own one of these positions."""
        rows = rates[:, None]
        for rule, stretch, line in zip(self._rules, self._box, z, strict=True):
            along = rule.interpolation(locate(np.array(stretch.ends), line)[1])
            rows = (rows[:, :, None] * along[:, None]).reshape(len(rates), -1)
        return rows

    def stationary_weights(self) -> Array:
        """The forward equation in weak form: quadrature weights under which no function has a drift."""
        matrix = self.matrix()
        size = np.abs(matrix).sum(axis=1)
        matrix /= size[:, None]
        middle = int(np.ravel_multi_index([n // 2 for n in self._shape], self._shape))
        matrix[:, middle] = 1 / size  # the columns sum to zero, so one gives way to the total mass
        return factorize(matrix.T)(np.eye(1, len(size), middle)[0]) / size


class LineGenerator:
    """One state, with a polynomial on each piece. Neighbouring pieces share a node.

    The formulas are read no closer to each cut than its `clearance`.
    """

    def __init__(
        self, dynamics: Dynamics, solved: Approximant, stretch: Stretch, cuts: Array, count: int, clearance: Any = 0.0
    ) -> None:
        self.cuts, self._rule = cuts, lobatto(count)
        half, (first, second) = np.diff(cuts)[:, None] / 2, self._rule.derivatives
        hair = np.minimum(_HAIR, half[:, 0] / 1e3)  # each piece takes its own side of a jump
        lower, upper = (cuts + clearance)[:-1] + hair, (cuts - clearance)[1:] - hair
        z = np.clip(self._rule.on_pieces(cuts[:-1], cuts[1:]), lower[:, None], upper[:, None])
        z[0, 0], z[-1, -1] = cuts[[0, -1]]
        self.states = [stretch.ruler.state(z.ravel())]
        for side, found in enumerate(solved.ends):
            if found.held and stretch.is_edge(
                side
            ):  # mass sits on it, and a hair inside, a square root is far from zero
                self.states[0][-side] = stretch.ruler.span.extent[side]
        motion = {key: c.reshape(z.shape) for key, c in dynamics.motion(solved, [stretch.ruler], self.states).items()}
        weights = half * self._rule.weights
        for side in (0, 1):
            end = (-side, -side)
            if not stretch.is_edge(side) and (2 * side - 1) * motion[0,][end] < 0:
                motion[0, 0][end] = 0  # the drift leads back by itself, and this leaves no layer to resolve
            _reflect(motion, 0, side, end, weights[end])
        self._index = (count - 1) * np.arange(len(half))[:, None] + np.arange(count)
        self._shares = _join(motion, weights)
        blocks = (motion[0,] / half)[..., None] * first + (motion[0, 0] / half**2)[..., None] * second
        blocks = (blocks + motion[()][..., None] * np.eye(count)) * self._shares[..., None]
        rows, columns = np.broadcast_arrays(self._index[:, :, None], self._index[:, None, :])
        self._matrix = sparse.csc_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
        self.weights = np.bincount(self._index.ravel(), weights.ravel())
        self.discount = self.at_nodes(-motion[()].reshape(1, -1))[0]

    def at_nodes(self, values: Array) -> Array:
        return np.array([np.bincount(self._index.ravel(), row * self._shares.ravel()) for row in values])

    def implicit_step(self, step: float) -> Operator:
        return factorize(sparse.eye_array(len(self.weights), format="csc") - step * self._matrix)

    def interpolate(self, h: Array, z: Sequence[Array], along: int | None = None) -> Array:
        piece, x = locate(self.cuts, z[0])
        values = (h[:, self._index[piece]] * self._rule.interpolation(x, slope=along is not None)).sum(axis=-1)
        return values if along is None else values * 2 / np.diff(self.cuts)[piece]

    def matrix(self) -> sparse.csc_array:
        return self._matrix

    def jumps(self, rates: Array, z: Sequence[Array]) -> sparse.csr_array:
        """The matrix that gives, at each node, its rate times the value at its own one of these positions."""
        piece, x = locate(self.cuts, z[0])
        entries = (rates * self._shares.ravel())[:, None] * self._rule.interpolation(x)
        rows, columns = np.broadcast_arrays(self._index.reshape(-1, 1), self._index[piece])
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=self._matrix.shape)

    def roughness(self, h: Array) -> Array:
        """For each vector and piece, about how far the polynomial is from the function."""
        return self._rule.roughness(h[..., self._index])


def _join(motion: Motion, weights: Array) -> Array:
    """Make the drifts at shared nodes penalize a jump in slope, and return each node's share in its equation.

    Each side's equation is closed as at an edge, but against a common slope, which these shares eliminate.
    With no diffusion, they leave the equation of the piece that the drift leads into.
    """
    drift, diffusion = motion[0,], motion[0, 0]
    left = diffusion[:-1, -1] / weights[:-1, -1] + np.maximum(drift[:-1, -1], 0)
    right = diffusion[1:, 0] / weights[1:, 0] + np.maximum(-drift[1:, 0], 0)
    drift[:-1, -1] -= left
    drift[1:, 0] += right
    shares = np.ones(weights.shape)
    shares[:-1, -1] = np.where(left + right > 0, right / (left + right), 0.5)
    shares[1:, 0] = 1 - shares[:-1, -1]
    return shares
