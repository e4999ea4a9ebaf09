"""The stationary law of states that also jump or switch.

The mean m of a formula f is the one number for which some function has the drift f − m. That function is smooth where
the law is not, so this copes with atoms, and the probability of an event is the mean of its indicator.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._errors import InputError, NoSolutionError
from chebeq._model.expression import Expr, state
from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study import verdicts
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.feynman_kac import leaks_of
from chebeq._study.kinks import with_kinks
from chebeq._study.levels import SHARES, UNEVEN, error_of
from chebeq._study.mixed_generator import MixedGenerator
from chebeq._study.mixed_reach import Walk, walk_of
from chebeq._study.reach import Stretch

_BUDGET = 40.0  # the cost at which one state's box ends
_NODES = 20  # on a piece
_FIRST_PIECES, _MOST_PIECES, _MOST_ROUNDS = 6, 160, 18
_TOLERANCE = 1e-11  # for a piece's roughness, weighted by the chance of being there
_WORST_FIRST = 1e-3  # only pieces this near the roughest are split
NARROWEST = 1e-7  # of the box, since a narrower piece magnifies rounding
_UNRESOLVED = (
    1.0  # with several states, or where the pieces stay rough, a level is not counted on to shrink the error at all
)
_LEAK_SAFETY = 10.0
_ESCAPED = 0.5  # with this share of the mass at an end that is far away, there is no law
_ROUNDING = 1e-11  # relative, after a solve with second derivatives and no discounting
_SECTIONS, _MOST_ZOOMS = 7, 7  # thresholds that a quantile tries at once, and the rounds of that
_CELLS = 120  # in a figure
_BATCH = 8  # points of a density that share one solve
_STEP, _LEAST_STEP = 2e-3, 1e-5  # of the spread, between the probabilities whose differences give a density
_SETTLED = 0.01  # a one-sided difference that changes by more than this with its step tells nothing


class MixedLaw:
    """Its box suits the dynamics' formulas, to the given power."""

    def __init__(self, dynamics: Dynamics, order: int) -> None:
        self.dynamics, self._best, self._order = dynamics, dynamics.estimate.best, order
        self._own: dict[bool, Means] = {}

    @cached_property
    def walk(self) -> Walk:
        return walk_of(self.dynamics, self._best, self.dynamics.rulers(self._best), order=self._order)

    def short_ends(self) -> dict[Side, float | None]:
        reach, allowed = self.walk.reach, self.dynamics.allowed_leak
        return {
            (k, side): reach.place_for(k, side, allowed)
            for (k, side), leak in leaks_of(reach).items()
            if reach.rulers[k].span.is_cut(side) and leak > allowed
        }

    def fault(self, what: str = "") -> Exception | None:
        """Why there is no law, or else not this moment of it."""
        name = self.dynamics.system.name
        if self.walk.closed_sets() > 1:
            return NoSolutionError(
                f"{name} has no proper stationary distribution: its states cannot get from one part of their range, or "
                "one regime, to another, so where they end up depends on where they start. Use expectation or simulate."
            )
        for k, (ruler, ways) in enumerate(zip(self.walk.reach.rulers, self.walk.reach.ways, strict=True)):
            for side, way in enumerate(ways):
                if not ruler.has_edge(side) and np.exp(-way.cost[-1]) > 1 / _LEAK_SAFETY / (1 + bool(what)):
                    if what and (k, side) in leaks_of(self.walk.reach):
                        return verdicts.infinite_moment(what, ruler.span, side, False)
                    is_far = ruler.span.is_telling(side, ruler.span.limit(side))
                    return verdicts.escapes(name, ruler.span, side, is_far and np.exp(-way.cost[-1]) > _ESCAPED)
        return None

    def measure(self, formulas: Sequence[Expr], central: bool = False) -> Measured:
        """The formulas' means, or with `central` the covariance of the two. The solution's own error counts."""
        asked = self.means(formulas, central)
        return self.dynamics.measure(lambda *_: asked.bounded(), lambda _, solved: asked.level(1, solved))

    def means(self, formulas: Sequence[Expr], central: bool) -> Means:
        """Those of the law's own formulas are kept, since their derivatives use the same pieces."""
        if list(map(id, formulas)) != list(map(id, self.dynamics.formulas)):  # == would build a formula
            return Means(replace(self.dynamics, formulas=tuple(formulas)), self.walk, central)
        return self._own.setdefault(central, Means(self.dynamics, self.walk, central))

    def _only_one(self, what: str) -> None:
        if len(self.dynamics.states) > 1:
            raise InputError(
                f"With chains or jumps, {what} are found only where one continuous state moves by itself, and this "
                f"needs {' and '.join(self.dynamics.states)}. Use mean, std and covariance, or simulate."
            )

    def quantile(self, formula: Expr, probability: float) -> Measured:
        """It lies between a threshold whose probability is surely below this one, and one where it is surely not."""
        self._only_one("quantiles")
        values = self.dynamics.values([formula], self._best, self.walk.states)[0]
        order = values.argsort()
        shares = np.cumsum(self.walk.mass[order])
        tails = probability * np.array([1e-3, 0.5]), 1 - (1 - probability) * np.array([0.5, 1e-3])
        guesses = values[order][np.minimum(np.searchsorted(shares, np.concatenate(tails)), len(order) - 1)]
        spread = max(np.ptp(guesses), np.spacing(np.abs(guesses).max()) * 1e6)
        thresholds = np.array([guesses[0] - spread / 10, *guesses, guesses[-1] + spread / 10])
        low, high = -np.inf, np.inf
        for _ in range(_MOST_ZOOMS):
            chances, errors = self.measure([formula <= q for q in thresholds])
            before = high - low
            low = max(low, thresholds[chances + errors < probability].max(initial=-np.inf))
            high = min(high, thresholds[chances - errors >= probability].min(initial=np.inf))
            if not high - low < before / 2:
                break
            thresholds = np.linspace(low, high, _SECTIONS + 2)[1:-1]
        if not np.isfinite(high - low):
            raise verdicts.undecided(self.dynamics.system.name, "that quantile lies too far out to be resolved.")
        # A threshold closer than this to another cut has no cut of its own.
        [stretch] = self.walk.reach.box(_BUDGET)
        blur = 10 * NARROWEST * np.ptp(stretch.ends) * spread
        return (low + high) / 2, (high - low) / 2 + blur

    def sketch(self, name: str) -> tuple[Array, Array]:
        """States, and the mean density around each, for a figure."""
        self._only_one("densities")
        states, mass = self.walk.states[0], self.walk.mass
        order = states.argsort()
        low, high = np.interp([1e-4, 1 - 1e-4], np.cumsum(mass[order]), states[order])
        faces = np.linspace(low, high, _CELLS + 1)
        faces[0] += _LEAST_STEP * np.ptp(faces)  # clear of an atom on the edge
        asked = Means(replace(self.dynamics, formulas=tuple(state(name) <= s for s in faces)), self.walk, False)
        return (faces[1:] + faces[:-1]) / 2, np.diff(asked.level(2, self._best)) / np.diff(faces)

    def density(self, name: str, s: Array, given: Sequence[Expr]) -> Measured:
        """The slope of the probability that the state is below s, and that `given` holds for that point."""
        self._only_one("densities")
        [span], states, mass = self.dynamics.spans(self._best), self.walk.states[0], self.walk.mass
        order = states.argsort()
        spread = np.ptp(np.interp([0.05, 0.95], np.cumsum(mass[order]), states[order])) or np.ptp(span.typical)
        room = np.minimum(s - span.extent[0], span.extent[1] - s)
        steps = np.clip(room / 50, _LEAST_STEP * spread, _STEP * spread)
        is_central, inward = room > 3 * steps, np.where(s - span.extent[0] <= room, 1, -1)
        offsets = np.where(is_central[:, None], [-2, -1, 1, 2], inward[:, None] * [1, 2, 4, 8]) * steps[:, None]
        found = []
        for first in range(0, len(s), _BATCH):
            points = range(first, min(first + _BATCH, len(s)))
            found.append(self.measure([given[i] * (state(name) <= s[i] + step) for i in points for step in offsets[i]]))
        chances, errors = (np.concatenate(part).reshape(-1, 4) for part in zip(*found, strict=True))
        # The slopes of the cubic through all four, and of the line through the nearest two.
        cubic = np.linalg.inv((offsets / steps[:, None])[:, :, None] ** np.arange(4))[:, 1] / steps[:, None]
        line = np.where(is_central[:, None], [0, -0.5, 0.5, 0], inward[:, None] * [-1, 1, 0, 0]) / steps[:, None]
        value, change = (cubic * chances).sum(axis=1), np.abs(((cubic - line) * chances).sum(axis=1))
        noise = (np.abs(cubic) * errors).sum(axis=1)
        is_known = is_central | (change <= _SETTLED * np.abs(value) + 2 * noise)
        # At a jump in the density, the two central slopes agree, but the chances bend.
        bend = np.abs(chances @ [1, -1, -1, 1]) / steps * is_central
        return np.maximum(value, 0), np.where(
            is_known, 3 * change + noise + bend * (bend > _SETTLED * 10 * value), np.inf
        )


