"""Laying out the domain: the user's walls, the artificial ones, and the region where `tol` is met."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from chebeq._discrete.axis import EDGE, FAR, HARD, NATURAL, SOFT, WALL, Axis, coordinate, from_coordinate
from chebeq._errors import InputError
from chebeq._model.system import Side, System
from chebeq._model.variables import SIDES, Interval, State, interval
from chebeq._names import by_known_name

Box = tuple[Axis, ...]
LOOSE_MARGIN = 2.0**8
INNER_SHARE = 0.7  # of the distance from the typical range to a wall, where a closer one stands
_SHORT_OF_EDGE = 12.0  # from the typical range, in a log or logit coordinate
_REGION_INSET = 0.05  # of the box, kept clear of the user's walls and their boundary layers


def checked_ranges(system: System, given: Mapping[str, Any] | None, what: str) -> dict[str, Interval]:
    """A `domain` or `region` argument as intervals inside the state space."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must map each state's name to (lower, upper), not {given!r}.")
    ranges = {}
    for name, ends in by_known_name("state", given or {}, system.states).items():
        declared, (lower, upper) = system.states[name], interval(ends, f"The {what} of {name}")
        if lower < declared.lower or upper > declared.upper:
            raise InputError(
                f"The {what} of {name}, ({lower:g}, {upper:g}), leaves its state space "
                f"({declared.lower:g}, {declared.upper:g}). Choose a range inside that."
            )
        ranges[name] = lower, upper
    return ranges


def full_domain(system: System, domain: Mapping[str, Interval]) -> dict[str, Interval]:
    return {name: domain.get(name, (declared.lower, declared.upper)) for name, declared in system.states.items()}


def choose_region(system: System, domain: Mapping[str, Interval], given: Mapping[str, Interval]) -> list[Interval]:
    region = []
    for name, (lower, upper) in full_domain(system, domain).items():
        declared = system.states[name]
        low, high = given.get(name) or declared.typical or (lower, upper)
        if name in given and not (lower <= low and high <= upper and math.isfinite(low) and math.isfinite(high)):
            raise InputError(f"The region of {name} must be finite, and inside its domain ({lower:g}, {upper:g}).")
        if name in domain and name not in given:
            inset = _REGION_INSET * (upper - lower if np.isfinite(upper - lower) else high - low)
            # Only the user's own walls have layers to keep clear of.
            least, most = lower + inset * (lower != declared.lower), upper - inset * (upper != declared.upper)
            low, high = (low if low > lower else least), (high if high < upper else most)
            if not low < high:  # the box misses the typical range
                low, high = least, most
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError(f"The domain of {name} misses its typical range. Give it two finite ends, or a region.")
        region.append((float(low), float(high)))
    return region


def first_box(
    system: System, domain: Mapping[str, Interval], region: Sequence[Interval], reach: float, wall: str
) -> Box:
    """The user's walls where given, and artificial ones `reach` half-widths beyond the typical range."""
    axes: list[Axis] = []
    for (name, ends), wanted in zip(full_domain(system, domain).items(), region, strict=True):
        declared = system.states[name]
        bounds, kinds = list(ends), [WALL, WALL]
        for side, own in enumerate((declared.lower, declared.upper)):
            if free := system.free_edges.get((len(axes), side)):
                if ends[side] != own:
                    raise InputError(
                        f"The {SIDES[side]} edge of {name} is free, so a domain cannot fix it. Give {own:g} there."
                    )
                bounds[side], kinds[side] = free.guess, EDGE
            elif ends[side] == own:
                kinds[side] = NATURAL if declared.edges[side] == "natural" else wall if declared.is_open(side) else EDGE
        if wall in kinds:
            typical = declared.typical or wanted
            if (typical := (min(typical[0], wanted[0]), max(typical[1], wanted[1]))) != declared.typical:
                declared = replace(declared, typical=typical)
            low, high = coordinate(declared, typical)
            walls = from_coordinate(declared, [low - reach * (high - low) / 2, high + reach * (high - low) / 2])
            bounds = [float(walls[side]) if kinds[side] == wall else bounds[side] for side in (0, 1)]
        if not bounds[0] < bounds[1]:
            raise InputError(f"The guess for the free edge of {name} leaves no domain. Move it, or the typical range.")
        axes.append(Axis(name, declared, (bounds[0], bounds[1]), (kinds[0], kinds[1])))
    return tuple(axes)


def artificial_walls(box: Box) -> list[Side]:
    return [(k, side) for k, axis in enumerate(box) for side in (0, 1) if axis.ends[side] in (SOFT, HARD)]


def with_end(pair: tuple[Any, Any], side: int, value: Any) -> tuple[Any, Any]:
    return (pair[0], value) if side else (value, pair[1])


def with_wall_at(axis: Axis, side: int, y: float) -> Axis:
    """A patchwork loses the breaks that a wall passes or comes close to."""
    outward, slack = 2 * side - 1, 0.2 * abs(axis.y_bounds[side] - y)
    breaks = tuple(own for own in axis.breaks if outward * (y - own) > slack or outward * (y - axis.y_bounds[side]) > 0)
    return replace(axis, bounds=with_end(axis.bounds, side, float(from_coordinate(axis.declared, y))), breaks=breaks)


