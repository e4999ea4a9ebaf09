"""The rows of a one-state problem that are not the equations: at the ends, between segments and at free boundaries.

They follow from the equations. Each differential equation keeps its unknown continuous, and holds no delta function,
so its second-order part has no jump in slope. Which side gives up a row for that follows from the drift.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.axis import NATURAL, SOFT
from chebeq._discrete.edges import NEGLIGIBLE, may_be_held, prescribed, time_direction
from chebeq._discrete.layout import Layout
from chebeq._discrete.problem import Breakdown
from chebeq._discrete.slots import Slots
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet, jets_in, substitute
from chebeq._model.horizons import only_condition
from chebeq._model.program import Array
from chebeq._model.structure import Role, order_in, roles_in, staying_condition
from chebeq._model.system import System

OTHER = "@other"  # ends the name of an unknown that a term takes from its second site
_STIFF = 0.01  # a first-order equation whose drift is this small beside its level forgets an end at once
_END_WEIGHT = 0.4  # the quadrature weight of a segment's end node, in gaps to the next node


@dataclass(frozen=True, eq=False)
class Term:
    """`weight` times a formula at one site, which may hold unknowns from a second one, added to a row."""

    row: int
    formula: Expr
    sites: tuple[int, int]
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One equation in one zone, near its linearization a u″ + b u′ + c u, by segment and node.

    They are multiplied by `sign`, so that a is positive and b is the drift that values are carried against.
    """

    role: Role
    sign: float
    a: Array
    b: Array
    c: Array


class Added(NamedTuple):
    """Multiples of single slots, each added to a row."""

    rows: Array
    kinds: Array
    sites: Array
    weights: Array


@dataclass(eq=False)
class Rows:
    dropped: Array  # the rows in which the equation itself no longer counts
    added: Added
    terms: list[Term]
    choices: list[Any]  # the decisions behind all this, to tell when they change
    coefficients: list[dict[int, Coefficients]]  # by zone and unknown
    far: list[tuple[int, int, int]]  # (side, unknown, row) at the artificial ends
    stopped: set[tuple[int, int]]  # (side, unknown) where a state constraint's row stands
    flat: set[tuple[int, int]]  # and where an edge or a wall reflects


@dataclass(frozen=True)
class _Face:
    """One unknown's equation at one end of a zone."""

    row: int
    site: int
    sign: float
    diffusion: float
    outward: float
    level: float
    gap: float  # to the next node
    length: float  # of the segment

    @property
    def diffuses(self) -> bool:
        return abs(self.diffusion) > NEGLIGIBLE * self.length * (abs(self.outward) + self.length * abs(self.level))

    @property
    def leaves(self) -> bool:
        return self.outward > 10 * NEGLIGIBLE * self.length * abs(self.level)


