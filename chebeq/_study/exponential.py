"""exp(t A) h for a stiff matrix A, by Arnoldi's method on an implicit step (1 − step A)⁻¹."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from chebeq._discrete.problem import Operator
from chebeq._model.program import Array

_WIDEST = 200.0  # the ratio of the longest time to the shortest that one step serves
_STEPS = 10.0  # in a typical time. Arnoldi's method converges fastest near this, and is not sensitive to it
_SIZES = (20, 28, 40, 54, 72, 96)  # of the basis, at which convergence is checked
_TOLERANCE = 1e-12
_DECAYED = 0.01  # a result smaller than this share of the start is not held to a smaller error
_ROUNDING = 1e-10  # a change below this that has stopped shrinking is rounding
_FASTEST = 100.0  # a mode with this rate for each step has decayed by exp(−70) at the shortest time, or is spurious


def grouped(times: Array) -> list[Array]:
    """Increasing times, in groups that can share a step."""
    groups = []
    while len(times):
        group, times = np.split(times, [np.searchsorted(times, _WIDEST * times[0], side="right")])
        groups.append(group)
    return groups


def step_for(times: Array) -> float:
    return float(np.sqrt(times[0] * times[-1]) / _STEPS)


def exponential(implicit_step: Operator, h: Array, steps: Array, scale: Array) -> Array:
    """h after each number of steps, and then the same from a smaller basis, which shows the error.

    Errors are made small in the norm of `scale` × h.
    """
    norm = np.linalg.norm(scale * h)
    if norm == 0:
        return np.zeros((2, len(steps), len(h)))
    most = min(_SIZES[-1], len(h))
    basis, hessenberg = np.zeros((most + 1, len(h))), np.zeros((most + 1, most))
    basis[0], found, changes = scale * h / norm, [np.zeros((len(steps), most))], [np.inf]
    for size in range(1, most + 1):
        vector = scale * implicit_step(basis[size - 1] / scale)
        for _ in range(2):  # twice is enough to keep the basis orthogonal
            overlap = basis[:size] @ vector
            hessenberg[:size, size - 1] += overlap
            vector -= overlap @ basis[:size]
        hessenberg[size, size - 1] = np.linalg.norm(vector)
        is_exact = hessenberg[size, size - 1] < 1e-15 or size == len(h)
        if is_exact or size in _SIZES:
            latest = np.pad(_small_exponential(hessenberg[:size, :size], steps), [(0, 0), (0, most - size)])
            if is_exact:
                return norm * np.array([latest, latest]) @ basis[:most] / scale
            if np.isfinite(latest).all():  # some sizes have a spurious mode that grows
                change = np.linalg.norm(latest - found[-1], axis=1) / np.maximum(
                    np.linalg.norm(latest, axis=1), _DECAYED
                )
                found.append(latest)
                changes.append(change.max())
                if changes[-1] < _TOLERANCE or changes[-2] / 2 < changes[-1] < _ROUNDING:
                    break
        basis[size] = vector / hessenberg[size, size - 1]
    best = int(np.argmin(changes))
    if best == 0:
        return np.full((2, len(steps), len(h)), np.inf)
    # If convergence is slow, neighbouring sizes agree better than either does with the limit.
    other = best - 1 if changes[best] < _ROUNDING or best < 3 else best - 2
    return norm * np.array([found[best], found[other]]) @ basis[:most] / scale


def _small_exponential(hessenberg: Array, times: Array) -> Array:
    """The first column of exp(t (1 − H⁻¹)). The fastest modes are split off, or they would spoil the rest."""
    triangle, vectors, slow = linalg.schur(hessenberg, sort=lambda x, y: abs(x) < _FASTEST * (x * x + y * y))
    if not slow:
        return np.zeros((len(times), len(hessenberg)))
    start, kept = vectors[0, :slow], triangle[:slow, :slow]
    if slow < len(triangle):
        start = (
            start + linalg.solve_sylvester(kept, -triangle[slow:, slow:], triangle[:slow, slow:]) @ vectors[0, slow:]
        )
    reduced = np.eye(slow) - np.linalg.inv(kept)
    return np.array([vectors[:, :slow] @ (linalg.expm(t * reduced) @ start) for t in times])