def move_walls(box: Box, sides: Iterable[Side], factor: float) -> Box:
    """Scale these walls' distances from the typical range, as far as floating point allows."""
    axes = list(box)
    for k, side in sides:
        axis = axes[k]
        edge = axis.typical[0] + (2 * side - 1) * axis.typical[1]
        axes[k] = with_wall_at(axis, side, farthest(axis, edge + factor * (axis.y_bounds[side] - edge)))
    return tuple(axes)


def farthest(axis: Axis, y: float) -> float:
    """The coordinate, or the nearest to it whose state floating point can tell from the edge."""
    declared = axis.declared
    if declared.coordinate == "linear":
        return y
    return min(max(y, -100 if declared.lower == 0 else -30), 100 if declared.coordinate == "log" else 30)


def shown(box: Box) -> str:
    return ", ".join(f"{axis.name} in [{axis.bounds[0]:.4g}, {axis.bounds[1]:.4g}]" for axis in box)


def move_free_edges(system: System, box: Box, factor: float) -> Box:
    """Another guess for the free edges, at a multiple of their distance from the far end of the typical range."""
    if factor == 1:
        return box
    [axis], bounds = box, list(box[0].bounds)
    for _, side in system.free_edges:
        anchor = np.mean(axis.y_bounds) if len(system.free_edges) == 2 else axis.y_bounds[1 - side]
        if axis.ends[1 - side] in (SOFT, HARD, NATURAL):
            anchor = axis.typical[0] - (2 * side - 1) * axis.typical[1]
        moved = from_coordinate(axis.declared, anchor + factor * (axis.y_bounds[side] - anchor))
        bounds[side] = float(moved) if axis.declared.lower < moved < axis.declared.upper else bounds[side]
    return (replace(axis, bounds=(bounds[0], bounds[1])),) if bounds[0] < bounds[1] else box


def set_walls(box: Box, sides: Iterable[Side], kind: str) -> Box:
    axes = list(box)
    for k, side in sides:
        axes[k] = replace(
            axes[k],
            ends=with_end(axes[k].ends, side, kind),
            bare=with_end(axes[k].bare, side, False),
            trusted=with_end(axes[k].trusted, side, 0),
        )
    return tuple(axes)


def far_edges(box: Box) -> list[Side]:
    """The natural edges that a log or logit coordinate puts infinitely far from the typical range."""
    return [
        (k, side)
        for k, axis in enumerate(box)
        for side in (0, 1)
        if abs(axis.y_bounds[side]) == FAR and axis.typical[1] < FAR / 10
    ]


def stop_short(box: Box, sides: Sequence[Side], kind: str) -> Box:
    """Put artificial walls before these edges."""
    axes = list(set_walls(box, sides, kind))
    for k, side in sides:
        axis = axes[k]
        y = axis.typical[0] + (2 * side - 1) * (axis.typical[1] + _SHORT_OF_EDGE)
        axes[k] = with_wall_at(axis, side, y)
    return tuple(axes)


def inner_box(box: Box, sides: Iterable[Side], share: float) -> Box:
    """The box with every artificial choice made worse. What then changes bounds the effect of those choices."""
    moved = move_walls(box, sides, share)
    return tuple(replace(axis, margin=LOOSE_MARGIN) for axis in moved)


def is_truncated(box: Box) -> bool:
    """Whether the box stops short of the problem: at a wall, or at a natural edge that rounding keeps it from."""
    rounded = any(end == NATURAL and bound for axis in box for end, bound in zip(axis.ends, axis.bounds, strict=True))
    return rounded or bool(artificial_walls(box))


def logarithmic(axis: Axis, sides: Sequence[bool]) -> Axis:
    """The axis in a coordinate that is the log of the distance near these edges, which its bounds stop short of."""
    declared, (lower, upper) = axis.declared, axis.bounds
    sides = [wanted or declared.is_singular(side) for side, wanted in enumerate(sides)]
    if not any(sides):
        return axis
    low, high = np.clip(declared.typical or axis.bounds, lower, upper)
    if not low < high:
        low, high = axis.bounds
    inset = (high - low) / 100
    typical = float(low + inset * (sides[0] and low == lower)), float(high - inset * (sides[1] and high == upper))
    # The only coordinate for an upper edge has a lower one too, which is harmless well below the axis.
    floor = declared.lower if sides[0] else lower - 100 * (upper - lower)
    coordinate_name = "logit" if sides[1] else "log"
    return replace(axis, declared=State(floor, declared.upper, typical=typical, coordinate=coordinate_name))


def closed_at(axis: Axis, side: int, kind: str) -> Axis:
    """The axis run out to one of its finite edges."""
    declared = axis.declared
    if declared.is_open(side):
        declared = replace(declared, edges=with_end(declared.edges, side, "natural"))
    bounds = with_end(axis.bounds, side, float((declared.lower, declared.upper)[side]))
    return replace(axis, declared=declared, bounds=bounds, ends=with_end(axis.ends, side, kind))


def covering(box: Box, ranges: Mapping[str, Interval]) -> Box:
    """The box with its artificial walls far enough out that the closer ones leave these ranges inside."""
    for k, side in artificial_walls(box):
        if (axis := box[k]).name in ranges:
            needed = distance_out(axis, side, ranges[axis.name][side]) / distance_out(axis, side, axis.bounds[side])
            box = move_walls(box, [(k, side)], max(1, 1.01 * needed / INNER_SHARE))
    return box


def distance_out(axis: Axis, side: int, s: float) -> float:
    """How far a state is beyond one end of the typical range, in the coordinate."""
    return (2 * side - 1) * (float(coordinate(axis.declared, s)) - axis.typical[0]) - axis.typical[1]