class Joins:
    def __init__(
        self, system: System, layout: Layout, slots: Slots, z: Array, slopes: Array, masses: list[Any]
    ) -> None:
        self.system, self.layout, self.slots, self.names = system, layout, slots, slots.names
        [self.state], self.s = system.states, slots.by_node(z[-1])
        self.size, step = prod(slots.shape), slots.shape[2] - 2
        self.gaps = self.s[:, 1::step] - self.s[:, :-1:step]  # by segment, between the first two nodes and the last two
        self.dropped: set[int] = set()
        self.added: list[tuple[int, int, int, float]] = []
        self.terms: list[Term] = []
        self.choices: list[Any] = []
        self.stopped: set[tuple[int, int]] = set()
        self.flat: set[tuple[int, int]] = set()
        self.far: list[tuple[int, int, int]] = []
        self.coefficients = self._coefficients(slopes, masses)

    def rows(self, like: Rows | None = None) -> Rows:
        """With `like`, every choice and weight is that of the same layout at nearby parameters."""
        self.coefficients = like.coefficients if like else self.coefficients
        zones = len(self.layout.zones)
        for zone, by_unknown in enumerate(self.coefficients):
            for own in by_unknown.values():
                self._between_segments(zone, own)
        for side in (0, 1):
            self._at_end(side)
        for row, index in enumerate(self.slots.moving, self.size):
            if 0 < index < zones:
                self._between_zones(index, row)
            else:
                side = int(index > 0)
                self._replace(row, self.system.free_edges[0, side].condition, self.slots.end(-side, side))
        rows, kinds, sites, weights = np.array([own for own in self.added if own[3] != 0]).reshape(-1, 4).T
        return Rows(
            np.array([row for row in self.dropped if row < self.size], int),
            Added(rows.astype(int), kinds.astype(int), sites.astype(int), weights),
            self.terms,
            [self.dropped, self.stopped, *self.choices],
            self.coefficients,
            self.far,
            self.stopped,
            self.flat,
        )

    def _coefficients(self, slopes: Array, masses: list[Any]) -> list[dict[int, Coefficients]]:
        """`slopes` is by equation, kind of slot and site."""
        found: list[dict[Role, Array]] = []  # a, b, c and the mass, by segment and node
        for zone, sites in zip(self.layout.zones, self.slots.sites, strict=True):
            roles = roles_in(self.system, zone.regime)
            found.append({})
            for role in roles:
                parts, mass = np.empty((4, sites.stop - sites.start)), masses[role.row]
                parts[2::-1] = slopes[role.row, role.column : -1 : len(self.names), sites]
                parts[3] = mass[sites] if mass.ndim else mass
                if role.row != role.column:
                    parts[2] = self._net_level(role, roles, slopes[:, :, sites])
                found[-1][role] = self.slots.by_node(parts)

        def clues(row: int, column: int) -> Iterator[Any]:
            alike = [v for zone in found for role, v in zone.items() if (role.row, role.column) == (row, column)]
            a, b, c, mass = np.concatenate(alike, axis=1).reshape(4, -1)
            if row == column:
                if (end := only_condition(self.system, self.names[row])) is not None:
                    yield (2 * end - 1) * b
                yield mass
            yield a
            if row == column:
                name = self.names[row]
                yield float(name in self.system.constraints)
                for side in (side for side in (0, 1) if name in prescribed(self.system, self.layout.box, (0, side))):
                    yield (2 * side - 1) * b[-side]
            yield -c

        signs = {pair: time_direction(clues(*pair)) for pair in {(r.row, r.column) for zone in found for r in zone}}

        def signed(role: Role, parts: Array) -> Coefficients:
            sign = signs[role.row, role.column]
            return Coefficients(role, sign, *sign * parts[:3])

        return [{role.column: signed(role, parts) for role, parts in zone.items()} for zone in found]

    def _net_level(self, role: Role, roles: list[Role], slopes: Array) -> Array:
        """The coefficient on an unknown's level once the algebraic unknowns have responded to it."""
        rows = [role.row, *(k for k in range(len(self.names)) if k not in {r.row for r in roles})]
        columns = [role.column, *(k for k in range(len(self.names)) if k not in {r.column for r in roles})]
        matrix = np.nan_to_num(slopes[np.ix_(rows, columns)].transpose(2, 0, 1))
        return np.linalg.det(matrix) / np.linalg.det(matrix[..., 1:, 1:])

    def _jet(self, unknown: int, order: int, suffix: str = "") -> Expr:
        return jet(self.names[unknown] + suffix, *[self.state] * order)

    def _row(self, segment: int, equation: int, node: int) -> int:
        """Segments and nodes may count from the end."""
        count, equations, n = self.slots.shape
        return (segment % count * equations + equation) * n + node % n

    def _add(self, row: int, weight: float, site: int, unknown: int, order: int) -> None:
        self.added.append((row, self.slots.kind(unknown, order), site, weight))

    def _add_jump(self, row: int, weight: float, sites: tuple[int, int], unknown: int, order: int) -> None:
        """Add the jump in a derivative from the first site to the second."""
        kind = self.slots.kind(unknown, order)
        self.added += (row, kind, sites[0], -weight), (row, kind, sites[1], weight)

    def _replace(self, row: int, formula: Expr, site: int) -> None:
        self.dropped.add(row)
        self.terms.append(Term(row, formula, (site, site)))

    def _between_segments(self, zone: int, own: Coefficients) -> None:
        """The segment that the drift leaves takes its value from the next, which keeps its equation at that node.

        That equation counts the delta function of any jump in slope. So the slope is continuous where the diffusion
        is felt, and where it is not, the join is upwind and passes no error against the drift.
        """
        span, (row, column) = self.slots.spans[zone], (own.role.row, own.role.column)
        at_ends = np.s_[:, :: self.slots.shape[2] - 1]  # the first and last nodes of each segment
        deltas, drifts = own.sign / (_END_WEIGHT * self.gaps[span]), own.b[at_ends]
        by_slope, by_value, b = (own.a[at_ends] * deltas).tolist(), (drifts * deltas).tolist(), drifts.tolist()
        for k, left in enumerate(range(span.start, span.stop - 1)):
            sites = self.slots.end(left, 1), self.slots.end(left + 1, 0)
            ends = (self._row(left, row, -1), k, 1), (self._row(left + 1, row, 0), k + 1, 0)
            (leaving, i, end), (receiving, j, other_end) = ends if b[k][1] + b[k + 1][0] > 0 else ends[::-1]
            self._add_jump(receiving, by_slope[j][other_end], sites, column, 1)
            if row == column:
                self.dropped.add(leaving)
                self._add_jump(leaving, 1.0, sites, column, 0)
            else:
                # The equation also fixes a control, which could not be told from the value alone where its slope
                # counts for little. So it stays, and counts the delta function of a jump in the value.
                self._add_jump(leaving, by_value[i][end], sites, column, 0)

    def _face(self, zone: int, side: int, unknown: int) -> _Face | None:
        if (own := self.coefficients[zone].get(unknown)) is None:
            return None
        segment, at = range(len(self.s))[self.slots.spans[zone]][-side], (-side, -side)
        row, site, s = self._row(segment, own.role.row, -side), self.slots.end(segment, side), self.s[segment]
        a, b, c = own.a[at], (2 * side - 1) * own.b[at], own.c[at]
        return _Face(row, site, own.sign, a, b, c, self.gaps[segment, side], s[-1] - s[0])

    def _at_end(self, side: int) -> None:
        system, box, end = self.system, self.layout.box, self.layout.ends[side]
        given, site = prescribed(system, box, (0, side)), self.slots.end(-side, side)
        for name, condition in given.items():
            self._replace(self._row(-side, self.names.index(name), -side), condition, site)
        # With the drift at zero, the equation has a double root in the slope, and hardly ties the value down from the
        # next node. On the edge itself it does, so it is enforced there instead.
        for k in (k for k, name in enumerate(self.names) if name in end.held):
            on_edge = system.residuals(self.layout.zones[-side].regime)[k]
            self._replace(self._row(-side, k, 1 - 3 * side), on_edge, site)
        for unknown in self.coefficients[-side] if box[0].ends[side] != NATURAL else ():
            face, name = self._face(-side, side, unknown), self.names[unknown]
            if face is None or face.row in self.dropped:
                continue
            if box[0].ends[side] == SOFT:
                self._at_artificial_end(side, unknown, face)
                continue
            # Next to a state constraint the last node is off the edge, where a diffusion that vanishes is not yet zero.
            diffuses = (
                face.diffusion > face.gap * (abs(face.outward) + face.length * abs(face.level))
                if end.held
                else face.diffuses
            )
            if diffuses or face.leaves or name in end.held:
                free = name in end.held or (not diffuses and may_be_held(box, (0, side)))
                staying = staying_condition(system, name, self.state, self.layout.zones[-side].regime) if free else None
                self._replace(face.row, self._jet(unknown, 1) if staying is None else staying, site)
                (self.flat if staying is None else self.stopped).add((side, unknown))

    def _at_artificial_end(self, side: int, unknown: int, face: _Face) -> None:
        """The unknown keeps going like the power of the distance that it has further in, or else it reflects."""
        if not (face.diffuses or face.leaves):
            return
        end, bound = self.layout.ends[side], self.layout.box[0].bounds[side]
        power, offset = end.powers.get(self.names[unknown]), bound - end.anchor
        is_stiff = not face.diffuses and face.outward < _STIFF * abs(face.level * offset)
        if not is_stiff:
            self.far.append((side, unknown, face.row))
        if power is None and not is_stiff:
            self.dropped.add(face.row)
            self._add(face.row, 1.0, face.site, unknown, 1)
            return
        # The equation stays, and the power's curvature takes the place of its own, in its diffusion and in as much
        # again as a drift that leaves amounts to. So the row weighs only as much as the end needs a condition.
        leaving = face.outward**2 / max(abs(face.level), _STIFF * face.outward / abs(offset)) if face.leaves else 0
        weight = -face.sign * (face.diffusion + leaving)
        self._add(face.row, weight * (1 - (power or 0)) / offset, face.site, unknown, 1)
        self._add(face.row, weight, face.site, unknown, 2)

    def _between_zones(self, right: int, place_row: int) -> None:
        """Join each unknown. Smooth pasting fixes the place if the switch replaces an equation, or else its margin."""
        left, zones = right - 1, self.layout.zones
        sites = self.slots.end(self.slots.spans[left].stop - 1, 1), self.slots.end(self.slots.spans[right].start, 0)
        switch, pasted = next(iter(self.system.flipping(zones[left].regime, zones[right].regime)), None), None
        for unknown in sorted(self.coefficients[left].keys() | self.coefficients[right].keys()):
            conditions = self._join(unknown, left, sites)
            orders = [own[unknown].role.order if unknown in own else 0 for own in self.coefficients[left : right + 1]]
            # Where no switch flips, the drift parts, and the values on its two sides must be equal.
            decides = switch is None or order_in(switch.margin, self.names[unknown]) >= max(orders)
            own = switch is not None and switch.key == self.names[unknown]
            if own or (pasted is None and decides and (orders[0] != orders[1] or not conditions)):
                pasted = unknown, conditions
        self.choices.append(pasted)
        if pasted is not None:
            self._add_jump(place_row, 1.0, sites, *pasted)
        elif switch is None:
            raise Breakdown("the drift does not part where the survey found it to")
        else:
            side = switch.continuous_side(zones[left].regime)
            self._replace(place_row, self.system.in_regime([switch.margin], zones[left + side].regime)[0], sites[side])

    def _join(self, unknown: int, left: int, sites: tuple[int, int]) -> int:
        """Add the conditions that one unknown's equations need at a free boundary, and return how many."""
        faces = self._face(left, 1, unknown), self._face(left + 1, 0, unknown)
        needy = [(side, face) for side, face in enumerate(faces) if face and (face.diffuses or face.leaves)]
        # The value goes to a side with nothing else to go by, or else to the one that the drift leaves.
        needy.sort(key=lambda pair: (pair[1].diffuses, not pair[1].leaves))
        for order, (side, face) in enumerate(needy):
            if order == 0 or not face.diffuses:
                self.dropped.add(face.row)
                self._add_jump(face.row, 1.0, sites, unknown, order)
                continue
            weight = face.sign * face.diffusion / (_END_WEIGHT * face.gap)
            self._add_jump(face.row, weight, sites, unknown, 1)
            if (kinks := self._kinks(unknown, left + side, left + 1 - side)) is not ZERO:
                self.terms.append(Term(face.row, kinks, (sites[side], sites[1 - side]), weight * (1 - 2 * side)))
        return len(needy)

    def _kinks(self, unknown: int, here: int, there: int) -> Expr:
        """The rest of an equation's second-order part, per unit of its own: its change in slope from here to there."""
        system, row = self.system, self.coefficients[here][unknown].role.row
        near, far = (self.layout.zones[zone].regime for zone in (here, there))

        def build() -> Expr:
            curvatures = [self._jet(k, 2) for k in range(len(self.names))]
            weights = partials([system.residuals(near)[row]], curvatures)[0]
            jumps = [
                weights[leaf] * (self._jet(k, 1, OTHER) - self._jet(k, 1))
                for k, leaf in enumerate(curvatures)
                if k != unknown and leaf in weights
            ]
            for impulse in system.equations[self.names[row]].impulses:
                [weight, before], [after] = (
                    system.in_regime([impulse.weight, impulse.formula], near),
                    system.in_regime([impulse.formula], far),
                )
                if len(impulse.by) == 1 and after is not before:
                    beyond = {leaf: jet(leaf.args[0] + OTHER, *leaf.args[1]) for leaf in jets_in([after - before])}
                    jumps.append(weight * substitute([after - before], beyond)[0])
            return sum(jumps, ZERO) / weights[curvatures[unknown]]

        return system.remembered(("kinks", unknown, near, far), build)
