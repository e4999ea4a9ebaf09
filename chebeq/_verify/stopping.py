"""Whether a value has been left at its payoff on a wall whose reflection would raise it.

The state then goes on within a sliver next to the wall, which may be thinner than any grid.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from chebeq._discrete.axis import EDGE, WALL
from chebeq._discrete.edges import all_sides, prescribed
from chebeq._discrete.points import Points
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, jet
from chebeq._model.system import System

_SAMPLES = 15  # along each of the other states


def stops_too_soon(system: System, estimate: Estimate, tol: float) -> Points | None:
    """The points on a wall where such a sliver is worth more than the bar, and than `tol`."""
    solved, axes = estimate.best, estimate.best.axes
    for name in system.constraints:
        equation = system.equations[name]
        if equation.slack is None or equation.slack.jets != {(name, ())}:
            continue
        [slopes] = system.remembered(("multiplier's slopes", name), partial(partials, [equation.residual]))
        for k, side in all_sides(axes):
            by = axes[k].name
            diffusion = slopes.get(jet(name, by, by), ZERO)
            if axes[k].ends[side] not in (EDGE, WALL) or name in prescribed(system, axes, (k, side)):
                continue
            lines = [np.linspace(*ends, _SAMPLES) for ends in estimate.reached_region]
            lines[k] = np.array([axes[k].bounds[side]])
            points = Points.scattered(axes, [s.ravel() for s in np.meshgrid(*lines)])
            formulas = [jet(name), jet(name, by), diffusion, equation.slack, equation.residual]
            value, slope, a, slack, cost = solved.evaluate(system.program(formulas), points)
            # The sliver is a × slope / cost wide, where the cost is that of waiting.
            is_wrong = (slack < cost) & (cost > 0) & ((2 * side - 1) * slope < 0)
            gain = np.where(is_wrong, np.abs(a) * slope**2 / (2 * cost), 0)
            if np.any(gain > tol * np.maximum(1, np.abs(value))):
                bar = estimate.bound(system.program([jet(name)]), points)[0]
                if (missed := gain > np.maximum(bar, tol * np.maximum(1, np.abs(value)))).any():
                    return points.select(missed)
    return None
