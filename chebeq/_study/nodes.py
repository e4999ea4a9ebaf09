"""The stationary law as weights on nodes, with no more of them along each axis than an answer needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Breakdown
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics
from chebeq._study.generator import TensorGenerator, budget_for, nodes_per_axis
from chebeq._study.levels import SHARES
from chebeq._study.reach import Box, Reach, Stretch

_FEWEST = 6  # along an axis, on the coarsest level
_LIGHT_TAIL = 2.5  # on a ruler. A box that ends within this is at most 2.4 times as long without compression

Trims = tuple[int, ...]  # for each axis, by how many levels' worth of nodes it falls short of the full grid


def grid_for(reach: Reach, trims: Trims, level: int) -> tuple[Box, tuple[int, ...]]:
    """A level's box, and its number of nodes along each axis."""
    states, share = len(trims), SHARES[level]
    box = zip(reach.box(budget_for(states), share), trims, strict=True)
    counts = tuple(nodes_per_axis(states, share * SHARES[1] ** trim) for trim in trims)
    return tuple(_uncompressed(stretch) if trim else stretch for stretch, trim in box), counts


def _uncompressed(stretch: Stretch) -> Stretch:
    """Few nodes will do where the motion and the output are nearly polynomials in the state itself."""
    if any(stretch.ruler.graded) or np.abs(stretch.ends).max() > _LIGHT_TAIL:
        return stretch
    ruler = replace(stretch.ruler, width=None)
    z = ruler.position(stretch.ruler.state(np.array([stretch.ends, stretch.starts]))).tolist()
    lower, upper = (ruler.end(side) if stretch.is_edge(side) else z[0][side] for side in (0, 1))
    return Stretch(ruler, (lower, upper), tuple(z[1]))


def stationary_nodes(
    dynamics: Dynamics, solved: Approximant, box: Box, counts: tuple[int, ...]
) -> tuple[Sequence[Array], Array]:
    """The states on a grid, and their weights."""
    generator = TensorGenerator(dynamics, solved, box, counts, steady=True)
    return generator.states, generator.stationary_weights()


def leanest(states: int) -> Trims:
    trim = 0
    while nodes_per_axis(states, SHARES[-1] * SHARES[1] ** (trim + 1)) >= _FEWEST:
        trim += 1
    return (trim,) * states


def enough(trims: Trims, numbers: Callable[[Trims], tuple[Array, Array]], tolerance: float) -> Trims:
    """Add nodes along each axis that changes the numbers by more than a share of their sizes, until none does."""

    def gains(finer: Trims) -> bool:
        try:
            (value, _), (better, size) = numbers(trims), numbers(finer)
        except Breakdown:
            return True
        return not np.all(np.abs(better - value) <= tolerance * size)

    while True:
        start = trims
        for k in range(len(trims)):
            if trims[k] and gains(finer := (*trims[:k], trims[k] - 1, *trims[k + 1 :])):
                trims = finer
        if trims == start:
            return trims


def state_moments(states: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """The states' means and covariances, and their sizes. Most outputs need about as many nodes as these do."""
    s = np.reshape(np.broadcast_arrays(*states), (len(states), -1))
    means = s @ weights
    s = s - means[:, None]
    covariances = (s * weights) @ s.T
    spreads = np.sqrt(np.abs(np.diag(covariances)))
    return np.append(means, covariances), np.append(spreads, np.outer(spreads, spreads))
