"""Which edge nodes take a boundary condition, judged from the linearized equations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from chebeq._discrete.axis import EDGE, HARD, NATURAL, SOFT, WALL, Axis
from chebeq._discrete.box import Box
from chebeq._errors import InputError
from chebeq._model.expression import ZERO, Expr
from chebeq._model.horizons import only_condition
from chebeq._model.program import Array
from chebeq._model.system import Side, System
from chebeq._model.variables import SIDES

_NONE = np.float64(0)
NEGLIGIBLE = 1e-13  # a coefficient this small beside the others is zero but for rounding


@cache
def face(side: Side) -> tuple[Any, ...]:
    """The index of an edge's nodes. It keeps the grid's dimensions."""
    return (*[slice(None)] * side[0], slice(-1, None) if side[1] else slice(0, 1))


def all_sides(box: Box) -> list[Side]:
    return [(k, side) for k in range(len(box)) for side in (0, 1)]


def prescribed(system: System, box: Box, side: Side) -> dict[str, Expr]:
    """The model's own conditions, unless a wall stands before that edge."""
    return system.conditions.get(side, {}) if box[side[0]].ends[side[1]] in (EDGE, NATURAL) else {}


def may_be_held(box: Box, side: Side) -> bool:
    """Whether an edge is a state constraint where nothing diffuses, as it is unless it was declared reflecting."""
    axis, end = box[side[0]], side[1]
    return axis.ends[end] == WALL or (axis.ends[end] == EDGE and axis.declared.edges[end] != "reflecting")


def missing_condition(name: str, axis: Axis, side: int) -> InputError:
    edge = (axis.declared.lower, axis.declared.upper)[side]
    return InputError(
        f"{name} is missing a condition at the {SIDES[side]} edge of {axis.name} ({axis.name} = {edge:g}). The edge is "
        "declared natural, but the diffusion does not vanish there or the drift leaves. Make it reflecting, or "
        "prescribe a condition with Edge."
    )


def time_direction(clues: Iterable[Any]) -> float:
    """The sign that turns a residual into a rate of change, from the first clue that is not zero everywhere.

    Where time is the only state, an unknown's one condition decides, since it may be an initial one.
    The other clues, in order, are the coefficient on the time derivative that `drift_of` leaves, the diffusion, being a
    constraint, the drift at a prescribed edge, which must leave, and minus the level, which must discount.
    """
    for clue in clues:
        above, below = clue > 0, clue < 0
        positive, negative = (above, below) if isinstance(clue, float) else map(np.count_nonzero, (above, below))
        if positive or negative:
            return 1.0 if positive >= negative else -1.0
    return 1.0


