"""Making and changing the segments of a mesh. Each function takes segments in increasing order, and returns them so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chebeq._discrete.layout import Zone
from chebeq._discrete.mesh import LINEAR, LOG, ROOT, Mesh, Segment
from chebeq._discrete.regimes import Partition

Segments = list[Segment]
WIDTH = 2.5  # of a new segment, in the log of the distance. The poles of a logistic function then cost few terms
LAYERS_ACROSS = 8.0  # the widths of a boundary layer that one segment resolves with ease
_WIDENING = 1.4  # from one new segment to the next, since what lies further out is smoother
_WIDEST = 14.0
_MOST_GROWTH = 7.0  # in e-folds across a segment, so that its small end keeps most of its digits
_SLIVER = 0.2  # a cut this close to a break, as a share of the segment, takes that break's place
_CLOSEST = 1e-11  # a segment's least length, relative to its ends, so that its nodes differ in floating point


def between(first: float, second: float, power: float = LINEAR, anchor: float = 0.0) -> Segment:
    return Segment(float(min(first, second)), float(max(first, second)), power, anchor)


def inner_point(segment: Segment, share: float) -> float:
    return float(Mesh.of([segment]).states(np.zeros(1, int), np.array([2 * share - 1]))[0])


def least_length(place: float) -> float:
    return max(_CLOSEST * abs(place), 1e-60)


def graded(start: float, stop: float, anchor: float, width: float = WIDTH, growth: float = 0.0) -> Segments:
    """Segments in the log of the distance that widen from `start` to `stop`, for an unknown with this growth."""
    length, widths = np.log((stop - anchor) / (start - anchor)), list[float]()
    while sum(widths) < abs(length) * (1 - 1e-9):
        widths.append(min(width * _WIDENING ** len(widths), _WIDEST, _MOST_GROWTH / max(abs(growth), 1e-9)))
    inner = anchor + (start - anchor) * np.exp(np.cumsum(widths[:-1]) * length / (sum(widths) or 1))
    segments = [between(*ends, LOG, anchor) for ends in pairwise([start, *inner, stop])] if widths else []
    return segments if start < stop else segments[::-1]


def divided(segment: Segment, parts: int) -> Segments:
    """Equal parts, by the segment's own map."""
    if segment.upper - segment.lower < parts * least_length(max(abs(segment.lower), abs(segment.upper))):
        return [segment]
    breaks = [segment.lower, *(inner_point(segment, k / parts) for k in range(1, parts)), segment.upper]
    return [_part_of(segment, *ends) for ends in pairwise(breaks)]


def _part_of(segment: Segment, lower: float, upper: float) -> Segment:
    """The same map on another range, as far as it suits that range."""
    power, anchor = segment.power, segment.anchor
    if power == ROOT and anchor not in (lower, upper):
        power = LOG
    if power == LOG and lower <= anchor <= upper:
        power = LINEAR
    return Segment(float(lower), float(upper), power, anchor)


def toward(segment: Segment, side: int, length: float, width: float = WIDTH) -> Segments:
    """The segment graded toward one of its ends, down to a last part of this length."""
    edge, other = (segment.lower, segment.upper)[:: 1 - 2 * side]
    kept, start = list[Segment](), other
    if segment.power == LOG:  # its far part still needs its own map
        start = inner_point(segment, 0.5)
        start = edge + np.sign(start - edge) * min(abs(start - edge), abs(edge - segment.anchor) / 2)
        kept = [_part_of(segment, *sorted((start, other)))]
    length = max(length, least_length(edge))
    if 2 * length > abs(start - edge):
        return [segment]
    stop = edge + np.sign(start - edge) * length
    last = between(edge, stop, ROOT if (segment.power, segment.anchor) == (ROOT, edge) else LINEAR, edge)
    return sorted([*kept, *graded(start, stop, edge, width), last], key=lambda part: part.lower)


def cut(segments: Sequence[Segment], lower: float, upper: float) -> Segments:
    """The part between two states, with no sliver at either end."""
    kept = [segment for segment in segments if segment.upper > lower and segment.lower < upper]
    for side, bound in enumerate((lower, upper)):
        share = (Mesh.of([kept[-side]]).positions(np.zeros(1, int), np.array([bound]))[0] + 1) / 2
        if len(kept) > 1 and abs(1 - side - share) < _SLIVER:
            del kept[-side]
        own = kept[-side]
        kept[-side] = _part_of(own, own.lower, bound) if side else _part_of(own, bound, own.upper)
    return kept


def zones_of(segments: Sequence[Segment], partition: Partition) -> tuple[Zone, ...]:
    bounds = pairwise([segments[0].lower, *partition.places, segments[-1].upper])
    return tuple(Zone(Mesh.of(cut(segments, *ends)), own) for ends, own in zip(bounds, partition.regimes, strict=True))


def with_end(zones: Sequence[Zone], side: int, segments: Sequence[Segment]) -> tuple[Zone, ...]:
    """The zones, with other segments for the first or the last."""
    changed = list(zones)
    changed[-side] = replace(zones[-side], mesh=Mesh.of(segments))
    return tuple(changed)


def spliced(segments: Sequence[Segment], side: int, parts: Sequence[Segment]) -> Segments:
    """The segments, with these parts in place of the first or the last."""
    return [*segments[:-1], *parts] if side else [*parts, *segments[1:]]


def split_zone(zone: Zone, parts: Sequence[Sequence[Segment]]) -> Zone:
    """The zone with each of its segments replaced by its parts."""
    return replace(zone, mesh=Mesh.of([segment for own in parts for segment in own]))
