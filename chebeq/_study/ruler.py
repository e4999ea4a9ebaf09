"""The coordinates that the studies work in. They follow from the motion, and not from how the model was solved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from chebeq._model.program import Array
from chebeq._model.variables import Interval

FARTHEST = 1e30  # the most that a distance may differ from its typical size, either way
_CLOSEST = 1e-10  # to an edge, as a share of its value, so that the distance keeps six digits
_CLOSEST_SOLVED = 1e-9  # of the typical distance. Nearer than this, a solution's error may swamp terms such as v/x
_HAIR = 1e-14  # of the typical distance, which moves no result by more than rounding does
_TELLING = 1e6  # this many times farther or closer than is typical, the motion is taken to show its limit
_LINEAR_WIDTH = 4.0  # in half-widths of the typical range: distances beyond this are compressed
_LOG_WIDTH = 2.0  # the same, in a logarithm


@dataclass(frozen=True)
class Span:
    """Where one state can go. Pairs hold the lower end, then the upper."""

    name: str
    extent: Interval  # the model's edges, which may be infinite, or the walls of the user's box
    walls: tuple[bool, bool]
    typical: Interval
    solved: Interval | None  # where the solution has values, or None if the study does not need it

    def scale(self, side: int) -> float:
        """The typical distance from an edge, or the typical range's width if there is no edge."""
        distance = abs(self.typical[side] - self.extent[side])
        width = self.typical[1] - self.typical[0]
        return distance if 0 < distance < width else width

    def hair(self, side: int) -> float:
        """States keep this far from an edge, where terms such as x/x have a limit but no value."""
        edge = self.extent[side]
        return 0.0 if np.isinf(edge) else max(_HAIR * self.scale(side), 4 * float(np.spacing(abs(edge))))

    def limit(self, side: int) -> float:
        """The farthest that a study goes toward one end."""
        edge, outward = self.extent[side], 2 * side - 1
        if np.isinf(edge):
            limit = self.typical[side] + outward * FARTHEST * self.scale(side)
        else:
            share = _CLOSEST_SOLVED if self.solved else 1 / FARTHEST
            limit = edge - outward * max(_CLOSEST * abs(edge), share * self.scale(side))
        return float(np.clip(limit, *self.solved)) if self.solved else limit

    def is_cut(self, side: int) -> bool:
        """Whether it is the solution's artificial end that stops a study, so that a wider solution would help."""
        return self.solved is not None and self.limit(side) == self.solved[side]

    def beyond(self, side: int) -> float:
        """Half as far again from the typical range as the limit, or in proportion toward an edge."""
        edge, typical, limit = self.extent[side], self.typical[side], self.limit(side)
        if np.isinf(edge):
            return limit + (limit - typical) / 2
        return edge + (limit - edge) * min(abs(limit - edge) / self.scale(side), 0.5) ** 0.5

    def is_telling(self, side: int, s: float) -> bool:
        """Whether s is so far toward one end that what happens there is evidence of what happens beyond."""
        edge = self.extent[side]
        if np.isinf(edge):
            return abs(s - self.typical[side]) > _TELLING * self.scale(side)
        return abs(s - edge) < max(self.scale(side) / _TELLING, 2 * _CLOSEST * abs(edge))


@dataclass(frozen=True)
class Ruler:
    """A state s becomes y, with the log of the distance from each graded edge, and y becomes z by an arcsinh."""

    span: Span
    graded: tuple[bool, bool]
    centre: float = 0.0
    width: float | None = None  # None leaves y as it is

    @classmethod
    def of(cls, span: Span, graded: tuple[bool, bool], compressed: bool = True) -> Ruler:
        """A ruler whose zero is in the typical range. With no graded edge it is always compressed."""
        low, high = span.typical
        if not any(graded):
            return cls(span, graded, (low + high) / 2, _LINEAR_WIDTH * (high - low) / 2)
        y = cls(span, graded).position(np.array([low, high, (low + high) / 2]))
        centre = y[:2].mean() if np.isfinite(y).all() else y[2]
        return cls(span, graded, float(centre), _LOG_WIDTH if compressed else None)

    def _logged(self, s: Array) -> Array:
        lower, upper = self.span.extent
        if not any(self.graded):
            return s
        return np.log(s - lower if self.graded[0] else 1) - np.log(upper - s if self.graded[1] else 1)

    def position(self, s: Array | float) -> Array:
        y = self._logged(np.asarray(s, dtype=float)) - self.centre
        return np.arcsinh(y / self.width) if self.width else y

    def state(self, z: Array | float) -> Array:
        y = np.asarray(self.centre + (self.width * np.sinh(z) if self.width else z))
        lower, upper = self.span.extent
        if all(self.graded):
            return np.where(
                y < 0,
                lower + (upper - lower) * scipy.special.expit(y),
                upper - (upper - lower) * scipy.special.expit(-y),
            )
        s = lower + np.exp(y) if self.graded[0] else upper - np.exp(-y) if self.graded[1] else y
        return np.clip(np.clip(s, lower + self._hair(0), upper - self._hair(1)), *self.span.solved or (lower, upper))

    def _hair(self, side: int) -> float:
        return 0.0 if self.graded[side] else self.span.hair(side)

    def slopes(self, s: Array) -> tuple[Array, Array]:
        """The first two derivatives of z by s."""
        first, second = np.full(s.shape, float(not any(self.graded))), np.zeros(s.shape)
        for side, edge in enumerate(self.span.extent):
            if self.graded[side]:
                first += 1 / np.abs(s - edge)
                second += (2 * side - 1) / (s - edge) ** 2
        if not self.width:
            return first, second
        y = self._logged(s) - self.centre
        size = np.hypot(y, self.width)
        return first / size, second / size - y / size * (first / size) ** 2

    def unbounded_state(self, z: float, side: int) -> float:
        """The state at a position that may lie beyond the solution's box."""
        whole = replace(self, span=replace(self.span, solved=self.span.extent))
        return float(whole.state((max, min)[side](z, whole.end(side))))

    def has_edge(self, side: int) -> bool:
        """Whether this end is an edge or a wall that the ruler reaches."""
        return bool(np.isfinite(self.span.extent[side])) and not self.graded[side] and not self.span.is_cut(side)

    def end(self, side: int) -> float:
        """The position of the edge, or else of the farthest that a study goes."""
        return float(self.position(self.span.extent[side] if self.has_edge(side) else self.span.limit(side)))
