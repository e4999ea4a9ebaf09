"""The search for the parameters that fit best: scipy's trust region gets close, and Newton's method finishes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy

from chebeq._model.program import Array
from chebeq._study.misses import Misses
from chebeq._study.trials import Trial, Trials, Unsolved

_MET = 1e-8  # a relative miss below this is none, whatever the error bars
_TIGHT = 1e-10  # no step is taken to gain less than this, relative to a target or a parameter
_GAIN = 1e-8  # the share of the squared misses below which a gain is left to Newton's method
_STRAIGHT = 1e-7  # over a relative change below this, slopes are taken to hold. Its square is lost in rounding
_AT_LIMIT = 1e-4  # of a parameter's size
_MOST_STEPS = 100  # of the trust region. Ten are usual
# Each failure about halves the distance to where solutions end, and solves grow slow there.
_MOST_FAILURES, _AT_FAILURE = 16, 1e-3
_NEWTON_STEPS, _NEWTON_REACH = 5, 0.05  # how many, and the longest relative step that is taken without a trust region
_CURVATURE_STEPS = (1e-3, 0.05)  # the least and the most, relative
_CURVATURE_ERROR = 10.0  # times the step, the relative error of that one-sided difference


@dataclass(frozen=True)
class Fit:
    """Where a search ended. Arrays are by target or by parameter."""

    trial: Trial
    path: list[Trial]
    is_met: Array
    errors: Array
    held: Array  # −1 or 1 for a parameter that its lower or upper limit stops, and otherwise 0
    combinations: list[tuple[int, Array]]  # changes in the parameters that move no target
    is_best: bool  # whether nothing nearby fits better
    failure: tuple[Array, str] | None  # the parameters that stopped it for want of a solution, and the reason


class _Stop(Exception):
    """scipy's own tests know nothing of the error bars."""


