"""The stationary law of one state, by quadrature of its closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._errors import ConvergenceError
from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study import verdicts
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.ruler import Ruler
from chebeq._study.rules import locate
from chebeq._study.speed import RULE, STEEPEST, resolved_speed

_ROUNDING = 1e-14  # of a sum over the nodes, relative to the sum of its terms' sizes
_SLOWEST = 1e-5  # a tail whose rate of decay is below this cannot be told from one that does not decay
_RATE_SAFETY = 5.0  # twice what a tail that decays like a power of the logarithm needs
_MOST_WIDER = 10.0  # along the ruler, in one new solve
_POINT = 1e-9  # mass within this width of the ruler is at one point
_NEGLIGIBLE = 1e-12  # the mass that may lie where an output has no value
_UNRESOLVED = 0.05  # with this much of the mass in doubt, it is not known that there is a law
_SECTIONS, _ZOOMS, _MOST_CELLS = 32, 8, 20_000  # of the search for a quantile


@dataclass(frozen=True)
class Tail:
    """An integral beyond the last piece, where the integrand is taken to go on decaying as it does there."""

    value: float
    error: float  # infinite if it does not decay
    rate: float  # of the decay, along the ruler


class LineLaw:
    """The law, resolved well enough for the formulas of `dynamics`."""

    def __init__(self, dynamics: Dynamics, solved: Approximant) -> None:
        self._dynamics, self._solved = dynamics, solved
        [self._span] = dynamics.spans(solved)
        lower, upper = (bool(np.isfinite(edge)) for edge in self._span.extent)
        self._ruler = Ruler.of(self._span, (lower, upper), compressed=False)
        self._speed, self._undefined = resolved_speed(dynamics, solved, self._ruler)
        self._ones = np.ones(self._speed.z.shape)
        self._median = int(np.searchsorted(np.cumsum(self._speed.mass), 0.5))
        self._tails = [self._tail(self._ones, side) for side in (0, 1)]
        self._total = 1 + sum(tail.value for tail in self._tails)

    def _tail(self, f: Array, side: int) -> Tail:
        speed, outward = self._speed, 2 * side - 1
        # With its mean size added, f's zeros and noise do not pass for decay or growth.
        envelope = np.abs(f) + ((speed.mass * np.abs(f)).sum() or 1)
        z, log_size = speed.z.ravel(), (speed.log_density + np.log(envelope)).ravel()
        last = side * (len(z) - 1)

        def decay(values: Array, outer: float, inner: float) -> float:
            """The fall for each unit of the ruler, between two shares of the way from the median to the end."""
            targets = z[self._median] + np.array([outer, inner]) * (z[last] - z[self._median])
            i, j = np.abs(z - targets[:, None]).argmin(axis=1)
            j = int(np.clip(i - outward, 0, len(z) - 1)) if i == j else j
            return float((values[j] - values[i]) / abs(z[i] - z[j]))

        rate, earlier, share = decay(log_size, 1, 0.9), decay(log_size, 0.7, 0.6), (f / envelope).ravel()
        if not rate > _SLOWEST:
            return Tail(0.0, np.inf, rate)
        size = np.exp(log_size[last] - rate * abs(speed.cuts[-side] - z[last])) / rate
        doubt = _RATE_SAFETY * (abs(earlier / rate - 1) + abs(decay(share, 1, 0.9)) / rate)
        # If the decay quickens outward, the tail can only be smaller than this.
        return Tail(size * share[last], size * (doubt if earlier > rate else min(doubt, 2)), rate)

    def _integral(self, f: Array) -> Measured:
        speed, tails = self._speed, [self._tail(f, side) for side in (0, 1)]
        value = (speed.mass * f).sum() + sum(tail.value for tail in tails)
        error = ((speed.level_doubt + _ROUNDING * speed.mass) * np.abs(f)).sum() + speed.own_errors(f).sum()
        error += speed.smear(f)
        error += sum(tail.error + abs(tail.value) * speed.level_errors[-side] for side, tail in enumerate(tails))
        return value / self._total, error / self._total

    @cached_property
    def _mass_error(self) -> float:
        return self._integral(self._ones)[1]

    def _average(self, f: Array) -> Measured:
        """An error in the mass moves an average only as far as f differs from it there."""
        rough = (self._speed.mass * f).sum()
        change, error = self._integral(f - rough)
        return rough + change, error + abs(change) * self._mass_error + _ROUNDING * (self._speed.mass * np.abs(f)).sum()

    def moment(self, order: int) -> Measured:
        """The mean of the first formula at order 1, and its covariance with the last at order 2."""
        outputs = self._speed.outputs[[0, -1]]
        if order == 1:
            return self._average(outputs[0])
        (f, f_error), (g, g_error) = (self._centred(output) for output in outputs)
        value, error = self._average(f * g)
        sizes = [(self._speed.mass * np.abs(output)).sum() for output in (outputs[0] * g, outputs[1] * f)]
        return value, error + f_error * g_error + _ROUNDING * sum(sizes)

    def _centred(self, f: Array) -> Measured:
        mean, error = self._average(f)
        return f - mean, error

    def _integrands(self, order: int) -> list[Array]:
        """What must have a finite mean for a moment of this order."""
        outputs = self._speed.outputs
        return [*(outputs if order else []), *([outputs[0] * outputs[-1]] if order == 2 else [])]

    def short_ends(self, order: int) -> dict[Side, float | None]:
        """The solution's ends that cut off too much of the mass or the moments, and how far out they should be."""
        short: dict[Side, float | None] = {}
        for side in (side for side in (0, 1) if self._span.is_cut(side)):
            needed = []
            for f in [self._ones, *self._integrands(order)]:
                tail, allowed = self._tail(f, side), self._dynamics.allowed_leak * (self._speed.mass * np.abs(f)).sum()
                if np.isinf(tail.error) and not self._is_telling(side):
                    short[0, side] = None
                elif np.inf > tail.error > allowed > 0:
                    needed.append(min(np.log(tail.error / allowed) / tail.rate, _MOST_WIDER))
            if needed:
                z = self._speed.cuts[-side] + (2 * side - 1) * max(needed)
                short[0, side] = self._ruler.unbounded_state(z, side)
        return short

    def _is_telling(self, side: int) -> bool:
        return self._span.is_telling(side, float(self._ruler.state(self._speed.cuts[-side])))

    def check_moment(self, order: int, what: str) -> None:
        """Raise if a tail keeps the moment from being finite, or from being found."""
        for side in (0, 1):
            for f in self._integrands(order):
                if (error := self._tail(f, side).error) > (self._speed.mass * np.abs(f)).sum() > 0:
                    raise verdicts.infinite_moment(what, self._span, side, np.isinf(error) and self._is_telling(side))

    def fault(self) -> Exception | None:
        """Why there is no proper law, or why none was found."""
        speed, span, state = self._speed, self._span, self._ruler.state
        z, model = speed.z.ravel(), self._dynamics.system.name
        for side, tail in enumerate(self._tails):
            if self._undefined[side] and not self._is_telling(side) and tail.value + tail.error > _NEGLIGIBLE:
                return self._dynamics.not_finite([np.array([state(speed.cuts[-side]), span.extent[side]])])
        if loose := [side for side, tail in enumerate(self._tails) if np.isinf(tail.error)]:
            side = max(loose, key=lambda side: (self._is_telling(side), speed.log_density[-side, -side]))
            if span.walls[side]:
                return verdicts.piles_up(model, span, side)
            return verdicts.escapes(model, span, side, self._is_telling(side))
        centre = z[self._median]
        if speed.mass.ravel()[np.abs(z - centre) < _POINT].sum() > 1 - 1e-3:
            return verdicts.collapses(model, span, float(state(centre)))
        low, high = self._ruler.position(np.array(span.typical))
        stuck = (np.sign(z - centre) * speed.slope.ravel() > STEEPEST / 2) | (
            (speed.slope == 0) & (speed.log_factor > 600)
        ).ravel()
        if (stuck := stuck & (z > low) & (z < high) & (np.abs(z - centre) > _POINT)).any():
            return verdicts.splits(model, span, float(state(z[stuck][np.abs(z[stuck] - centre).argmin()])))
        for side, tail in enumerate(self._tails):
            if tail.error > _UNRESOLVED / 2 * self._total:
                return verdicts.escapes(model, span, side, False)
        if not self._mass_error < _UNRESOLVED:
            return verdicts.unresolved(model, span, float(state(speed.cuts[speed.half.argmin()])))
        log_density = speed.log_density + np.log(self._ruler.slopes(state(speed.z))[0])
        for side in (0, 1):
            outward = (2 * side - 1) * speed.drift[-side, -side] > 0
            if span.walls[side] and outward and log_density[-side, -side] > log_density.max() + np.log(verdicts.PILE):
                return verdicts.piles_up(model, span, side)
        return None

    def density(self, s: Array) -> Measured:
        speed, ruler = self._speed, self._ruler
        ends = ruler.state(speed.cuts[[0, -1]])
        inside = np.clip(s.ravel(), *ends)
        value, error = self._density_inside(inside)
        # Beyond the pieces, the density may go on changing as it did over the last stretch.
        for side, beyond in enumerate((s.ravel() < ends[0], s.ravel() > ends[1])):
            if beyond.any():
                last, before = self._density_inside(ruler.state(speed.cuts[-side] - np.array([0, 2 * side - 1])))[0]
                if np.isfinite(self._span.extent[side]) and last > before * (1 + 1e-3):
                    raise verdicts.infinite_density(self._span, side)
                change = 2 * abs(last - before) if self._is_telling(side) else last
                error[beyond] += min(change, last)
        return value.reshape(s.shape), error.reshape(s.shape)

    def _density_inside(self, s: Array) -> Measured:
        speed = self._speed
        piece, x = locate(speed.cuts, self._ruler.position(s))
        logs, rough = speed.log_density[piece], speed.rough[piece]
        nearest = logs[np.arange(len(s)), np.abs(x[:, None] - RULE.nodes).argmin(axis=1)]
        log_value = np.where(rough, nearest, (RULE.interpolation(x) * logs).sum(axis=1))
        doubt = np.where(rough, np.ptp(logs, axis=1), RULE.roughness(logs) + speed.rise_errors[piece])
        doubt += speed.level_errors[piece] + self._mass_error + _ROUNDING * (1 + np.abs(log_value))
        ceiling = logs.max(axis=1) + speed.level_errors[piece] + 1
        factor = self._ruler.slopes(s)[0] / self._total
        value = np.exp(np.minimum(log_value, ceiling))
        return value * factor, (np.exp(np.minimum(log_value + doubt, ceiling)) * -np.expm1(-doubt)) * factor

    def _mass_below(self, z: Array) -> Array:
        speed = self._speed
        (piece, x), masses = locate(speed.cuts, z), speed.mass.sum(axis=1)
        smooth = speed.half[piece] * (RULE.integration(x) * np.exp(speed.log_density[piece])).sum(axis=1)
        part = np.clip(np.where(speed.rough[piece], masses[piece] * (1 + x) / 2, smooth), 0, masses[piece])
        return (self._tails[0].value + (np.cumsum(masses) - masses)[piece] + part) / self._total

    def quantile(self, probabilities: Array) -> Measured:
        """Bracket each quantile by the formula's least and greatest values on cells, and split those that decide."""
        speed, wanted = self._speed, probabilities.ravel()
        doubt = np.fmin(2 * self._mass_error, _UNRESOLVED) + _ROUNDING
        levels = np.concatenate([wanted - doubt, wanted + doubt])

        def output(s: Array) -> Array:
            return self._dynamics.raw_values(self._dynamics.formulas, self._solved, [s])[0]

        z = np.sort(np.concatenate([speed.cuts, speed.z[speed.mass > _ROUNDING**2]]))
        f, below = output(self._ruler.state(z)), self._mass_below(z)
        known = [not self._span.is_cut(side) or self._is_telling(side) for side in (0, 1)]
        at_ends = np.where(known, output(np.array(self._span.extent)), np.nan)
        for _ in range(_ZOOMS):
            values, mass = np.r_[at_ends[0], f, at_ends[1]], np.maximum(np.diff(np.r_[0, below, 1]), 0)
            least = np.nan_to_num(np.minimum(values[:-1], values[1:]), nan=-np.inf, neginf=-np.inf, posinf=np.inf)
            most = np.nan_to_num(np.maximum(values[:-1], values[1:]), nan=np.inf, neginf=-np.inf, posinf=np.inf)
            low, high = (_weighted_quantile(bound, mass, levels) for bound in (least, most))
            split = np.flatnonzero(_overlapping(least[1:-1], most[1:-1], low, high))
            sections = min(_SECTIONS, _MOST_CELLS // max(len(split), 1))
            if sections < 2 or not len(split):
                break
            new = np.linspace(z[split], z[split + 1], sections + 1)[1:-1].ravel()
            z, order = np.unique(np.concatenate([z, new]), return_index=True)
            f, below = (
                np.append(f, output(self._ruler.state(new)))[order],
                np.append(below, self._mass_below(new))[order],
            )
        low, high = low[: len(wanted)].reshape(probabilities.shape), high[len(wanted) :].reshape(probabilities.shape)
        if not np.isfinite([low, high]).all():
            raise ConvergenceError(
                f"That quantile lies too far in the tail of {self._span.name} to be found. Ask for a less extreme one."
            )
        rounding = speed.smear(speed.outputs[0]) + _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        return (low + high) / 2, (high - low) / 2 + rounding


def _weighted_quantile(values: Array, mass: Array, levels: Array) -> Array:
    order = np.argsort(values, kind="stable")
    return values[order[np.minimum(np.searchsorted(np.cumsum(mass[order]), levels), len(values) - 1)]]


def _overlapping(least: Array, most: Array, low: Array, high: Array) -> Array:
    """Which cells' ranges meet one of the brackets, and are not so much narrower that splitting them gains nothing."""
    meets = (least[:, None] <= high) & (most[:, None] >= low) & (high > low)
    return (meets & ((most - least)[:, None] > (high - low) / _SECTIONS)).any(axis=1)
