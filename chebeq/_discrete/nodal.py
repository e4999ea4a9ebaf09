"""What all discretizations on a tensor grid of nodes share: the model's side of the work."""

from __future__ import annotations

import weakref
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant, Piece
from chebeq._discrete.axis import EDGE, NATURAL, SOFT, WALL, coordinate
from chebeq._discrete.basis import Basis
from chebeq._discrete.box import Box
from chebeq._discrete.edges import Flow, all_sides, face, may_be_held, prescribed
from chebeq._discrete.fitting import starting_source
from chebeq._discrete.grid_elsewhere import Link, Sampling, sampling_of
from chebeq._discrete.layout import End
from chebeq._discrete.likeness import Slopes
from chebeq._discrete.points import ChainRule, Orders, Points, along
from chebeq._discrete.problem import Linear, Problem
from chebeq._discrete.stacks import solve_each
from chebeq._errors import InputError
from chebeq._model.calculus import partials_elsewhere
from chebeq._model.expression import ZERO, Expr, apply, jet
from chebeq._model.horizons import only_condition
from chebeq._model.program import Array, Inputs, Pointwise, Program, with_functions
from chebeq._model.structure import is_steering, signed_terms, staying_condition
from chebeq._model.system import Side, System

# A linear operator: (equation, unknown, derivative by x) → its coefficient at each node.
Terms = dict[tuple[int, int, Orders], Array]
# An unknown, an edge, the nodes on it whose equation gives way, and the residual that takes its place.
Condition = tuple[int, Side, Array, Pointwise]
_KEPT_SAMPLINGS = 24  # enough for the jumps of most models, while points that move with the solution come and go


