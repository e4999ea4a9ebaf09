"""Averages over the cells that a jump runs through.

The value at such a cell's centre is wrong by a share of the jump that depends on where the centre happens to fall.
That error does not shrink steadily with the cells, so comparing levels could miss it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics, Motion
from chebeq._study.reach import Box

# A lattice, Fibonacci's on the first two axes, whose points differ along every axis and so place any jump finely.
_POINTS, _STRIDES = 34, (1, 13, 5, 9)
_SHARP = 0.5  # a second difference against the two first ones. It is 1 at a pure jump, and small on a smooth slope
_NOISE = 1e-6  # of a function's usual size


def has_jump(values: Array) -> Array:
    """The points of a grid next to which one of these stacked functions changes abruptly."""
    found = np.zeros(values.shape[1:], dtype=bool)
    for f in values:
        for k in range(f.ndim):
            steps = np.diff(np.moveaxis(f, k, 0), axis=0)
            usual = _SHARP * (np.abs(steps[1:]) + np.abs(steps[:-1])) + _NOISE * np.abs(f).mean()
            abrupt = np.abs(np.diff(steps, axis=0)) > usual
            found |= np.moveaxis(np.concatenate([abrupt[:1], abrupt, abrupt[-1:]]), 0, k)
    return found


def within(
    dynamics: Dynamics, solved: Approximant, box: Box, faces: Sequence[Array], cells: Array
) -> tuple[list[Array], Array, Motion]:
    """States spread over the marked cells, their shares of each cell's mass, and the motion there. A cell is a row.

    Across a jump, it is the density times the diffusion that is continuous.
    """
    states, widths = [], []
    for k, (stretch, line, index) in enumerate(zip(box, faces, np.nonzero(cells), strict=True)):
        widths.append(np.diff(line)[index, None])
        offsets = (np.arange(_POINTS) * _STRIDES[k % len(_STRIDES)] % _POINTS + 0.5) / _POINTS
        states.append(stretch.ruler.state(line[index, None] + widths[k] * offsets).ravel())
    motion = dynamics.motion(solved, [stretch.ruler for stretch in box], states)
    motion = {key: values.reshape(-1, _POINTS) for key, values in motion.items()}
    pace = np.sum([motion[k, k] / width**2 for k, width in enumerate(widths)], axis=0)
    stays = 1 / np.where((pace > 0).all(axis=1, keepdims=True), pace, 1)
    return states, stays / stays.sum(axis=1, keepdims=True), motion


def averaged(dynamics: Dynamics, solved: Approximant, box: Box, faces: Sequence[Array], motion: Motion) -> Motion:
    """The motion at the centres of the cells between these faces, with its average wherever it jumps."""
    if (cells := has_jump(np.array(list(motion.values())))).any():
        _, shares, inside = within(dynamics, solved, box, faces, cells)
        for key, values in motion.items():
            values[cells] = (shares * inside[key]).sum(axis=1)
    return motion


def misplaced(
    asked: Dynamics, solved: Approximant, box: Box, faces: Sequence[Array], grid: Sequence[Array], mass: Array
) -> float:
    """The share of a formula's spread that the averages may miss, since they place a jump only between two points."""
    mass, rulers = mass.ravel(), [stretch.ruler for stretch in box]
    motion = np.array(list(asked.motion(solved, rulers, grid).values()))
    f = asked.values(asked.formulas, solved, grid)
    if not (split := has_jump(motion) | has_jump(f)).any():
        return 0.0
    states, _, inside = within(asked, solved, box, faces, split)
    values = np.array([*inside.values(), *asked.values(asked.formulas, solved, states).reshape(len(f), -1, _POINTS)])
    f = f.reshape(len(f), -1)
    sizes = [*np.abs(motion).reshape(len(motion), -1) @ mass, *np.sqrt((f - (f @ mass)[:, None]) ** 2 @ mass)]
    shares = np.ptp(values, axis=-1) / np.maximum(sizes, np.finfo(float).tiny)[:, None]
    shares[: len(motion)] = np.minimum(shares[: len(motion)], 2)  # mass cannot change by more than there is
    return float(mass[split.ravel()] @ shares.max(axis=0)) / (2 * _POINTS)
