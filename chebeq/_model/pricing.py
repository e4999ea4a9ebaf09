"""Discount factors, and the claims that they price."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from chebeq._errors import InputError
from chebeq._model.diffusion import Diffusion, dot, vector
from chebeq._model.expression import ONE, ZERO, Expr, Term, apply, as_expr
from chebeq._model.jumps import ratios_at
from chebeq._model.program import Array


@dataclass(frozen=True, eq=False)
class Claim:
    """A claim's price over its cash flow, and its return's arithmetic premium and volatility, as formulas."""

    ratio: Expr
    premium: Expr
    volatility: Expr


@dataclass(frozen=True, eq=False)
class CashFlow:
    """dD/D = growth dt + loadings · dZ between events, and the factor by which D jumps at each."""

    growth: Expr
    loadings: tuple[Expr, ...]
    jumps: tuple[Expr, ...]

    @classmethod
    def of(cls, motion: Diffusion, name: str, growth: Term, loadings: Any, jumps: Any = None) -> CashFlow:
        """From what a user wrote."""
        risk = tuple(vector(loadings, f"The loadings of {name}"))
        return cls(as_expr(growth, f"The growth of {name}"), risk, tuple(_at_events(motion, jumps, name)))

    def mapped(self, change: Callable[[Expr], Expr]) -> CashFlow:
        return CashFlow(change(self.growth), tuple(map(change, self.loadings)), tuple(map(change, self.jumps)))


def _at_events(motion: Diffusion, jumps: Mapping[Any, Any] | None, what: str) -> list[Expr]:
    return ratios_at(motion._space, motion._events, motion._jumps, {} if jumps is None else jumps, what)


class DiscountFactor:
    """The stochastic discount factor, dM/M = −rate dt − prices_of_risk · dZ.

    `jumps` maps a `Jump` to the factor by which M jumps with it, and a chain's name to a matrix of such factors.
    `rate` stays the riskless rate, so E[dM/M] is −rate dt with the jumps counted.
    """

    def __init__(
        self,
        motion: Diffusion,
        *,
        rate: Term,
        prices_of_risk: Sequence[Term] | Array,
        jumps: Mapping[Any, Any] | None = None,
    ) -> None:
        self._motion = motion
        self._ratios = _at_events(motion, jumps, "the discount factor")
        self._rate = as_expr(rate, "The discount factor's rate")
        self._prices = vector(prices_of_risk, "The prices of risk")
        self._pricing_equations: dict[str, Expr] = {}
        self._cash_flows: dict[str, CashFlow] = {}
        if len(self._prices) < motion._shocks:
            raise InputError(
                f"The prices of risk have the wrong shape: there are {len(self._prices)} for {motion._shocks} shocks. "
                "Give one for each shock, with 0 where it is not priced."
            )

    def claim(
        self, name: str, *, growth: Term, loadings: Sequence[Term] | Array = (), jumps: Mapping[Any, Any] | None = None
    ) -> Claim:
        """The claim to a cash flow with dD/D = growth dt + loadings · dZ.

        Loadings beyond the states' shocks are on further, independent ones. The price is solved for only when
        an output that needs it is first asked for. `jumps` has the factors by which D jumps, as for the discount
        factor, and `growth` is then its growth between jumps.
        """
        if name in self._pricing_equations:
            raise InputError(f"There are two claims named {name!r}. Give each its own name.")
        flow = self._cash_flows[name] = CashFlow.of(self._motion, name, growth, loadings, jumps)
        log_ratio = self._motion._space.unknown(name)
        cash_risk, ratio_risk = flow.loadings, self._motion.loadings_of(log_ratio)
        risk = [cash + ratio for cash, ratio in zip_longest(cash_risk, ratio_risk, fillvalue=ZERO)]
        gain = self._motion._between_jumps(log_ratio) + dot(ratio_risk, ratio_risk) / 2 + dot(ratio_risk, cash_risk)
        expected_return = apply("exp", -log_ratio) + flow.growth + gain
        premium, variance = dot(risk, self._prices), dot(risk, risk)
        for event, discount, cash in zip(self._motion._events, self._ratios, flow.jumps, strict=True):
            jump = cash * apply("exp", self._motion._change(log_ratio, event)) - ONE  # in the price
            expected_return = expected_return + event.rate * jump
            premium, variance = premium + event.rate * (ONE - discount) * jump, variance + event.rate * jump * jump
        self._pricing_equations[name] = expected_return - self._rate - premium
        return Claim(apply("exp", log_ratio), premium, as_expr(np.sqrt(variance)))