class NodalProblem(Problem):
    """The vector holds each unknown's values at the nodes. Subclasses supply the derivatives."""

    def __init__(
        self, system: System, box: Box, grid: tuple[int, ...], basis: Basis, ends: tuple[End, ...] = ()
    ) -> None:
        self.system, self.box, self.grid, self.basis, self.ends = system, box, grid, basis, ends
        self.names = list(system.equations)
        self.column_of = {name: k for k, name in enumerate(self.names)}
        self.shape = (len(self.names), *grid)
        self.equations = system.pointwise(system.residuals())
        self.flows: dict[int, Flow] = {}
        self.flow_partials: list[tuple[int, Expr, Any]] = []  # of all the equations, from which the flows were read
        self.conditions: list[Condition] = []  # later ones win at corners
        self.would_diffuse: dict[tuple[int, int], Array] = {}  # by unknown that may stop, and axis
        self.held: dict[tuple[int, Side], Array] = {}  # by unknown and edge: where a state constraint binds
        # The sizes of the slopes behind a borrowed factorization: until they are checked, and after.
        self._lender: tuple[Slopes, Linear | None] | None = None
        self._factored_sizes: Slopes | None = None
        self._latest: tuple[Array, Inputs, dict[Pointwise | Program, Any]] | None = None
        self._latest_key = b""
        self._samplings: dict[Any, Sampling] = {}

    @cached_property
    def x(self) -> list[Array]:
        return [self.basis.nodes(n) for n in self.grid]

    @cached_property
    def points(self) -> Points:
        return Points.grid(self.box, [axis.from_unit(x) for axis, x in zip(self.box, self.x, strict=True)])

    @cached_property
    def chain(self) -> ChainRule:
        lines = (along(k, x, len(self.box)) for k, x in enumerate(self.x))
        return ChainRule(self.box, self.points, [axis.fade(x) for axis, x in zip(self.box, lines, strict=True)])

    def moved_nodes(self, u: Array) -> Points | None:
        """Where the nodes truly are, if they follow curves."""
        return None

    @abstractmethod
    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array: ...

    def borrow(self, like: Problem) -> None:
        if not self.system.is_local:  # the links may have changed by any factor, which the slopes here would not show
            return
        super().borrow(like)
        assert isinstance(like, NodalProblem) and like._latest
        self._lender = (
            like._factored_sizes or like._slope_sizes(like._latest[0]),
            like.latest_linear,
        )
        if (like.box, like.grid) == (self.box, self.grid):
            self.points, self.chain, self.held = like.points, like.chain, dict(like.held)
            if like.names == self.names and not (self.system.conditions or like.system.conditions or like.held):
                self.conditions, self.has_borrowed_rows = like.conditions, True
                self.flows, self.flow_partials = dict(like.flows), like.flow_partials

    def leaves(self, u: Array) -> Inputs:
        """The problem keeps these, so they refer to it weakly. A cycle would keep its matrices from being freed."""
        values, problem = u.reshape(self.shape), weakref.proxy(self)
        local = self.chain.inputs(lambda name, by: problem.derivative(values[k := problem.column_of[name]], k, by))
        if not self.system.looks_elsewhere:
            return local
        return with_functions(local, lambda leaf, *targets: problem._elsewhere(values, leaf, *targets))

    def interpolation(self, axis: int, x: Array, order: int) -> tuple[Array, Array]:
        """The nodes along one axis that give a derivative at each of these positions, and their weights."""
        raise InputError(
            f"{self.system.name} has a kink or a free boundary, and the patches that follow it cannot hold jumps, "
            "scalars or values at other points. Use method='fd'."
        )

    def _elsewhere(self, values: Array, leaf: Expr, *targets: Any) -> Array:
        return self._sampling(leaf, targets)(values[self.column_of[leaf.args[0]]])

    def _sampling(self, leaf: Expr, targets: Sequence[Any]) -> Sampling:
        powers = [end.powers.get(leaf.args[0]) for end in self.ends]
        key = leaf.args[1:], *powers, *((np.shape(s), np.asarray(s).tobytes()) for s in targets)
        if (found := self._samplings.pop(key, None)) is None:
            stays = [bool(targets) and targets[k] is self.chain.states[axis.name] for k, axis in enumerate(self.box)]
            found = sampling_of(self.box, self.grid, self.ends, leaf, targets, stays, self.interpolation)
        self._samplings = dict([*self._samplings.items(), (key, found)][-_KEPT_SAMPLINGS:])
        return found

    def _row_owners(self) -> Array:
        """0 where the equation holds, or else the number of the condition that takes its place."""
        owners = np.zeros(self.shape, int)
        for number, (k, side, where, _) in enumerate(self.conditions, 1):
            owners[k][face(side)][where] = number
        return owners

    def links(self, u: Array) -> list[Link]:
        """The part of the linearization that `terms` leaves out: how the rows depend on values at other points."""
        links: list[Link] = []
        if self.system.is_local:
            return links
        owners = self._row_owners()
        rows = [(k, 0, formula) for k, formula in enumerate(self.equations.values.formulas)]
        rows += [(own[0], number, own[3].values.formulas[0]) for number, own in enumerate(self.conditions, 1)]
        for k, number, formula in rows:
            for _, term, slope in partials_elsewhere((formula,)):
                leaf, (slopes, *targets) = term.args[0], self.system.program([slope, *term.args[1:]])(self.inputs(u))
                slopes = np.where(owners[k] == number, slopes, 0)
                links.append(Link(k, self.column_of[leaf.args[0]], slopes, self._sampling(leaf, targets), targets))
        return links

    def inputs(self, u: Array) -> Inputs:
        key = u.tobytes()
        if self._latest is None or key != self._latest_key:
            self._latest, self._latest_key = ((own := u.copy()), self.leaves(own), {}), key
        return self._latest[1]

    def partials(self, formulas: Pointwise, u: Array) -> list[tuple[int, Expr, Any]]:
        inputs = self.inputs(u)
        assert self._latest is not None
        if formulas not in self._latest[2]:
            self._latest[2][formulas] = formulas.partials(inputs)
        return self._latest[2][formulas]

    def _values(self, program: Program, u: Array) -> list[Any]:
        inputs = self.inputs(u)
        assert self._latest is not None
        if program not in self._latest[2]:
            self._latest[2][program] = program(inputs)
        return self._latest[2][program]

    def jumps_along(self, k: int, axis: int, u: Array) -> list[tuple[Array, Array]]:
        """The rates of the jumps in one unknown's equation, and their lengths in one axis's coordinate."""
        declared, y = self.box[axis].declared, self.points.y[axis]
        return [
            (
                np.maximum(self.flows[k].sign * link.slopes, 0),
                np.nan_to_num(coordinate(declared, link.targets[axis]) - y),
            )
            for link in self.links(u)
            if link.equation == k and link.targets
        ]

    def evaluate(self, formulas: list[Expr], u: Array) -> Array:
        return self._stack(self._values(self.system.program(formulas), u))

    def _stack(self, values: list[Any]) -> Array:
        stacked = np.empty((len(values), *self.grid))
        for k, value in enumerate(values):
            stacked[k] = value
        return stacked

    def start(self, previous: Approximant | None) -> Array:
        known = previous.unknowns if previous else []
        if previous and len(self.box) > 1 and set(known) >= set(self.names):
            return previous.continued(self.names, self.points).ravel()
        program = self.system.program(jet(k) if k in known else e.guess for k, e in self.system.equations.items())
        if previous:
            values = previous.evaluate(program, self.points)
            if previous.ends:
                s, (lower, upper) = self.chain.states[self.box[0].name], previous.axes[0].bounds
                beyond = (s < lower) | (s > upper)
                values[:, beyond] = starting_source(self.system, previous)(s[beyond])[0]
            return values.ravel()
        return self._stack(program(lambda leaf: self.chain.states[leaf.args[0]])).ravel()

    def choose_rows(self, u: Array) -> bool:
        self.flow_partials = partials = self.partials(self.equations, u)
        masses = self._values(self.system.program(equation.mass for equation in self.system.equations.values()), u)
        self.would_diffuse = self._diffusion_if_free(u)
        before, self.conditions, self.has_borrowed_rows = self.conditions, [], False
        for k, name in enumerate(self.names):
            if self.system.differential[k]:
                slopes = {leaf: value for row, leaf, value in partials if row == k and leaf.op == "jet"}
                self.flows[k] = Flow.of(self.system, self.box, name, slopes, masses[k], self.grid)
                self.conditions += self.reflecting_rows(k) + self._staying_rows(k) + self._prescribed_rows(k)
        if self._drops_borrowed(u):
            return True
        return len(before) != len(self.conditions) or any(
            old[:2] != new[:2] or old[2].tobytes() != new[2].tobytes()
            for old, new in zip(before, self.conditions, strict=True)
        )

    def _slope_sizes(self, u: Array) -> Slopes:
        rows = [self.equations, *(condition for *_, condition in self.conditions)]
        return Slopes([self.partials(formulas, u) for formulas in rows], self.grid)

    def _drops_borrowed(self, u: Array) -> bool:
        """A factorization of quite other equations could make a large error look small, so it is not kept."""
        if self._lender is None:
            return False
        (sizes, linear), self._lender = self._lender, None
        if self._slope_sizes(u).are_like(sizes):
            self._factored_sizes = (
                sizes if linear and self.latest_linear and self.latest_linear.inverse is linear.inverse else None
            )
            return False
        self.latest_linear = None
        return True

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        self.held = dict(like.held) if isinstance(like, NodalProblem) else {}
        self.choose_rows(u)

    def _staying(self, k: int, side: Side) -> Expr | None:
        """The state constraint on an edge, if a control could carry the state over it."""
        name, free = self.names[k], self.names[k] not in prescribed(self.system, self.box, side)
        controlled = free and may_be_held(self.box, side)
        return staying_condition(self.system, name, self.box[side[0]].name) if controlled else None

    def reflects(self, k: int, side: Side) -> Array:
        flow = self.flows[k]
        where = flow.reflects(side) if self._staying(k, side) is None else flow.diffuses(side)
        is_real = self.box[side[0]].ends[side[1]] in (EDGE, WALL)
        return where | self.would_diffuse[k, side[0]][face(side)] if is_real and (k, 0) in self.would_diffuse else where

    def flat_or_stopped(self, k: int, side: Side) -> Pointwise:
        """On a wall, a value is flat, unless it is at its payoff and reflection would lower that."""
        slope, slack = jet(self.names[k], self.box[side[0]].name), self.system.equations[self.names[k]].slack
        if slack is None or (k, 0) not in self.would_diffuse:
            return self.system.pointwise([slope])
        return self.system.pointwise([apply("minimum", slack, (2 * side[1] - 1) * slope)])

    def _diffusion_if_free(self, u: Array) -> dict[tuple[int, int], Array]:
        """A wall reflects the state even where it would be stopped, and so where its equation shows no diffusion."""
        if not self.system.constraints:
            return {}
        equations = enumerate(self.system.equations.items())
        stopped = [k for k, (name, e) in equations if e.slack is not None and e.slack.jets == {(name, ())}]
        stopped = [k for k in stopped if self.system.differential[k]]
        slopes, zero = self.unconstrained_slopes(u) if stopped else {}, np.zeros(self.grid)
        return {
            (k, j): np.abs(zero + slopes.get((k, jet(self.names[k], axis.name, axis.name)), 0)) > 0
            for k in stopped
            for j, axis in enumerate(self.box)
        }

    def _staying_rows(self, k: int) -> list[Condition]:
        """A state constraint binds where the drift would leave, until the drift just inside turns away from it."""
        flow, rows = self.flows[k], list[Condition]()
        if not is_steering(self.system, self.names[k]):
            return rows
        for side in all_sides(self.box):
            if (condition := self._staying(k, side)) is not None:
                axis, end = side
                approaches = (2 * end - 1) * flow.drift[axis].take([-3 if end else 2], axis) >= 0
                held = np.where(self.held.get((k, side), False), approaches, flow.reaches(side)) & ~flow.diffuses(side)
                self.held[k, side] = held
                rows += [(k, side, held, self.system.pointwise([condition]))] * bool(held.any())
        return rows

    def reflecting_rows(self, k: int) -> list[Condition]:
        sides = [(j, end) for j, end in all_sides(self.box) if self.box[j].ends[end] not in (SOFT, NATURAL)]
        walls = [(side, self.reflects(k, side)) for side in sides]
        return [
            (k, side, where, self.flat_or_stopped(k, side))
            for side, where in walls
            if where.any() and self.names[k] not in prescribed(self.system, self.box, side)
        ]

    def _prescribed_rows(self, k: int) -> list[Condition]:
        if not self.system.conditions:
            return []
        return [
            (k, side, np.ones(self.grid, bool)[face(side)], self.system.pointwise([condition]))
            for side in all_sides(self.box)
            if (condition := prescribed(self.system, self.box, side).get(self.names[k])) is not None
        ]

    def residual(self, u: Array) -> Array:
        rows = self._stack(self._values(self.equations.values, u))
        for k, side, where, condition in self.conditions:
            np.copyto(rows[k][face(side)], self._on_face(self._values(condition.values, u)[0], side), where=where)
        return rows.ravel()

    def _on_face(self, values: Any, side: Side) -> Any:
        return values[face(side)] if values.ndim else values

    def terms_of(self, formulas: Pointwise, u: Array) -> Terms:
        """The linearization of any formulas."""
        return self.linear_terms(self.partials(formulas, u), u)

    def linear_terms(self, slopes: list[tuple[int, Expr, Any]], u: Array) -> Terms:
        terms: Terms = {}
        for row, leaf, slope in slopes:
            column = self.column_of[leaf.args[0]]
            for orders, factor in self.chain.expand(leaf.args[1]):
                if (row, column, orders) in terms:
                    terms[row, column, orders] += slope * factor
                else:
                    terms[row, column, orders] = np.multiply(slope, factor, out=np.empty(self.grid))
        return terms

    def terms(self, u: Array) -> Terms:
        """The linearization of `residual`."""
        terms = self.terms_of(self.equations, u)
        if not self.conditions:
            return terms
        owners = self._row_owners()
        replaced = list(map(np.flatnonzero, owners))
        for (row, _, _), coefficient in terms.items():
            coefficient.put(replaced[row], 0)
        for number, (k, side, _, condition) in enumerate(self.conditions, 1):
            edge, where = face(side), owners[k][face(side)] == number
            for (_, column, orders), coefficient in self.terms_of(condition, u).items():
                if (k, column, orders) not in terms:
                    terms[k, column, orders] = np.zeros(self.grid)
                np.copyto(terms[k, column, orders][edge], coefficient[edge], where=where)
        return terms

    def mass(self, u: Array) -> Array:
        equations = list(self.system.equations.values())
        masses = self.evaluate([equation.mass for equation in equations], u)
        for k, flow in self.flows.items():
            if equations[k].mass is ZERO:
                masses[k] = flow.sign
            elif only_condition(self.system, flow.name) is not None:  # it may run against time
                masses[k] = flow.sign * np.abs(masses[k])
        masses[self._row_owners() > 0] = 0
        return masses.ravel()

    def guarded(self, u: Array) -> Array:
        return self.evaluate(signed_terms(self.system), u).ravel()

    def by_unknown(self, u: Array) -> dict[str, Array]:
        return dict(zip(self.names, u.reshape(self.shape), strict=True))

    def scale(self, u: Array) -> Array:
        sizes = np.abs(u).reshape(len(self.names), -1)
        return sizes.max(axis=1, initial=1).repeat(sizes.shape[1])

    def piece(self, u: Array) -> Piece:
        series = {name: self.basis.coefficients(values) for name, values in self.by_unknown(u).items()}
        return Piece(self.box, self.basis, series)

    def approximant(self, u: Array) -> Approximant:
        return Approximant((self.piece(u),), ends=self.ends)

    def check_start(self, u: Array) -> None:
        slopes = np.zeros(self.shape)
        for (row, _, _), coefficient in self.terms(u).items():
            slopes[row] += coefficient
        for what, values, advice in (
            ("The guess for", u, "Give it a finite guess, which must be above zero if the unknown is positive."),
            ("The equation for", self.residual(u), "Look for a log or root of a negative number, or a division by 0."),
            ("The derivative of the equation for", slopes, "Look for a root or fractional power of zero."),
        ):
            for name, bad in self.by_unknown(~np.isfinite(values.ravel())).items():
                if bad.any():
                    raise InputError(
                        f"{what} {name} is NaN or infinite at the starting guess, for "
                        f"{self.points.extent(list(self.system.states), bad)}. {advice} "
                        "Change Unknown(guess=...), or declare the edge natural if this happens only there."
                    )

    def unconstrained_slopes(self, u: Array) -> dict[Any, Any]:
        """Where a constraint binds it may hide a derivative, which still decides whether it should bind."""
        unconstrained = self.system.pointwise(
            e.residual if e.slack is None else -e.residual for e in self.system.equations.values()
        )
        return {(row, leaf): value for row, leaf, value in self.partials(unconstrained, u)}

    def implied_drift(self, k: int, by: str, slopes: dict[Any, Any]) -> Array:
        """An algebraic unknown whose slope enters another algebraic equation obeys u = drift × u′ + ..."""
        rows = [row for row in range(len(self.names)) if row not in self.flows]
        if not any((row, jet(self.names[k], by)) in slopes for row in rows):
            return np.zeros(self.grid)

        def column(leaf: Any) -> Array:
            return np.stack([slopes.get((row, leaf), 0.0) + np.zeros(self.grid) for row in rows], axis=-1)

        levels = np.nan_to_num(np.stack([column(jet(self.names[row])) for row in rows], axis=-1))
        return -solve_each(levels, column(jet(self.names[k], by))[..., None])[..., rows.index(k), 0]

    def check_edges(self, u: Array) -> None:
        if not self.flows:
            self.choose_rows(u)
        for flow in self.flows.values():
            flow.check(self.system, self.points.s)
        if len(self.box) > 1 or not {EDGE, WALL} & set(self.box[0].ends):
            return
        [axis], slopes = self.box, self.unconstrained_slopes(u)
        for k in set(range(len(self.names))) - set(self.flows):
            drift = self.implied_drift(k, axis.name, slopes)
            for side, outward in enumerate((-drift[0], drift[-1])):
                if axis.ends[side] in (EDGE, WALL) and outward > 1e-9 * axis.length_at(side):
                    raise InputError(
                        f"{self.names[k]} is missing a condition at {axis.name} = {axis.bounds[side]:g}. Its slope "
                        "enters another equation, which needs a starting value there. Leave that end at the model's "
                        f"natural edge, or make that equation {self.names[k]}'s own and give it an Edge."
                    )

    def leaking_walls(self) -> list[Side]:
        return [side for side in all_sides(self.box) if any(flow.leaks(side) for flow in self.flows.values())]

    def layers(self) -> dict[Side, float]:
        found: dict[Side, float] = {}
        for k, side, where, _ in self.conditions:
            axis = self.box[side[0]]
            if not (axis.declared.is_singular(side[1]) and abs(axis.y_bounds[side[1]]) > 1e3):
                diffusion, outward = self.flows[k].in_coordinate(side)
                sharpness = np.maximum(-outward, 0)[where] / np.maximum(diffusion[where], 1e-100)
                found[side] = max(found.get(side, 0.0), float(np.sort(sharpness)[round(0.8 * (sharpness.size - 1))]))
        return found
