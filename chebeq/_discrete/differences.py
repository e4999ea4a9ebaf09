"""Upwind finite differences on evenly spaced nodes: the reference method, with difference formulas of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.axis import HARD
from chebeq._discrete.bands import Bands, assemble, line_inverse
from chebeq._discrete.deltas import Deltas
from chebeq._discrete.edges import face, prescribed
from chebeq._discrete.grid_elsewhere import applied, by_cubics, matrix_of
from chebeq._discrete.layout import End
from chebeq._discrete.nodal import Condition, NodalProblem
from chebeq._discrete.points import Orders, along
from chebeq._discrete.powers import Tail, exprel
from chebeq._discrete.problem import Linear, Problem, factorize, factorize_linked
from chebeq._discrete.slope_limits import SlopeLimits
from chebeq._discrete.steering import inverted
from chebeq._discrete.sweeps import swept_inverse
from chebeq._discrete.windows import largest_nearby
from chebeq._model.expression import ZERO, Expr, jet
from chebeq._model.program import Array
from chebeq._model.structure import is_scale_free, is_steering, steers
from chebeq._model.system import Side

Stencil = dict[tuple[int, ...], Array]  # the neighbour's offset along each axis → its weight at each node
RIM = 0.08  # the share of the nodes next to an artificial end that it may distort
_DIRECT_LIMIT = 3000  # values, up to which one LU of all the unknowns is the quicker
_SAME_LEAN = 0.02  # a smaller change in an upwind weight is no reason to solve again
_LINKED_LU_LIMIT = 600  # values, up to which the fill from links costs less than GMRES
_ONE = np.ones(1)
_MIRROR = -1.0  # a ghost that steps back as far as the end stepped out


def _are_equal(first: Array, second: Array) -> bool:
    """NaN equals itself. The bytes mostly tell, and far sooner."""
    return first.tobytes() == second.tobytes() or np.array_equal(first, second, equal_nan=True)


@lru_cache(maxsize=32)
def _ghost_of_power(power: float, *offsets: float) -> float:
    """`offsets` are those of the last three nodes from the anchor. A survey mostly keeps its powers between steps."""
    y = np.log(np.abs(offsets))
    last, ghost = y[0] - y[1], (y[0] - y[1]) ** 2 / (y[1] - y[2])
    beyond, before = exprel(power * np.array([ghost, -last]))
    return float(ghost * beyond / (last * before))


@lru_cache(maxsize=32)
def _places(axis: int, n: int, dimensions: int) -> tuple[Array, Array, Array]:
    """Which nodes along an axis are its first, its last, and neither."""
    index = along(axis, np.arange(n), dimensions)
    return index == 0, index == n - 1, (index > 0) & (index < n - 1)


@lru_cache(maxsize=256)
def _window(grid: tuple[int, ...], offsets: tuple[int, ...]) -> tuple[slice, ...]:
    """Where the nodes' neighbours are, on a grid that is padded by two on every side."""
    return tuple(slice(2 + offset, 2 + offset + n) for offset, n in zip(offsets, grid, strict=True))


