"""Declaring a model's states and unknowns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from chebeq._errors import InputError, unknown_name
from chebeq._names import known_name

SIDES = ("lower", "upper")
COORDINATES = ("linear", "log", "logit")
Interval = tuple[float, float]


def interval(ends: Any, what: str) -> Interval:
    """Two numbers in increasing order."""
    try:
        lower, upper = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a pair of numbers (lower, upper), not {ends!r}.") from None
    if not lower < upper:
        raise InputError(f"{what} must have its lower end below its upper end, but it is ({lower:g}, {upper:g}).")
    return lower, upper


@dataclass(frozen=True)
class State:
    """A state variable on [lower, upper], either of which may be infinite.

    typical: the range that matters, where `tol` is met. An unbounded state needs one.
    coordinate: "linear", "log" (of the distance from `lower`) or "logit". The last two resolve power laws at the ends.
    edges: for each end, "reflecting", "natural" (the equation holds there, with no condition) or None. None reflects
        wherever the state can reach the end, and puts an artificial wall before an end that is infinitely far away
        in the coordinate. `Edge` prescribes any other condition.
    """

    lower: float
    upper: float
    _: KW_ONLY
    typical: Interval | None = None
    coordinate: str = "linear"
    edges: tuple[str | None, str | None] = (None, None)

    def __post_init__(self) -> None:
        bounds = interval((self.lower, self.upper), "A state's range")
        if self.coordinate not in COORDINATES:
            raise unknown_name("coordinate", self.coordinate, COORDINATES)
        if any(self.is_singular(side) and math.isinf(bounds[side]) for side in (0, 1)):
            raise InputError(
                f"A {self.coordinate} coordinate measures the distance from a finite end, but the state's range is "
                f"{bounds}. Use coordinate='linear', or 'log' if only the upper end is infinite."
            )
        if not isinstance(self.edges, tuple | list) or len(self.edges) != 2:
            raise InputError(f"edges must be a pair, such as ('natural', 'reflecting'), not {self.edges!r}.")
        for side, edge in enumerate(self.edges):
            if edge not in (None, "reflecting", "natural"):
                raise unknown_name("kind of edge", edge, ("reflecting", "natural"))
            if edge and (math.isinf(bounds[side]) or (edge == "reflecting" and self.is_singular(side))):
                raise InputError(
                    f"The {SIDES[side]} edge cannot be {edge}: it is infinitely far away in a {self.coordinate} "
                    "coordinate, so the condition is superfluous. Put None there."
                )
        self._check_typical()

    def _check_typical(self) -> None:
        if self.typical is None:
            if self.is_open(0) or self.is_open(1):
                raise InputError(
                    f"A state on ({self.lower:g}, {self.upper:g}) in a {self.coordinate} coordinate has an open end, "
                    "so it needs typical=(low, high): the range that matters, such as 2.5 standard deviations each way."
                )
            return
        low, high = interval(self.typical, "A state's typical range")
        touches_open_end = (self.is_open(0) and low == self.lower) or (self.is_open(1) and high == self.upper)
        if low < self.lower or high > self.upper or touches_open_end:
            raise InputError(
                f"The typical range {self.typical} must lie inside ({self.lower:g}, {self.upper:g}), and clear of "
                f"any end that a {self.coordinate} coordinate puts infinitely far away."
            )

    def is_singular(self, side: int) -> bool:
        """Whether the coordinate sends this end (0 for lower, 1 for upper) to infinity."""
        return self.coordinate == "logit" or (self.coordinate == "log" and side == 0)

    def is_open(self, side: int) -> bool:
        """Whether the solver must stop short of this end, at an artificial wall."""
        return math.isinf((self.lower, self.upper)[side]) or (self.is_singular(side) and not self.edges[side])


@dataclass(frozen=True, kw_only=True)
class Unknown:
    """An unknown function of the states.

    guess: a number, or a function of the states `s`, to start from. The default is 0, or 1 if positive.
    positive: solve for its logarithm, which keeps it above zero.
    runaway: what it means in the model when this unknown has no finite value, for the error message.
    """

    guess: float | Callable[[Any], Any] | None = None
    positive: bool = False
    runaway: str = ""


@dataclass(frozen=True)
class Chain:
    """A state that takes one of a few values. `Diffusion` gives the rates at which it switches between them."""

    values: Sequence[float]

    def __post_init__(self) -> None:
        try:
            values = tuple(float(value) for value in self.values)
        except (TypeError, ValueError):
            values = ()
        if not values or not all(map(math.isfinite, values)):
            raise InputError(f"A Chain needs a list of finite numbers, such as [0.5, 1.5], not {self.values!r}.")
        if len(set(values)) < len(values):
            raise InputError(
                f"A Chain's values must differ, since they tell its regimes apart, but they are {list(values)}. "
                "Number the regimes instead, and choose the parameter with np.where."
            )
        object.__setattr__(self, "values", values)


@dataclass(frozen=True, kw_only=True)
class Scalar:
    """An unknown number. Its equation may use the unknown functions only at given points, through `at`.

    guess: a number to start from. The default is 0, or 1 if positive.
    positive: solve for its logarithm, which keeps it above zero.
    """

    guess: float | None = None
    positive: bool = False

    def __post_init__(self) -> None:
        if self.guess is not None and not (isinstance(self.guess, numbers.Real) and math.isfinite(self.guess)):
            raise InputError(f"The guess for a Scalar must be a finite number, not {self.guess!r}.")


class Names:
    """Values as attributes, such as `s.eta`, with a helpful error for a misspelt one."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)
        self._kind, self._names = kind, tuple(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return vars(self)[known_name(self._kind, name, self._names)]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise unknown_name(self._kind, name, self._names)
        return getattr(self, name)
