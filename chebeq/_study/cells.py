"""The stationary density of several states, by finite volumes that conserve probability and keep it positive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from math import prod

import numpy as np
import scipy
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.problem import Operator, factorize
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics, Motion, on_grid
from chebeq._study.jumps import averaged, has_jump
from chebeq._study.kinks import motion_may_jump
from chebeq._study.reach import Box
from chebeq._study.rules import locate

_CELLS = ((256, 128, 64, 32), (24, 17, 12, 9), (11, 9, 7, 5))  # on each axis, by level, with two, three and more states
_MORE, _FEWER = 2.0, 0.75  # of two states, one without shocks has errors of the first order, so it gets more cells
_ORDER = 1.5  # the most that is assumed. It is 2 at best, but errors of both signs can cancel
_LONG_STEP, _LONG_STEPS = 1e9, 4  # very long implicit steps from an even spread also show where mass collapses
_TIME_STEPS = 32  # to a horizon. Fewer would fatten the tails
_PEAK_ERROR = 10.0  # over n² for n cells a side, about the relative error of a normal density's peak
_FLAT = 1e-6  # the least range of a function on a cell, against the usual one
_NO_DIFFUSION = 1e-3  # on an edge, as a share of the diffusion a quarter of the way across the box


def cells_per_axis(states: int, level: int) -> int:
    return _CELLS[min(states, 4) - 2][level]


def cell_ratio(states: int) -> float:
    """How much a level shrinks the error at best."""
    return (cells_per_axis(states, 1) / cells_per_axis(states, 0)) ** _ORDER


def cells_for(dynamics: Dynamics, level: int, upwind_level: int) -> tuple[int, ...]:
    """Along each axis. The second level is for the states without shocks, or for all of them if there is none such."""
    shocked = [dynamics.has_shocks(name) for name in dynamics.states]
    own, upwind = (cells_per_axis(len(shocked), which) for which in (level, upwind_level))
    if sorted(shocked) == [False, True]:
        own, upwind = round(own * _FEWER), round(upwind * _MORE)
    return tuple(own if has_shocks and not all(shocked) else upwind for has_shocks in shocked)


@dataclass(frozen=True)
class Cells:
    """Probabilities of the cells between `faces`, which are positions on the box's rulers."""

    box: Box
    faces: Sequence[Array]
    mass: Array
    clipped: Array  # the negative masses that were set to zero, as positive numbers

    @property
    def states(self) -> list[Array]:
        return _states(self.box, [_centres(faces) for faces in self.faces])

    def halved(self) -> Cells:
        """The same law on twice as many cells along each axis."""
        faces = [np.sort(np.append(line, _centres(line))) for line in self.faces]
        mass = self.mass / 2**self.mass.ndim
        for k in range(mass.ndim):
            mass = mass.repeat(2, axis=k)
        return Cells(self.box, faces, mass, np.zeros(mass.shape))

    def marginal(self, kept: Sequence[int]) -> Array:
        return self.mass.sum(axis=tuple(k for k in range(len(self.box)) if k not in kept))

    def density(self, kept: Sequence[int], states: Sequence[Array]) -> Array:
        """The marginal density of some states, interpolated linearly between the cells' centres."""
        return self._interpolated(self._per_unit(kept), kept, states)

    def step(self, kept: Sequence[int], states: Sequence[Array]) -> Array:
        """The height of any jump in the density that is too near these states to tell which side they are on."""
        per_unit = self._per_unit(kept)
        heights = scipy.ndimage.maximum_filter(per_unit, 3) - scipy.ndimage.minimum_filter(per_unit, 3)
        return self._interpolated(scipy.ndimage.maximum_filter(heights * has_jump(per_unit[None]), 3), kept, states)

    def _per_unit(self, kept: Sequence[int]) -> Array:
        return self.marginal(kept) / reduce(np.multiply.outer, [np.diff(self.faces[k]) for k in kept])

    def _interpolated(self, per_unit: Array, kept: Sequence[int], states: Sequence[Array]) -> Array:
        centres, positions, factor = [_centres(self.faces[k]) for k in kept], [], np.ones(states[0].shape)
        for k, s in zip(kept, states, strict=True):
            ruler, (lower, upper) = self.box[k].ruler, self.box[k].ends
            z = ruler.position(s)
            positions.append(np.clip(z, lower, upper))
            factor = factor * np.where(z == positions[-1], ruler.slopes(s)[0], 0)
        between = scipy.interpolate.RegularGridInterpolator(centres, per_unit, bounds_error=False, fill_value=None)
        return np.maximum(between(np.stack(positions, axis=-1)).reshape(factor.shape), 0) * factor

    def ripple(self, kept: Sequence[int], states: Sequence[Array]) -> Array:
        """The height of the density's false oscillations, which may hide a ridge that is thinner than a cell.

        It is never below the second-order error of the peak, which reaches into tails where the levels may agree.
        """
        height = (
            replace(self, mass=self.clipped + _PEAK_ERROR * self.mass / min(self.mass.shape) ** 2)._per_unit(kept).max()
        )
        return height * np.prod([self.box[k].ruler.slopes(s)[0] for k, s in zip(kept, states, strict=True)], axis=0)

    def quantile(self, f: Array, probabilities: Array) -> tuple[Array, Array]:
        """Quantiles of f, and its range on the cells there. Spreading each mass over that range makes them smooth."""
        mass, widths = self.mass.ravel(), np.sqrt(sum(np.gradient(f, axis=k) ** 2 for k in range(f.ndim))).ravel()
        widths = np.maximum(widths, _FLAT * (widths @ mass or np.finfo(float).eps))
        values = np.concatenate([f.ravel() - widths / 2, f.ravel() + widths / 2])
        order = np.argsort(values)
        density, spread = (np.maximum(np.cumsum(np.r_[term, -term][order]), 0) for term in (mass / widths, mass))
        below = np.concatenate([[0], np.cumsum(density[:-1] * np.diff(values[order]))])
        place = np.clip(np.searchsorted(below, probabilities) - 1, 0, len(below) - 2)
        found = np.clip(np.interp(probabilities, below, values[order]), f.min(), f.max())
        return found, spread[place] / np.maximum(density[place], np.finfo(float).tiny)


