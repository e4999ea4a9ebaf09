"""How boldly one tensor series grows, which depends on what a node costs."""

from __future__ import annotations

import math
from dataclasses import dataclass

_MANY_DIGITS = 10.0


@dataclass(frozen=True)
class Pace:
    bar_per_loss: float  # the usual ratio of the bar to what cutting the series short does to the outputs
    aim: float  # the share of the allowed loss that a new grid aims at
    # Of the nodes along an axis, when few digits are wanted and when many are. Beyond it a forecast is a guess, and the
    # map may still change.
    most_growth: tuple[float, float]
    roughest: float  # that a level is solved to, in case its last terms are far smaller than was forecast
    draft: float = 1.0  # how many times rougher a level may be, as long as it only serves to lay out the next
    masked: float = 0.0  # an axis with less than this share of another's loss may only echo it, and waits
    longest_move: float = math.inf  # times an end's distance
    shallower: float = 0.0  # by how much the ends lack the task's depth, until the comparison shows that they need it
    short_by: float = 0.0  # how much of the slack in that depth a move uses up
    loss_while_moving: float = 0.0  # which is enough to place the ends
    is_thrifty: bool = False  # whether ends stay as close as they may, and crowding is never undone

    def most_nodes(self, n: int, digits: float) -> int:
        """A series needs nodes in proportion to its digits, so a guess goes by those."""
        few, many = self.most_growth
        return round(n * min(max(many * digits / _MANY_DIGITS, few), many))


# With two states, spare nodes cost less than another solve.
GENEROUS = Pace(bar_per_loss=4.0, aim=0.1, most_growth=(1.9, 2.4), roughest=1e-8)
# With more states they cost far more, and a wide box has remote corners that no affordable grid resolves.
THRIFTY = Pace(
    bar_per_loss=16.0,
    aim=1.0,
    most_growth=(1.7, 1.7),
    roughest=1e-6,
    draft=30.0,
    masked=0.1,
    longest_move=1.3,
    shallower=7.0,
    short_by=3.0,
    loss_while_moving=3e-3,
    is_thrifty=True,
)