class UpwindDifferences(NodalProblem):
    """The equation holds at every node. Beyond a wall stands a ghost node, which mirrors the one inside.

    At an artificial end where an unknown goes like a power, the ghost continues that power instead. With several
    states, it bends as the guess does if a control divides by the slope, which a mirror would make zero.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._forward: dict[tuple[int, int], Array] = {}  # by unknown and axis: the weight on the forward difference
        # By unknown and axis: the step out to the ghost over the step out to the end, or NaN where there is no ghost.
        self._ghosts: dict[tuple[int, int], Array] = {}
        self._stencils: dict[tuple[int, Orders], Stencil] = {}
        for key in product(range(len(self.names)), range(len(self.grid))):
            self._forward[key], self._ghosts[key] = np.ones(self.grid), np.full(self.grid, np.nan)
        self._scaled = b"", np.empty(0)  # the latest vector whose scale was asked for, and that scale
        self._deltas = Deltas(self.system)
        self._limits = SlopeLimits(self.system)
        self.equations = self.system.pointwise(self._limits.with_viscosity(self._deltas.residuals))
        self.chain.states |= dict.fromkeys([*self._deltas.inputs, *self._limits.inputs], np.zeros(self.grid))
        self.place_ghosts()

    def borrow(self, like: Problem) -> None:
        self.latest_linear = like.latest_linear if self.system.is_local else None

    def reflecting_rows(self, k: int) -> list[Condition]:
        return self._limits.lifted(self, k)

    def interpolation(self, axis: int, x: Array, order: int) -> tuple[Array, Array]:
        return by_cubics(x, self.grid[axis], order)

    def mirrors(self, k: int, side: Side) -> Array:
        return self.reflects(k, side)

    def tail(self, side: int, k: int, u: Array) -> Tail:
        inward, rim = 1 - 2 * side, round(RIM * self.grid[0])
        nodes = slice(-side + inward * rim, -side + inward * (rim + 5), 2 * inward)
        s, values, flow = self.points.s[0], u.reshape(self.shape)[k, nodes], self.flows.get(k)
        a, b, c = (part[-side] for part in (flow.diffusion[0], flow.drift[0], flow.level)) if flow else (0, 0, 0)
        return Tail.through(s[nodes] - self.ends[side].anchor, values, s[-side] - self.ends[side].anchor, a, b, c)

    def measured_end(self, side: int, u: Array) -> End:
        """An end with the powers that the unknowns have a little inside it."""
        end, powers = self.ends[side], dict[str, float]()
        for k, name in enumerate(self.names) if self.box[0].ends[side] == HARD else ():
            power = self.tail(side, k, u).kept_power(is_steering(self.system, name), end.powers.get(name))
            powers |= {} if power is None else {name: power}
        return replace(end, powers=powers)

    def place_ghosts(self) -> None:
        """Before the equations are linearized, every artificial end that keeps a power gets its ghost."""
        for (k, _), ghosts in self._ghosts.items():
            for side, end in enumerate(self.ends):
                if self.names[k] in end.powers and self.box[0].ends[side] == HARD:
                    ghosts[-side] = self._ghost(k, (0, side))
        self._stencils, self._latest = {}, None

    def _ghost(self, k: int, side: Side) -> Array | float:
        power = self.ends[side[1]].powers.get(self.names[k]) if self.ends else None
        if self.names[k] in prescribed(self.system, self.box, side):
            return np.nan
        if self.box[side[0]].ends[side[1]] != HARD:
            return np.where(self.mirrors(k, side), _MIRROR, np.nan)
        if len(self.box) > 1 and self.names[k] in inverted(self.system, self.box[side[0]].name):
            guess = self.start(None).reshape(self.shape)[k]
            steps = np.diff(guess.take([-1, -2, -3] if side[1] else [0, 1, 2], side[0]), axis=side[0])
            return np.nan_to_num(steps.take([0], side[0]) / steps.take([1], side[0]), nan=1)
        if self._limits.hold(k):  # where one binds, the equation shows no motion, and the ghost would come and go
            return _MIRROR
        if power is None:
            return np.where(self.flows[k].reaches(side), _MIRROR, np.nan)
        offsets = self.points.s[0][:: 1 - 2 * side[1]][:3] - self.ends[side[1]].anchor
        return _ghost_of_power(power, *offsets.tolist())

    def steps_over(self, k: int, side: Side) -> Array:
        """Where on a wall the boundary layer is thinner than a few cells."""
        axis = self.box[side[0]]
        diffusion, outward = self.flows[k].in_coordinate(side)
        cell = np.abs(np.diff(self.points.y[side[0]].ravel()))[-side[1]]
        return self.reflects(k, side) & (-outward * cell > 0.1 * diffusion) & (axis.ends[side[1]] != HARD)

    def choose_rows(self, u: Array) -> bool:
        changed = super().choose_rows(u)
        drifts, stale = self._drifts(u), False
        for k, axis in self._forward:
            ghosts = np.full(self.grid, np.nan)
            for side in [(axis, 0), (axis, 1)] if k in self.flows else []:
                ghosts[face(side)] = self._ghost(k, side)
            forward = self._upwind(k, axis, drifts[k][axis])
            if k in self.flows and steers(self.system, self.names[k], self.box[axis].name):
                forward = self._best_side(k, axis, u, forward)
            has_new_ghosts = not _are_equal(ghosts, self._ghosts[k, axis])
            if has_new_ghosts or np.abs(forward - self._forward[k, axis]).max() > _SAME_LEAN:
                self._forward[k, axis], self._ghosts[k, axis], stale = forward, ghosts, True
                changed_orders = (1, 2) if has_new_ghosts else (1,)
                for key in [(own, by) for own, by in self._stencils if own == k and by[axis] in changed_orders]:
                    del self._stencils[key]
        deltas = self._deltas.at(self.points, lambda formulas: self.evaluate(formulas, u))
        for name, values in (deltas | self._limits.viscosities(self, u)).items():
            stale |= not np.array_equal(values, self.chain.states[name])
            self.chain.states[name] = values
        if stale:
            self._latest = None
        return changed or stale

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        super().choose_rows_like(like, u)
        assert isinstance(like, UpwindDifferences)
        self._forward, self._ghosts, self._stencils, self._latest = dict(like._forward), dict(like._ghosts), {}, None

    def _best_side(self, k: int, axis: int, u: Array, forward: Array) -> Array:
        """Where the two one-sided slopes would steer opposite ways, and the diffusion is too weak to bridge that.

        If they lead apart, as at a Skiba point, the state takes the way that is worth more. If they meet, it rests.
        """
        slope, inputs = jet(self.names[k], self.box[axis].name), self.inputs(u)
        own, flow = self.system.pointwise([self.system.residuals()[k]]), self.flows[k]
        gaps = np.diff(self.points.s[axis], axis=axis, prepend=np.nan, append=np.nan)
        between = np.diff(u.reshape(self.shape)[k], axis=axis, prepend=np.nan, append=np.nan) / gaps
        sides = np.array([np.delete(between, -1, axis), np.delete(between, 0, axis)])

        def one_sided(leaf: Expr) -> Array:
            return sides if leaf is slope else inputs(leaf)

        drifts = sum(value for _, leaf, value in own.partials(one_sided) if leaf is slope)
        behind, ahead = flow.sign * drifts + 0 * sides
        is_torn = (behind * ahead < 0) & (abs(ahead - behind) * np.delete(gaps, 0, axis) > 2 * flow.diffusion[axis])
        if not is_torn.any():
            return forward
        gain = flow.sign * np.diff(own.values(one_sided)[0] + 0 * sides, axis=0)[0] * np.diff(sides, axis=0)[0]
        resting = behind / (behind - ahead) if flow.diffusion[axis].any() else forward
        return np.where(is_torn, np.where(ahead > 0, gain > 0, resting), forward)

    def _upwind(self, k: int, axis: int, drift: Array) -> Array:
        """The weight on the forward difference."""
        forward = (drift >= 0) * 1.0
        if k not in self.flows:
            return forward
        if not self.flows[k].diffusion[axis].any():
            # With a control and no diffusion, neither side may be upwind at a steady state, so go central near it.
            turns = np.gradient(forward, axis=axis) < 0
            forward[largest_nearby(turns, 2 * (self.grid[axis] // 40) + 3, axis)] = 0.5
        for own, (along_axis, end), where, condition in self.conditions:
            if (own, along_axis) == (k, axis) and any(by for f in condition.values.formulas for _, by in f.jets) | bool(
                self.held.get((k, (axis, end)), np.False_).any()
            ):
                # A condition on the slope tells the next node nothing unless that node looks at the edge.
                beside = forward[(*[slice(None)] * axis, slice(-2, -1) if end else slice(1, 2))]
                beside[where & ~self.flows[k].diffuses((axis, end))] = end
        return forward

    def _drifts(self, u: Array) -> list[list[Array]]:
        """For each unknown and axis, the drift along the grid that decides the upwind side."""
        system, names = self.system, [axis.name for axis in self.box]
        motions, drifts = [], []
        for formulas in zip(*map(system.space.each, (*system.drift, *system.variances)), strict=True):
            moments = self.evaluate(list(formulas), u)
            motions.append([self._along_grid(j, moments[j], moments[len(names) + j] / 2) for j in range(len(names))])
        for k, (name, equation) in enumerate(system.equations.items()):
            motion = motions[system.phase_of(name)]
            slack = system.pointwise([ZERO if equation.slack is None else equation.slack])
            limits = {leaf: slope for _, leaf, slope in self.partials(slack, u)}
            if any(jet(name, by) in limits for by in names):  # a limit on the slope, with no diffusion to help it
                drifts.append([-limits.get(jet(name, by), -b) + 0 * b for by, b in zip(names, motion, strict=True)])
            elif k in self.flows:
                drifts.append([self._own_drift(k, axis, b, equation.mass is ZERO) for axis, b in enumerate(motion)])
            else:
                drifts.append([self._algebraic_drift(k, by, b, u) for by, b in zip(names, motion, strict=True)])
        return drifts

    def _algebraic_drift(self, k: int, by: str, motion: Array, u: Array) -> Array:
        """Where another algebraic equation holds this unknown's slope, that decides, and elsewhere the drift does."""
        if not any(
            name == self.names[k] and own for e in self.system.equations.values() for name, own in e.residual.jets
        ):
            return np.zeros(self.grid)
        slopes = self.unconstrained_slopes(u)
        implied, leaf = self.implied_drift(k, by, slopes), jet(self.names[k], by)
        if not any(row in self.flows and own.args[0] == self.names[k] and own.args[1] for row, own in slopes):
            return implied
        in_force = np.zeros(self.grid, bool)
        for row, own, slope in self.partials(self.equations, u):
            in_force |= (row not in self.flows and own is leaf) & (slope != 0)
        for axis in range(len(self.grid)):
            in_force = largest_nearby(in_force, 5, axis)
        return np.where(in_force, implied, motion)

    def _own_drift(self, k: int, axis: int, motion: Array, ignores_motion: bool) -> Array:
        """The equation's drift includes any risk adjustment. It overrules the state's where it beats the diffusion."""
        flow, name = self.flows[k], self.box[axis].name
        drift = self._along_grid(axis, flow.drift[axis], flow.diffusion[axis])
        diffusion = flow.diffusion[axis] * self.chain.expand((name,))[0][1] ** 2
        return np.where(ignores_motion | (np.abs(drift) * 2 / (self.grid[axis] - 1) > diffusion), drift, motion)

    def _along_grid(self, axis: int, drift: Array, diffusion: Array) -> Array:
        name, first = self.box[axis].name, tuple(int(k == axis) for k in range(len(self.box)))
        slope, bend = (dict(self.chain.expand((name,) * order)).get(first, 0.0) for order in (1, 2))
        return drift * slope + diffusion * bend

    def _line(self, k: int, axis: int, order: int, central: bool) -> dict[int, Array]:
        """The weights of one derivative along one axis."""
        n, ghosts = self.grid[axis], self._ghosts[k, axis]
        (low, high, inside), h = _places(axis, n, len(self.grid)), 2 / (n - 1)
        has_ghost = ~np.isnan(ghosts)
        onward = np.where(has_ghost, ghosts, 0)
        if order == 2:
            bend = has_ghost * (1 - onward)
            weights = {-1: inside + high * bend, 0: -2.0 * inside - bend, 1: inside + low * bend}
            for sign, end in ((1, low), (-1, high)):  # an end with no ghost borrows its neighbour's curvature
                if (open_end := end & ~has_ghost).any():
                    for step, weight in enumerate((1, -2, 1)):
                        weights[sign * step] = weights.get(sign * step, 0) + weight * open_end
            return {offset: weight / h**2 for offset, weight in weights.items()}
        ahead = 0.5 if central else self._forward[k, axis]
        # At a wall the state does not move outward, and cross derivatives vanish with the slope.
        outward = has_ghost * (1.0 if central else np.where(low, 1 - ahead, ahead))
        ahead, share = np.where(low, 1.0, np.where(high, 0.0, ahead)), 1 - outward * (1 - np.maximum(onward, 0))
        right, left = ahead * share / h, (ahead - 1) * share / h
        return {-1: left, 0: -left - right, 1: right}

    def _stencil(self, k: int, orders: Orders) -> Stencil:
        if (k, orders) not in self._stencils:
            central = sum(map(bool, orders)) > 1
            lines = [self._line(k, axis, order, central) if order else {0: _ONE} for axis, order in enumerate(orders)]
            stencil: Stencil = {(offset,): weights for offset, weights in lines[0].items()}
            for line in lines[1:]:
                stencil = {(*old, new): a * b for old, a in stencil.items() for new, b in line.items()}
            self._stencils[k, orders] = stencil
        return self._stencils[k, orders]

    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        if not any(orders):
            return values
        padded = np.zeros([n + 4 for n in self.grid])
        padded[(slice(2, -2),) * values.ndim] = values
        result = np.zeros(self.grid)
        for offsets, weights in self._stencil(unknown, orders).items():
            if any(offsets):  # the weights sum to zero, and differences round less than values
                result += weights * (padded[_window(self.grid, offsets)] - values)
        return result

    def scale(self, u: Array) -> Array:
        """With one state, an unknown may grow or vanish along it, so each node goes by its neighbourhood."""
        if len(self.grid) > 1:
            return super().scale(u)
        key, known = u.tobytes(), self._scaled
        if key != known[0]:
            known = self._scaled = key, self._local_scale(u)
        return known[1]

    def _local_scale(self, u: Array) -> Array:
        sizes = largest_nearby(np.abs(u).reshape(self.shape), max(3, self.grid[0] // 8))
        least = [
            [1e-100 * own.max() if is_scale_free(self.system, name) and own.max() > 1e-8 else 1]
            for name, own in zip(self.names, sizes, strict=True)
        ]
        return np.maximum(sizes, least).ravel()

    def rounding(self, u: Array, random: np.random.Generator, draws: int) -> list[Array]:
        if len(self.grid) > 1:
            return []
        return list(abs(self.jacobian(u)) @ np.abs(u) * np.finfo(float).eps * random.choice([-1, 1], (draws, u.size)))

    def _bands(self, u: Array) -> Bands:
        bands: Bands = {}
        for (row, column, orders), coefficient in self.terms(u).items():
            for offsets, weights in self._stencil(column, orders).items():
                if (key := (row, column, offsets)) in bands:
                    bands[key] += coefficient * weights
                else:
                    bands[key] = coefficient * weights
        return bands

    def jacobian(self, u: Array) -> Any:
        matrix, links = assemble(self._bands(u), self.grid, len(self.names)), self.links(u)
        return (matrix + matrix_of(links, self.shape)).tocsc() if links else matrix

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        """One LU of several coupled unknowns fills in heavily, so those are solved by GMRES."""
        if not self.system.is_local:
            return self._with_links(u, shift)
        if len(self.grid) == 1:
            bands = self._bands(u)
            for k, own in enumerate(() if shift is None else shift.reshape(self.shape)):
                bands[k, k, (0,)] = bands.get((k, k, (0,)), 0) - own
            return Linear(line_inverse(bands, self.grid[0], len(self.names)))
        if len(self.names) == 1 or u.size < _DIRECT_LIMIT:
            return super().linearize(u, shift)
        matrix, scale = self.jacobian(u), self.scale(u)
        matrix = (matrix if shift is None else matrix - sparse.diags_array(shift)).tocsr()
        sizes = [u.size // len(self.names)] * len(self.names)
        return Linear(reuse.inverse if reuse else swept_inverse(matrix, sizes, self.flows, scale), matrix.dot, scale)

    def _with_links(self, u: Array, shift: Array | None) -> Linear:
        """Jumps fill an LU in, so on a large grid they are left to GMRES. Links to one point add only a few columns."""
        links, scale = self.links(u), self.scale(u)
        jumps = [link for link in links if link.sampling.shape and u.size > _LINKED_LU_LIMIT]
        matrix = assemble(self._bands(u), self.grid, len(self.names))
        matrix = matrix if shift is None else matrix - sparse.diags_array(shift)
        if len(jumps) < len(links):
            matrix = matrix + matrix_of([link for link in links if link not in jumps], self.shape)
        inverse = factorize_linked(matrix, scale) if len(jumps) < len(links) else factorize(matrix)
        if not jumps:
            return Linear(inverse)
        return Linear(inverse, lambda vector: matrix @ vector + applied(jumps, vector.reshape(self.shape)), scale)


class FlatAtWalls(UpwindDifferences):
    """The same scheme, with zero-slope rows in place of ghosts where the grid steps over a boundary layer."""

    def mirrors(self, k: int, side: Side) -> Array:
        return super().mirrors(k, side) & ~self.steps_over(k, side)

    def reflecting_rows(self, k: int) -> list[Condition]:
        rows = NodalProblem.reflecting_rows(self, k)
        return [(k, side, self.steps_over(k, side), slope) for _, side, _, slope in rows]