def _centres(faces: Array) -> Array:
    return (faces[1:] + faces[:-1]) / 2


def _states(box: Box, lines: Sequence[Array]) -> list[Array]:
    return on_grid([stretch.ruler.state(z) for stretch, z in zip(box, lines, strict=True)])


def _faces(dynamics: Dynamics, solved: Approximant, box: Box, k: int, count: int) -> Array:
    """Even cells, but crowded toward an edge without diffusion, where the law may have an atom or a pole."""
    stretch = box[k]
    crowded = [False, False]
    if stretch.is_edge(0) or stretch.is_edge(1):
        lines = [np.linspace(*other.ends, 5) for other in box]
        diffusion = dynamics.motion(solved, [other.ruler for other in box], _states(box, lines))[k, k]
        most = np.moveaxis(diffusion, k, 0).reshape(5, -1).max(axis=1)
        crowded = [stretch.is_edge(side) and most[4 * side] <= _NO_DIFFUSION * most[1 + 2 * side] for side in (0, 1)]
    x = np.linspace(0, 1, count + 1)
    if any(crowded):
        x = -np.cos(np.pi * ((1 - crowded[0]) / 2 + x * sum(crowded) / 2))
    return np.interp(x, x[[0, -1]], stretch.ends)


def stationary_cells(
    dynamics: Dynamics,
    solved: Approximant,
    box: Box,
    counts: tuple[int, ...],
    monotone: bool = False,
    patience: int = 1,
) -> Cells:
    """`patience` multiplies the number of steps, which leaves less of the even spread that they start from."""
    faces, step = _chain(dynamics, solved, box, counts, _LONG_STEP, monotone)
    mass = np.ones(prod(counts))
    for _ in range(patience * _LONG_STEPS):
        mass = step(mass)
        mass /= mass.sum()
    mass = mass.reshape(counts) / np.maximum(mass, 0).sum()  # only cross terms can make it negative
    return Cells(box, faces, np.maximum(mass, 0), np.maximum(-mass, 0))


