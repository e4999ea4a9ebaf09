"""Sets of points in the state space, and the values of formulas' leaves on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from chebeq._discrete.axis import Axis, coordinate
from chebeq._model.expression import Expr
from chebeq._model.program import Array, Inputs

Orders = tuple[int, ...]  # how often to differentiate along each axis, by its unit position x


def along(axis: int, values: Any, dimensions: int) -> Array:
    """A vector shaped to broadcast along one axis of a grid."""
    return np.asarray(values).reshape((1,) * axis + (-1,) + (1,) * (dimensions - axis - 1))


@dataclass(frozen=True)
class Points:
    """Each state's values and coordinates: flat arrays for scattered points, or the lines of a grid.

    Both are kept because states that round to the edge still differ in a log or logit coordinate.
    """

    s: tuple[Array, ...]
    y: tuple[Array, ...]
    axes: Sequence[Axis]  # whose coordinates y holds

    @classmethod
    def scattered(cls, axes: Sequence[Axis], states: Sequence[Array]) -> Points:
        y = tuple(coordinate(axis.declared, s) for axis, s in zip(axes, states, strict=True))
        return cls(tuple(states), y, axes)

    @classmethod
    def grid(cls, axes: Sequence[Axis], coordinates: Sequence[Array]) -> Points:
        y = tuple(along(k, line, len(axes)) for k, line in enumerate(coordinates))
        return cls(tuple(axis.state_at(line) for axis, line in zip(axes, y, strict=True)), y, axes)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast(*self.s).shape

    @cached_property
    def keys(self) -> list[tuple[bytes, bytes]]:
        """For each state, its values and coordinates in a form that can be hashed."""
        pairs = zip(self.s, self.y, strict=True)
        return [(np.asarray(s, float).tobytes(), np.asarray(y, float).tobytes()) for s, y in pairs]

    def on(self, axes: Sequence[Axis]) -> Points:
        """The same points in the coordinates of other axes."""
        if axes is self.axes:
            return self
        own, other = (
            [(a.declared.coordinate, a.declared.lower, a.declared.upper) for a in b] for b in (self.axes, axes)
        )
        same = own == other
        return self if same else Points.scattered(axes, self.s)

    def flat(self) -> Points:
        """A grid's points as scattered ones."""
        s, y = (tuple(np.broadcast_to(own, self.shape).ravel() for own in part) for part in (self.s, self.y))
        return Points(s, y, self.axes)

    def select(self, which: Any) -> Points:
        return Points(tuple(s[which] for s in self.s), tuple(y[which] for y in self.y), self.axes)

    def describe(self, names: Sequence[str], index: Any) -> str:
        """The point at a flat index, in words."""
        values = (np.broadcast_to(s, self.shape).flat[index] for s in self.s)
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))

    def extent(self, names: Sequence[str], where: Any) -> str:
        """The smallest box around the marked points, in words."""
        values = (np.broadcast_to(s, self.shape)[np.broadcast_to(where, self.shape)] for s in self.s)
        return " and ".join(f"{name} in [{v.min():.4g}, {v.max():.4g}]" for name, v in zip(names, values, strict=True))


class ChainRule:
    """Turns derivatives by the axes' unit positions into derivatives by the states, at fixed points."""

    def __init__(self, axes: Sequence[Axis], points: Points, fades: Sequence[Any] | None = None) -> None:
        self._axes, self._y, self._fades = axes, points.y, fades or [1.0] * len(axes)
        self.states = {axis.name: axis.inside(s) for axis, s in zip(axes, points.s, strict=True)}
        self._chains: dict[tuple[int, int], dict[int, Any]] = {}
        self._expansions: dict[tuple[str, ...], list[tuple[Orders, Any]]] = {}

    def expand(self, by: tuple[str, ...]) -> list[tuple[Orders, Any]]:
        """The derivative by these states, as a sum of factors times derivatives by x."""
        if by not in self._expansions:
            chains = []
            for k, (axis, y, fade) in enumerate(zip(self._axes, self._y, self._fades, strict=True)):
                order = by.count(axis.name)
                if (chain := self._chains.get((k, order))) is None:
                    chain = self._chains[k, order] = axis.chain(self.states[axis.name], y, order, fade)
                is_cross = order == 1 and len(by) == 2
                chains.append([(j, factor * fade if is_cross else factor) for j, factor in chain.items()])
            self._expansions[by] = [
                (tuple(j for j, _ in parts), prod(factor for _, factor in parts)) for parts in product(*chains)
            ]
        return self._expansions[by]

    def inputs(self, derivative: Callable[[str, Orders], Array]) -> Inputs:
        """The leaves' values, given each unknown's derivatives by x."""
        known: dict[Any, Array] = {}

        def by_x(name: str, orders: Orders) -> Array:
            if (name, orders) not in known:
                known[name, orders] = derivative(name, orders)
            return known[name, orders]

        def value(leaf: Expr) -> Array:
            if leaf.op == "state":
                return self.states[leaf.args[0]]
            name, by = leaf.args
            if not by:
                return by_x(name, (0,) * len(self._axes))
            if leaf not in known:
                (orders, factor), *rest = self.expand(by)
                total = factor * by_x(name, orders)
                for orders, factor in rest:
                    total = total + factor * by_x(name, orders)
                known[leaf] = total
            return known[leaf]

        return value