class Search:
    """`limits` has the lower ones, then the upper. A miss is relative, unless its target is zero."""

    def __init__(self, trials: Trials, first: Trial, targets: Array, weights: Array, limits: Array) -> None:
        self._trials, self._targets, self._limits = trials, targets, limits
        self._scales = np.where(targets == 0, 1, np.abs(targets))
        self._roots = np.sqrt(weights / weights.max())
        self._path, self._latest = [first], first
        self._failures: list[tuple[Array, str]] = []
        self._is_blocked = False

    def run(self) -> Fit:
        with suppress(_Stop):
            self._approach()
        try:
            return self._finish()
        except Unsolved as failure:  # there are no slopes here
            self._failures.append((self._path[-1].parameters, str(failure)))
            return self._abandoned(self._path[-1], self._failures[-1])

    def _weighted(self, trial: Trial) -> Array:
        return self._roots * (trial.values - self._targets) / self._scales

    def _misses(self, trial: Trial, has_bars: bool = False) -> Misses:
        factors = self._roots / self._scales
        slopes, errors = (factors[:, None] * own * trial.sizes for own in self._trials.slopes(trial, has_bars))
        return Misses(self._weighted(trial), factors * trial.errors, slopes, errors)

    def _approach(self) -> None:
        """scipy's variables start at 1, since it takes its first radius from their size."""
        first = self._path[0]
        origin, padding = first.parameters - first.sizes, np.zeros(len(first.sizes))

        def residuals(x: Array) -> Array:
            parameters, best = np.clip(origin + x * first.sizes, *self._limits), self._path[-1]
            if np.allclose(x, 1, rtol=0, atol=10 * _TIGHT) and best is first:  # scipy starts a hair inside a limit
                self._latest = first
                return np.append(self._weighted(first), padding)
            try:
                self._latest = self._trials.near(best, parameters)
                if np.linalg.norm(self._weighted(self._latest)) < np.linalg.norm(self._weighted(best)):
                    self._trials.slopes(self._latest)  # scipy will go there, and has no way back if they fail
                return np.append(self._weighted(self._latest), padding)
            except Unsolved as failure:
                self._failures.append((parameters, str(failure)))
            is_close = np.abs((parameters - best.parameters) / best.sizes).max() < _AT_FAILURE
            if is_close or len(self._failures) >= _MOST_FAILURES:
                self._is_blocked = True
                raise _Stop
            return np.full(len(self._targets) + len(padding), np.inf)  # scipy then shortens the step

        def jacobian(_: Array) -> Array:
            if self._latest is not self._path[-1]:
                self._path.append(self._latest)
            misses = self._misses(self._latest)
            free = misses.only(self._held(self._latest, misses) == 0)
            if _is_settled(free, self._roots):
                raise _Stop
            return misses.padded_slopes() * first.sizes / self._latest.sizes

        with suppress(Unsolved):  # only the first point can lack slopes here, and `_finish` says so
            scipy.optimize.least_squares(
                residuals, np.ones(len(origin)), jacobian, (self._limits - origin) / first.sizes, x_scale=1.0,
                ftol=_GAIN, xtol=_GAIN, gtol=None, max_nfev=_MOST_STEPS,
            )  # fmt: skip

    def _held(self, trial: Trial, misses: Misses) -> Array:
        """The side of each limit that a parameter is at, if the best step surely ends on it."""
        room = (self._limits - trial.parameters) / trial.sizes
        is_near = np.abs(room) < _AT_LIMIT
        if not is_near.any():
            return np.zeros(len(trial.sizes), int)
        bounds, slopes = np.where(is_near, room, [[-np.inf], [np.inf]]), misses.slopes
        best = scipy.optimize.lsq_linear(slopes, -misses.values, tuple(bounds), "bvls", tol=_TIGHT**2)
        doubt = np.abs(slopes).T @ misses.errors + misses.slope_errors.T @ np.abs(best.fun)
        return np.where(-best.active_mask * (slopes.T @ best.fun) > doubt, best.active_mask, 0).astype(int)

    def _onto_limits(self, trial: Trial, held: Array) -> Trial:
        """scipy stays strictly inside. The limit itself may be excluded, or be a case of its own."""
        parameters = np.choose(held + 1, [self._limits[0], trial.parameters, self._limits[1]])
        if not np.array_equal(parameters, trial.parameters):
            with suppress(Unsolved):
                on_limits = self._trials.near(trial, parameters)
                if np.array_equal(self._held(on_limits, self._misses(on_limits)), held):
                    return on_limits
        return trial

    def _is_met(self, misses: Misses) -> Array:
        return np.abs(misses.values) <= misses.allowed + _MET * self._roots

    def _finish(self) -> Fit:
        trial = self._path[-1]
        held = self._held(trial, self._misses(trial))
        trial, free = self._onto_limits(trial, held), held == 0
        plain = self._misses(trial).only(free)
        if self._is_blocked and not _is_settled(plain, self._roots):
            return self._abandoned(trial, self._failures[-1])
        will_meet = self._is_met(replace(plain, values=plain.values + plain.slopes @ plain.step)).all()
        is_near = np.abs(plain.step).max(initial=0) < _NEWTON_REACH
        curvature = {} if will_meet and is_near else self._curvature(trial, free)
        trial = self._polished(trial, free, curvature)
        misses = self._misses(trial, has_bars=True)
        # A limit that is excluded is only approached, and the distance to it is an error for the others too.
        errors = np.where(free, 0, np.abs(self._limits[(held + 1) // 2, np.arange(len(held))] - trial.parameters))
        misses = replace(misses, errors=misses.errors + np.abs(misses.slopes) @ (errors / trial.sizes)).only(free)
        is_met, misses = self._is_met(self._misses(trial).only(free)), replace(misses, **curvature)
        if not (misses.is_bowl and (is_met.all() or np.abs(misses.step).max(initial=0) < _NEWTON_REACH)):
            return self._abandoned(trial, self._failures[-1] if self._is_blocked else None)
        if not curvature:
            misses = self._with_slopes_nearby(trial, free, misses)
        errors[free] = misses.parameter_errors() * trial.sizes[free]
        combinations, indices = [], np.flatnonzero(free)
        for leading, moves in misses.combinations():
            change = np.zeros(len(free))
            change[free] = moves * trial.sizes[free]
            combinations.append((int(indices[leading]), change / change[indices[leading]]))
        return Fit(trial, self._ending_in(trial), is_met, errors, held, combinations, True, None)

    def _ending_in(self, trial: Trial) -> list[Trial]:
        return self._path if trial is self._path[-1] else [*self._path, trial]

    def _abandoned(self, trial: Trial, failure: tuple[Array, str] | None) -> Fit:
        is_met, count = np.abs(trial.values - self._targets) <= trial.errors + _MET * self._scales, len(trial.sizes)
        return Fit(trial, self._ending_in(trial), is_met, np.full(count, np.inf), np.zeros(count), [], False, failure)

    def _beside(self, trial: Trial, change: Array) -> tuple[Trial, int]:
        """The trial after this relative change, or after its opposite if need be, and the sign that was taken."""

        def moved(sign: int) -> tuple[Trial, int]:
            parameters = np.clip(trial.parameters + sign * change * trial.sizes, *self._limits)
            return self._trials.near(trial, parameters), sign

        ahead = trial.parameters + change * trial.sizes
        sign = 1 if np.array_equal(ahead, np.clip(ahead, *self._limits)) else -1
        try:
            return moved(sign)
        except Unsolved:
            return moved(-sign)

    def _with_slopes_nearby(self, trial: Trial, free: Array, misses: Misses) -> Misses:
        """A bar rests on the slopes holding across it. They do not where a target levels off just as it is met."""
        change = np.zeros(len(free))
        change[free] = misses.farthest_move()
        if np.abs(change).max() < _STRAIGHT:
            return misses
        near, _ = self._beside(trial, change)
        other, units = self._misses(near), trial.sizes / near.sizes
        return misses.spanning(replace(other, slopes=other.slopes * units).only(free))

    def _curvature(self, trial: Trial, free: Array) -> dict[str, Array]:
        """By differences of the slopes, for misses that will not vanish."""
        misses, count = self._misses(trial), int(free.sum())
        noise = misses.slope_errors.max() / max(np.abs(misses.slopes).max(), np.abs(misses.values).max(), _TIGHT)
        step = float(np.clip(np.sqrt(noise), *_CURVATURE_STEPS))
        curvature, errors = np.zeros((2, count, count))
        for column, k in enumerate(np.flatnonzero(free)):
            near, sign = self._beside(trial, step * np.eye(len(free))[k])
            other, units = self._misses(near), trial.sizes / near.sizes
            curvature[column] = sign * (misses.values @ (other.slopes * units - misses.slopes))[free] / step
            errors[column] = (np.abs(misses.values) @ (other.slope_errors + misses.slope_errors))[free] / step
        errors += errors.T + np.abs(curvature - curvature.T) + _CURVATURE_ERROR * step * np.abs(curvature + curvature.T)
        return {"curvature": (curvature + curvature.T) / 2, "curvature_errors": errors / 2}

    def _polished(self, trial: Trial, free: Array, curvature: dict[str, Array]) -> Trial:
        """Comparing fits finds a best one to only half the digits. The gradient's root has them all."""

        def step_from(trial: Trial) -> Array:
            misses, step = replace(self._misses(trial).only(free), **curvature), np.zeros(len(free))
            is_exact = not curvature and np.all(np.abs(misses.slopes @ misses.step) <= _MET * self._roots)
            if misses.is_bowl and not (is_exact and _is_settled(misses, self._roots)):
                step[free] = misses.step
            return step

        step = step_from(trial)
        with suppress(Unsolved):
            for _ in range(_NEWTON_STEPS):
                if not _TIGHT < (length := np.abs(step).max()) < _NEWTON_REACH:
                    break
                moved = self._trials.near(trial, np.clip(trial.parameters + step * trial.sizes, *self._limits))
                if not np.abs(step := step_from(moved)).max() < length / 2:  # it is down to the noise
                    break
                trial = moved
        return trial


def _is_settled(misses: Misses, roots: Array) -> bool:
    """Whether a step would gain nothing that shows above the errors."""
    change = misses.slopes @ misses.step
    left = np.abs(misses.values + change)
    is_hidden = change @ change <= left @ (misses.errors + _GAIN * left)
    return bool(is_hidden or np.all(np.abs(change) <= misses.allowed + _TIGHT * roots))