def visited_cells(dynamics: Dynamics, solved: Approximant, box: Box, starts: Sequence[Array], horizon: float) -> Cells:
    """Coarse cells with the most mass that each has held by the horizon, from these positions."""
    counts = (cells_per_axis(len(box), 2),) * len(box)
    faces, step = _chain(dynamics, solved, box, counts, horizon / _TIME_STEPS, monotone=True)
    most = np.zeros(counts)
    most[tuple(locate(line, z)[0] for line, z in zip(faces, starts, strict=True))] = 1
    mass = most.flatten()
    for _ in range(_TIME_STEPS):
        mass = step(mass)
        most = np.maximum(most, mass.reshape(most.shape))
    return Cells(box, faces, most, np.zeros(most.shape))


def _chain(
    dynamics: Dynamics, solved: Approximant, box: Box, counts: tuple[int, ...], time: float, monotone: bool
) -> tuple[list[Array], Operator]:
    """The faces, and an implicit step in time of the cells' masses.

    The rates are Scharfetter and Gummel's along each axis, with central differences for the cross terms. Those can
    make the far tails oscillate. `monotone` drops their negative rates, which adds diffusion instead.
    """
    axes, rulers = range(len(box)), [stretch.ruler for stretch in box]
    faces = [_faces(dynamics, solved, box, k, counts[k]) for k in axes]
    centres = [_centres(line) for line in faces]
    widths, gaps = on_grid([np.diff(line) for line in faces]), on_grid([np.diff(line) for line in centres])
    averages = not monotone and motion_may_jump(dynamics)

    def motion(places: Sequence[Array], around: Sequence[Array]) -> Motion:
        found = dynamics.motion(solved, rulers, _states(box, places))
        return averaged(dynamics, solved, box, around, found) if averages else found

    at_centres = motion(centres, faces)
    index = np.arange(prod(counts)).reshape(counts)
    sources, targets, rates = [], [], []
    for k in axes:
        at_faces = motion(
            [faces[j][1:-1] if j == k else centres[j] for j in axes], [centres[j] if j == k else faces[j] for j in axes]
        )
        below, above = ((*[slice(None)] * k, part) for part in (slice(-1), slice(1, None)))
        for sign, source, target in ((1, below, above), (-1, above, below)):
            flux = _flux(sign * at_faces[k,], at_faces[k, k], at_centres[k, k][source], gaps[k])
            sources.append(index[source].ravel())
            targets.append(index[target].ravel())
            rates.append((flux / widths[k][source]).ravel())
    moves = sparse.csr_array(
        (np.concatenate(rates), (np.concatenate(sources), np.concatenate(targets))), (index.size,) * 2
    )
    for j, k in combinations(axes, 2):
        if at_centres[j, k].any():
            factors = [_slope(faces[i]) if i in (j, k) else sparse.eye_array(counts[i]) for i in axes]
            moves += sparse.diags_array(at_centres[j, k].ravel()) @ reduce(sparse.kron, factors)
    if monotone:
        moves = moves.maximum(0)
    generator = moves - sparse.diags_array(moves.sum(axis=1))
    return faces, factorize(sparse.csc_array(sparse.eye_array(index.size) - time * generator.T))


def _slope(faces: Array) -> sparse.sparray:
    """Central differences. A mirror image beyond each end makes the state reflect straight back."""
    centres = _centres(faces)
    padded = np.concatenate([[2 * faces[0] - centres[0]], centres, [2 * faces[-1] - centres[-1]]])
    ends = np.zeros(len(centres))
    ends[[0, -1]] = -1, 1
    ones = np.ones(len(centres) - 1)
    return sparse.diags_array(1 / (padded[2:] - padded[:-2])) @ sparse.diags_array(
        [-ones, ends, ones], offsets=[-1, 0, 1]
    )


def _flux(drift: Array, diffusion: Array, own_diffusion: Array, gap: Array) -> Array:
    """The flux out of a cell through one face, for each unit of density, with `drift` pointing through that face."""
    diffuses = diffusion > 1e-12 * np.abs(drift) * gap
    peclet = np.clip(drift * gap / np.where(diffuses, diffusion, 1), -700, np.inf)
    return np.where(diffuses, own_diffusion / gap / scipy.special.exprel(-peclet), np.maximum(drift, 0))
