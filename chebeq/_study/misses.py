"""The weighted misses near one trial: the step that is left, the flat directions, and each parameter's error.

Parameters are in units of their sizes here. With misses r, slopes J and curvature S = Σ rᵢ ∇²rᵢ, the best fit has
Jᵀr = 0. So an error δr moves it by H⁻¹Jᵀ δr, and an error δJ by H⁻¹ δJᵀr, where H = JᵀJ + S.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from chebeq._model.program import Array

_CLEAR = 4.0  # a slope or a curvature counts if it is this many times its error
_SAFETY = 2.0  # on the first-order error, and on a change in the slopes
_LINEAR = 0.1  # of a parameter's size. The slopes here say nothing of an error beyond this
_ROUNDING = 1e-14
_OFF_RIDGE = 10.0  # times the gradient: the curvature along a ridge of equal fits that comes from being beside it


@dataclass(frozen=True, eq=False)
class Misses:
    values: Array
    errors: Array
    slopes: Array
    slope_errors: Array
    curvature: Array | None = None  # it is left out where the misses are too small for it to matter
    curvature_errors: Array | None = None

    def only(self, kept: Array) -> Misses:
        """With the other parameters fixed."""
        return replace(self, slopes=self.slopes[:, kept], slope_errors=self.slope_errors[:, kept])

    @cached_property
    def flat(self) -> Array:
        """Orthonormal columns, along which no change in the fit can be told from the errors of the slopes."""
        slopes, errors = self.slopes, self.slope_errors + _ROUNDING * np.abs(self.slopes).sum(axis=1, keepdims=True)
        if not slopes.size:
            return np.zeros((0, 0))
        # In units of their own errors, the targets count alike, whatever their weights.
        units = np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), np.finfo(float).tiny)
        directions = np.linalg.svd(slopes / units)[2].T
        seen, doubt = (np.linalg.norm(own / units, axis=0) for own in (slopes @ directions, errors @ abs(directions)))
        flat = directions[:, seen <= _CLEAR * doubt + _ROUNDING * seen.max()]
        if self.curvature is None or not flat.size:
            return flat
        # Where a target is at its own peak, its slope is zero, and yet the closest fit is one point.
        bends, turned = np.linalg.eigh(flat.T @ self.curvature @ flat)
        flat, gradient = flat @ turned, np.linalg.norm(slopes.T @ self.values)
        return flat[:, np.abs(bends) <= _CLEAR * self._bend_errors(flat) + _OFF_RIDGE * gradient]

    def _bend_errors(self, directions: Array) -> Array:
        if self.curvature_errors is None:
            return np.zeros(directions.shape[1])
        return (np.abs(directions) * (self.curvature_errors @ np.abs(directions))).sum(axis=0)

    @cached_property
    def _bends(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of H, but for the flat ones. JᵀJ is not formed, which would lose digits."""
        rest = scipy.linalg.null_space(self.flat.T) if self.flat.size else np.eye(self.slopes.shape[1])
        if not rest.size:
            return np.zeros(0), rest
        _, gains, turned = np.linalg.svd(self.slopes @ rest)
        bends, rest = np.pad(gains, (0, len(turned) - len(gains))) ** 2, rest @ turned.T
        if self.curvature is None:
            return bends, rest
        bends, turned = np.linalg.eigh(np.diag(bends) + rest.T @ self.curvature @ rest)
        return bends, rest @ turned

    @property
    def is_bowl(self) -> bool:
        """Whether the fit gets worse in every direction that is not flat."""
        bends, directions = self._bends
        return bool(np.all(bends > _CLEAR * self._bend_errors(directions)))

    @cached_property
    def _response(self) -> Array:
        """H⁻¹Jᵀ."""
        bends, directions = self._bends
        return (directions / bends) @ (self.slopes @ directions).T

    @cached_property
    def step(self) -> Array:
        return -self._response @ self.values

    @cached_property
    def allowed(self) -> Array:
        """How large each miss may be through errors alone, since a fit spreads one target's error over the others."""
        return self.errors + np.abs(self.slopes @ self._response) @ self.errors

    def padded_slopes(self) -> Array:
        """The slopes with none along the flat directions, and below them rows that keep a step out of those."""
        across = self.flat @ self.flat.T
        slopes = self.slopes - self.slopes @ across
        return np.vstack([slopes, (np.abs(slopes).max() or 1) * across])

    @cached_property
    def _flat_errors(self) -> Array:
        """How far each entry of the flat directions may be off."""
        return np.abs(self._response) @ self.slope_errors @ np.abs(self.flat) + _CLEAR * _ROUNDING

    @cached_property
    def unidentified(self) -> Array:
        """Whether each parameter changes along a flat direction. The largest entry of each always counts."""
        shares = np.abs(self.flat)
        return ((shares > _CLEAR * self._flat_errors) | (shares >= shares.max(axis=0, initial=0) / 2)).any(axis=1)

    def combinations(self) -> list[tuple[int, Array]]:
        """The flat directions, each with one parameter that moves by 1 in it, and by 0 in the others."""
        if not self.flat.size:
            return []
        flat = self.flat * self.unidentified[:, None]
        leading = np.sort(scipy.linalg.qr(flat.T, pivoting=True)[2][: flat.shape[1]])
        moves = np.linalg.solve(flat[leading].T, flat.T)
        moves[np.abs(moves) <= _CLEAR * self._flat_errors.sum(axis=1)] = 0
        moves[np.arange(len(leading)), leading] = 1
        return list(zip(leading.tolist(), moves, strict=True))

    def farthest_move(self) -> Array:
        """The longest change in the parameters that the misses and their errors leave open, on the step's side."""
        if not self.slopes.size:
            return self.step
        directions, lengths, _ = np.linalg.svd(self._response * (np.abs(self.values) + self.errors))
        return np.copysign(min(_SAFETY * lengths[0], _LINEAR), directions[:, 0] @ self.step) * directions[:, 0]

    def spanning(self, other: Misses) -> Misses:
        """With slope errors that also cover the slopes at another point, where those surely differ."""
        change = np.abs(other.slopes - self.slopes) - self.slope_errors - other.slope_errors
        return replace(self, slope_errors=self.slope_errors + _SAFETY * np.maximum(change, 0))

    def parameter_errors(self) -> Array:
        """Bounds on the distance to the exact model's best fit. They are infinite where none is known."""
        bends, directions = self._bends
        inverse, response = np.abs((directions / bends) @ directions.T), np.abs(self._response)
        left = np.abs(self.values + self.slopes @ self.step)
        errors = np.abs(self.step) + response @ self.errors + inverse @ (self.slope_errors.T @ left)
        errors += self._flat_errors.sum(axis=1) + _ROUNDING
        # The step itself was worked out with slopes that have errors.
        feedback = response @ self.slope_errors
        feedback += 0 if self.curvature_errors is None else inverse @ self.curvature_errors
        if not errors.size or np.abs(np.linalg.eigvals(feedback)).max() >= 1:
            return errors + np.inf
        errors = _SAFETY * np.linalg.solve(np.eye(len(errors)) - feedback, errors)
        return np.where(self.unidentified | (errors > _LINEAR), np.inf, errors)
