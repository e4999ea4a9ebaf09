"""The point where the states come to rest when no shocks arrive."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.points import Points
from chebeq._errors import NoSolutionError
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval


def steady_state(system: System, solved: Approximant, region: Sequence[Interval]) -> Array:
    """Follow the drift from the region's centre, in steps that grow until they are Newton's.

    A state that the drift pushes to an edge or a wall ends there.
    """
    names = list(system.states)
    program = system.program([*system.drift, *(drift.d(name) for drift in system.drift for name in names)])
    lower, upper = np.transpose([axis.bounds for axis in solved.axes])
    s, stride = np.mean(region, axis=1), np.ptp(region, axis=1) / 10
    for _ in range(400):
        values = solved.evaluate(program, Points.scattered(solved.axes, list(s[:, None])))[:, 0]
        drift, slopes = values[: len(s)], values[len(s) :].reshape(len(s), len(s))
        moving = (np.abs(drift) > 1e-16 * stride) & ~((s == lower) & (drift < 0)) & ~((s == upper) & (drift > 0))
        moving &= np.isfinite(slopes).all(axis=1)
        if not moving.any():
            return s
        # The shift keeps each state's step within its stride, and pointing along the drift near unstable points.
        shift = np.abs(drift) / stride + 2 * np.maximum(np.diag(slopes), 0)
        step = np.zeros_like(s)
        step[moving] = np.linalg.lstsq((np.diag(shift) - slopes)[moving][:, moving], drift[moving], rcond=0)[0]
        s = np.clip(s + step, lower, upper)
        for edge in (lower, upper):
            s = np.where(np.abs(s - edge) < 1e-7 * stride, edge, s)
        if np.all(np.abs(step) <= 1e-13 * stride):
            return s
    raise NoSolutionError(f"The drift of {system.name} leads to no steady state from the centre of its region.")
