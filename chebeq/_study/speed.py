"""The stationary density of one state, on pieces that are split until it is resolved.

With the drift b and half the variance a, the density is exp(∫ b/a) / a, which is called the speed measure.
It is worked out in logs, along a ruler on which power laws at the ends become exponentials.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from chebeq._discrete.approximant import Approximant
from chebeq._model.expression import ZERO
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics
from chebeq._study.kinks import with_kinks
from chebeq._study.ruler import Ruler
from chebeq._study.rules import gauss

RULE = gauss(20)
STEEPEST = 1e12  # the slope of the log density that stands for no diffusion at all
_FIRST_CUTS = np.concatenate([-np.arange(8.0, 160, 4)[::-1], np.arange(-6.0, 7), np.arange(8.0, 160, 4)])
_TOLERANCE = 1e-12  # for the error that one piece causes, as a share of the mass
_WORST_FIRST = 1e-3  # only errors this near the worst are worked on, so that noise cannot use up the pieces
_MOST_PIECES, _MOST_ROUNDS, _PARTS = 500, 30, 4
_NARROWEST = 1e-13  # of a piece, since rounding would merge the nodes of a narrower one
_RESTARTS = 3  # of the sums from their largest value, each of which gains up to sixteen digits
_ROUGH = 0.01  # with this error in the log density, a polynomial is no longer trusted to keep its sign
_LARGEST = 1e150  # of an output, so that its square is finite


@dataclass(frozen=True, eq=False)
class Speed:
    """Arrays have one row for each piece, and one column for each of its nodes."""

    cuts: Array
    slope: Array  # b/a, by the ruler's position
    log_factor: Array  # the log of 1/a, for a density by the ruler's position
    drift: Array
    outputs: Array  # with the formulas first

    @cached_property
    def half(self) -> Array:
        return np.diff(self.cuts) / 2

    @cached_property
    def z(self) -> Array:
        return RULE.on_pieces(self.cuts[:-1], self.cuts[1:])

    @cached_property
    def weights(self) -> Array:
        return self.half[:, None] * RULE.weights

    @cached_property
    def _rises(self) -> Array:
        return (self.slope * self.weights).sum(axis=1)

    @cached_property
    def rise_errors(self) -> Array:
        return 2 * self.half * RULE.roughness(self.slope)

    @cached_property
    def rough(self) -> Array:
        """The pieces that are unresolved, or so steep that their mass may lie between an end and the first node."""
        first_steps = np.abs(self.slope * self.weights)[:, [0, -1]].max(axis=1)
        return (self.rise_errors > _ROUGH) | (first_steps > 1)

    @cached_property
    def _potential(self) -> tuple[int, Array]:
        """The cut where ∫ b/a is largest, and the integral at each cut. Sums start there, to keep their digits."""
        top, potential = 0, _outward_sums(self._rises, 0, -1)
        for _ in range(_RESTARTS):
            top = int(potential.argmax())
            potential = _outward_sums(self._rises, top, -1)
        return top, potential

    @cached_property
    def log_density(self) -> Array:
        """By the ruler's position, with a total mass of one between the first cut and the last."""
        potential, steps = self._potential[1], self.slope * self.weights
        smooth = potential[:-1, None] + self.half[:, None] * (self.slope @ RULE.running_integral.T)
        # A rough piece is taken to have constant coefficients around each node, which is exact for an atom too.
        from_left = potential[:-1, None] + np.cumsum(steps, axis=1) - steps + np.maximum(steps, 0)
        from_right = potential[1:, None] - np.cumsum(steps[:, ::-1], axis=1)[:, ::-1] + steps + np.maximum(-steps, 0)
        stepped = np.where(self._rises[:, None] > 0, from_right, from_left) + np.log(
            scipy.special.exprel(-np.abs(steps))
        )
        log_density = np.where(self.rough[:, None], stepped, smooth) + self.log_factor
        log_density -= log_density.max()
        return log_density - np.log((np.exp(log_density) * self.weights).sum())

    @cached_property
    def mass(self) -> Array:
        return np.exp(self.log_density) * self.weights

    @cached_property
    def _one_way(self) -> Array:
        return (self.slope.min(axis=1) > 0) | (self.slope.max(axis=1) < 0)

    @cached_property
    def _heaviest(self) -> int:
        return int(self.mass.sum(axis=1).argmax())

    @cached_property
    def level_errors(self) -> Array:
        """How far each piece's log density may be off, through the errors of the pieces on the way to it."""
        errors = np.where(self._one_way, np.minimum(self.rise_errors, np.abs(self._rises) / 2), self.rise_errors)
        before, heaviest = _outward_sums(errors, self._heaviest, 1), self._heaviest
        return np.concatenate([before[1 : heaviest + 1], before[heaviest:-1]])

    @cached_property
    def level_doubt(self) -> Array:
        """The mass that each node may gain or lose for that reason."""
        errors = self.level_errors[:, None]
        return np.exp(np.minimum(self.log_density + errors, 100)) * -np.expm1(-errors) * self.weights

    def own_errors(self, f: Array) -> Array:
        """The error of each piece's integral of f against the density, for a given level at its ends."""
        size = (self.mass * np.abs(f)).sum(axis=1)
        smooth = 2 * self.half * RULE.roughness(np.exp(self.log_density) * f) + size * self.rise_errors
        # Where the drift keeps its sign, the mass is ∫ d exp(∫ b/a) / b, so that only b needs to be resolved.
        change = np.ptp(self.drift, axis=1) / np.abs(self.drift).min(axis=1)
        stepped = size * np.where(self._one_way, np.fmin(change, 1), 1) + self.mass.sum(axis=1) * np.ptp(f, axis=1)
        return np.where(self.rough, stepped, smooth)

    def smear(self, f: Array) -> float:
        """How much f changes across the atoms, which `STEEPEST` spreads over a tiny width."""
        has_atom = ((np.abs(self.slope) > STEEPEST / 2) & (self.mass > _TOLERANCE)).any(axis=1)
        return float(np.ptp(f[has_atom], axis=1).sum())

    def blame(self) -> Array:
        """The share of the mass, or of an output's mean square, that each piece leaves in doubt."""
        weight, blame = np.ones(self.z.shape), self.own_errors(np.ones(self.z.shape))
        for f in self.outputs:
            scaled = f / (np.sqrt((self.mass * f**2).sum()) or 1)
            weight, blame = weight + scaled**2, blame + self.own_errors(scaled) + self.own_errors(scaled**2)
        at_stake = np.fmin(((self.mass + self.level_doubt) * weight).sum(axis=1), 1)
        below, above = np.cumsum(at_stake) - at_stake, np.cumsum(at_stake[::-1])[::-1] - at_stake
        beyond = np.where(np.arange(len(at_stake)) < self._heaviest, below, above)
        beyond[self._heaviest] += below[self._heaviest]
        return np.fmin(blame + np.minimum(self.rise_errors, 1) * beyond, 1)


