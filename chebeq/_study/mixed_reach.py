"""How far states get that also jump or switch, from a Markov chain on a coarse grid.

Upwind steps overstate the spread, so the box that this gives errs on the wide side.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import factorize
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics
from chebeq._study.reach import Reach, Way
from chebeq._study.ruler import Ruler

_NODES = (500, 60, 16, 8)  # along each state, with one, two, three and more of them
_BUDGET = 42.0  # the cost beyond which no study looks
_MOST_BOXES = 12
_STEPS = 8  # implicit ones, to a horizon
_LONG_RUN = 1e11  # a step in time that forgets the start, in units of the usual wait between two nodes
_RIM = 0.05  # the share of a way whose mass stands for all that lies beyond its end
_RESOLVED = 1e8  # typical ranges, at which a jump of a fixed size keeps about half its digits
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Walk:
    """Where the chain goes. Masses are by phase, and then by node."""

    reach: Reach
    mass: Array
    states: list[Array]  # at each of them, with the phase last
    rates: sparse.csr_array

    def closed_sets(self) -> int:
        """How many sets of nodes there are that the chain never leaves."""
        count, labels = connected_components(self.rates > 0, connection="strong")
        rows, columns = (self.rates > 0).nonzero()
        return count - len(set(labels[rows[labels[rows] != labels[columns]]]))


def walk_of(
    dynamics: Dynamics,
    solved: Approximant,
    rulers: Sequence[Ruler],
    starts: Sequence[Array] | None = None,
    horizon: float = np.inf,
    order: int = 1,
) -> Walk:
    """From these positions in every phase, or for the long run. It allows for the formulas' growth, to this power."""
    limits = _limits(dynamics, solved, rulers)
    typical = np.clip([ruler.position(np.array(ruler.span.typical)) for ruler in rulers], limits[:, :1], limits[:, 1:])
    inner = typical if starts is None else np.array([[z.min(), z.max()] for z in starts])
    ends = np.sort(np.hstack([typical, inner]))[:, [0, -1]]
    ends = np.where([[ruler.has_edge(0), ruler.has_edge(1)] for ruler in rulers], limits, ends)
    for _ in range(_MOST_BOXES):
        lines = [np.linspace(low, high, _NODES[min(len(rulers), len(_NODES)) - 1]) for low, high in ends]
        rates, states = _chain(dynamics, solved, rulers, lines)
        mass = _visits(rates, lines, starts, horizon)
        sizes = np.abs(dynamics.values(dynamics.formulas, solved, states)) ** order
        weights = np.max(sizes / np.maximum(sizes @ mass, _TINY)[:, None], axis=0, initial=1)
        weighted = (mass * weights).reshape(-1, *map(len, lines))
        ways = [_ways(weighted, k, line, None if starts is None else inner[k]) for k, line in enumerate(lines)]
        is_short = np.array([[way.cost[-1] < _BUDGET for way in pair] for pair in ways]) & (ends != limits)
        if not is_short.any():
            break
        ends = np.clip(ends + is_short * np.diff(ends) * [-0.5, 0.5], limits[:, :1], limits[:, 1:])
    return Walk(Reach(rulers, ways), mass, states, rates)


def _limits(dynamics: Dynamics, solved: Approximant, rulers: Sequence[Ruler]) -> Array:
    """The rulers' ends, but short of where a jump is lost in the rounding of its state."""
    limits = np.array([[ruler.end(0), ruler.end(1)] for ruler in rulers])
    for (k, ruler), side in product(enumerate(rulers), (0, 1)):
        span = ruler.span
        if np.isinf(span.extent[side]) and not span.is_cut(side):
            states = [np.full(2, np.mean(other.span.typical)) for other in rulers]
            states[k][1] = span.limit(side)
            targets = [
                own for event in dynamics.events for own in dynamics.system.space.each(dynamics.targets(event)[k])
            ]
            moves = dynamics.raw_values(targets, solved, states) != states[k] if targets else np.zeros((0, 2), bool)
            if np.any(moves[:, 0] & ~moves[:, 1]):
                limits[k, side] = ruler.position(span.typical[side] + (2 * side - 1) * _RESOLVED * span.scale(side))
    return limits


