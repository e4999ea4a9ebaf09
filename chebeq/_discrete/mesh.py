"""A mesh: one state's range cut into segments, each with a short series and a map of its own.

A segment is polynomial in the state, in the logarithm of its distance from an anchor, or in the square root of that
distance. Each has its own scale, so a function may grow or vanish by many orders of magnitude along the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap

import numpy as np

from chebeq._model.program import Array
from chebeq._model.silence import silently

# The power of the distance from the anchor in which a segment is polynomial. Zero stands for its logarithm.
LINEAR, ROOT, LOG = 1.0, 0.5, 0.0
_IDLE = np.array([LINEAR])  # the power of a segment that holds no point, which will do for its anchor too


@dataclass(frozen=True)
class Segment:
    lower: float
    upper: float
    power: float = LINEAR
    anchor: float = 0.0


@dataclass(frozen=True, eq=False)
class Mesh:
    """The arrays may be complex, which gives exact derivatives by the breaks."""

    breaks: Array
    powers: Array
    anchors: Array

    @classmethod
    def of(cls, segments: Sequence[Segment]) -> Mesh:
        breaks = [segments[0].lower, *(segment.upper for segment in segments)]
        return cls(np.array(breaks), np.array([s.power for s in segments]), np.array([s.anchor for s in segments]))

    @classmethod
    def joined(cls, meshes: Sequence[Mesh]) -> Mesh:
        """Neighbouring meshes as one."""
        if len(meshes) == 1:
            return meshes[0]
        breaks = np.concatenate([meshes[0].breaks[:1], *(own.breaks[1:] for own in meshes)])
        return cls(breaks, np.concatenate([m.powers for m in meshes]), np.concatenate([m.anchors for m in meshes]))

    @classmethod
    def in_a_row(cls, meshes: Sequence[Mesh]) -> Mesh:
        """Unrelated meshes, to be worked on at one go. An idle segment leads from each to the next."""
        return cls(
            np.concatenate([own.breaks for own in meshes]),
            np.concatenate([part for own in meshes for part in (own.powers, _IDLE)][:-1]),
            np.concatenate([part for own in meshes for part in (own.anchors, _IDLE)][:-1]),
        )

    def __len__(self) -> int:
        return len(self.powers)

    @cached_property
    def keys(self) -> list[tuple[float, float, float, float]]:
        """Each segment's ends, power and anchor."""
        breaks, powers, anchors = (
            np.asarray(part, float).tolist() for part in (self.breaks, self.powers, self.anchors)
        )
        return list(zip(breaks, breaks[1:], powers, anchors, strict=False))

    @cached_property
    def is_sound(self) -> bool:
        """Whether the breaks are in order, and no segment holds the anchor that its map measures from."""
        return all(
            lower < upper and (power == LINEAR or not lower < anchor < upper)
            for lower, upper, power, anchor in self.keys
        )

    @property
    def segments(self) -> list[Segment]:
        return list(self._segments)

    @cached_property
    def _segments(self) -> tuple[Segment, ...]:
        return tuple(starmap(Segment, self.keys))

    def owners(self, s: Array) -> Array:
        return self.breaks[1:-1].searchsorted(s)

    @cached_property
    def has_roots(self) -> bool:
        return ROOT in self.powers.tolist()

    @cached_property
    def _maps(self) -> Array:
        """Rows for an origin, a start, a rate and a length, in one array so that segments are picked at one go.

        A share t of the way along a segment, the state is origin + start exp(rate t) + length t, but for a root.
        """
        is_log, lower, upper = self.powers == LOG, self.breaks[:-1], self.breaks[1:]
        origin = np.where(is_log, self.anchors, lower)
        start, stop = lower - origin, upper - origin
        with silently():
            return np.array([origin, start, np.where(is_log, np.log(stop / start), 0), np.where(is_log, 0, stop)])

    def _roots(self, k: Array) -> tuple[Array, Array, Array]:
        """For these segments: which side of the anchor they are on, and the roots of both ends' distances from it."""
        first, last = self.breaks[k] - self.anchors[k], self.breaks[k + 1] - self.anchors[k]
        sign = np.where(last.real > 0, 1, -1)
        return sign, np.sqrt(sign * first), np.sqrt(sign * last)

    def states(self, k: Array, x: Array) -> Array:
        """The states at positions in [−1, 1] on segments k. The two broadcast together."""
        return np.where(x == -1, self.breaks[k], np.where(x == 1, self.breaks[1:][k], self.inner_states(k, x)))

    def on_each(self, x: Array) -> Array:
        """The states at the same increasing positions on every segment, in one row."""
        s = self.inner_states(np.arange(len(self))[:, None], x)
        if x[0] == -1:
            s[:, 0] = self.breaks[:-1]
        if x[-1] == 1:
            s[:, -1] = self.breaks[1:]
        return s.ravel()

    def inner_states(self, k: Array, x: Array) -> Array:
        """Like `states`, except that rounding may take a segment's end off its break."""
        (origin, start, rate, length), share = self._maps.take(k, axis=1), (x + 1) / 2
        s = origin + (start * np.exp(rate * share) + length * share)
        if self.has_roots:
            with silently():
                sign, first, last = self._roots(k)
                root = self.anchors[k] + sign * (first * (1 - share) + last * share) ** 2
            s = np.where(self.powers[k] == ROOT, root, s)
        return s

    def positions(self, k: Array, s: Array) -> Array:
        origin, start, rate, length = self._maps.take(k, axis=1)
        offset, powers = s - origin, self.powers.take(k)
        with silently():
            share = np.where(powers == LOG, np.log(abs(offset / start)) / rate, offset / length)
            if self.has_roots:
                _, first, last = self._roots(k)
                share = np.where(powers == ROOT, (np.sqrt(abs(s - self.anchors[k])) - first) / (last - first), share)
        return np.minimum(np.maximum(2 * share - 1, -1), 1)

    def position(self, k: int, s: np.float64) -> float:
        """The same for one state on a segment that is no root. Arithmetic on scalars is ten times quicker."""
        lower, upper, anchor = self.breaks[k], self.breaks[k + 1], self.anchors[k]
        if self.powers[k] == LOG:
            share = np.log(abs((s - anchor) / (lower - anchor))) / np.log((upper - anchor) / (lower - anchor))
        else:
            share = (s - lower) / (upper - lower)
        return float(min(max(2 * share - 1, -1), 1))

    def slopes(self, k: Array, s: Array, order: int) -> list[Array]:
        """The first `order` derivatives of the position by the state."""
        if not order:
            return []
        origin, _, rate, length = self._maps.take(k, axis=1)
        with silently():
            pace = (s - origin) * rate + length  # of the state, by the share of the segment
            slopes = [2 / pace]
            for j in range(1, order):
                slopes.append(slopes[-1] * (-j * rate / pace))
            if self.has_roots:
                pairs = zip(self._root_slopes(k, s, order), slopes, strict=True)
                return [np.where(self.powers[k] == ROOT, root, other) for root, other in pairs]
        return slopes

    def _root_slopes(self, k: Array, s: Array, order: int) -> list[Array]:
        (sign, first, last), offset = self._roots(k), s - self.anchors[k]
        offset = np.where(offset == 0, sign * 1e-100, offset)  # at the anchor, where the slopes are infinite
        slopes = [np.sqrt(sign * offset) / offset / (last - first)]
        for j in range(1, order):
            slopes.append(slopes[-1] * (ROOT - j) / offset)
        return slopes

    def anchor_side(self, k: int) -> int:
        """The position, −1 or 1, of a root segment's anchor."""
        return -1 if self.anchors[k] == self.breaks[k] else 1
