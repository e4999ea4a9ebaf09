"""How an unknown goes toward an end of one state: like a power of the distance from that end's anchor."""

from __future__ import annotations

from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from chebeq._model.program import Array
from chebeq._model.silence import silently

_FLAT = 1e-9  # a slope by the log of the distance that is this small beside the value has no power to speak of
_ATTAINABLE = 1e-3
_DOMINANT = 30.0  # how many times the rest a term must be, at the last node, to decide what an edge is
_FAST, _REGULAR = 10.0, 0.9  # how many times the other terms, and the least power
_STEEPEST = 200.0  # no power is taken to be beyond this


def exprel(x: Any) -> Array:
    """(exp x − 1)/x, which is 1 at zero."""
    with silently():
        return np.where(x == 0, 1.0, np.expm1(x) / x)


@dataclass(frozen=True)
class Tail:
    """An unknown near an end, and its equation a u″ + b u′ + c u on that end, by the log of the distance.

    `outward` is 1 where the distance grows toward the end, and −1 at a finite edge. b is the drift toward the end.
    """

    power: float | None  # None if the unknown is flat or turns
    outward: int
    a: float
    b: float
    c: float

    @classmethod
    def of(cls, power: float | None, inner: float, offset: float, a: float, b: float, c: float) -> Tail:
        """`inner` and `offset` are a point further in and the end, less the anchor. a, b and c are by the state."""
        outward = 1 if abs(offset) > abs(inner) else -1
        power = float(min(max(power, -_STEEPEST), _STEEPEST)) if power is not None and isfinite(power) else None
        a = a / offset**2
        b = outward * (b / offset - a)
        size = np.float64(max(abs(a), abs(b), abs(c)) or 1)  # only their ratios count
        return cls(power, outward, a / size, b / size, c / size)

    @classmethod
    def through(cls, offsets: Array, values: Array, offset: float, a: float, b: float, c: float) -> Tail:
        """From the values at three points."""
        y = np.log(np.abs(offsets))
        slopes = (values[1] - values[0]) / (y[1] - y[0]), (values[2] - values[1]) / (y[2] - y[1])
        moves = min(abs(slopes[0]), abs(slopes[1])) > _FLAT * max(map(abs, values))
        return cls.of(2 * np.log(slopes[1] / slopes[0]) / (y[2] - y[0]) if moves else None, offsets[2], offset, a, b, c)

    @classmethod
    def at(cls, inner: float, jets: Array, offset: float, a: float, b: float, c: float) -> Tail:
        """From the value, slope and curvature at one point."""
        moves = abs(jets[1] * inner) > _FLAT * abs(jets[0])
        return cls.of(1 + inner * jets[2] / jets[1] if moves else None, inner, offset, a, b, c)

    @property
    def growth(self) -> float:
        """The rate at which the unknown's slope grows toward the end."""
        return 0.0 if self.power is None else self.outward * self.power

    @property
    def explosion(self) -> float:
        """The rate at which a disturbance at the end dies out inward, or 0 if it does not."""
        discriminant = self.b**2 - 4 * self.a * self.c
        if not discriminant > 0:
            return 0.0
        if self.b > 0:
            return float(-2 * self.c / (self.b + np.sqrt(discriminant)))
        return float((np.sqrt(discriminant) - self.b) / (2 * self.a)) if self.a > 0 else np.inf

    @property
    def is_attainable(self) -> bool:
        """Whether the state gets to the end before discounting tells, so that no distance makes it stop mattering."""
        return self.b > 0 and abs(self.c) < _ATTAINABLE * self.b

    def is_reached(self, factor: float = _DOMINANT) -> bool:
        """Whether, toward a finite edge, a diffusion that stays alive or a drift that leaves outweighs all else."""
        drift = self.b - self.a  # by the state itself
        return self.outward < 0 and (
            self.a > factor * (abs(drift) + abs(self.c)) or drift > factor * (self.a + abs(self.c))
        )

    def kept_power(self, is_steering: bool, before: float | None) -> float | None:
        """The power to continue with at an artificial end, or None to reflect there.

        A power is kept only if it is slower than the disturbance that it has to rule out. Where the drift leaves,
        reflecting is the safer way for an unknown that levels off, unless controls hang on its slope.
        """
        unmeasured = self.a == self.b == self.c == 0
        is_slower = self.power is not None and (unmeasured or not self.growth >= self.explosion * (1 - 1e-3))
        # Fast motion alone may be a crude guess's. At an edge that is truly reached, the unknown is regular too.
        is_wall = self.a > 0 and self.is_reached(_FAST) and (self.power is None or self.power > _REGULAR)
        if is_steering and not is_wall:
            return self.power if is_slower else before
        if is_slower and (self.b <= 0 or self.growth > 0):
            return self.power
        return 0.0 if self.b < 0 else None