@dataclass(frozen=True)
class Flow:
    """An unknown's own equation near its linearization: Σ diffusion u″ + Σ drift u′ + level u, on the grid.

    It is multiplied by `sign`, which makes the diffusion positive whichever way the user wrote the equation.
    """

    name: str
    sign: float
    level: Array
    drift: list[Array]
    diffusion: list[Array]
    box: Box
    _on_edges: dict[Side, tuple[Array, Array, Array]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, system: System, box: Box, name: str, slopes: dict[Expr, Any], mass: Any, shape: tuple[int, ...]
    ) -> Flow:
        def slope(*by: str) -> Array:
            value = own.get(by, _NONE)
            return value if value.shape == shape else np.full(shape, value)

        own = {leaf.args[1]: value for leaf, value in slopes.items() if leaf.args[0] == name}

        level, drift = slope(), [slope(axis.name) for axis in box]
        diffusion = [slope(axis.name, axis.name) for axis in box]

        def clues() -> Iterator[Any]:
            if (end := only_condition(system, name)) is not None:
                yield (2 * end - 1) * drift[0]
            yield mass
            yield sum(diffusion)
            yield float(system.equations[name].slack is not None)
            for side in (side for side in all_sides(box) if name in prescribed(system, box, side)):
                yield (2 * side[1] - 1) * drift[side[0]][face(side)]
            yield -level

        if (sign := time_direction(clues())) > 0:
            return cls(name, sign, level, drift, diffusion, box)
        return cls(name, sign, sign * level, [sign * b for b in drift], [sign * a for a in diffusion], box)

    def at(self, side: Side) -> tuple[Array, Array, Array]:
        """The diffusion, the outward drift and their common scale on an edge, in units of the axis's length."""
        if side not in self._on_edges:
            length, edge = self.box[side[0]].length_at(side[1]), face(side)
            outward = self.drift[side[0]][edge] / ((2 * side[1] - 1) * length)
            self._on_edges[side] = (
                self.diffusion[side[0]][edge] / length**2,
                outward,
                abs(outward) + abs(self.level[edge]),
            )
        return self._on_edges[side]

    def diffuses(self, side: Side) -> Array:
        diffusion, _, scale = self.at(side)
        return np.abs(diffusion) > NEGLIGIBLE * scale

    def reaches(self, side: Side, negligible: float = NEGLIGIBLE) -> Array:
        """Where on an edge the equation needs a condition: the diffusion is alive, or the drift leaves."""
        diffusion, outward, scale = self.at(side)
        return (np.abs(diffusion) > negligible * scale) | (outward > 10 * negligible * scale)

    def reflects(self, side: Side) -> Array:
        kind = self.box[side[0]].ends[side[1]]
        if kind == HARD:  # where nothing diffuses, an artificial wall needs no condition that would show
            return self.at(side)[0] > 0
        return self.reaches(side) if kind in (EDGE, WALL) else np.zeros(self.level[face(side)].shape, bool)

    def leaks(self, side: Side) -> bool:
        """Whether a soft wall is unsound: without diffusion, the drift in the coordinate must point inward."""
        return self.box[side[0]].ends[side[1]] == SOFT and self.leads_out(side)

    def leads_out(self, side: Side) -> bool:
        diffusion, outward = self.in_coordinate(side)
        return bool(np.any((outward > 0) | ((outward == 0) & (diffusion > 0))))

    def in_coordinate(self, side: Side) -> tuple[Array, Array]:
        """The diffusion and the outward drift of the state's coordinate on an edge."""
        axis = self.box[side[0]]
        diffusion, drift = self.diffusion[side[0]][face(side)], self.drift[side[0]][face(side)]
        if axis.declared.coordinate == "linear":
            return diffusion, drift if side[1] else -drift
        slope, bend = (axis.coordinate_slope(np.float64(axis.bounds[side[1]]), order) for order in (1, 2))
        return diffusion * slope**2, (2 * side[1] - 1) * (drift * slope + diffusion * bend)

    def check(self, system: System, states: Sequence[Array]) -> None:
        for side in all_sides(self.box):
            axis, end = self.box[side[0]], side[1]
            given = self.name in prescribed(system, self.box, side)
            if axis.ends[end] == NATURAL and not given and self.reaches(side, 1e-6).any():
                raise missing_condition(self.name, axis, end)
            declared = axis.ends[end] == EDGE and axis.declared.edges[end] == "reflecting"
            is_idle = declared or (given and not self._fails_feller(side, states[side[0]]))
            if is_idle and not self.reaches(side).any() and self._is_unattainable(side, system):
                place = f"the {SIDES[end]} edge of {axis.name} ({axis.name} = {axis.bounds[end]:g})"
                raise InputError(
                    f"The condition for {self.name} at {place} is superfluous: its equation has no diffusion "
                    "there and the drift points inward, so it decides by itself. Remove it: the edge is natural."
                )

    def _fails_feller(self, side: Side, s: Array) -> bool:
        """Whether a diffusion that vanishes on an edge still gets there, because its slope beats the inward drift."""
        (k, end), pair = side, [-side[1], 1 - 3 * side[1]]
        slope = np.diff(self.diffusion[k].take(pair, k), axis=k) / np.abs(np.diff(s.take(pair, k), axis=k))
        return bool(np.any(slope > (1 - 2 * end) * self.drift[k][face(side)]))

    def _is_unattainable(self, side: Side, system: System) -> bool:
        _, outward, scale = self.at(side)
        return bool(np.all(outward < -1e-6 * scale)) and system.drift[side[0]] is not ZERO