class Means:
    """The means of some formulas on a walk's box, at three levels of accuracy."""

    def __init__(self, dynamics: Dynamics, walk: Walk, central: bool) -> None:
        self._dynamics, self.walk, self._central, self._best = dynamics, walk, central, dynamics.estimate.best
        self.splits = np.array([])
        self._known: dict[tuple[int, Approximant], Array] = {}

    def bounded(self) -> Measured:
        (value, size), ratio = self.finest
        levels = [value, self.level(1, self._best), self.level(2, self._best)]
        leak = _LEAK_SAFETY * sum(leaks_of(self.walk.reach).values())
        return value, error_of(levels, size, ratio) + (leak + _ROUNDING) * size

    def level(self, level: int, solved: Approximant) -> Array:
        if (level, solved) not in self._known:
            self._known[level, solved] = self._solved(level, solved)[0]
        return self._known[level, solved]

    def line(self, level: int, solved: Approximant) -> tuple[Stretch, int]:
        """With one state, a level's range and its number of nodes on each piece."""
        [stretch] = self.walk.reach.box(_BUDGET, SHARES[level])
        if self._dynamics.system.free_edges:  # they are at another place in each solution
            stretch = stretch.moved_to(self._dynamics.spans(solved)[0])
        return stretch, round(_NODES * SHARES[level])

    def pin(self, generator: MixedGenerator) -> int:
        """A node in the middle of the law."""
        reach = self.walk.reach
        distance = sum(
            np.abs(ruler.position(s) - ways[0].z[0])
            for ruler, ways, s in zip(reach.rulers, reach.ways, generator.states, strict=False)
        )
        return int(generator.at_nodes(np.array([distance])).argmin())

    def _generator(self, level: int, solved: Approximant) -> MixedGenerator:
        dynamics, reach = self._dynamics, self.walk.reach
        if len(reach.rulers) > 1:
            return MixedGenerator.on_grid(dynamics, solved, reach, SHARES[level])
        stretch, count = self.line(level, solved)
        lower, upper = stretch.ends
        cuts = np.array([lower, *self.splits[(self.splits > lower) & (self.splits < upper)], upper])
        cuts = with_kinks(cuts, dynamics, solved, stretch.ruler, NARROWEST * (upper - lower))
        return MixedGenerator.on_line(dynamics, solved, (stretch,), cuts, count)

    def _solved(self, level: int, solved: Approximant) -> tuple[Array, Array, MixedGenerator, Array]:
        """The means, what their errors are small against, and the generator with the functions behind them."""
        generator, dynamics, walk = self._generator(level, solved), self._dynamics, self.walk
        f, rough = (dynamics.outputs(solved, own) for own in (generator.states, walk.states))
        pin = self.pin(generator)
        means, h = generator.long_run(generator.at_nodes(f), pin)
        if self._central:
            f, rough = ((own - means[:, None]).prod(axis=0, keepdims=True) for own in (f, rough))
            means, h = generator.long_run(generator.at_nodes(f), pin)
        is_event = np.isin(f, (0, 1)).all(axis=1)  # a small probability has the absolute error of a large one
        return means, np.maximum(np.maximum(np.abs(rough) @ walk.mass, np.abs(means)), is_event), generator, h

    @cached_property
    def finest(self) -> tuple[tuple[Array, Array], float | None]:
        """The first level, and the `ratio` for its bar. With one state, pieces are split until they are resolved."""
        reach = self.walk.reach
        if len(reach.rulers) > 1:
            return self._solved(0, self._best)[:2], _UNRESOLVED
        self.splits = np.linspace(*reach.box(_BUDGET)[0].ends, _FIRST_PIECES + 1)[1:-1]
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            means, size, generator, h = self._solved(0, self._best)
            cuts, cost = generator.cuts, reach.cost(0, generator.cuts)
            chance = np.exp(-np.minimum(cost[1:], cost[:-1]))
            chance[np.clip(np.searchsorted(cuts, reach.ways[0][0].z[0]) - 1, 0, len(chance) - 1)] = 1
            z = reach.rulers[0].position(generator.states[0])
            usual = (np.abs(h) * generator.at_nodes(np.exp(-reach.cost(0, z))[None])).max(axis=1, keepdims=True)
            usual = np.maximum(usual, np.maximum(size[:, None], np.finfo(float).tiny))
            blame = (generator.roughness(h) * chance / usual).max(axis=0)
            split = blame > max(_TOLERANCE, _WORST_FIRST * blame.max())
            if not split.any() or not rounds_left or len(cuts) > _MOST_PIECES:
                break
            self.splits = np.append(self.splits, (cuts[1:] + cuts[:-1])[split] / 2)
        return (means, size), _UNRESOLVED if split.any() else UNEVEN
