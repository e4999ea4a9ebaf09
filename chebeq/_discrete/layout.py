"""A layout: the plain data that says how a model's domain is cut up, and what holds at its ends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from chebeq._discrete.box import Box
from chebeq._discrete.curves import Curves
from chebeq._discrete.mesh import Mesh, Segment
from chebeq._model.switches import Regime

Grid = tuple[int, ...]


@dataclass(frozen=True)
class End:
    """What the survey found at one end of a model's only state."""

    anchor: float  # what the distance is measured from, when an unknown goes like a power of it
    # That power, for each unknown that keeps it at an artificial end. The others reflect there.
    powers: Mapping[str, float] = field(default_factory=dict)
    held: frozenset[str] = frozenset()  # the unknowns whose controls keep the state on this edge
    singular: bool = False  # whether all motion dies out toward this edge, or it is undefined
    undefined: bool = False  # whether the equations have no value on this edge, though it was not declared natural


@dataclass(frozen=True, eq=False)
class Zone:
    """The stretch between two free boundaries, where every switch stays on one branch."""

    mesh: Mesh
    regime: Regime


@dataclass(frozen=True, eq=False)
class Layout:
    box: Box
    grid: Grid  # the nodes along each state, on each segment if there are several
    ends: tuple[End, ...] = ()  # the lower and the upper, if there is one state
    zones: tuple[Zone, ...] = ()  # in increasing order. With none, one tensor series spans the box
    curves: Curves | None = None

    @property
    def is_patched(self) -> bool:
        return any(axis.breaks for axis in self.box)

    @property
    def nodes(self) -> Grid:
        """Along each axis of a tensor grid, over all its segments."""
        return tuple(n * (len(axis.breaks) + 1) for axis, n in zip(self.box, self.grid, strict=True))

    @property
    def segments(self) -> list[Segment]:
        return [segment for zone in self.zones for segment in zone.mesh.segments]

    @property
    def places(self) -> list[float]:
        """Where the zones meet."""
        return [float(zone.mesh.breaks[-1]) for zone in self.zones[:-1]]