def _chain(
    dynamics: Dynamics, solved: Approximant, rulers: Sequence[Ruler], lines: Sequence[Array]
) -> tuple[sparse.csr_array, list[Array]]:
    """The rates between nodes. It leaves out the correlation of shocks, which moves no state's own spread much."""
    shape = tuple(map(len, lines))
    index, gaps = np.indices(shape).reshape(len(shape), -1), [line[1] - line[0] for line in lines]
    states, size = [r.state(line)[i] for r, line, i in zip(rulers, lines, index, strict=True)], index.shape[1]
    entries = []

    def add(phase: int, rate: Array, then: int, places: Sequence[Array] | Array) -> None:
        entries.append(
            (rate, phase * size + np.arange(size), then * size + np.ravel_multi_index(tuple(places), shape, "clip"))
        )

    for phase, own in enumerate(dynamics.by_phase):
        motion = own.motion(solved, rulers, states)
        for (k, gap), step in product(enumerate(gaps), (-1, 1)):
            drift, shocks = step * motion[k,] / gap, motion[k, k] / gap**2
            # Scharfetter and Gummel's rates, under which mass falls off against the drift as it truly does.
            rate = np.fmax(shocks / special.exprel(-drift / shocks), np.maximum(drift, 0))
            add(phase, rate, phase, index + step * np.eye(len(shape), dtype=int)[k][:, None])
        for rate, then, z in dynamics.landings(phase, solved, rulers, states):
            moves = [(new - r.position(s)) / gap for new, r, s, gap in zip(z, rulers, states, gaps, strict=True)]
            below = np.floor(moves)
            for corner in product((0, 1), repeat=len(shape)):
                steps = below + np.array(corner)[:, None]
                shares = (1 - np.abs(steps - moves)).prod(axis=0)
                add(phase, np.maximum(rate, 0) * shares, then, index + steps.astype(int))
    rate, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    count, moves = len(dynamics.by_phase), rows != columns
    rates = sparse.csr_array((rate[moves], (rows[moves], columns[moves])), shape=(count * size,) * 2)
    return rates, [*(np.tile(s, count) for s in states), np.arange(count).repeat(size)]


def _visits(rates: sparse.csr_array, lines: Sequence[Array], starts: Sequence[Array] | None, horizon: float) -> Array:
    """The stationary law, or the most mass that each node has by the horizon. Small masses keep their digits."""
    leaving, shape = rates.sum(axis=1), tuple(map(len, lines))
    start = np.zeros(shape)
    if starts is None:
        start[tuple(n // 2 for n in shape)] = 1
    else:
        start[tuple(np.abs(line[:, None] - z).argmin(axis=0) for line, z in zip(lines, starts, strict=True))] = 1
    step = horizon / _STEPS if horizon < np.inf else _LONG_RUN / max(np.median(leaving), _TINY**0.5)
    inverse = factorize(sparse.diags_array(leaving + 1 / step) - rates.T, 0.0)
    masses = [np.tile(start.ravel(), len(leaving) // start.size)]
    for _ in range(_STEPS):
        mass = np.abs(inverse(masses[-1]))
        masses.append(mass * start.sum() / mass.sum())
    return masses[-1] if starts is None else np.max(masses, axis=0)


def _ways(mass: Array, k: int, line: Array, starts: Array | None) -> tuple[Way, Way]:
    """In the long run, both set out from the median."""
    marginal = np.moveaxis(mass, k + 1, 0).reshape(len(line), -1).sum(axis=1)
    if starts is None:
        starts = line[[np.searchsorted(np.cumsum(marginal), marginal.sum() / 2)] * 2]
    ways = []
    for start, outward in zip(starts, (-1, 1), strict=True):
        z, tail = line[::outward], np.cumsum(marginal[::-outward])[::-1]
        beyond = outward * (z - start) > 0
        beyond[-1] = True
        cost = np.maximum(-np.log(np.maximum(tail[beyond], _TINY)), 0)
        cost = np.minimum(cost, cost[int((1 - _RIM) * (len(cost) - 1))])
        ways.append(Way(np.append(start, z[beyond]), np.append(0, cost)))
    return ways[0], ways[1]
