"""Free boundaries in two states. Each is a graph: a place along one state for each value of the other, the base.

The grid is straight in a reference state, where each curve is one of the breaks. The true state is the reference one
stretched between the curves, by a factor that depends on the base. The lines that cross the curves may also fan out,
and the base's coordinate is then that of a line.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

import numpy as np

from chebeq._discrete.axis import HARD, SOFT, Axis, coordinate, from_coordinate
from chebeq._discrete.fan import Fan
from chebeq._discrete.points import Points
from chebeq._model.program import Array
from chebeq._model.switches import Regime, Switch
from chebeq._model.system import System
from chebeq._model.variables import Interval

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Curves:
    across: int  # the axis that the curves cut
    breaks: tuple[float, ...]  # each one's break on that axis, in the coordinate
    regimes: tuple[Regime, ...]  # between them, in increasing order
    # The stretch of the base's coordinate on which each is followed. Beyond, the break stays where the curve left it,
    # and the switch takes whichever branch its arguments choose.
    followed: tuple[Interval, ...]
    guess: Callable[[Array], Array] | None = field(default=None, repr=False)  # the places, given the base's coordinate
    fan: Fan | None = None

    @property
    def base(self) -> int:
        return 1 - self.across

    def in_order(self, across: T, base: T) -> tuple[T, T]:
        return (base, across) if self.across else (across, base)

    def lines_through(self, points: Points) -> Array:
        """The base's coordinate of the line that each point is on."""
        y = points.y[self.base]
        return self.fan.line(y, points.s[self.across]) if self.fan else y

    def points_on(self, axes: Sequence[Axis], lines: Array, s: Array) -> Points:
        """The points of these lines at these states across."""
        across, base = axes[self.across], axes[self.base]
        y = self.fan.coordinate(lines, s) if self.fan else lines
        states = self.in_order(s, from_coordinate(base.declared, y) if self.fan else base.state_at(y))
        return Points(states, self.in_order(coordinate(across.declared, s), y), axes)

    def switches(self, system: System) -> list[Switch]:
        """The one that flips on each curve."""
        return [system.flipping(*pair)[0] for pair in pairwise(self.regimes)]

    def stiff_breaks(self, system: System) -> list[float]:
        """Those with a stiff join. A limit on a slope places its curve by a curvature, which one would make noisy."""
        return [y for y, own in zip(self.breaks, self.switches(system), strict=True) if not limits_slope(system, own)]

    def follows(self, y: Array) -> Array:
        """By curve, whether it is followed at these coordinates of the base."""
        return np.array([(low <= y) & (y <= high) for low, high in self.followed])

    def references(self, axis: Axis) -> Array:
        return axis.state_at(np.array(self.breaks))

    def limits(self, axis: Axis) -> list[float]:
        """The states that stay put, below and above. Far out in a logarithm nothing does, and all is scaled."""
        limits = []
        for side, edge in enumerate((axis.declared.lower, axis.declared.upper)):
            is_scaled = axis.ends[side] in (SOFT, HARD) and axis.declared.coordinate != "linear"
            limits.append(edge if is_scaled else axis.bounds[side])
        return limits

    def shares(self, axis: Axis) -> tuple[Array, Array]:
        """By zone and curve, the share of the curve's move that a point makes is slope × (its state − origin)."""
        lower, upper = self.limits(axis)
        knots, count = np.array([lower, *self.references(axis), upper]), len(self.breaks)
        if np.isinf(upper):
            knots[-1] = axis.declared.lower
        origins, slopes = np.zeros((2, count + 1, count))
        for k in range(count):
            for zone, other in ((k, knots[k]), (k + 1, knots[k + 2])):
                origins[zone, k], slopes[zone, k] = other, 1 / (knots[k + 1] - other)
        return origins, slopes

    def room(self, axis: Axis, places: Array) -> Array:
        """The width of each zone, for each column of places."""
        lower, upper = (np.full((1, places.shape[1]), limit) for limit in self.limits(axis))
        return np.diff(np.concatenate([lower, places, upper]), axis=0)


def limits_slope(system: System, switch: Switch) -> bool:
    """Slopes in a weight that the solver put on the slack do not count."""
    equation = system.equations.get(switch.key)
    if equation is None or equation.slack is None or equation.weight is not None:
        return False
    return any(by for _, by in equation.slack.jets)
