"""What a model's `equations` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from chebeq._errors import InputError, unknown_name
from chebeq._model.diffusion import Diffusion
from chebeq._model.expression import Term
from chebeq._model.pricing import DiscountFactor
from chebeq._model.variables import SIDES


@dataclass(frozen=True, eq=False)
class Constraint:
    """A complementarity pair in place of an equation: slack ≥ 0, multiplier ≥ 0, and one of them is zero.

    The points where it starts or stops binding appear in `free_boundaries` under `name`, by default the unknown's.
    """

    slack: Term
    multiplier: Term
    _: KW_ONLY
    name: str | None = None


class Edge:
    """Conditions at the "lower" or "upper" edge of a state: `unknown=residual`, such as `v=u.v - 1`.

    With `free=residual` the edge itself is unknown, and that one more condition fixes it. `guess` is then where to
    start looking for it, inside the state's range.
    """

    def __init__(
        self, state: str, side: str, /, *, free: Term | None = None, guess: float | None = None, **conditions: Term
    ) -> None:
        if side not in SIDES:
            raise unknown_name("side", side, SIDES)
        if (free is None) != (guess is None):
            raise InputError(f"A free {side} edge of {state} needs both free=, its condition, and guess=, its place.")
        self._state, self._side, self._conditions = state, SIDES.index(side), conditions
        self._free = None if free is None or guess is None else (free, float(guess))


class Equations:
    """The states' motion, and one residual or `Constraint` for each unknown, as `name=residual`.

    An unknown whose own equation holds none of its derivatives is algebraic, and takes no boundary condition.

    outputs: named formulas to report, beside the unknowns.
    edges: prescribed boundary conditions.
    discount: the model's discount factor, which prices claims.
    warn_if: messages, each with the condition under which the solution warns and says where.
    """

    def __init__(
        self,
        motion: Diffusion,
        /,
        *,
        outputs: Mapping[str, Term] | None = None,
        edges: Sequence[Edge] | Edge = (),
        discount: DiscountFactor | None = None,
        warn_if: Mapping[str, Term] | None = None,
        **residuals: Term | Constraint,
    ) -> None:
        self._motion, self._residuals, self._discount = motion, residuals, discount
        self._outputs, self._warn_if = dict(outputs or {}), dict(warn_if or {})
        self._edges = [edges] if isinstance(edges, Edge) else list(edges)