def _outward_sums(steps: Array, start: int, sign_below: int) -> Array:
    """At each cut, the sum of the steps between it and the starting cut."""
    return np.concatenate([sign_below * np.cumsum(steps[:start][::-1])[::-1], [0], np.cumsum(steps[start:])])


def resolved_speed(dynamics: Dynamics, solved: Approximant, ruler: Ruler) -> tuple[Speed, list[bool]]:
    """The density, and for each end whether it stops early because a formula has no finite value beyond."""

    def sample(lower: Array, upper: Array) -> Array:
        return _sample(dynamics, solved, ruler, RULE.on_pieces(lower, upper))

    lower, upper = ruler.end(0), ruler.end(1)
    cuts = np.array([lower, *_FIRST_CUTS[(lower + 0.1 < _FIRST_CUTS) & (upper - 0.1 > _FIRST_CUTS)], upper])
    cuts = with_kinks(cuts, dynamics, solved, ruler, _NARROWEST)
    rows, typical = sample(cuts[:-1], cuts[1:]), ruler.position(np.array(ruler.span.typical))
    first, last, undefined = _usable(cuts, rows, typical)
    cuts, rows = cuts[first : last + 1], rows[:, first:last]
    for _ in range(_MOST_ROUNDS):
        if (bad := ~(np.abs(rows) < _LARGEST).all(axis=0)).any():
            raise dynamics.not_finite([ruler.state(RULE.on_pieces(cuts[:-1], cuts[1:])[bad])])
        speed = Speed(cuts, rows[0], rows[1], rows[2], rows[3:])
        blame = speed.blame()
        # A place without diffusion can keep the state from coming back, which matters even where there is no mass.
        outward = np.sign(speed.z - speed.z.flat[speed.mass.argmax()]) * speed.slope > 0
        is_typical = (cuts[1:] > typical[0]) & (cuts[:-1] < typical[1])
        blame[(speed.rise_errors > _ROUGH) & outward.all(axis=1) & is_typical] = 1
        blame[np.diff(cuts) < _PARTS * _NARROWEST * np.maximum(1, np.abs(cuts[1:]))] = 0
        split = blame > max(_TOLERANCE, _WORST_FIRST * blame.max())
        if not split.any() or len(cuts) > _MOST_PIECES:
            break
        parts = np.linspace(cuts[:-1][split], cuts[1:][split], _PARTS + 1, axis=1)
        starts = np.concatenate([cuts[:-1][~split], parts[:, :-1].ravel()])
        rows = np.concatenate([rows[:, ~split], sample(parts[:, :-1].ravel(), parts[:, 1:].ravel())], axis=1)
        cuts, rows = np.append(np.sort(starts), cuts[-1]), rows[:, np.argsort(starts)]
    return speed, undefined


def _sample(dynamics: Dynamics, solved: Approximant, ruler: Ruler, z: Array) -> Array:
    """The fields of `Speed`, stacked."""
    [name], s = dynamics.states, ruler.state(z.ravel())
    motion = [dynamics.coefficients.get(by, ZERO) for by in ((name,), (name, name))]
    drift, diffusion, *outputs = dynamics.raw_values([*motion, *dynamics.formulas], solved, [s])
    stretch = 1 / ruler.slopes(s)[0]
    diffusion = np.maximum(np.maximum(diffusion, np.abs(drift) * stretch / STEEPEST), np.finfo(float).tiny)
    rows = [drift * stretch / diffusion, np.log(stretch) - np.log(diffusion), drift, *outputs]
    return np.reshape(rows, (-1, *z.shape))


def _usable(cuts: Array, rows: Array, typical: Array) -> tuple[int, int, list[bool]]:
    """The first and last cuts to keep, and for each whether the formulas fail beyond it.

    From the typical range, the state cannot pass a place where it drifts back with no diffusion.
    """
    failing = ~(np.abs(rows).max(axis=(0, 2)) < _LARGEST)
    lower = np.flatnonzero((cuts[1:] <= typical[0]) & (failing | (rows[0] > STEEPEST / 2).any(axis=1)))
    upper = np.flatnonzero((cuts[:-1] >= typical[1]) & (failing | (rows[0] < -STEEPEST / 2).any(axis=1)))
    undefined = [bool(failing[lower[-1:]].any()), bool(failing[upper[:1]].any())]
    first = lower[-1] + undefined[0] if len(lower) else 0
    last = upper[0] + 1 - undefined[1] if len(upper) else len(failing)
    return int(first), int(last), undefined
